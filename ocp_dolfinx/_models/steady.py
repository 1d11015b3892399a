"""`f(u) = J(y(u), u)` for a steady state equation, with its derivatives by the adjoint method."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl

from ocp_dolfinx import forms
from ocp_dolfinx._fem.operators import Curvature, Variables
from ocp_dolfinx._interfaces import BoundedValues, ObjectiveTerm, Point, Response, SecondDerivatives
from ocp_dolfinx._linalg.matrices import Values, diagonal, multiply, multiply_sum, total
from ocp_dolfinx._models.optimality_system import FactorizedHessian, OptimalitySystem
from ocp_dolfinx._models.state_equation import Guess, StateEquation
from ocp_dolfinx._objectives.integrals import integral_terms
from ocp_dolfinx._objectives.state_bounds import StatePenalty
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.parallel import anywhere

_FULL_ACCURACY = 1e-12
_SMALL = 5_000  # Unknowns of the state.


@dataclass(frozen=True)
class FirstGuess:
    """Where the solves begin if there is no earlier evaluation."""

    state: np.ndarray
    adjoint: np.ndarray


class SteadyModel:
    """The `Model` of `F` and `J`, plus `other_terms` and the `penalty` for bounds on the state."""

    def __init__(
        self,
        variables: Variables,
        F: ufl.Form,
        J: ufl.Form,
        other_terms: Sequence[ObjectiveTerm] = (),
        penalty: StatePenalty | None = None,
    ) -> None:
        self.comm, self.equation, self.penalty = (
            variables.assembler.comm,
            StateEquation(variables, F),
            penalty,
        )
        self._integrals, self._other_terms = integral_terms(variables, J), other_terms
        self._curvature = Curvature(
            variables, forms.lagrangian(self.equation.nonlinear_form, ufl.Form([]), variables.p)
        )
        self.is_quadratic = self.equation.is_affine and all(term.is_quadratic for term in self.terms)
        self.is_convex = self.is_quadratic and self._has_convex_signs()
        self.system = OptimalitySystem(
            self.equation, self.comm.allreduce(len(variables.assembler.read(variables.u)))
        )
        self.is_small = self.equation.solver.structure.size <= _SMALL
        self.is_factorizable, self.low_rank_budget = self.system.is_affordable, self.system.price

    @property
    def terms(self) -> list[ObjectiveTerm]:
        return [*self._integrals, *self._other_terms, *([self.penalty] if self.penalty else [])]

    @property
    def is_exact(self) -> bool:
        return self.equation.solver.is_direct

    @property
    def has_coarse_hessian(self) -> bool:
        return self.equation.solver.has_coarse_level

    def _has_convex_signs(self) -> bool:
        """Whether a quadratic J has no mixed terms and no negative diagonal, as a tracking term does."""
        blocks = [term.second_derivatives(Point(np.zeros(0), np.zeros(0))) for term in self._integrals]
        is_negative = [(diagonal(matrix) < 0).any() for block in blocks for matrix in block.yy + block.uu]
        return not any(block.yu for block in blocks) and not anywhere(self.comm, any(is_negative))

    def with_penalty(self, penalty: float) -> "SteadyModel":
        model = copy(self)
        model.penalty = self.penalty and self.penalty.with_penalty(penalty)
        return model

    def at(
        self, control: np.ndarray, accuracy: float, near: "SteadyEvaluation | FirstGuess"
    ) -> "SteadyEvaluation":
        return SteadyEvaluation(self, control, accuracy, near)

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        """Those of the Lagrangian."""
        parts = [self._curvature.at(point), *(term.second_derivatives(point) for term in self.terms)]
        return SecondDerivatives(*(sum(lists, []) for lists in zip(*parts, strict=True)))

    def gradient_at(self, point: Point) -> np.ndarray:
        """The gradient's formula for a given state and adjoint, which needs no solve."""
        assert point.adjoint is not None
        direct = total(term.by_control(point) for term in self.terms)
        indirect = multiply_sum(self.equation.by_control(point), point.adjoint, transpose=True)
        return np.zeros(len(point.control)) + direct - indirect


@dataclass(frozen=True)
class _AdjointGuess:
    """If the operator is constant, `load` is the one for which `values` leave the residual zero."""

    values: np.ndarray
    load: np.ndarray | None = None


class SteadyEvaluation:
    """The `Evaluation`. The adjoint is solved for when it is first needed."""

    def __init__(
        self, model: SteadyModel, control: np.ndarray, accuracy: float, near: "SteadyEvaluation | FirstGuess"
    ) -> None:
        self._model, self._equation, self.control, self._accuracy = model, model.equation, control, accuracy
        self._tangent: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        is_first = isinstance(near, FirstGuess)
        if isinstance(near, FirstGuess):
            guess, self._adjoint_guess = Guess(near.state), _AdjointGuess(near.adjoint)
        else:
            guess, self._adjoint_guess = near._predict(control)
        solution = self._equation.solve(control, guess, accuracy, is_first)
        self.state, self._state_residual = (
            solution.values,
            solution.residual if self._equation.is_affine else None,
        )
        self._point = Point(self.state, control)
        self.value = sum(term.value(self._point) for term in model.terms)
        if not np.isfinite(self.value):
            error = InputError if is_first else SolverError
            raise error("the data of the objective are not finite: NaN or infinite somewhere")

    def _predict(self, control: np.ndarray) -> tuple[Guess, _AdjointGuess]:
        """Starts for another control. A Hessian action in its direction has found how y and p change."""
        equation, change = self._equation, control - self.control
        state, residual, adjoint = self.state, self._state_residual, self._adjoint_guess
        if self._tangent is not None and not equation.solver.is_direct:
            (direction, state_change, adjoint_change), self._tangent = self._tangent, None
            if equation.solver.norm(change - direction) < 0.5 * equation.solver.norm(change):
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
        found = self._equation.solve_adjoint(self._point, load, start, self._accuracy)
        self._adjoint_guess = _AdjointGuess(
            found.values, load + found.residual if self._equation.is_affine else None
        )
        return replace(self._point, adjoint=found.values)

    def gradient(self) -> np.ndarray:
        return self._model.gradient_at(self.point)

    @cached_property
    def _sensitivity(self) -> float:
        """How much a relative error of one in the state would change the value."""
        return self._model.comm.allreduce(float(np.sum(np.abs(self._adjoint_load() * self.state))))

    def value_error(self) -> float:
        accuracy = _FULL_ACCURACY if self._model.is_exact else 10 * self._accuracy
        return accuracy * self._sensitivity + 1e-13 * abs(self.value)

    def gradient_magnitude(self) -> np.ndarray:
        point, equation = self.point, self._equation
        second = self._model.second_derivatives(point)
        load = np.abs(self._adjoint_load()) + sum(np.abs(multiply(part, self.state)) for part in second.yy)
        equation.linearize(point)
        adjoint = equation.solver.solve_coarsely(equation.constrained(load), 0.3, transpose=True)
        parts: list[Values] = [term.by_control(point) for term in self._model.terms]
        parts += [multiply(part, self.control) for part in second.uu]
        parts.append(multiply_sum(equation.by_control(point), adjoint, transpose=True))
        return np.zeros(len(self.control)) + sum(map(np.abs, parts))

    def _state_change(self, direction: np.ndarray, accuracy: float, coarse: bool = False) -> np.ndarray:
        equation, solver = self._equation, self._equation.solver
        equation.linearize(self._point)
        load = equation.constrained(multiply_sum(equation.by_control(self._point), -direction))
        return (solver.solve_coarsely if coarse else solver.solve)(load, accuracy)

    def bounded_change(self, direction: np.ndarray) -> np.ndarray:
        return self._state_change(direction, 1e-3)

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
        if not coarse:
            self._tangent = (direction, state, adjoint)
        direct = total([multiply_sum(second.uu, direction), multiply_sum(second.yu, state, transpose=True)])
        action = direct - multiply_sum(equation.by_control(point), adjoint, transpose=True)
        return Response(direction, np.zeros(len(direction)) + action, state)

    def hessian(self, direction: np.ndarray, accuracy: float, coarse: bool = False) -> np.ndarray:
        return self.response(direction, accuracy, coarse).gradient

    def factorizable_hessian(self) -> FactorizedHessian:
        model, point = self._model, self.point
        return FactorizedHessian(model.system, point, model.second_derivatives, self.response)
