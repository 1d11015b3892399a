"""A problem with its control discretized and its forms compiled."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree

from ocp_dolfinx import forms
from ocp_dolfinx._controls.projection import NodalDiscretization, VariationalDiscretization, project, shrink
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import Vector
from ocp_dolfinx._models.steady import ReducedModel
from ocp_dolfinx._objectives.state_bounds import StateBounds
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.integrals import derivative, raise_quadrature


def control_of(problem: Problem) -> Control:
    if not isinstance(problem, Problem) or problem.control is None:
        raise InputError("this needs a Problem with a control")
    return problem.control


def gradient_space(problem: Problem) -> RegionSpace:
    """Broken polynomials that hold the gradient: with linear elements, degree 1 for `p`, 2 for `y p`."""
    control, state_degree = control_of(problem), problem.y.ufl_element().embedded_superdegree
    parts = derivative(forms.lagrangian(problem.F, problem.J, problem.y), control.function).integrals()
    degree = max((estimate_total_polynomial_degree(part.integrand()) for part in parts), default=0)
    return control._space(
        "DG", int(np.clip(degree - control._own_space.degree, state_degree, 2 * state_degree + 1))
    )


def unknown_space(problem: Problem) -> RegionSpace:
    control = control_of(problem)
    return gradient_space(problem) if control.discretization == "variational" else control._own_space


class DiscreteProblem:
    """`space` overrides the space of the control's unknowns, and drops the bounds on the state."""

    def __init__(self, assembler: Assembler, space: RegionSpace | None = None) -> None:
        self.assembler, self.problem = assembler, assembler.problem
        self._declared = declared = control_of(self.problem)
        self.cost, sparsity = declared._weights()
        bounded = self.problem._bounds_state and space is None
        self.state_bounds = StateBounds(assembler, self.cost) if bounded else None
        space = space or unknown_space(self.problem)
        is_variational = declared.discretization == "variational" and space.degree > 0
        discretization = VariationalDiscretization if is_variational else NodalDiscretization
        self.control = discretization(space, declared.lower, declared.upper, sparsity)
        self.u = declared.function
        F, J = self.problem.F, self.problem.J
        if space is not declared._own_space:
            self.u = space.function()
            self.u.interpolate(declared.function)
            F, J = (ufl.replace(form, {declared.function: self.u}) for form in (F, J))
        self._F, self._J = assembler.prepare(F), assembler.prepare(J)
        self.model = ReducedModel(assembler, self._F, self._J, self.u, self.state_bounds)
        self._pointwise_gradient: Vector | None = None

    def control_fields(self, z: np.ndarray, values: np.ndarray, cost: float) -> dict[str, Any]:
        """The result's functions on the control's region, while the forms hold this iterate."""
        control, threshold = self.control, self.control.sparsity / cost
        shrunk = shrink(z, threshold)
        active = 1.0 * (shrunk >= control.upper) - 1.0 * (shrunk <= control.lower)
        space, lower, upper = control.space, control.lower, control.upper
        if not isinstance(control, VariationalDiscretization):
            space = gradient_space(self.problem)
            lower, upper = space.bounds(self._declared.lower, self._declared.upper, check=False)
            z = -space.riesz(self._gradient_moments(space)) / cost
        at_nodes = project(z, threshold, lower, upper)[0]
        return {
            "control": control.space.function(at_nodes if space is control.space else values, "control"),
            "active_set": control.space.function(active, "active_set"),
            "postprocessed": space.function(at_nodes, "postprocessed"),
            "projection": self._projection(space, z, threshold, lower, upper),
        }

    def _gradient_moments(self, space: RegionSpace) -> np.ndarray:
        if self._pointwise_gradient is None:
            lagrangian = forms.lagrangian(self._F, self._J, self.assembler.adjoint)
            form = derivative(lagrangian, self.u, ufl.TestFunction(space.space))
            self._pointwise_gradient = Vector(self.assembler, raise_quadrature(form, space.degree))
        return self._pointwise_gradient() + np.zeros(space.size)

    def _projection(self, space: RegionSpace, z: np.ndarray, threshold: float, lower: Any, upper: Any) -> Any:
        expression = space.function(z, "unprojected")
        if threshold:
            expression = ufl.max_value(expression - threshold, 0) + ufl.min_value(expression + threshold, 0)
        for clip, bound, at_nodes in (
            (ufl.max_value, self._declared.lower, lower),
            (ufl.min_value, self._declared.upper, upper),
        ):
            if (limit := space.bound_expression(bound, at_nodes)) is not None:
                expression = clip(expression, limit)
        return expression

    def publish(self) -> None:
        """Leave the control in the user's function, as the state is left in `y`."""
        if self.u is not self._declared.function:
            self._declared.function.interpolate(self.u)
