"""Hinze's variational discretization: z is a polynomial on each cell, and u = Π(z) has kinks inside it.

Forms that are linear in u see only its moments, so `values` are those of its L² projection.
"""

from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from ocp_dolfinx._controls.nodal import Bound, NodalControlSet, NodalProjection, clip_shifted
from ocp_dolfinx._interfaces import BlockDiagonal, Blocks, Samples, Vector
from ocp_dolfinx._pointwise.cutting import CutRule, cut_rule
from ocp_dolfinx._pointwise.points import combine, tabulate
from ocp_dolfinx._pointwise.region_space import RegionSpace

_FAR = 1e150  # Stands for an absent bound where infinity times a zero of the basis would be NaN.


class VariationalControlSet(NodalControlSet):
    """The `ControlSet` on a discontinuous `space`, in its exact L² product."""

    def __init__(
        self, space: RegionSpace, bounds: tuple[Bound, Bound], sparsity: float, prior: Bound = 0.0
    ) -> None:
        weights = space.mass(np.ones(space.size))
        super().__init__(space.comm, weights, bounds, sparsity, space.dimension, space.rough_values, prior)
        self.space, self.cell_weights = space, space.by_cell(weights)
        self.cell_bounds = [self._by_cell(self.lower, -_FAR), self._by_cell(self.upper, _FAR)]
        self.cell_prior = self._by_cell(prior, 0.0)

    def _by_cell(self, bound: Bound, far: float) -> np.ndarray:
        """A bound at the dofs of each cell; `far` in the cells where it is infinite."""
        if not isinstance(bound, np.ndarray):
            return np.broadcast_to(bound if np.isfinite(bound) else far, self.space.dofs.shape)
        values = self.space.by_cell(bound)
        return np.where(np.isinf(values).any(axis=1, keepdims=True), far, values)

    def mass(self, values: Vector) -> Vector:
        return self.space.mass(values)

    def riesz(self, dual: Vector) -> Vector:
        return self.space.riesz(dual)

    def project(self, z: Vector, cost: float, remainder: Vector | float = 0.0) -> "VariationalProjection":
        return VariationalProjection(self, z, cost, remainder)

    def samples(self) -> Samples:
        """The `Samples` at the points of the rule that gives the mass matrix."""
        space = self.space
        basis, weights = space.quadrature()
        inverse = space.inverse_blocks(np.arange(len(weights)))
        lower, upper = (np.ravel(bound @ basis.T) for bound in self.cell_bounds)

        def evaluate(values: Vector) -> Vector:
            return np.ravel(space.by_cell(values) @ basis.T)

        def to_dofs(at_points: Vector) -> Vector:
            return space.riesz(space.summed((at_points.reshape(weights.shape) * weights) @ basis))

        def inverse_hessian(entries: Vector) -> BlockDiagonal:
            weighted = np.einsum("cq,qi,qj->cij", entries.reshape(weights.shape) * weights, basis, basis)
            return BlockDiagonal(Blocks(space.dofs, inverse @ weighted @ inverse))

        return Samples(
            weights.ravel(),
            np.where(lower > -_FAR / 2, lower, -np.inf),
            np.where(upper < _FAR / 2, np.maximum(lower, upper), np.inf),
            np.ravel(self.cell_prior @ basis.T),
            np.full(weights.size, self.sparsity),
            evaluate,
            to_dofs,
            inverse_hessian,
        )

    def from_samples(self, values: Vector, gradient: Vector, cost: float) -> "VariationalProjection":
        return self.project(-gradient / cost, cost)


class _Moments(NamedTuple):
    """What one pass over the cut cells gives: the L² projection of u, its integrals and its derivative."""

    values: Vector
    integrals: list[float]
    free: np.ndarray  # For each cell without a kink, whether u follows z.
    cut: np.ndarray  # The cells with a kink.
    blocks: np.ndarray  # The derivative on each of them.


class VariationalProjection(NodalProjection):
    """The `Projection` with its kinks, integrated over cells that are cut along them."""

    control: VariationalControlSet

    @cached_property
    def _moments(self) -> _Moments:
        space = self.control.space
        lower, upper = self.control.cell_bounds
        shifted = [space.by_cell(part) for part in self._shifted()]

        # A cell without a kink lies on one branch of Π, which its mean value tells.
        low, high, *means = (part.mean(axis=1, keepdims=True) for part in (lower, upper, *shifted))
        at_mean, free = clip_shifted(means, low, high)
        at_bound = np.where(at_mean == low, lower, np.where(at_mean == high, upper, 0.0))
        values = np.where(free, np.where(at_mean > 0, shifted[0], shifted[-1]), at_bound)
        prior = self.control.cell_prior
        integrals = np.array(
            [
                np.sum(space.cell_mass(values - prior) * (values - prior), axis=1),
                np.abs(np.sum(self.control.cell_weights * values, axis=1)),
                self.control.cell_weights.sum(axis=1) * ~free[:, 0],
            ]
        )

        rule = self._cut_rule(shifted)
        cut, owners = rule.cut, rule.owners
        basis = tabulate(space.element, rule.points)[0]
        weights = rule.weights * space.region.density(owners, space.region.points(owners, rule.points))
        low, high, *on_pieces = (combine(basis, part[owners]) for part in (lower, upper, *shifted))
        u, follows = clip_shifted(on_pieces, low, high)

        def per_cell(on_pieces: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(cut), *on_pieces.shape[1:]))
            np.add.at(sums, np.searchsorted(cut, owners), on_pieces)
            return sums

        inverse = space.inverse_blocks(cut)
        values[cut] = np.einsum("cij,cj->ci", inverse, per_cell(np.einsum("pq,pqi->pi", weights * u, basis)))
        integrands = ((u - combine(basis, prior[owners])) ** 2, np.abs(u), ~follows)
        integrals[:, cut] = [per_cell(np.sum(weights * part, axis=1)) for part in integrands]
        blocks = inverse @ per_cell((basis * (weights * follows)[..., None]).swapaxes(1, 2) @ basis)
        return _Moments(space.summed(values), integrals.sum(axis=1).tolist(), free, cut, blocks)

    def _cut_rule(self, shifted: list[np.ndarray]) -> CutRule:
        """A rule for the cells in which Π changes its branch: at a bound, or with sparsity at zero."""
        space, element = self.control.space, self.control.space.element
        bounds = [bound for bound in self.control.cell_bounds if np.any(np.abs(bound) < _FAR)]
        switches = [part - bound for part in shifted for bound in bounds]
        if self.threshold:
            switches += shifted

        def level_set(coefficients: np.ndarray, cells: np.ndarray, reference: np.ndarray) -> np.ndarray:
            return combine(tabulate(element, reference)[0], coefficients[cells])

        level_sets = [partial(level_set, switch) for switch in switches]
        degree = element.embedded_superdegree
        is_linear = degree == 1 and element.dim == element.points.shape[1] + 1
        return cut_rule(space.region.cell_type, np.arange(len(space.dofs)), level_sets, 2 * degree, is_linear)

    @property
    def values(self) -> Vector:
        return self._moments.values

    def _local_integrals(self) -> list[float]:
        return self._moments.integrals

    def derivative(self, change: Vector) -> Vector:
        moments, space = self._moments, self.control.space
        change = space.by_cell(change)
        image = change * moments.free
        image[moments.cut] = np.einsum("cij,cj->ci", moments.blocks, change[moments.cut])
        return space.summed(image)

    def towards(self, other: Self, length: float) -> "VariationalProjection":
        return _Mixture(self, other, length)

    def inverse_hessian(self) -> BlockDiagonal:
        moments, space = self._moments, self.control.space
        inverse = space.inverse_blocks(np.arange(len(space.dofs)))
        blocks = inverse * moments.free[..., None]
        blocks[moments.cut] = moments.blocks @ inverse[moments.cut]
        return BlockDiagonal(Blocks(space.dofs, blocks / self.cost))

    def _has_same_values(self, other: NodalProjection) -> Vector:
        space = self.control.space
        same = space.by_cell(other.values == self.values).all(axis=1, keepdims=True)
        return space.summed(np.broadcast_to(same, space.dofs.shape)) > 0


class _Mixture(VariationalProjection):
    """A convex combination of two controls. It is admissible, but has the kinks of both, so it is no Π(z).

    Its z is that of the `end`, and its integrals are upper bounds.
    """

    def __init__(self, start: VariationalProjection, end: VariationalProjection, length: float) -> None:
        super().__init__(start.control, end.z, end.cost, 0.0)
        change = end.values - start.values
        self._values, distance = start.values + length * change, start.control.norm(change)
        self.gap = (1 - length) * distance / (start.control.norm(start.values) + distance or 1.0)
        ends = np.array(
            [(each.square, each.absolute, each.active * each.control.volume) for each in (start, end)]
        )
        # The square sags below its chord.
        self._integrals = ([1 - length, length] @ ends - [length * (1 - length) * distance**2, 0, 0]).tolist()

    @property
    def values(self) -> Vector:
        return self._values

    def aligned_with(self, gradient: Vector) -> Self:
        return self
