"""The map `u = Π(z)` of each discretization, with its derivative and the control's cost.

Π shrinks z towards zero by `sparsity / cost` and then clips it to the bounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ocp_dolfinx._pointwise.cutting import cut_rule
from ocp_dolfinx._pointwise.points import combine, tabulate
from ocp_dolfinx._pointwise.region_space import Bound, RegionSpace
from ocp_dolfinx._runtime.parallel import anywhere

_FAR = 1e150  # Stands for an absent bound where infinity times a zero of the basis would be NaN.


def shrink(z: np.ndarray, threshold: float) -> np.ndarray:
    return z - np.clip(z, -threshold, threshold) if threshold else z


def project(z: np.ndarray, threshold: float, lower: Bound, upper: Bound) -> tuple[np.ndarray, np.ndarray]:
    """Π(z) pointwise, and where it follows z."""
    shrunk = shrink(z, threshold)
    free = (shrunk > lower) & (shrunk < upper)
    return np.clip(shrunk, lower, upper), free & (np.abs(z) > threshold) if threshold else free


@dataclass(frozen=True)
class Projection:
    """`values` are the dofs that the forms see. `derivative` is self-adjoint in the control's product."""

    values: np.ndarray
    penalty: float
    active: float
    derivative: Callable[[np.ndarray], np.ndarray]


class NodalDiscretization:
    """Bounds hold at the nodes, and the product is the lumped one, which is exact for constants."""

    def __init__(self, space: RegionSpace, lower: Any, upper: Any, sparsity: float) -> None:
        self.space, self.sparsity = space, sparsity
        self.lower, self.upper = space.bounds(lower, upper)
        self._weights = space.mass(np.ones(space.size))
        self.volume = self.total(self._weights.sum())
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        self.is_smooth = not anywhere(space.comm, bounded or sparsity)

    def total(self, local: Any) -> float:
        return self.space.comm.allreduce(float(local))

    def mass(self, values: np.ndarray) -> np.ndarray:
        return self._weights * values

    def riesz(self, dual: np.ndarray) -> np.ndarray:
        return dual / self._weights

    def inner(self, first: np.ndarray, second: np.ndarray) -> float:
        return self.total(self.mass(first) @ second)

    def norm(self, values: np.ndarray) -> float:
        return max(self.inner(values, values), 0.0) ** 0.5

    def lumping_error(self, values: np.ndarray) -> np.ndarray | float:
        """The true mass matrix less the lumped one; the optimizer adds it to the smooth part."""
        return self.riesz(self.space.mass(values)) - values if self.space.continuous else 0.0

    def preimage(self, values: np.ndarray, cost: float) -> np.ndarray:
        """A z with Π(z) = `values`, if those are feasible."""
        return values + np.sign(values) * (self.sparsity / cost)

    def rethreshold(self, z: np.ndarray, old_cost: float, cost: float) -> np.ndarray:
        """A z that gives under `cost` the nodal values that `z` gave under `old_cost`."""
        inside = np.clip(z, -self.sparsity / old_cost, self.sparsity / old_cost)
        return z + inside * (old_cost / cost - 1)

    def settle(self, z: np.ndarray, values: np.ndarray, wanted: np.ndarray, cost: float) -> np.ndarray:
        """Move z to `wanted` wherever that leaves Π(z) = `values` as it is."""
        return np.where(project(wanted, self.sparsity / cost, self.lower, self.upper)[0] == values, wanted, z)

    def project(self, z: np.ndarray, cost: float) -> Projection:
        values, free = project(z, self.sparsity / cost, self.lower, self.upper)
        penalty = cost / 2 * self.inner(values, values + self.lumping_error(values))
        if self.sparsity:
            penalty += self.sparsity * self.total(self._weights @ np.abs(values))
        active = self.total(self._weights @ ~free) / self.volume
        return Projection(values, penalty, active, partial(np.multiply, free))


class VariationalDiscretization(NodalDiscretization):
    """z is a polynomial on each cell and u = Π(z) has kinks; the forms see the moments of u."""

    def __init__(self, space: RegionSpace, lower: Any, upper: Any, sparsity: float) -> None:
        super().__init__(space, lower, upper, sparsity)
        self._cell_weights = space.by_cell(self._weights)
        self._cell_bounds = [self._by_cell(self.lower, -_FAR), self._by_cell(self.upper, _FAR)]
        self._present = [bound for bound in self._cell_bounds if np.any(np.abs(bound) < _FAR)]

    def _by_cell(self, bound: Bound, far: float) -> np.ndarray:
        if not isinstance(bound, np.ndarray):
            return np.broadcast_to(bound if np.isfinite(bound) else far, self.space.dofs.shape)
        values = self.space.by_cell(bound)
        return np.where(np.isinf(values).any(axis=1, keepdims=True), far, values)

    def mass(self, values: np.ndarray) -> np.ndarray:
        return self.space.mass(values)

    def riesz(self, dual: np.ndarray) -> np.ndarray:
        return self.space.riesz(dual)

    def settle(self, z: np.ndarray, values: np.ndarray, wanted: np.ndarray, cost: float) -> np.ndarray:
        by_cell = self.space.by_cell
        same = by_cell(self.project(wanted, cost).values == values).all(axis=1, keepdims=True)
        return self.space.summed(np.where(same, by_cell(wanted), by_cell(z)))

    def _values(self, coefficients: np.ndarray, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return combine(tabulate(self.space.element, reference)[0], coefficients[cells])

    def project(self, z: np.ndarray, cost: float) -> Projection:
        space, region, threshold = self.space, self.space.region, self.sparsity / cost
        z, (lower, upper) = space.by_cell(z), self._cell_bounds

        # A cell without a kink lies on one branch of Π, which its mean value tells.
        mean, low, high = (part.mean(axis=1, keepdims=True) for part in (z, lower, upper))
        at_mean, free = project(mean, threshold, low, high)
        at_bound = np.where(at_mean == low, lower, np.where(at_mean == high, upper, 0.0))
        values = np.where(free, z - np.sign(mean) * threshold, at_bound)
        squares = np.sum(space.cell_mass(values) * values, axis=1)
        penalty = cost / 2 * squares + self.sparsity * np.abs(np.sum(self._cell_weights * values, axis=1))
        active = self._cell_weights.sum(axis=1) * ~free[:, 0]

        shifted = [z - threshold, z + threshold] if threshold else [z]
        switches = [part - bound for part in shifted for bound in self._present] + (
            shifted if threshold else []
        )
        level_sets = [partial(self._values, switch) for switch in switches]
        linear = (
            space.element.embedded_superdegree == 1 and space.element.dim == space.element.points.shape[1] + 1
        )
        rule = cut_rule(
            region.cell_type, np.arange(len(z)), level_sets, 2 * space.element.embedded_superdegree, linear
        )
        cut, owners = rule.cut, rule.owners
        basis = tabulate(space.element, rule.points)[0]
        weights = rule.weights * region.density(owners, region.points(owners, rule.points))
        z_here, low, high = (combine(basis, part[owners]) for part in (z, lower, upper))
        u_here, free_here = project(z_here, threshold, low, high)

        def per_cell(on_pieces: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(cut), *on_pieces.shape[1:]))
            np.add.at(sums, np.searchsorted(cut, owners), on_pieces)
            return sums

        inverse = space.inverse_blocks(cut)
        values[cut] = np.einsum(
            "cij,cj->ci", inverse, per_cell(np.einsum("pq,pqi->pi", weights * u_here, basis))
        )
        penalty[cut] = per_cell(
            np.sum(weights * (cost / 2 * u_here**2 + self.sparsity * np.abs(u_here)), axis=1)
        )
        active[cut] = per_cell(np.sum(weights * ~free_here, axis=1))
        blocks = inverse @ per_cell((basis * (weights * free_here)[..., None]).swapaxes(1, 2) @ basis)

        def derivative(change: np.ndarray) -> np.ndarray:
            change = space.by_cell(change)
            image = change * free
            image[cut] = np.einsum("cij,cj->ci", blocks, change[cut])
            return space.summed(image)

        return Projection(
            space.summed(values),
            self.total(penalty.sum()),
            self.total(active.sum()) / self.volume,
            derivative,
        )
