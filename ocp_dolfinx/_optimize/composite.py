"""The smooth part of a stage's objective, `f(u) + g(c(u)) + h(y(u))`, by the chain rule.

The c are a few integrals, and g is an `OuterFunction` of them. h is the penalty for bounds on the state.
Neither enters the state equation, so another g or h takes no new solve of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ocp_dolfinx._interfaces import (
    EXACT,
    Action,
    BlockDiagonal,
    BoundedValues,
    Evaluation,
    FactorizableHessian,
    Forcing,
    Hessian,
    Model,
    NewtonSolve,
    Response,
    Vector,
)
from ocp_dolfinx._optimize.constants import ESTIMATE, ROUND_OFF


class Expansion(NamedTuple):
    """The value, the gradient and the Hessian of an outer function at a point."""

    value: float
    slope: Vector
    curvature: np.ndarray


class OuterFunction(Protocol):
    """A function g of the integrals. The properties speak of `g(c(u))`."""

    @property
    def is_piecewise_quadratic(self) -> bool: ...

    @property
    def is_quadratic(self) -> bool: ...

    @property
    def is_convex(self) -> bool: ...

    def at(self, integrals: Vector) -> Expansion: ...


@dataclass(frozen=True)
class Composite:
    """`total` sums over the ranks."""

    model: Model
    outer: OuterFunction
    state_bounds: BoundedValues | None
    total: Callable[[Any], Any]

    @property
    def is_quadratic(self) -> bool:
        return self.model.traits.is_quadratic and self.outer.is_quadratic and not self.state_bounds

    @property
    def is_piecewise_quadratic(self) -> bool:
        return self.model.traits.is_quadratic and self.outer.is_piecewise_quadratic

    @property
    def is_convex(self) -> bool:
        return self.model.traits.is_convex and self.has_convex_constraints

    @property
    def has_convex_constraints(self) -> bool:
        return self.outer.is_convex and (self.model.traits.is_state_affine or not self.state_bounds)

    def with_penalty(self, penalty: float) -> "Composite":
        """With another penalty for the bounds on the state, if there are any."""
        return replace(self, state_bounds=self.state_bounds and replace(self.state_bounds, penalty=penalty))

    def at(self, control: Vector, accuracy: float, near: Any) -> "CompositeEvaluation":
        return CompositeEvaluation(self, self.model.at(control, accuracy, near), accuracy)


class CompositeEvaluation:
    """A `Composite` at the control of the model's evaluation `inner`. Its value takes no solve."""

    def __init__(self, composite: Composite, inner: Evaluation, accuracy: float) -> None:
        self.composite, self.inner, self.control = composite, inner, inner.control
        self.accuracy, self._integral_gradients = accuracy, dict[int, Vector]()
        self.outer = composite.outer.at(inner.integrals)
        self.bounded = bounded = composite.state_bounds and replace(
            composite.state_bounds, values=inner.state
        )
        self.penalty_term = composite.total(float(bounded.slope @ bounded.excess)) / 2 if bounded else 0.0
        self.penalties = self.outer.value + self.penalty_term
        self.value = inner.value + self.penalties

    def under(self, composite: Composite) -> "CompositeEvaluation":
        """Another function of the same model, at the same control."""
        return CompositeEvaluation(composite, self.inner, self.accuracy)

    def penalty_slope(self, end: "CompositeEvaluation", length: float) -> float:
        """The slope of g + h at a point of the straight line from their arguments here to those at `end`."""
        change = end.inner.integrals - self.inner.integrals
        slope = float(self.composite.outer.at(self.inner.integrals + length * change).slope @ change)
        if self.bounded is None:
            return slope
        change = end.inner.state - self.inner.state
        between = replace(self.bounded, values=self.inner.state + length * change)
        return slope + self.composite.total(float(between.slope @ change))

    def has_same_contact(self, other: "CompositeEvaluation") -> bool:
        """Whether the same bounds are passed, so that g + h has the same curvature."""
        changes = np.count_nonzero(self.outer.curvature != other.outer.curvature)
        if self.bounded and other.bounded:
            changes += self.composite.total(
                np.count_nonzero(self.bounded.curvature != other.bounded.curvature)
            )
        return not changes

    @cached_property
    def lagrangian(self) -> Evaluation:
        """The model's evaluation with the slopes of g and h as multipliers. It has the same gradient."""
        if self.bounded or len(self.outer.slope):  # The next solves start from the newer adjoint.
            self.inner = self.inner.with_multipliers(self.outer.slope, self.bounded)
        return self.inner

    def without_state_penalty(self) -> "CompositeEvaluation":
        return self.under(self.composite.with_penalty(0.0)) if self.bounded and self.bounded.penalty else self

    def integral_gradient(self, index: int) -> Vector:
        if index not in self._integral_gradients:
            self._integral_gradients[index] = self.lagrangian.integral_gradient(index)
        return self._integral_gradients[index]

    @cached_property
    def _update(self) -> "_LowRankUpdate":
        curvature = self.outer.curvature
        curved = np.flatnonzero(curvature.any(axis=1))
        rows = list(map(self.integral_gradient, curved.tolist()))
        return _LowRankUpdate(
            np.reshape(rows, (len(curved), len(self.control))),
            curvature[np.ix_(curved, curved)],
            curved,
            self.composite.total,
        )

    @property
    def hessian(self) -> Hessian:
        return self._update.added_to(self.lagrangian.hessian)

    @property
    def gauss_newton(self) -> Hessian | None:
        return (hessian := self.lagrangian.gauss_newton) and self._update.added_to(hessian)

    def second_order_shift(self, end: "CompositeEvaluation") -> Vector | None:
        """What the integrals' curvature on the way to `end` adds to the dual gradient through that of g.

        None unless g has curvature, and has risen.
        """
        update = self._update
        if (
            self.composite.outer.is_piecewise_quadratic
            or not len(update.rows)
            or end.outer.value <= self.outer.value
        ):
            return None
        change = (end.inner.integrals - self.inner.integrals)[update.indices]
        return (update.middle @ change - update.factors(end.control - self.control)) @ update.rows

    def value_error(self) -> float:
        accuracy = ROUND_OFF if self.composite.model.is_exact else self.accuracy / ESTIMATE
        through_integrals = accuracy * float(np.abs(self.outer.slope * self.inner.integrals).sum())
        return self.lagrangian.value_error() + through_integrals + ROUND_OFF * abs(self.value)

    def gradient_magnitude(self) -> Vector:
        """The model's, plus the round-off of the integrals as the curvature of g magnifies it."""
        rows, middle, indices, _ = self._update
        integrals = self.inner.integrals[indices]
        return self.lagrangian.gradient_magnitude() + np.abs(middle) @ np.abs(integrals) @ np.abs(rows)


class _LowRankUpdate(NamedTuple):
    """The part `rowsᵀ middle rows` of the Hessian that comes from g. The rows belong to the integrals
    with these `indices`.
    """

    rows: np.ndarray
    middle: np.ndarray
    indices: np.ndarray
    total: Callable[[Any], Any]

    def factors(self, direction: np.ndarray) -> np.ndarray:
        return self.middle @ self.total(self.rows @ direction)

    def corrected(self, response: Response) -> Response:
        return response._replace(gradient=response.gradient + self.factors(response.control) @ self.rows)

    def added_to(self, hessian: Hessian) -> Hessian:
        def updated(action: Action) -> Action:
            return lambda direction, accuracy: self.corrected(action(direction, accuracy))

        if not len(self.rows):
            return hessian
        return Hessian(
            updated(hessian.apply),
            hessian.coarse and updated(hessian.coarse),
            hessian.all_at_once and _Updated(hessian.all_at_once, self),
        )


@dataclass(frozen=True)
class _Updated:
    """The `FactorizableHessian` `plain + update`, by the Sherman-Morrison-Woodbury formula."""

    plain: FactorizableHessian
    update: _LowRankUpdate

    def apply(self, direction: Vector) -> Response:
        return self.update.corrected(self.plain.apply(direction))

    def factorize(self, inverse_hessian: BlockDiagonal, barrier_weights: Vector | None = None) -> NewtonSolve:
        solve_plain, rows = self.plain.factorize(inverse_hessian, barrier_weights), self.update.rows
        units = [solve_plain(-inverse_hessian(row)) for row in rows]
        controls, gradients, states, defects = (np.array(parts) for parts in zip(*units, strict=True))
        capacitance = np.eye(len(rows)) - self.update.factors(controls.T)

        def solve(
            offset: Vector,
            state_rhs: Vector | None = None,
            after: Response | None = None,
            forcing: Forcing = EXACT,
        ) -> Response:
            found = solve_plain(offset, state_rhs, after, forcing)
            weights = np.linalg.solve(capacitance, self.update.factors(found.control))
            return Response(
                found.control + weights @ controls,
                found.gradient + weights @ (gradients + rows),
                found.state + weights @ states,
                None if found.defect is None else found.defect + np.tensordot(weights, defects, 1),
            )

        return solve
