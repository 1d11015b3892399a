"""`J(y(u), u)` with its gradient and Hessian, for vectors of dofs."""

from typing import Any

import numpy as np
import ufl

from ocp_dolfinx import forms
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import AffineVector, Matrix, Vector, total
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._objectives.state_bounds import StateBounds
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import derivative, split_by_degree


class ReducedModel:
    """Stays at the control last given to `value`. Derivatives are dual vectors, and lack the cost."""

    def __init__(
        self, assembler: Assembler, F: ufl.Form, J: ufl.Form, u: Any, bounds: StateBounds | None = None
    ) -> None:
        self.assembler, self._u, self.bounds = assembler, u, bounds
        y, p = assembler.problem.y, assembler.adjoint
        self.equation = StateEquation(assembler, F, u)
        self.state, self.adjoint, self.control = assembler.read(y), np.zeros(assembler.size), np.zeros(0)

        quadratic, general = split_by_degree(J, [y, u], 2)
        self._quadratic = assembler.scalar(quadratic) if not quadratic.empty() else lambda: 0.0
        self._general = assembler.scalar(general) if not general.empty() else lambda: 0.0
        self._quadratic_y = AffineVector(assembler, derivative(quadratic, y), y, u, "the objective")
        self._quadratic_u = AffineVector(assembler, derivative(quadratic, u), y, u, "the objective")
        self._general_y = Vector(assembler, derivative(general, y))
        self._general_u = Vector(assembler, derivative(general, u))
        self._tangent: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._anchor: tuple[float, list[np.ndarray], list[Any]] | None = None

        curved = forms.lagrangian(self.equation.nonlinear_form, general, p)
        self.is_quadratic = curved.empty()
        self._curvature_yy = Matrix(assembler, derivative(derivative(curved, y), y))
        self._curvature_yu = Matrix(assembler, derivative(derivative(curved, y), u))
        self._curvature_uu = Matrix(assembler, derivative(derivative(curved, u), u))

    def value(self, control: np.ndarray, accuracy: float) -> float:
        is_first = self._anchor is None
        self._predict(control)
        self.assembler.write(self._u, control)
        self.state, self.control = self.equation.solve(control, self.state, accuracy), control
        value = self._quadratic_value() + self._general()
        if not np.isfinite(value):
            raise (InputError if is_first else SolverError)(
                "the data of the objective are not finite: NaN or infinite somewhere"
            )
        return value + (self.bounds.value(self.state) if self.bounds else 0.0)

    def _quadratic_value(self) -> float:
        """By the trapezoidal rule from an assembled value, which is exact, unless digits cancel."""
        point = [self.state, self.control]
        self._slopes = [self._quadratic_y(*point), self._quadratic_u(*point)]
        if self._anchor is not None:
            known, *anchor = self._anchor
            parts = zip(point, self._slopes, *anchor, strict=True)
            change = sum(np.sum((slope + old_slope) * (x - old_x)) for x, slope, old_x, old_slope in parts)
            value = known + self.assembler.comm.allreduce(float(change)) / 2
            if 1e-2 * abs(known) <= abs(value):
                return value
        self._anchor = (self._quadratic(), point, self._slopes)
        return self._anchor[0]

    def gradient(self, accuracy: float) -> np.ndarray:
        self._load = self._slopes[0] + self._general_y()
        if self.bounds:
            self._load = self._load + self.bounds.slope(self.state)
        if anywhere(self.assembler.comm, not np.isfinite(self._load).all()):
            raise SolverError("the derivative of the objective is not finite")
        self.adjoint = self.equation.solve_adjoint(self._load, self.adjoint, accuracy)
        return self.gradient_at(self.state, self.adjoint, self.control)

    def gradient_at(self, state: np.ndarray, adjoint: np.ndarray, control: np.ndarray) -> np.ndarray:
        """The gradient's formula, which needs no solve."""
        self.assembler.write(self.assembler.problem.y, state)
        self.assembler.write(self.assembler.adjoint, adjoint)
        self._direct = self._quadratic_u(state, control) + self._general_u()
        return self._direct - self.equation.by_control(adjoint, transpose=True)

    def looks_convex(self) -> bool:
        """Whether the equation is linear and the objective has the signs of a tracking term."""
        tracking = self._quadratic_y.by_state.current()
        if (
            not self.is_quadratic
            or self._quadratic_y.by_control.current()
            or self._quadratic_u.by_control.current()
        ):
            return False
        if tracking is None:
            return True
        diagonal = self.assembler.own(tracking.getDiagonal())
        return diagonal.min()[1] >= 0

    def value_scale(self) -> float:
        """How much a relative error of one in the state would change the value."""
        return self.assembler.comm.allreduce(float(np.sum(np.abs(self._load * self.state))))

    def gradient_scale(self) -> np.ndarray:
        """The gradient if none of its terms cancelled, which sets the level of its round-off."""
        load = np.abs(self._load) + np.abs(self._quadratic_y.by_state(self.state))
        if self.bounds:
            load = load + np.abs(self.bounds.curvature(self.state) * self.state)
        solver = self.equation.solver
        solve = solver.solve_coarsely if solver.has_coarse_level else solver.solve
        adjoint = solve(self.equation.constrained(load), 0.3, transpose=True)
        return np.abs(self._direct) + np.abs(self.equation.by_control(adjoint, transpose=True))

    def hessian(self, direction: np.ndarray, accuracy: float, coarse: bool = False) -> np.ndarray:
        """The Hessian's action at the point of the last `gradient`; `coarse` solves on a coarser level."""
        equation, mixed = self.equation, (self._quadratic_y.by_control, self._curvature_yu)
        solve = equation.solver.solve_coarsely if coarse else equation.solver.solve
        state = solve(equation.constrained(equation.by_control(-direction)), accuracy)
        load = total(
            self._quadratic_y.by_state(state), self._curvature_yy(state), *(part(direction) for part in mixed)
        )
        if self.bounds:
            load = load + self.bounds.curvature(self.state) * state
        adjoint = solve(equation.constrained(load), accuracy, transpose=True)
        if not coarse:
            self._tangent = (direction, state, adjoint)
        direct = total(
            self._quadratic_u.by_control(direction),
            self._curvature_uu(direction),
            *(part(state, True) for part in mixed),
        )
        return direct - equation.by_control(adjoint, transpose=True)

    def _predict(self, control: np.ndarray) -> None:
        """If the last Hessian action went the way of this step, it has found the changes of y and p."""
        if self._tangent is None:
            return
        (direction, state, adjoint), self._tangent = self._tangent, None
        change, norm = control - self.control, self.equation.solver.norm
        if norm(change - direction) < 0.5 * norm(change):
            self.state, self.adjoint = self.state + state, self.adjoint + adjoint
