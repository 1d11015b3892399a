"""A problem with its controls discretized and its forms compiled."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from ocp_dolfinx import forms
from ocp_dolfinx._controls.product import Factor, ProductControlSet, ProductProjection
from ocp_dolfinx._controls.smoothed import SmoothedProduct
from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import (
    BoundedValues,
    Constraint,
    ControlSet,
    ObjectiveTerm,
    Point,
    Projection,
    Vector,
)
from ocp_dolfinx._linalg.products import Selection
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._models.steady import SteadyModel
from ocp_dolfinx._objectives.integrals import integral_terms
from ocp_dolfinx._objectives.points import PointTerm
from ocp_dolfinx._objectives.quadratic import QuadraticTerm
from ocp_dolfinx._objectives.state_bounds import penalized_state_bounds, state_bounds
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._problem.controls import Control, FieldControl
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.statement import (
    final_integrals,
    final_misfits,
    goal_integrals,
    has_state_bounds,
    misfits_of,
    named_constraints,
    objective_integrals,
    whole_residual,
)
from ocp_dolfinx._problem.terms import IntegralBound, range_of
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.integrals import derivative


def require_controls(problem: Problem) -> None:
    if not isinstance(problem, Problem) or not problem.controls:
        raise InputError("this needs a Problem with a control")


def gradient_space(problem: Problem, control: FieldControl) -> RegionSpace:
    """Broken polynomials that hold the gradient: with linear elements, degree 1 for `p`, 2 for `y p`."""
    state_degree = problem.y.ufl_element().embedded_superdegree
    parts = derivative(
        forms.lagrangian(whole_residual(problem), goal_integrals(problem), problem.y), control.function
    ).integrals()
    degree = max((estimate_total_polynomial_degree(part.integrand()) for part in parts), default=0)
    return control.layout.place.space(
        "DG", int(np.clip(degree - control.layout.space.degree, state_degree, 2 * state_degree + 1))
    )


def unknown_space(problem: Problem, control: Control) -> Any:
    """The space in which the optimizer seeks a control: for a variational one that of the gradient."""
    is_variational = isinstance(control, FieldControl) and control.discretization == "variational"
    return gradient_space(problem, control) if is_variational else control.layout.space  # type: ignore[arg-type]


class DiscreteProblem:
    """The optimizer's `Program`. `F`, `J` and the forms in `integrals` are in the `variables`.

    If `is_bare`, the controls stay in their declared spaces, and the model is J alone. The mesh is
    `levels_below` the finest one of a nested iteration.
    """

    def __init__(self, assembler: Assembler, is_bare: bool = False, levels_below: int = 0) -> None:
        self.assembler, self.problem, self._is_bare = assembler, assembler.problem, is_bare
        self.unknowns = [
            self._unknown(
                name, control, control.layout.space if is_bare else unknown_space(self.problem, control)
            )
            for name, control in self.problem.controls.items()
        ]
        ends = np.cumsum([0, *(unknown.size for unknown in self.unknowns)]).tolist()
        self.parts, self.size = list(map(slice, ends, ends[1:])), ends[-1]
        costs = np.concatenate([np.zeros(0), *(unknown.metric_costs for unknown in self.unknowns)])
        self.cost = float(costs.max(initial=0)) or 1.0
        self.weights = costs / self.cost
        self.declared_cost = max((float(unknown.costs.max()) for unknown in self.unknowns), default=0.0)
        self.F, self.J = self._prepared(self.problem.F), self._prepared(objective_integrals(self.problem))
        bounds = {} if is_bare else named_constraints(self.problem)
        self.integrals = [self._prepared(bound.form) for bound in bounds.values()]
        self.model: Any = self._model()
        self.constraints = [self._constraint(index, *named) for index, named in enumerate(bounds.items())]
        is_bounded = has_state_bounds(self.problem) and not is_bare
        self.state_bounds = self.penalized_bounds() if is_bounded else None

    def penalized_bounds(self) -> BoundedValues:
        """The bounds on the state that the penalty enforces, from the problem's present data."""
        return penalized_state_bounds(self.assembler)

    @property
    def memory(self) -> float:
        """The bytes that a step solver's vectors may take on a rank."""
        return np.inf

    def _constraint(self, index: int, name: str, bound: IntegralBound) -> Constraint:
        (lower, upper), is_affine = range_of(bound), self.model.is_affine(index)
        return Constraint(
            name, lower, upper, is_affine, is_affine or (lower == -np.inf and self.model.is_convex(index))
        )

    def _unknown(self, name: str, control: Control, space: Any) -> Unknown:
        inherits = has_state_bounds(self.problem) and self.assembler.traces and not self._is_bare
        return Unknown(
            self.assembler, name, control, space, state_bounds(self.assembler) if inherits else None
        )

    def _model(self) -> Any:
        self.variables = Variables(self.assembler, [unknown.u for unknown in self.unknowns])
        return self._steady_model(StateEquation(self.variables, self.F), self._corrections())

    def _steady_model(self, equation: StateEquation, corrections: list[ObjectiveTerm]) -> SteadyModel:
        variables = self.variables
        self.point_terms = [
            PointTerm(variables, misfit) for misfit in misfits_of(self.problem) if misfit.times is None
        ]
        misfit = [*integral_terms(variables, self.J), *self.point_terms]
        integrals = [integral_terms(variables, form, "a constraint") for form in self.integrals]
        readings = sum(len(each.values) for each in (*misfits_of(self.problem), *final_misfits(self.problem)))
        has_integrals = not (self.J.empty() and final_integrals(self.problem).empty())
        return SteadyModel(
            variables, equation, misfit, corrections, integrals, np.inf if has_integrals else readings
        )

    def _prepared(self, form: ufl.Form) -> ufl.Form:
        swaps = {
            each.declared.function: each.u for each in self.unknowns if each.u is not each.declared.function
        }
        form = ufl.replace(form, swaps) if swaps and not form.empty() else form
        fields = (control for control in self.problem.controls.values() if isinstance(control, FieldControl))
        for control in {id(control.layout.place): control for control in fields}.values():
            form = control.layout.with_true_gradients(form)
        return self.assembler.prepare(form)

    def _places(self, index: int) -> list[slice]:
        """The dofs of each piece of control number `index`, in the vector of all controls."""
        part = self.parts[index]
        return [slice(part.start + p.dofs.start, part.stop, p.dofs.step) for p in self.unknowns[index].pieces]

    def _corrections(self) -> list[ObjectiveTerm]:
        """What the control set lacks of the controls' terms."""
        comm, terms = self.assembler.comm, list[ObjectiveTerm]()
        is_whole = sum(len(unknown.pieces) for unknown in self.unknowns) == 1
        for index, unknown in enumerate(self.unknowns):
            for number, place in enumerate(self._places(index)):
                missed = [] if self._is_bare else unknown.missed_by_norm(number)
                for term in (*missed, *unknown.first_change(number)):
                    selection = None if is_whole else Selection(comm, place, self.size)
                    terms.append(QuadraticTerm(comm, selection, *term))
        return terms

    def control_set(self, weights: Vector, centre: Vector) -> ControlSet:
        factors: list[Factor] = []
        smoothed: list[Factor] = []
        ends = np.cumsum([len(unknown.costs) for unknown in self.unknowns])
        for unknown, part, own in zip(self.unknowns, self.parts, np.split(weights, ends[:-1]), strict=True):
            found = [factor.moved(part.start) for factor in unknown.factors(own, centre[part])]
            factors, smoothed = factors + found, smoothed + found * unknown.has_sobolev_norm
        if smoothed:
            return SmoothedProduct(factors, smoothed, self.size)
        return factors[0].control if weights.tolist() == [1] else ProductControlSet(factors, self.size)

    def pieces_of(self, projection: Projection) -> list[list[Any]]:
        """For each control, the projections of its pieces."""
        if not isinstance(projection, ProductProjection):
            return [[projection]]
        pieces, first = [], 0
        for unknown, part in zip(self.unknowns, self.parts, strict=True):
            # With smoothing each entry of a parameter is a factor, though they are one piece.
            count = len(unknown.costs if unknown.has_sobolev_norm else unknown.pieces)
            own, first = slice(first, first + count), first + count
            parts = list(projection.parts[own])
            pieces.append(parts if len(parts) == len(unknown.pieces) else [projection.of_control(part, own)])
        return pieces

    def lagrangian(self, multipliers: Vector) -> ufl.Form:
        """The Lagrangian of J, F and the bounds on integrals; it lacks the point misfits."""
        parts = list(self.J.integrals())
        for form, multiplier in zip(self.integrals, multipliers, strict=True):
            parts += (fem.Constant(self.assembler.mesh, float(multiplier)) * form).integrals()
        return forms.lagrangian(self.F, ufl.Form(parts), self.variables.p)

    def publish(self, point: Point) -> None:
        """Leave state and controls in the user's functions."""
        self.variables.write(point, [self.variables.state, *self.variables.controls])
        for unknown in self.unknowns:
            if unknown.u is not unknown.declared.function:
                unknown.declared.function.interpolate(unknown.u)
