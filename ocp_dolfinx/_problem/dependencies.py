"""Checks that no variable hides in a problem's data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from ocp_dolfinx._problem.conditions import prescribed_values
from ocp_dolfinx._problem.statement import (
    Statement,
    expressions_in,
    parameter_functions,
    symbols_of,
    variables_of,
)
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.blocks import own_values, owned_size
from ocp_dolfinx._ufl.dependencies import has_view, holds


def require_independent_bound(bound: Any, name: str, variables: Mapping[str, fem.Function]) -> None:
    """Refuse a bound or a prior that holds the state or a control."""
    for variable, function in variables.items():
        if any(holds(part, function) or has_view(part, function) for part in expressions_in(bound)):
            raise InputError(
                f"{name} depends on {variable}, but must be fixed data. For its present values "
                f"pass {variable}.copy(); for a mixed constraint such as u <= g(y), add a penalty like "
                "weight * max_value(u - g(y), 0)**2 to J"
            )


def require_parameters_alone(expression: Any, name: str, problem: Statement, kind: str) -> None:
    """Refuse values at nodes that hold another variable than parameters. `kind` is their sort of control."""
    for variable, function in symbols_of(problem).items():
        is_parameter = any(function is other for other in parameter_functions(problem))
        if has_view(expression, function) or (holds(expression, function) and not is_parameter):
            raise InputError(
                f"{name} depends on {variable}, but may hold data and parameters alone. For its present "
                f"values pass {variable}.copy(); to find a function use {kind}"
            )


def require_independent_conditions(problem: Statement) -> None:
    """Refuse Dirichlet values that change with a variable, unless they are those of y itself."""

    def prescribed() -> np.ndarray:
        return prescribed_values(problem)[: owned_size(problem.y.function_space)]

    for variable, function in variables_of(problem).items() if problem.bcs else ():
        kept, before = function.x.array.copy(), prescribed()
        function.x.array[:] = np.pi + np.arange(len(kept))
        after = prescribed()
        has_followed = (after != before) & (after != own_values(problem.y)) & ~np.isnan(after)
        function.x.array[:] = kept
        if anywhere(problem.y.function_space.mesh.comm, has_followed.any()):
            raise InputError(
                f"a Dirichlet value depends on {variable}, but such values are fixed data; use a "
                "DirichletValue for parameters, a DirichletControl, or a penalty in F such as "
                "1e10 * (y - value) * v * ds"
            )
