"""A control with smoothing, in the inner product `A = lumped mass + smoothing / cost · stiffness`.

CG in this product is CG preconditioned by the penalty's operator on the inactive set, and Π solves an
obstacle problem. So neither CG's nor Newton's counts depend on the mesh.
"""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._controls.nodal import NodalControlSet
from ocp_dolfinx._controls.obstacle import Contact, Obstacle, SobolevProduct
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.definite import DefiniteSolver
from ocp_dolfinx._linalg.matrices import diagonal, multiply


class H1Product:
    """The `SobolevProduct` whose `matrix` is the lumped `weights` plus a stiffness matrix.

    The mean is split off, or round-off would hide its mass.
    """

    def __init__(self, assembler: Assembler, matrix: PETSc.Mat, weights: Vector, dimension: int) -> None:
        self.matrix, self._weights, self._sum = matrix, weights, assembler.comm.allreduce
        self._inverse, self.constrained = (assembler.own(DefiniteSolver(matrix, dimension)) for _ in range(2))
        self.diagonal = diagonal(matrix)
        self._volume = self._sum(float(weights.sum()))

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._sum(values @ self._weights))[..., None] / self._volume

    def apply(self, values: Vector) -> Vector:
        mean = self._mean(values)
        return multiply(self.matrix, values - mean) + mean * self._weights

    def solve(self, loads: np.ndarray) -> np.ndarray:
        mean = self._sum(loads.sum(axis=-1, keepdims=True)) / self._volume
        rest = self._inverse.solve(loads - mean * self._weights)
        return rest - self._mean(rest) + mean


class SobolevControlSet:
    """A factor of a `SmoothedProduct`: the bounds, prior and sparsity of `nodal`, in another `product`."""

    def __init__(self, nodal: NodalControlSet, product: SobolevProduct) -> None:
        self.nodal, self._product = nodal, product
        self.obstacle = Obstacle(nodal, product)
        self.has_sparsity, self.is_smooth = nodal.has_sparsity, nodal.is_smooth
        self.volume, self.dimension, self.size = nodal.volume, nodal.dimension, nodal.size

    def sum(self, local: Any) -> Any:
        return self.nodal.sum(local)

    def max(self, local: float) -> float:
        return self.nodal.max(local)

    def mass(self, values: Vector) -> Vector:
        return self._product.apply(values)

    def riesz(self, dual: Vector) -> Vector:
        return self._product.solve(dual) if self.max(float(dual.any())) else np.zeros(len(dual))

    def solve_shifted(self, loads: np.ndarray, inverse_weights: Vector) -> np.ndarray:
        """As in `Obstacle`. Without bounds and sparsity nothing is shifted, which saves a factorization."""
        return (
            self._product.solve(loads)
            if self.is_smooth
            else self.obstacle.solve_shifted(loads, inverse_weights)
        )

    def probe(self) -> Vector:
        return self.riesz(self.nodal.mass(self.nodal.probe()))

    def project(self, z: Vector, cost: float) -> "SobolevProjection":
        start = self.nearest(self.nodal.prior + z, cost)
        return start.moved(z - start.z)

    def nearest(self, values: Vector, cost: float) -> "SobolevProjection":
        return self.with_multipliers(
            np.clip(values, self.nodal.lower, self.nodal.upper), np.zeros(len(values)), cost
        )

    def with_multipliers(self, values: Vector, wanted: Vector, cost: float) -> "SobolevProjection":
        """The projection with these admissible values, and the valid multipliers nearest to `wanted`."""
        nodal = self.nodal
        thresholds = nodal.sparsity / cost * nodal.weights
        least = np.where(values <= nodal.lower, -np.inf, np.where(values > 0, thresholds, -thresholds))
        most = np.where(values >= nodal.upper, np.inf, np.where(values < 0, -thresholds, thresholds))
        contact = Contact(values, np.clip(wanted, least, most), (wanted <= least) | (wanted >= most))
        return SobolevProjection(self, contact, cost)


class SobolevProjection:
    """The `Projection`, given by its values u and the multipliers `A (prior + z - u)`."""

    gap = 0.0

    def __init__(self, control: SobolevControlSet, contact: Contact, cost: float) -> None:
        self._control, self._contact, self.cost, self.values = control, contact, cost, contact.values
        self.shrunk = self.unprojected = contact.values  # A restart reads these, as for a nodal one.
        self.deviation = contact.values - control.nodal.prior

    @cached_property
    def z(self) -> Vector:
        return self.deviation + self._control.riesz(self._contact.multipliers)

    @cached_property
    def active(self) -> float:
        nodal = self._control.nodal
        return nodal.sum(float(nodal.weights @ ~self._contact.is_free)) / nodal.volume

    def control_term(self, cost: float) -> float:
        nodal = self._control.nodal
        square = max(nodal.sum(float(self._control.mass(self.deviation) @ self.deviation)), 0.0)
        absolute = nodal.sum(float(nodal.weights @ np.abs(self.values)))
        return cost / 2 * square + nodal.sparsity * absolute

    def derivative(self, change: Vector) -> Vector:
        """The orthogonal projection onto the functions that vanish on the active set."""
        control, is_free = self._control, self._contact.is_free
        held = ~is_free * change
        if not control.max(held.any()):
            return change
        return is_free * change + control.obstacle.on_free(control.mass(held), is_free)

    def towards(self, other: "SobolevProjection", length: float) -> "SobolevProjection":
        return self._control.nearest(self.values + length * (other.values - self.values), self.cost)

    def moved(self, step: Vector) -> "SobolevProjection":
        control, nodal = self._control, self._control.nodal
        thresholds = nodal.sparsity / self.cost * nodal.weights if nodal.sparsity else None
        return SobolevProjection(control, control.obstacle.moved(self._contact, step, thresholds), self.cost)

    def with_cost(self, cost: float) -> "SobolevProjection":
        return self._control.with_multipliers(
            self.values, self._contact.multipliers * (self.cost / cost), cost
        )

    def aligned_with(self, gradient: Vector) -> "SobolevProjection":
        wanted = -self._control.mass(self.deviation + gradient / self.cost)
        return self._control.with_multipliers(self.values, wanted, self.cost)
