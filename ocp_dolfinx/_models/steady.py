"""`f(u) = J(y(u), u)` for a steady state equation, with its derivatives by the adjoint method."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from ocp_dolfinx import forms
from ocp_dolfinx._fem.operators import Curvature, Variables, has_many_parameters
from ocp_dolfinx._interfaces import BoundedValues, ObjectiveTerm, Point, Response, SecondDerivatives
from ocp_dolfinx._linalg.matrices import Values, multiply, multiply_sum, total
from ocp_dolfinx._linalg.products import product, transposed
from ocp_dolfinx._models.optimality_system import FactorizedHessian, OptimalitySystem
from ocp_dolfinx._models.state_equation import Guess, StateEquation
from ocp_dolfinx._objectives.integrals import Weighted
from ocp_dolfinx._objectives.state_bounds import StatePenalty
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.parallel import anywhere

_FULL_ACCURACY = 1e-12
CONSTRAINT_ACCURACY = 1e-9  # Their gradients enter the Hessian alone.
_SMALL = 5_000  # Unknowns of the state.
_VALUE_ROUND_OFF = 1e-13  # Of the objective, relative to it.
_MAGNITUDE_ACCURACY = 0.3  # Of a solve that only gives an order of magnitude.
_BOUNDED_CHANGE_ACCURACY = 1e-3
_NEAR_TANGENT = 0.5  # A known tangent predicts a step that is within this relative distance of its direction.


@dataclass(frozen=True)
class FirstGuess:
    """Where the solves begin if there is no earlier evaluation."""

    state: np.ndarray
    adjoint: np.ndarray


class SteadyModel:
    """The `Model` of `F`, with f the sum of the `misfit` and the `corrections`.

    It also has the `penalty` for bounds on the state, and the terms of each integral in `constraints`.
    """

    reuses_hessian_solves = True

    def __init__(
        self,
        variables: Variables,
        F: ufl.Form,
        misfit: Sequence[ObjectiveTerm],
        corrections: Sequence[ObjectiveTerm] = (),
        penalty: StatePenalty | None = None,
        constraints: Sequence[Sequence[ObjectiveTerm]] = (),
    ) -> None:
        self.comm = variables.assembler.comm
        self.equation = StateEquation(variables, F)
        self.misfit, self._corrections, self.penalty = misfit, corrections, penalty
        self.constraints, self.multipliers = constraints, np.zeros(len(constraints))
        self._curvature = Curvature(
            variables, forms.lagrangian(self.equation.nonlinear_form, ufl.Form([]), variables.p)
        )
        self.is_quadratic = self.equation.is_affine and all(term.is_quadratic for term in self.summands)
        self.is_convex = self.is_quadratic and all(term.is_convex for term in misfit)
        self.system = OptimalitySystem(self.equation, variables)
        self.is_small = self.equation.solver.structure.size <= _SMALL
        self.is_factorizable = self.system.is_affordable and not has_many_parameters(variables)
        self.low_rank_budget = self.system.price
        self.is_gauss_newton = False
        self.constant_gradients: dict[int, np.ndarray] = {}  # Of affine constraints.

    @property
    def summands(self) -> list[ObjectiveTerm]:
        """The terms of f."""
        return [*self.misfit, *self._corrections, *([self.penalty] if self.penalty else [])]

    @property
    def terms(self) -> list[ObjectiveTerm]:
        """The terms of `f + multipliers · constraints`."""
        pairs = zip(self.constraints, self.multipliers, strict=True)
        return [*self.summands, *(Weighted(term, factor) for terms, factor in pairs for term in terms)]

    def is_affine(self, constraint: int) -> bool:
        """Whether a constraint is an affine function of the control."""
        terms = self.constraints[constraint]
        return all(term.is_affine and (self.equation.is_affine or not term.reads_state) for term in terms)

    @property
    def is_exact(self) -> bool:
        return self.equation.solver.is_direct

    @property
    def has_coarse_hessian(self) -> bool:
        return self.equation.solver.has_coarse_level

    def with_penalty(self, penalty: float) -> "SteadyModel":
        model = copy(self)
        model.penalty = self.penalty and self.penalty.with_penalty(penalty)
        return model

    def gauss_newton(self) -> "SteadyModel":
        model = copy(self)
        model.is_gauss_newton = True
        return model

    def with_multipliers(self, multipliers: np.ndarray) -> "SteadyModel":
        model = copy(self)
        model.multipliers = multipliers
        return model

    def at(
        self, control: np.ndarray, accuracy: float, near: "SteadyEvaluation | FirstGuess"
    ) -> "SteadyEvaluation":
        return SteadyEvaluation(self, control, accuracy, near)

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        """The Lagrangian's second derivatives in the free dofs of the state and in the control."""
        return with_liftings(self.partial_second_derivatives(point), self.equation.liftings)

    def partial_second_derivatives(self, point: Point) -> SecondDerivatives:
        """The Lagrangian's second derivatives in all dofs of the state, as if no control set any."""
        parts = [term.second_derivatives(point) for term in self.terms]
        parts += [] if self.is_gauss_newton else [self._curvature.at(point)]
        return SecondDerivatives(*(sum((part[block] for part in parts), []) for block in range(3)))

    def gradient_at(self, point: Point, terms: Sequence[ObjectiveTerm] | None = None) -> np.ndarray:
        """The gradient's formula for a given state and adjoint, which needs no solve."""
        assert point.adjoint is not None
        terms, liftings = self.terms if terms is None else terms, self.equation.liftings
        direct = [term.by_control(point) for term in terms]
        if liftings and isinstance(by_state := total(term.by_state(point) for term in terms), np.ndarray):
            direct.append(multiply_sum(liftings, by_state, transpose=True))
        indirect = multiply_sum(self.equation.by_control(point), point.adjoint, transpose=True)
        return np.zeros(len(point.control)) + total(direct) - indirect


def with_liftings(second: SecondDerivatives, liftings: Sequence[Any]) -> SecondDerivatives:
    """Transform second derivatives to the free dofs and the control, for `y = free + lifting u`."""
    lifted = [product(matrix, lifting) for matrix in second.yy for lifting in liftings]
    uu = [product(transposed(lifting), matrix) for matrix in lifted + second.yu for lifting in liftings]
    uu += [product(transposed(matrix), lifting) for matrix in second.yu for lifting in liftings]
    return SecondDerivatives(second.yy, second.yu + lifted, second.uu + uu)


@dataclass(frozen=True)
class _AdjointGuess:
    """If the operator is constant, `load` is the one for which `values` leave the residual zero."""

    values: np.ndarray
    load: np.ndarray | None = None


class SteadyEvaluation:
    """The `Evaluation` of a `SteadyModel`. The adjoint is solved for when it is first needed."""

    def __init__(
        self, model: SteadyModel, control: np.ndarray, accuracy: float, near: "SteadyEvaluation | FirstGuess"
    ) -> None:
        self._model, self._equation, self.control, self._accuracy = model, model.equation, control, accuracy
        self._tangent: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._is_tangent_exact = False
        is_first = isinstance(near, FirstGuess)
        if isinstance(near, FirstGuess):
            guess, self._adjoint_guess = Guess(near.state), _AdjointGuess(near.adjoint)
        else:
            guess, self._adjoint_guess = near._predict(control)
        solution = self._equation.solve(control, guess, accuracy, is_first)
        self.state = solution.values
        self._state_residual = solution.residual if self._equation.is_affine else None
        self._point = Point(self.state, control)
        self.value = sum(term.value(self._point) for term in model.summands)
        self.constraints = np.array([sum(term.value(self._point) for term in c) for c in model.constraints])
        if not np.isfinite([self.value, *self.constraints]).all():
            error = InputError if is_first else SolverError
            origin = "a constraint" if np.isfinite(self.value) else "the objective"
            raise error(f"the data of {origin} are not finite: NaN or infinite somewhere")

    def _predict(self, control: np.ndarray) -> tuple[Guess, _AdjointGuess]:
        """Guess state and adjoint of another control, by the tangents of a Hessian action towards it."""
        equation, change = self._equation, control - self.control
        state, residual, adjoint = self.state, self._state_residual, self._adjoint_guess
        if self._tangent is not None and not equation.solver.is_direct:
            (direction, state_change, adjoint_change), self._tangent = self._tangent, None
            if equation.solver.norm(change - direction) < _NEAR_TANGENT * equation.solver.norm(change):
                state, load = state + state_change, None
                if residual is not None and adjoint.load is not None:
                    jacobian = equation.linearize(self._point)
                    residual = residual + multiply(jacobian, state_change)
                    load = adjoint.load + multiply(jacobian, adjoint_change, transpose=True)
                adjoint = _AdjointGuess(adjoint.values + adjoint_change, load)
        if residual is not None:
            residual = equation.constrained(residual + multiply_sum(equation.by_control(self._point), change))
        return Guess(state, residual), adjoint

    @property
    def bounded(self) -> BoundedValues | None:
        return self._model.penalty.at(self._point) if self._model.penalty else None

    def _adjoint_load(self) -> np.ndarray:
        return self._equation.constrained(total(term.by_state(self._point) for term in self._model.terms))

    @cached_property
    def point(self) -> Point:
        """State, control and adjoint."""
        load, guess = self._adjoint_load(), self._adjoint_guess
        if anywhere(self._model.comm, not np.isfinite(load).all()):
            raise SolverError("the derivative of the objective is not finite")
        start = Guess(guess.values, None if guess.load is None else guess.load - load)
        guess = self._adjoint_guess = _AdjointGuess(guess.values)  # This solve sets the peak of the memory.
        found = self._equation.solve_adjoint(self._point, load, start, self._accuracy)
        self._adjoint_guess = _AdjointGuess(
            found.values, load + found.residual if self._equation.is_affine else None
        )
        return replace(self._point, adjoint=found.values)

    def gradient(self) -> np.ndarray:
        return self._model.gradient_at(self.point)

    def with_multipliers(self, multipliers: np.ndarray) -> "SteadyEvaluation":
        twin = copy(self)
        twin._model = self._model.with_multipliers(multipliers)
        for cached in ("point", "_sensitivity"):
            vars(twin).pop(cached, None)
        return twin

    def gauss_newton(self) -> "SteadyEvaluation":
        if self._equation.is_affine:
            return self
        point, twin = self.point, copy(self)
        twin._model, twin.point = self._model.gauss_newton(), point
        return twin

    def constraint_gradient(self, index: int) -> np.ndarray:
        model, equation, terms = self._model, self._equation, self._model.constraints[index]
        if index in model.constant_gradients:
            return model.constant_gradients[index]
        adjoint = np.zeros(len(self.state))
        if any(term.reads_state for term in terms):
            load = equation.constrained(total(term.by_state(self._point) for term in terms))
            adjoint = equation.solve_adjoint(self._point, load, Guess(adjoint), CONSTRAINT_ACCURACY).values
        gradient = model.gradient_at(replace(self._point, adjoint=adjoint), terms)
        if model.is_affine(index):
            model.constant_gradients[index] = gradient
        return gradient

    @cached_property
    def _sensitivity(self) -> float:
        """How much a relative error of one in the state would change the value."""
        return self._model.comm.allreduce(float(np.sum(np.abs(self._adjoint_load() * self.state))))

    def value_error(self) -> float:
        accuracy = _FULL_ACCURACY if self._model.is_exact else 10 * self._accuracy
        return accuracy * self._sensitivity + _VALUE_ROUND_OFF * abs(self.value)

    def gradient_magnitude(self) -> np.ndarray:
        point, equation = self.point, self._equation
        second = self._model.second_derivatives(point)
        load = np.abs(self._adjoint_load()) + sum(np.abs(multiply(part, self.state)) for part in second.yy)
        equation.linearize(point)
        adjoint = equation.solver.solve_coarsely(
            equation.constrained(load), _MAGNITUDE_ACCURACY, transpose=True
        )
        parts: list[Values] = [term.by_control(point) for term in self._model.terms]
        parts += [multiply(part, self.control) for part in second.uu]
        parts.append(multiply_sum(equation.by_control(point), adjoint, transpose=True))
        parts.append(multiply_sum(equation.liftings, load, transpose=True))
        return np.zeros(len(self.control)) + sum(map(np.abs, parts))

    def _state_change(self, direction: np.ndarray, accuracy: float, coarse: bool = False) -> np.ndarray:
        """Solve the linearized state equation for a direction of the control."""
        equation, solver = self._equation, self._equation.solver
        equation.linearize(self._point)
        load = equation.constrained(multiply_sum(equation.by_control(self._point), -direction))
        return (solver.solve_coarsely if coarse else solver.solve)(load, accuracy)

    def bounded_change(self, direction: np.ndarray) -> np.ndarray:
        return self._state_change(direction, _BOUNDED_CHANGE_ACCURACY)

    def response(
        self, direction: np.ndarray, accuracy: float = _FULL_ACCURACY, coarse: bool = False
    ) -> Response:
        """The Hessian's action by a linearized and a second adjoint solve, with the change of the state."""
        point, equation, solver = self.point, self._equation, self._equation.solver
        second = self._model.second_derivatives(point)
        state = self._state_change(direction, accuracy, coarse)
        load = equation.constrained(
            total([multiply_sum(second.yy, state), multiply_sum(second.yu, direction)])
        )
        adjoint = (solver.solve_coarsely if coarse else solver.solve)(load, accuracy, transpose=True)
        if not (coarse and self._is_tangent_exact):
            self._tangent, self._is_tangent_exact = (direction, state, adjoint), not coarse
        direct = total([multiply_sum(second.uu, direction), multiply_sum(second.yu, state, transpose=True)])
        action = direct - multiply_sum(equation.by_control(point), adjoint, transpose=True)
        return Response(direction, np.zeros(len(direction)) + action, state)

    def hessian(self, direction: np.ndarray, accuracy: float, coarse: bool = False) -> np.ndarray:
        return self.response(direction, accuracy, coarse).gradient

    def factorizable_hessian(self) -> FactorizedHessian:
        model, point = self._model, self.point
        return FactorizedHessian(model.system, point, model.second_derivatives, self.response)
