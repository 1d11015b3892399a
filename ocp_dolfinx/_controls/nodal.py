"""Controls that are bounded at their nodes, in the lumped L² product, which is exact for constants."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._interfaces import BlockDiagonal, Links, Samples, Vector
from ocp_dolfinx._runtime.parallel import anywhere

type Bound = float | np.ndarray
type Cost = Any  # A number, or among parameters one for each dof.


def project(z: Vector, threshold: Bound, lower: Bound, upper: Bound) -> Vector:
    """Π(z) pointwise: soft thresholding, then clipping."""
    return np.clip(z - np.clip(z, -threshold, threshold), lower, upper)


def clip_shifted(shifted: list[Vector], lower: Bound, upper: Bound) -> tuple[Vector, Vector]:
    """Π(z), and where it follows z, from `[z]` or from `[z - threshold, z + threshold]`."""
    shrunk = _shrunk(shifted)
    free = (shrunk > lower) & (shrunk < upper)
    return np.clip(shrunk, lower, upper), free if len(shifted) == 1 else free & (shrunk != 0)


def _shrunk(shifted: list[Vector]) -> Vector:
    """Soft thresholding of z, from `[z]` or from `[z - threshold, z + threshold]`."""
    return shifted[0] if len(shifted) == 1 else np.maximum(shifted[0], 0) + np.minimum(shifted[1], 0)


class NodalControlSet:
    """The `ControlSet` with bounds at the nodes. `weights` are the lumped masses of the own nodes."""

    smoothing = None

    def __init__(
        self,
        comm: MPI.Comm,
        weights: Vector,
        bounds: tuple[Bound, Bound],
        sparsity: float,
        dimension: int,
        probe: Callable[[], Vector],
        prior: Bound = 0.0,
    ) -> None:
        self.comm, self.weights, self.sparsity, self.dimension = comm, weights, sparsity, dimension
        self.lower, self.upper = bounds
        self._probe, self.prior = probe, prior
        self.has_sparsity = bool(sparsity)
        self.volume, self.size = self.sum(float(weights.sum())), self.sum(len(weights))
        self.is_smooth = not anywhere(comm, sparsity or any(np.isfinite(bound).any() for bound in bounds))

    def sum(self, local: Any) -> Any:
        return self.comm.allreduce(local)

    def max(self, local: float) -> float:
        return self.comm.allreduce(float(local), op=MPI.MAX)

    def mass(self, values: Vector) -> Vector:
        return self.weights * values

    def riesz(self, dual: Vector) -> Vector:
        return dual / self.weights

    def inner(self, first: Vector, second: Vector) -> float:
        return self.sum(float(self.mass(first) @ second))

    def norm(self, values: Vector) -> float:
        return max(self.inner(values, values), 0.0) ** 0.5

    def norms(self, values: Vector) -> Vector:
        return np.array([self.norm(values)])

    def spread(self, numbers: Vector) -> Vector:
        return np.full(len(self.weights), numbers.item())

    def probe(self) -> Vector:
        return self._probe()

    def project(self, z: Vector, cost: Cost, remainder: Vector | float = 0.0) -> "NodalProjection":
        return NodalProjection(self, z, cost, remainder)

    def nearest(self, values: Vector, cost: Cost) -> "NodalProjection":
        z = values - self.prior
        if np.any(self.prior):  # Adding the prior again must not round a value off its bound.
            outward = 1.0 * (values >= self.upper) - 1.0 * (values <= self.lower)
            z = z + 2 * outward * np.spacing(np.abs(z))
        return self.project(np.sign(values) * (self.sparsity / cost), cost, z)

    def samples(self) -> Samples:
        data = (self.lower, self.upper, self.prior, self.sparsity)
        lower, upper, prior, sparsity = (np.broadcast_to(part, self.weights.shape) for part in data)

        def inverse_hessian(entries: Vector) -> BlockDiagonal:
            return BlockDiagonal.diagonal(entries / self.weights)

        return Samples(self.weights, lower, upper, prior, sparsity, np.asarray, np.asarray, inverse_hessian)

    def links(self) -> Links | None:
        return None

    def from_samples(self, values: Vector, gradient: Vector, cost: Cost) -> "NodalProjection":
        return self.nearest(values, cost).aligned_with(gradient)


class NodalProjection:
    """The `Projection` of `z + remainder`, node by node.

    At a tiny cost the threshold `sparsity / cost` dwarfs the control, which is their difference. So
    the digits that z cannot hold are kept in `remainder` (Knuth's TwoSum).
    """

    gap = 0.0

    def __init__(self, control: NodalControlSet, z: Vector, cost: Cost, remainder: Vector | float) -> None:
        self.control, self.cost = control, cost
        self.threshold = control.sparsity / cost
        self.z = z + remainder
        self._remainder: Any = 0.0
        if control.has_sparsity:
            taken = self.z - z
            self._remainder = (z - (self.z - taken)) + (remainder - taken)

    def _shifted(self) -> list[Vector]:
        """The argument of `clip_shifted`: `prior + z`, with sparsity minus and plus the threshold."""
        if not self.control.has_sparsity:
            return [self.z + self.control.prior]
        return [
            (self.z + shift) + self._remainder + self.control.prior
            for shift in (-self.threshold, self.threshold)
        ]

    @property
    def shrunk(self) -> Vector:
        """The control before it is clipped, at the nodes."""
        return _shrunk(self._shifted())

    @property
    def unprojected(self) -> Vector:
        """`prior + z`."""
        return self.z + self.control.prior

    @cached_property
    def _at_nodes(self) -> tuple[Vector, Vector]:
        """The control, and where it follows z."""
        return clip_shifted(self._shifted(), self.control.lower, self.control.upper)

    @property
    def values(self) -> Vector:
        return self._at_nodes[0]

    @property
    def deviation(self) -> Vector:
        return self.values - self.control.prior

    def _local_integrals(self) -> list[float]:
        """This rank's integrals of (u - prior)², of |u| and of the indicator of the active set."""
        values, free = self._at_nodes
        return [
            self.control.weights @ part
            for part in ((values - self.control.prior) ** 2, np.abs(values), ~free)
        ]

    @cached_property
    def _integrals(self) -> list[float]:
        return self.control.sum(np.array(self._local_integrals())).tolist()

    @property
    def square(self) -> float:
        """`‖u - prior‖²`."""
        return self._integrals[0]

    @property
    def active(self) -> float:
        return self._integrals[2] / self.control.volume

    @property
    def absolute(self) -> float:
        """`‖u‖₁`."""
        return self._integrals[1]

    def control_term(self, cost: Cost) -> float:
        control = self.control
        square = control.inner(cost * self.deviation, self.deviation) if np.ndim(cost) else cost * self.square
        return square / 2 + control.sparsity * self.absolute

    def derivative(self, change: Vector) -> Vector:
        return change * self._at_nodes[1]

    def inverse_hessian(self) -> BlockDiagonal:
        return BlockDiagonal.diagonal(self._at_nodes[1] / (self.cost * self.control.weights))

    def moved(self, step: Vector) -> "NodalProjection":
        return self.control.project(self.z, self.cost, self._remainder + step)

    def towards(self, other: Self, length: float) -> "NodalProjection":
        return self.control.nearest(self.values + length * (other.values - self.values), self.cost)

    def with_cost(self, cost: Cost) -> "NodalProjection":
        if not self.control.has_sparsity:
            return self.control.project(self.z, cost)
        prior = self.control.prior
        share = np.clip((self.z + prior) / self.threshold, -1, 1)
        return self.control.project(share * (self.control.sparsity / cost), cost, self.shrunk - prior)

    def aligned_with(self, gradient: Vector) -> "NodalProjection":
        wanted = self.control.project(-gradient / self.cost, self.cost)
        same = self._has_same_values(wanted)
        remainder = np.where(same, 0.0, self._remainder) if self.control.has_sparsity else 0.0
        return self.control.project(np.where(same, wanted.z, self.z), self.cost, remainder)

    def _has_same_values(self, other: "NodalProjection") -> Vector:
        return other.values == self.values
