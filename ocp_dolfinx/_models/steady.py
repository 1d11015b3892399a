"""`f(u) = J(y(u), u)` for a steady state equation, with its derivatives by the adjoint method."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import ufl

from ocp_dolfinx._fem.operators import Curvature, Variables, has_many_parameters
from ocp_dolfinx._interfaces import (
    BoundedValues,
    Hessian,
    ObjectiveTerm,
    Point,
    Response,
    SecondDerivatives,
    Traits,
    second_derivatives_of,
)
from ocp_dolfinx._linalg.matrices import Values, multiply, multiply_sum, total
from ocp_dolfinx._linalg.products import product, transposed
from ocp_dolfinx._models.optimality_blocks import Linearization
from ocp_dolfinx._models.optimality_system import FactorizedHessian, OptimalitySystem
from ocp_dolfinx._models.state_equation import Guess, StateEquation
from ocp_dolfinx._objectives.integrals import Weighted
from ocp_dolfinx._objectives.state_bounds import StatePenalty
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.interruption import raise_deferred_ctrl_c
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.system import lagrangian_of

FULL_ACCURACY = 1e-12
CONSTRAINT_ACCURACY = 1e-9  # Their gradients enter the Hessian alone.
MAGNITUDE_ACCURACY = 0.3  # Of a solve that only gives an order of magnitude.
ERROR_PER_ACCURACY = 10  # The state's error after an iterative solve, over its accuracy.
_SMALL = 5_000  # Unknowns of the state.
_VALUE_ROUND_OFF = 1e-13  # Of the objective, relative to it.
_TANGENT_ACCURACY = 3e-4  # Of the coarse solves that predict a state and an adjoint.


@dataclass(frozen=True)
class _AdjointGuess:
    """If the operator is constant, `load` is the one for which `values` leave the residual zero."""

    values: np.ndarray
    load: np.ndarray | None = None


class Near(Protocol):
    """Where the solves of an evaluation begin. The first one tries harder, and blames the data for a NaN."""

    @property
    def is_first(self) -> bool: ...

    def guesses(self, control: np.ndarray) -> tuple[Guess, _AdjointGuess]: ...


@dataclass(frozen=True)
class FirstGuess:
    """The `Near` if there is no earlier evaluation."""

    state: np.ndarray
    adjoint: np.ndarray
    is_first = True

    def guesses(self, control: np.ndarray) -> tuple[Guess, _AdjointGuess]:
        return Guess(self.state), _AdjointGuess(self.adjoint)


@dataclass(frozen=True)
class _Prediction:
    """The `Near` that follows the tangents of an `origin`."""

    origin: "SteadyEvaluation"
    is_first = False

    def guesses(self, control: np.ndarray) -> tuple[Guess, _AdjointGuess]:
        return self.origin.guesses(control, with_tangents=True)


class SteadyModel:
    """The `Model` of an `equation`, with f the sum of the `misfit` and the `corrections`.

    It also has the terms of each of the `integrals`. `readings` is as in `Traits`. If it `has_dense_terms`,
    its Hessian is never assembled.
    """

    def __init__(
        self,
        variables: Variables,
        equation: StateEquation,
        misfit: Sequence[ObjectiveTerm],
        corrections: Sequence[ObjectiveTerm] = (),
        integrals: Sequence[Sequence[ObjectiveTerm]] = (),
        readings: float = np.inf,
        has_dense_terms: bool = False,
    ) -> None:
        self.comm = variables.assembler.comm
        self.equation = equation
        self.misfit, self.summands, self.integrals = misfit, [*misfit, *corrections], integrals
        self.multipliers = np.zeros(len(integrals))
        self.penalties: list[ObjectiveTerm] = []
        self._curvature = Curvature(
            variables, lagrangian_of(equation.nonlinear_form, ufl.Form([]), variables.p)
        )
        self.system = OptimalitySystem(equation, variables)
        self.is_matrix_free = (
            has_dense_terms or has_many_parameters(variables) or bool(equation.liftings.parametric)
        )
        self.traits = Traits(
            is_quadratic=equation.is_affine and all(term.is_quadratic for term in self.summands),
            is_convex=equation.is_affine and all(term.is_convex for term in misfit),
            is_state_affine=equation.is_affine,
            is_small=equation.solver.structure.size <= _SMALL,
            factorization_price=self.system.price,
            readings=readings,
        )
        self.is_gauss_newton = False
        self.constant_gradients: dict[int, np.ndarray] = {}  # Of affine integrals.

    @property
    def terms(self) -> list[ObjectiveTerm]:
        """The Lagrangian's terms: those of f, the penalties, and the integrals times their multipliers."""
        pairs = zip(self.integrals, self.multipliers, strict=True)
        weighted = (Weighted(term, factor) for terms, factor in pairs for term in terms)
        return [*self.summands, *self.penalties, *weighted]

    def is_affine(self, integral: int) -> bool:
        """Whether an integral is an affine function of the control."""
        return self._has_affine_arguments(integral) and all(
            term.is_affine for term in self.integrals[integral]
        )

    def is_convex(self, integral: int) -> bool:
        return self._has_affine_arguments(integral) and all(
            term.is_convex for term in self.integrals[integral]
        )

    def _has_affine_arguments(self, integral: int) -> bool:
        return self.equation.is_affine or not any(term.reads_state for term in self.integrals[integral])

    @property
    def is_exact(self) -> bool:
        return self.equation.solver.is_direct

    @property
    def has_gauss_newton(self) -> bool:
        return not self.equation.is_affine or any(term.gauss_newton for term in self.summands)

    def gauss_newton(self) -> "SteadyModel":
        model = copy(self)
        model.is_gauss_newton = True
        return model

    def with_multipliers(
        self, multipliers: np.ndarray, bounded: BoundedValues | None = None
    ) -> "SteadyModel":
        model = copy(self)
        model.multipliers, model.penalties = multipliers, [StatePenalty(bounded)] if bounded else []
        return model

    def of_integral(self, index: int) -> "SteadyModel":
        """The model whose derivatives are those of one integral."""
        model = self.with_multipliers(1.0 * (np.arange(len(self.integrals)) == index))
        model.summands = []
        return model

    def without_terms(self) -> "SteadyModel":
        """The model whose Lagrangian has the equation alone."""
        model = self.with_multipliers(np.zeros(0))
        model.summands, model.misfit, model.integrals = [], [], []
        return model

    def at(self, control: np.ndarray, accuracy: float, near: Near) -> "SteadyEvaluation":
        return SteadyEvaluation(self, control, accuracy, near)

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        """The Lagrangian's second derivatives in the free dofs of the state and in the control."""
        liftings = self.equation.liftings
        second = with_liftings(self.partial_second_derivatives(point), liftings.at(point.control))
        if not (liftings.is_affine or self.is_gauss_newton):
            load = total(term.by_state(point) for term in self.terms)
            second.uu.extend(self.equation.lifting_curvature(point, load))
        return second

    def partial_second_derivatives(self, point: Point) -> SecondDerivatives:
        """The Lagrangian's second derivatives in all dofs of the state, as if no control set any."""
        parts = [second_derivatives_of(term, point, self.is_gauss_newton) for term in self.terms]
        parts += [] if self.is_gauss_newton else [self._curvature.at(point)]
        return SecondDerivatives(*(sum((part[block] for part in parts), []) for block in range(3)))

    def gradient_at(self, point: Point, terms: Sequence[ObjectiveTerm] | None = None) -> np.ndarray:
        """The gradient's formula for a given state and adjoint, which needs no solve."""
        assert point.adjoint is not None
        terms, liftings = self.terms if terms is None else terms, self.equation.liftings.at(point.control)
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


def require_finite_values(objective: float, integrals: np.ndarray, is_first: bool) -> None:
    """In the first evaluation the input is to blame, and later a step that went too far."""
    if not np.isfinite([objective, *integrals]).all():
        error = InputError if is_first else SolverError
        origin = "a constraint" if np.isfinite(objective) else "the objective"
        raise error(f"the data of {origin} are not finite: NaN or infinite somewhere")


class SteadyEvaluation:
    """The `Evaluation` of a `SteadyModel`. The adjoint is solved for when it is first needed."""

    is_first = False

    def __init__(self, model: SteadyModel, control: np.ndarray, accuracy: float, near: Near) -> None:
        self.model, self._equation, self.control, self._accuracy = model, model.equation, control, accuracy
        guess, self._adjoint_guess = near.guesses(control)
        solution = self._equation.solve(control, guess, accuracy, near.is_first)
        self.state = solution.values
        self._state_residual = solution.residual if self._equation.is_affine else None
        self._point = Point(self.state, control)
        self.value = sum(term.value(self._point) for term in model.summands)
        self.integrals = np.array([sum(term.value(self._point) for term in c) for c in model.integrals])
        require_finite_values(self.value, self.integrals, near.is_first)

    def guess_at(self, control: np.ndarray) -> Near:
        """With multigrid, tangents from the coarse level cost less than the cycles that they save."""
        return _Prediction(self) if self._equation.solver.has_coarse_level else self

    def guesses(self, control: np.ndarray, with_tangents: bool = False) -> tuple[Guess, _AdjointGuess]:
        equation, change = self._equation, control - self.control
        state, residual, adjoint = self.state, self._state_residual, self._adjoint_guess
        if with_tangents:
            state_change, adjoint_change, _ = self._tangents(
                self.model, change, _TANGENT_ACCURACY, coarse=True
            )
            state, load = state + state_change, None
            if residual is not None and adjoint.load is not None:
                jacobian = equation.linearize(self._point)
                residual = residual + multiply(jacobian, state_change)
                load = adjoint.load + multiply(jacobian, adjoint_change, transpose=True)
            adjoint = _AdjointGuess(adjoint.values + adjoint_change, load)
        if residual is not None:
            residual = equation.constrained(residual + multiply_sum(equation.by_control(self._point), change))
        return Guess(state, residual), adjoint

    def _adjoint_load(self) -> np.ndarray:
        return self._equation.constrained(total(term.by_state(self._point) for term in self.model.terms))

    @cached_property
    def point(self) -> Point:
        """State, control and adjoint."""
        load, guess = self._adjoint_load(), self._adjoint_guess
        if anywhere(self.model.comm, not np.isfinite(load).all()):
            raise SolverError(
                "the derivative of the objective in the state is not finite; if J has a root, as in a norm, "
                "keep its argument above zero: write sqrt(s**2 + width**2)"
            )
        start = Guess(guess.values, None if guess.load is None else guess.load - load)
        guess = self._adjoint_guess = _AdjointGuess(guess.values)  # This solve sets the peak of the memory.
        found = self._equation.solve_adjoint(self._point, load, start, self._accuracy)
        self._adjoint_guess = _AdjointGuess(
            found.values, load + found.residual if self._equation.is_affine else None
        )
        return replace(self._point, adjoint=found.values)

    def gradient(self) -> np.ndarray:
        return self.model.gradient_at(self.point)

    def with_multipliers(self, multipliers: np.ndarray, bounded: BoundedValues | None) -> "SteadyEvaluation":
        return self._under(self.model.with_multipliers(multipliers, bounded))

    def _under(self, model: SteadyModel) -> "SteadyEvaluation":
        twin = copy(self)
        twin.model = model
        for cached in ("point", "_sensitivity"):
            vars(twin).pop(cached, None)
        return twin

    def integral_hessian(self, index: int) -> Hessian:
        return self._under(self.model.of_integral(index)).hessian

    def integral_gradient(self, index: int) -> np.ndarray:
        model, equation, terms = self.model, self._equation, self.model.integrals[index]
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
        return self.model.comm.allreduce(float(np.sum(np.abs(self._adjoint_load() * self.state))))

    def value_error(self) -> float:
        accuracy = FULL_ACCURACY if self.model.is_exact else ERROR_PER_ACCURACY * self._accuracy
        return accuracy * self._sensitivity + _VALUE_ROUND_OFF * abs(self.value)

    def gradient_magnitude(self) -> np.ndarray:
        point, equation = self.point, self._equation
        second = self.model.second_derivatives(point)
        load = np.abs(self._adjoint_load()) + sum(np.abs(multiply(part, self.state)) for part in second.yy)
        equation.linearize(point)
        adjoint = equation.solver.solve_coarsely(
            equation.constrained(load), MAGNITUDE_ACCURACY, transpose=True
        )
        parts: list[Values] = [term.by_control(point) for term in self.model.terms]
        parts += [multiply(part, self.control) for part in second.uu]
        parts.append(multiply_sum(equation.by_control(point), adjoint, transpose=True))
        parts.append(multiply_sum(equation.liftings.at(self.control), load, transpose=True))
        return np.zeros(len(self.control)) + sum(map(np.abs, parts))

    @property
    def hessian(self) -> Hessian:
        return self._hessian(self.model)

    @property
    def gauss_newton(self) -> Hessian | None:
        return self._hessian(self.model.gauss_newton()) if self.model.has_gauss_newton else None

    def _hessian(self, model: SteadyModel) -> Hessian:
        apply = partial(self._response, model, coarse=False)
        second = partial(self._second_derivatives, model)
        is_solvable = not model.is_matrix_free and model.system.is_solvable(second)
        factorized = FactorizedHessian(
            model.system,
            lambda: Linearization.at(self._equation, self._point, second()),
            partial(apply, accuracy=FULL_ACCURACY),
        )
        return Hessian(
            apply,
            partial(self._response, model, coarse=True) if self._equation.solver.has_coarse_level else None,
            factorized if is_solvable else None,
        )

    def _second_derivatives(self, model: SteadyModel) -> SecondDerivatives:
        needs_adjoint = not (self._equation.is_affine or model.is_gauss_newton)
        return model.second_derivatives(self.point if needs_adjoint else self._point)

    def _tangents(
        self, model: SteadyModel, direction: np.ndarray, accuracy: float, coarse: bool
    ) -> tuple[np.ndarray, np.ndarray, SecondDerivatives]:
        """The changes of state and adjoint, by a linearized and a second adjoint solve."""
        equation, second = self._equation, self._second_derivatives(model)
        solve = equation.solver.solve_coarsely if coarse else equation.solver.solve
        equation.linearize(self._point)
        state = solve(
            equation.constrained(multiply_sum(equation.by_control(self._point), -direction)), accuracy
        )
        load = total([multiply_sum(second.yy, state), multiply_sum(second.yu, direction)])
        return state, solve(equation.constrained(load), accuracy, transpose=True), second

    def _response(self, model: SteadyModel, direction: np.ndarray, accuracy: float, coarse: bool) -> Response:
        raise_deferred_ctrl_c(model.comm)
        state, adjoint, second = self._tangents(model, direction, accuracy, coarse)
        direct = total([multiply_sum(second.uu, direction), multiply_sum(second.yu, state, transpose=True)])
        action = direct - multiply_sum(self._equation.by_control(self._point), adjoint, transpose=True)
        return Response(direction, np.zeros(len(direction)) + action, state)
