"""A control that varies in time."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._controls.chains import Chains
from ocp_dolfinx._controls.nodal import Bound
from ocp_dolfinx._controls.rate_limited import RateLimitedSet
from ocp_dolfinx._controls.repeated_space import RepeatedSpace
from ocp_dolfinx._controls.unknown import Quadratic, Unknown, diameter_of_box
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.products import explicit_sum, product
from ocp_dolfinx._problem.conditions import restriction_in
from ocp_dolfinx._problem.controls import Control, control_weights, data_pieces, rates_in
from ocp_dolfinx._problem.dirichlet import DirichletControl
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.private_api import same


class VaryingUnknown(Unknown):
    """The `Unknown` of a control that is constant on each time step.

    `smoothing` is the weight in space, or else that in time. `stiffness` has both terms, relative to it.
    """

    space: RepeatedSpace

    def __init__(self, assembler: Assembler, name: str, declared: Control, space: RepeatedSpace) -> None:
        super().__init__(assembler, name, declared, space)
        self._in_space, self._in_time = self.smoothing, control_weights(declared).time_smoothing
        self.smoothing = self._in_space or self._in_time
        self.previous = self._previous(declared.previous)

    def _previous(self, given: Any) -> list[Vector]:
        """That of each piece, if there is one. A function may be on a submesh, or on a loaded mesh."""
        is_function = self.is_field and isinstance(given, fem.Function)
        if is_function and not same(given.function_space.mesh, self._assembler.mesh):
            return list(self.carried(given).reshape(-1, len(self.pieces)).T)
        return [] if given is None else self._at_time_zero("previous")

    @property
    def base(self) -> Any:
        return self.space.base

    @property
    def shape_in_time(self) -> tuple[int, int]:
        return self.space.count, self.size // self.space.count

    def _at_time_zero(self, name: str) -> list[Vector]:
        """The control's data `name` for each piece, in the space of one step."""
        pieces = data_pieces(self.declared, name)
        return [self.space.at_time_zero(f"the {name} value", data) for data in pieces]

    def first_change(self, index: int) -> list[Quadratic]:
        if not (self.previous and self._in_time):
            return []
        centre = self._prior(index)
        centre[: self.base.size] += self.previous[index] - self._at_time_zero("prior")[index]
        return [Quadratic([self._first_link], centre)]

    @cached_property
    def _first_link(self) -> PETSc.Mat:
        import scipy.sparse

        weight, count = self._in_time / self.space.steps.middles[0], self.space.count
        return self._in_steps(scipy.sparse.csr_array(([weight], ([0], [0])), (count, count)), self._base_mass)

    def tiled(self, values: Vector) -> Vector:
        """The vector of all steps that has the same `values` in each."""
        return np.tile(values, self.space.count)

    @cached_property
    def pinned(self) -> Vector:
        """For each step, the values that Dirichlet data prescribe for the control; NaN at the other dofs."""
        assembler, declared = self._assembler, self.declared
        if self.trace is None or not assembler.held_in_time(list(assembler.problem.bcs)):
            return self.tiled(
                np.full(self.size // self.space.count, np.nan) if self.trace is None else self.trace.pinned
            )
        assert isinstance(declared, DirichletControl)
        restriction, rows = assembler.own(restriction_in(assembler.problem, declared)), []
        for time in self.space.steps.middles.tolist():
            assembler.set_time(time)
            rows.append(
                multiply(restriction, assembler.prescribed()[: assembler.size]) + 0 * self.trace.pinned
            )
        return np.concatenate(rows)

    @property
    def _cellwise_space(self) -> Any:
        return self.space.cellwise

    def _least_curvature(self) -> float:
        weights = [self._in_time / self.space.steps.end**2]
        weights.append(self._in_space / diameter_of_box(self.base.space.mesh) ** 2 if self._in_space else 0.0)
        return min(weight for weight in weights if weight)

    def _in_steps(self, in_time: Any, in_space: PETSc.Mat) -> PETSc.Mat:
        return self._assembler.own(self.space.kronecker(in_time, in_space))

    @cached_property
    def _base_mass(self) -> PETSc.Mat:
        if self.base.degree:
            return self._matrix(lambda function: function)
        return self._assembler.own(explicit_sum(self.space.comm, [self.base.mass(np.ones(self.base.size))]))

    @cached_property
    def mass_matrix(self) -> PETSc.Mat:
        import scipy.sparse

        return self._in_steps(scipy.sparse.diags(self.space.steps.lengths), self._base_mass)

    @cached_property
    def stiffness(self) -> PETSc.Mat:
        """The matrix of the smoothing. Its time derivative is the difference quotient of adjacent steps."""
        import scipy.sparse

        steps, parts = self.space.steps, []
        if self._in_space:
            weights = self._in_space / self.smoothing * scipy.sparse.diags(steps.lengths)
            parts.append(self._in_steps(weights, self._matrix(ufl.grad)))
        if self._in_time:
            identity = scipy.sparse.identity(steps.count, format="csr")
            differences = identity[1:] - identity[:-1]
            quotients = differences.multiply(1 / np.diff(steps.middles)[:, None])
            weights = self._in_time / self.smoothing * (differences.T @ quotients)
            parts.append(self._in_steps(weights, self._base_mass))
        return self._assembler.own(explicit_sum(self.space.comm, parts))


class RateLimitedUnknown(VaryingUnknown):
    """One with bounds on its rate. Its projection needs a lumped product, so the model gets the smoothing."""

    has_sobolev_norm = is_projected_gradient = switches = False

    def __init__(self, assembler: Assembler, name: str, declared: Control, space: RepeatedSpace) -> None:
        super().__init__(assembler, name, declared, space)
        self._chains = [self._chained(*pair) for pair in enumerate(rates_in(declared, space))]
        is_blocked = space.comm.allreduce(sum(chains.are_blocked() for chains in self._chains))
        if is_blocked.any():
            from_previous = " from its previous value. Widen the rate, or move previous or the bounds"
            raise InputError(
                f"the bounds on the rate of the control '{name}' cannot be met: at the time "
                f"{space.steps.middles[np.flatnonzero(is_blocked)[0]]:g} they let it reach no value between "
                f"lower and upper{from_previous * bool(self.previous)}"
            )

    def _chained(self, index: int, rates: tuple[Bound, Bound]) -> Chains:
        """Where Dirichlet data hold the control, it follows them at any rate."""
        piece, space = self.pieces[index], self.space
        lower, upper = (space.rows(np.full(space.size, end)) for end in (piece.lower, piece.upper))
        distances = np.diff(space.steps.middles, prepend=0)[:, None]
        least, most = (
            distances * space.rows(np.where(np.isnan(self.pinned[piece.dofs]), rate, absent))
            for rate, absent in zip(rates, (-np.inf, np.inf), strict=True)
        )
        if self.previous:
            lower[0] = np.maximum(lower[0], self.previous[index] + least[0])
            upper[0] = np.minimum(upper[0], self.previous[index] + most[0])
        return Chains(space.steps.lengths, lower, upper, least[1:], most[1:])

    def _pointwise_set(self, index: int, prior: Bound) -> RateLimitedSet:
        space, chains = self.space, self._chains[index]
        return RateLimitedSet(
            space.comm, self.weights, chains, self.sparsity, space.dimension, space.rough_values, prior
        )

    def missed_by_norm(self, index: int) -> list[Quadratic]:
        terms = super().missed_by_norm(index)
        if self.smoothing:
            terms.append(Quadratic([product(self.smoothing, self.stiffness)], self._prior(index)))
        return terms
