"""A problem with its control discretized and its forms compiled."""

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from ocp_dolfinx import forms
from ocp_dolfinx._controls.nodal import NodalControlSet
from ocp_dolfinx._controls.variational import VariationalControlSet
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._models.steady import SteadyModel
from ocp_dolfinx._objectives.lumping import LumpingError
from ocp_dolfinx._objectives.state_bounds import state_penalty
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.integrals import derivative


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
    """The `model` and the `control` set for the optimizer. `F` and `J` are in the `variables`."""

    def __init__(self, assembler: Assembler) -> None:
        self.assembler, self.problem = assembler, assembler.problem
        self.declared = declared = control_of(self.problem)
        self.cost, sparsity = declared._weights()
        self.space = space = unknown_space(self.problem)
        bounds = space.bounds(declared.lower, declared.upper)
        if declared.discretization == "variational" and space.degree > 0:
            self.control: NodalControlSet = VariationalControlSet(space, bounds, sparsity)
        else:
            weights = space.mass(np.ones(space.size))
            self.control = NodalControlSet(
                space.comm, weights, bounds, sparsity, space.dimension, space.rough_values
            )
        self.u: fem.Function = declared.function
        F, J = self.problem.F, self.problem.J
        if space is not declared._own_space:
            self.u = space.function()
            self.u.interpolate(declared.function)
            F, J = (ufl.replace(form, {declared.function: self.u}) for form in (F, J))
        self.F, self.J, self.variables = (
            assembler.prepare(F),
            assembler.prepare(J),
            Variables(assembler, self.u),
        )
        lumping = (
            [LumpingError(self.variables, declared.measure, self.cost, self.control.weights)]
            if space.continuous
            else []
        )
        penalty = state_penalty(assembler) if self.problem._bounds_state else None
        self.model = SteadyModel(self.variables, self.F, self.J, lumping, penalty)

    @property
    def lagrangian(self) -> ufl.Form:
        return forms.lagrangian(self.F, self.J, self.variables.p)

    def publish(self, point: Point) -> None:
        """Leave state and control in the user's functions."""
        self.assembler.write(self.problem.y, point.state)
        self.assembler.write(self.u, point.control)
        if self.u is not self.declared.function:
            self.declared.function.interpolate(self.u)
