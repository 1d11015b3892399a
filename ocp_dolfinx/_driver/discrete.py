"""A problem with its controls discretized and its forms compiled."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from ocp_dolfinx._controls.energy import FluxUnknown, TraceUnknown
from ocp_dolfinx._controls.matern import MaternUnknown
from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._driver.unknowns import Outcome, Unknowns
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import (
    BoundedValues,
    Constraint,
    ObjectiveTerm,
    Point,
    Vector,
)
from ocp_dolfinx._models.state_equation import StateEquation
from ocp_dolfinx._models.steady import SteadyModel
from ocp_dolfinx._objectives.integrals import integral_terms
from ocp_dolfinx._objectives.outer import OuterTerm
from ocp_dolfinx._objectives.points import PointTerm
from ocp_dolfinx._objectives.state_bounds import penalized_state_bounds, state_bounds
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._problem.controls import Control, FieldControl
from ocp_dolfinx._problem.experiments import LONE
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.statement import (
    Objective,
    final_misfits,
    functions_of_integrals,
    goal_integrals,
    has_points_alone,
    has_state_bounds,
    misfits_of,
    named_constraints,
    objective_integrals,
    whole_residual,
)
from ocp_dolfinx._problem.terms import IntegralBound, range_of
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.integrals import derivative
from ocp_dolfinx._ufl.system import lagrangian_of


def require_controls(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"this needs a single Problem with a control, not {type(problem).__name__}")
    if not problem.controls:
        raise InputError("this needs a Problem with a control")


def gradient_space(problem: Problem, control: FieldControl) -> RegionSpace:
    """Broken polynomials that hold the gradient: with linear elements, degree 1 for `p`, 2 for `y p`."""
    state_degree = problem.y.ufl_element().embedded_superdegree
    parts = derivative(
        lagrangian_of(whole_residual(problem), goal_integrals(problem), problem.y), control.function
    ).integrals()
    degree = max((estimate_total_polynomial_degree(part.integrand()) for part in parts), default=0)
    return control.layout.place.space(
        "DG", int(np.clip(degree - control.layout.space.degree, state_degree, 2 * state_degree + 1))
    )


def unknown_space(problem: Problem, control: Control) -> Any:
    """The space in which the optimizer seeks a control: for a variational one that of the gradient."""
    is_variational = isinstance(control, FieldControl) and control.discretization == "variational"
    return gradient_space(problem, control) if is_variational else control.layout.space  # type: ignore[arg-type]


def steady_unknown(assembler: Assembler, name: str, control: Control, *more: Any) -> Unknown:
    kind: type[Unknown] = MaternUnknown if control.covariance else Unknown
    if control.norm == "energy":
        kind = TraceUnknown if any(trace.control is control for trace in assembler.traces) else FluxUnknown
    return kind(assembler, name, control, *more)


class DiscreteProblem(Unknowns):
    """The optimizer's `Program`. `F`, `J` and the forms in `integrals` are in the `variables`.

    If `is_bare`, the controls stay in their declared spaces, and the model is J alone. The mesh is
    `levels_below` the finest one of a nested iteration. If it `is_member` of a `JointProblem`, that has its
    controls' own terms.
    """

    def __init__(
        self, assembler: Assembler, is_bare: bool = False, levels_below: int = 0, is_member: bool = False
    ) -> None:
        self.assembler, self.problem, self._is_bare = assembler, assembler.problem, is_bare
        self._is_member = is_member
        unknowns = [
            self._unknown(
                name, control, control.layout.space if is_bare else unknown_space(self.problem, control)
            )
            for name, control in self.problem.controls.items()
        ]
        super().__init__(assembler, unknowns, is_bare)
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
        return steady_unknown(
            self.assembler, name, control, space, state_bounds(self.assembler) if inherits else None
        )

    def _model(self) -> Any:
        self.variables = Variables(self.assembler, [unknown.u for unknown in self.unknowns])
        return self._steady_model(StateEquation(self.variables, self.F), self.corrections())

    def _steady_model(self, equation: StateEquation, corrections: list[ObjectiveTerm]) -> SteadyModel:
        variables = self.variables
        self.point_terms = [
            PointTerm(variables, misfit) for misfit in misfits_of(self.problem) if misfit.times is None
        ]
        self.outer_terms = self._outer_terms(self.problem.J)
        misfit = [*integral_terms(variables, self.J), *self.direct_terms]
        integrals = [integral_terms(variables, form, "a constraint") for form in self.integrals]
        readings = sum(len(each.values) for each in (*misfits_of(self.problem), *final_misfits(self.problem)))
        rank = readings if has_points_alone(self.problem) else np.inf
        return SteadyModel(variables, equation, misfit, corrections, integrals, rank, bool(self.outer_terms))

    def _outer_terms(self, terms: Objective) -> list[OuterTerm]:
        return [OuterTerm(self.variables, term, self._prepared) for term in functions_of_integrals(terms)]

    @property
    def direct_terms(self) -> list[ObjectiveTerm]:
        """Those of J that the `lagrangian` lacks, as they are no integrals."""
        return [*self.point_terms, *self.outer_terms]

    def _prepared(self, form: ufl.Form) -> ufl.Form:
        swaps = {
            each.declared.function: each.u for each in self.unknowns if each.u is not each.declared.function
        }
        form = ufl.replace(form, swaps) if swaps and not form.empty() else form
        return self.assembler.prepare(form)

    def corrections(self) -> list[ObjectiveTerm]:
        return [] if self._is_member else super().corrections()

    @property
    def all_point_terms(self) -> list[PointTerm]:
        return self.point_terms

    @property
    def members(self) -> dict[str, "DiscreteProblem"]:
        return {LONE: self}

    def outcomes(self, iterate: Iterate) -> dict[str, Outcome]:
        """That of each of the `members`."""
        evaluation = iterate.evaluation
        controls = zip(self.unknowns, self.pieces_of(iterate.projection), strict=True)
        found = Outcome(
            evaluation.lagrangian, evaluation.outer.slope, evaluation.bounded, list(controls), slice(None)
        )
        return {LONE: found}

    def lagrangian(self, multipliers: Vector) -> ufl.Form:
        """The Lagrangian of J, F and the bounds on integrals; it lacks the `direct_terms`."""
        parts = list(self.J.integrals())
        for form, multiplier in zip(self.integrals, multipliers, strict=True):
            parts += (fem.Constant(self.assembler.mesh, float(multiplier)) * form).integrals()
        return lagrangian_of(self.F, ufl.Form(parts), self.variables.p)

    def publish(self, point: Point) -> None:
        """Leave state and controls in the user's functions."""
        self.variables.write(point, [self.variables.state, *self.variables.controls])
        for unknown in self.unknowns:
            if unknown.u is not unknown.declared.function:
                unknown.declared.function.interpolate(unknown.u)
            unknown.declared.layout.publish()
