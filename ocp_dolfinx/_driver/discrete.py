"""A problem with its controls discretized and its forms compiled."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from ocp_dolfinx import forms
from ocp_dolfinx._controls.product import Factor, ProductControlSet, ProductProjection, weighted
from ocp_dolfinx._controls.smoothed import SmoothedProduct
from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import ControlSet, ObjectiveTerm, Point, Projection, Vector
from ocp_dolfinx._linalg.products import Selection
from ocp_dolfinx._models.steady import SteadyModel
from ocp_dolfinx._objectives.integrals import integral_terms
from ocp_dolfinx._objectives.lumping import LumpingError
from ocp_dolfinx._objectives.points import PointTerm
from ocp_dolfinx._objectives.state_bounds import StatePenalty, state_bounds, state_penalty
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._problem.controls import Control, FieldControl
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.statement import (
    goal_integrals,
    has_state_bounds,
    misfits_of,
    objective_integrals,
    whole_residual,
)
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


class Proximal(NamedTuple):
    """The term `weight/2 ‖u - centre‖²`, which stands in for the cost of a control without one.

    Each component of the control counts in that norm with its entry of `shares`.
    """

    weight: float
    centre: Vector
    shares: Vector


class DiscreteProblem:
    """The `model` and the control sets for the optimizer. `F`, `J` and `constraints` are in the `variables`.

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
        self.cost = max((unknown.metric_cost for unknown in self.unknowns), default=0.0) or 1.0
        self.declared_cost = max((unknown.cost for unknown in self.unknowns), default=0.0)
        self.F, self.J = self._prepared(self.problem.F), self._prepared(objective_integrals(self.problem))
        self.constraints = (
            [] if is_bare else [self._prepared(bound.form) for bound in self.problem.constraints]
        )
        self.model: Any = self._model()

    def _unknown(self, name: str, control: Control, space: Any) -> Unknown:
        inherits = has_state_bounds(self.problem) and self.assembler.traces and not self._is_bare
        return Unknown(
            self.assembler, name, control, space, state_bounds(self.assembler) if inherits else None
        )

    def _model(self) -> Any:
        self.variables = Variables(self.assembler, [unknown.u for unknown in self.unknowns])
        is_bounded = has_state_bounds(self.problem) and not self._is_bare
        return self._steady_model(
            self._lumping_errors(), state_penalty(self.assembler) if is_bounded else None
        )

    def _steady_model(self, corrections: list[ObjectiveTerm], penalty: StatePenalty | None) -> SteadyModel:
        variables = self.variables
        self.point_terms = [
            PointTerm(variables, misfit) for misfit in misfits_of(self.problem) if misfit.times is None
        ]
        misfit = [*integral_terms(variables, self.J), *self.point_terms]
        constraints = [integral_terms(variables, form, "a constraint") for form in self.constraints]
        return SteadyModel(variables, self.F, misfit, corrections, penalty, constraints)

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

    def _lumping_errors(self) -> list[ObjectiveTerm]:
        """The terms that make the cost exact where the optimizer's product is lumped."""
        comm, terms = self.assembler.comm, []
        is_whole = sum(len(unknown.pieces) for unknown in self.unknowns) == 1
        for index, unknown in enumerate(self.unknowns):
            if self._is_bare or unknown.is_costless or not (unknown.space.continuous or unknown.smoothing):
                continue
            for piece, place in zip(unknown.pieces, self._places(index), strict=True):
                selection = None if is_whole else Selection(comm, place, self.size)
                lumped = unknown.metric_cost * unknown.weights
                prior = np.full(unknown.space.size, piece.prior)
                terms.append(LumpingError(comm, selection, unknown.cost, unknown.mass_matrix, lumped, prior))
        return list(terms)

    def control_set(self, proximal: Mapping[int, Proximal]) -> ControlSet:
        """The controls' set for the common `cost`. `proximal` has each costless control, by its index."""
        factors = []
        for index, unknown in enumerate(self.unknowns):
            count = len(unknown.pieces)
            weight, centre, shares = proximal.get(index, (unknown.metric_cost, None, np.ones(count)))
            pieces = zip(
                unknown.control_sets(centre), self._places(index), shares.reshape(count, -1), strict=True
            )
            for control, place, own in pieces:
                factors.append(
                    Factor(weighted(control, own / own.max()), place, own.max() * weight / self.cost, index)
                )
        if not all(factor.control.is_pointwise for factor in factors):
            return SmoothedProduct(factors, self.size)
        if len(factors) == 1 and not proximal:
            return factors[0].control
        return ProductControlSet(factors, self.size)

    def pieces_of(self, projection: Projection) -> list[list[Any]]:
        """For each control, the projections of its pieces."""
        parts = iter(projection.parts if isinstance(projection, ProductProjection) else [projection])
        return [[next(parts) for _ in unknown.pieces] for unknown in self.unknowns]

    def lagrangian(self, multipliers: Vector) -> ufl.Form:
        """The Lagrangian of J, F and the bounds on integrals; it lacks the point misfits."""
        parts = list(self.J.integrals())
        for form, multiplier in zip(self.constraints, multipliers, strict=True):
            parts += (fem.Constant(self.assembler.mesh, float(multiplier)) * form).integrals()
        return forms.lagrangian(self.F, ufl.Form(parts), self.variables.p)

    def publish(self, point: Point) -> None:
        """Leave state and controls in the user's functions."""
        self.variables.write(point, [self.variables.state, *self.variables.controls])
        for unknown in self.unknowns:
            if unknown.u is not unknown.declared.function:
                unknown.declared.function.interpolate(unknown.u)
