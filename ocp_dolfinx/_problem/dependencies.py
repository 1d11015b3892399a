"""Checks that every function in a problem is where it can be read, and that no variable hides in data."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._problem.controls import Control, FieldControl
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._ufl.dependencies import has_view, holds
from ocp_dolfinx._ufl.integrals import entities_of

_MAX_FACETS = 8  # More than a cell has, so that a cell and its facet make one number.


def _meshes(expression: Any) -> list[Any]:
    return [f.function_space.mesh for f in extract_coefficients(expression) if isinstance(f, fem.Function)]


def require_known_meshes(form: ufl.Form, name: str, mesh: Any, controls: Iterable[Control]) -> None:
    """Refuse functions on other meshes than the state's and the controls', and integrals over any other."""
    known = [mesh, *(control.function.function_space.mesh for control in controls)]
    if not all(any(same(other, ours) for ours in known) for other in _meshes(form)):
        raise InputError(
            f"{name} holds a function on another mesh than that of y; carry it over first, "
            "for instance with fem.Function.interpolate_nonmatching"
        )
    if any(integral.ufl_domain() != mesh.ufl_domain() for integral in form.integrals()):
        raise InputError(
            f"{name} has an integral over another mesh than that of y; use dx(domain=mesh) or control.measure"
        )


def require_independent_bound(bound: Any, name: str, variables: Mapping[str, fem.Function]) -> None:
    """Refuse a bound or a prior that holds the state or a control."""
    for part in bound if isinstance(bound, list | tuple) else ():
        require_independent_bound(part, name, variables)
    for variable, function in variables.items() if isinstance(bound, ufl.core.expr.Expr) else ():
        if holds(bound, function) or has_view(bound, function):
            raise InputError(
                f"{name} depends on {variable}, but must be fixed data. For its present values "
                f"pass {variable}.copy(); for a mixed constraint such as u <= g(y), add a penalty like "
                "weight * max_value(u - g(y), 0)**2 to J"
            )


def require_parameters_alone(
    expression: Any, name: str, variables: Mapping[str, fem.Function], kind: str
) -> None:
    """Refuse values at nodes that hold another variable than parameters. `kind` is their sort of control."""
    for variable, function in variables.items():
        if has_view(expression, function) or (
            holds(expression, function) and not function.ufl_element().is_real
        ):
            raise InputError(
                f"{name} depends on {variable}, but may hold data and parameters alone. For its present "
                f"values pass {variable}.copy(); to find a function use {kind}"
            )


def require_independent_conditions(
    bcs: Sequence[fem.DirichletBC], variables: Mapping[str, fem.Function]
) -> None:
    """Refuse Dirichlet values that change with a variable, unless they are those of y itself."""
    y = variables["y"]

    def prescribed() -> np.ndarray:
        values = y.x.array.copy()
        for condition in bcs:
            condition.set(values)
        return values

    for variable, function in variables.items() if bcs else ():
        kept, before = function.x.array.copy(), prescribed()
        function.x.array[:] = np.pi + np.arange(len(kept))
        after = prescribed()
        has_followed = (after != before) & (after != y.x.array) & ~np.isnan(after)
        function.x.array[:] = kept
        if anywhere(y.function_space.mesh.comm, has_followed.any()):
            raise InputError(
                f"a Dirichlet value depends on {variable}, but such values are fixed data; use a "
                "DirichletValue for parameters, a DirichletControl, or a penalty in F such as "
                "1e10 * (y - value) * v * ds"
            )


def require_inside_region(integral: Any, control: FieldControl) -> None:
    """Refuse an integral that reads the control outside its submesh, where DOLFINx gives any values."""
    region, kind = control.layout.region, integral.integral_type()
    is_on_facets = kind != "cell" and region.facets is None and holds(integral, control.function)
    if is_on_facets and control.discretization == "variational":
        raise InputError(
            "a variational control in the domain has no values on facets; choose another discretization"
        )
    if region.submesh is None or not any(same(mesh, region.submesh) for mesh in _meshes(integral)):
        return
    entities, own = entities_of(integral), np.asarray(control.layout.place.entities)
    if region.facets is None:
        outside = not np.isin(_cells_under(kind, entities, control), own).all()
    elif kind != "exterior_facet":
        outside = True
    elif entities is None:
        outside = (
            control.measure.subdomain_id() != "everywhere" and not np.isin(control.domain.facets(), own).all()
        )
    else:
        ours = region.cells * _MAX_FACETS + region.facets
        outside = not np.isin(entities.reshape(-1, 2) @ [_MAX_FACETS, 1], ours).all()
    if anywhere(region.mesh.comm, outside):
        label = f"the control '{control.name}'" if control.name else "control.function"
        raise InputError(f"{label} is integrated outside the control's region; use control.measure")


def _cells_under(kind: str, entities: np.ndarray | None, control: FieldControl) -> np.ndarray:
    """The cells whose values an integral reads."""
    if entities is not None:
        return entities if kind == "cell" else entities[::2]
    if kind == "exterior_facet":
        return Region.of_facets(control.domain.mesh, control.domain.facets()).cells
    return control.domain.cells()
