"""Checks of how the controls enter a problem."""

import math
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_type

from ocp_dolfinx._problem.conditions import block_of
from ocp_dolfinx._problem.controls import (
    Control,
    FieldControl,
    check_regularizer,
    control_weights,
    data_pieces,
    nonlocal_term,
    rate_ends,
)
from ocp_dolfinx._problem.dirichlet import DirichletControl
from ocp_dolfinx._problem.state_values import StateValues
from ocp_dolfinx._problem.statement import (
    Statement,
    constraints_of,
    control_label,
    dirichlet_expressions,
    expressions_in,
    goal_integrals,
    measured_expressions,
    named_forms,
    objective_integrals,
    whole_residual,
)
from ocp_dolfinx._problem.submeshes import is_known_mesh
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.dependencies import holds, is_differentiated
from ocp_dolfinx._ufl.integrals import has_degree


def check_controls(problem: Statement) -> None:
    """Raise `InputError` unless each control lives on the state's mesh, and enters the forms properly."""
    forms = named_forms(problem).values()
    nodal = [*expressions_in(problem.initial), *dirichlet_expressions(problem)]
    for name, control in problem.controls.items():
        u, label = control.function, control_label(problem, name)
        if not is_known_mesh(problem, control.domain.mesh):
            raise InputError(
                "the control and the state y live on different meshes. For a submesh pass entity_maps; for "
                "any other mesh make the control on the state's domain, with space="
            )
        if isinstance(control, StateValues):
            rule = "a Dirichlet or initial control needs the space of y, or a subspace that is not collapsed"
            block_of(problem, control.space, rule)
        elif (
            isinstance(control, FieldControl)
            and not holds(whole_residual(problem), u)
            and len(problem.controls) == 1
        ):
            raise InputError(f"F does not depend on {label}")
        elif not any(holds(part, u) for part in (*forms, *measured_expressions(problem), *nodal)):
            raise InputError(f"neither F, J nor a constraint depends on {label}")
        if isinstance(control, FieldControl):
            _check_field(problem, control, label)
    variational = [c.function for c in problem.controls.values() if c.discretization == "variational"]
    if variational and not all(has_degree(form, variational, 1) for form in forms):
        raise InputError(
            "variational discretization needs F, J and the constraints to be linear in the control. solve "
            "adds the control's cost to J by itself; for other terms choose 'constant' or 'linear'"
        )


def _check_field(problem: Statement, control: FieldControl, label: str) -> None:
    """Refuse a control that is read, or differentiated, where that goes wrong."""
    u = control.function
    integrals = [part for form in named_forms(problem).values() for part in form.integrals()]
    is_on_facets = any(part.integral_type() != "cell" and holds(part, u) for part in integrals)
    if is_on_facets and control.layout.region.facets is None and control.discretization == "variational":
        raise InputError(
            "a variational control in the domain has no values on facets; choose another discretization"
        )
    if any(constraints_of(problem)) and u.function_space == problem.y.function_space:
        raise InputError(
            f"mpc does not constrain {label}, which has the very space of y; give it space.clone()"
        )
    is_pointwise = not control.entity_maps and control.discretization != "variational"
    if not is_pointwise and any(holds(expression, u) for expression in measured_expressions(problem)):
        raise InputError(
            f"a PointMisfit cannot read {label}: only parameters, and controls on the whole domain that "
            "are not variational"
        )
    gradients = extract_type(objective_integrals(problem), ufl.classes.CompoundDerivative)
    has_gradient = control.layout.space.continuous or (
        control.layout.space.degree and control.discretization != "variational"
    )
    if not has_gradient and any(node.ufl_operands[0] is u for node in gradients):
        raise InputError(
            f"J takes the gradient of {label}, which jumps between cells and has none; use the control's "
            "keyword smoothing"
        )


def check_own_terms(problem: Statement) -> None:
    """Check each control's terms in the objective. A user may set them anew between solves."""
    for name, control in problem.controls.items():
        label = control_label(problem, name)
        if isinstance(control, FieldControl):
            check_regularizer(control)
            _require_well_posed(problem, control, label)
        elif term := nonlocal_term(control) or ("smoothing" if control_weights(control).smoothing else None):
            raise InputError(
                f"{label} is a ParameterControl, and only a function in space can have {term}; "
                "give it a cost, for a Gaussian prior 1 / std**2"
            )


def _require_well_posed(problem: Statement, control: FieldControl, label: str) -> None:
    """Refuse a function that has no weight and no bound, and that J sees only through the PDE."""
    cost, *others = control_weights(control)
    is_held = np.all(cost) or any(others) or nonlocal_term(control) or _is_bounded(control)
    if is_held or not control.layout.space.dimension:
        return
    # The state's energy holds any control, and its values on the boundary hold a Dirichlet one.
    is_seen = any(
        is_differentiated(part.integrand(), problem.y)
        or (isinstance(control, DirichletControl) and part.integral_type() == "exterior_facet")
        for part in objective_integrals(problem).integrals()
        if holds(part, problem.y)
    )
    if not is_seen and not holds(goal_integrals(problem), control.function):
        raise InputError(
            f"the problem is not well posed: {label} has the cost 0, and nothing else holds it. "
            "The cost must be positive, unless the control has bounds, smoothing or sparsity"
        )


def _is_bounded(control: Control) -> bool:
    def is_given(bound: Any) -> bool:
        return bound is not None and not (isinstance(bound, float) and math.isinf(bound))

    ends = [*data_pieces(control, "lower"), *data_pieces(control, "upper"), *rate_ends(control)]
    return any(map(is_given, ends))
