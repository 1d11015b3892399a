"""Errors of a result against an exact solution or a reference solution."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import exterior_facet_indices

from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._studies.squared_errors import FINE_DEGREE, Given, SquaredErrors, inward
from ocp_dolfinx._studies.stand_ins import StandIns

_FIELDS, _CONTROLS = ("state", "adjoint"), ("control", "postprocessed")
NAMES = (
    *(f"{field}_{norm}" for field in _FIELDS for norm in ("l2", "h1", "boundary_l2", "max")),
    *(f"{field}_{norm}" for field in _CONTROLS for norm in ("l2", "max")),
)
# How many cell diameters the reference may reach beyond the solution. A quarter covers the chord of a
# right angle. A control region that is chosen by midpoints moves by up to a cell.
_DOMAIN_SLACK, _CONTROL_SLACK = 0.25, 1.0


def errors(
    result: Result,
    *,
    state: Any = None,
    adjoint: Any = None,
    control: Any = None,
    reference: Result | None = None,
    names: Collection[str] | None = None,
) -> dict[str, float]:
    """Error norms by name, such as `state_h1` or `postprocessed_max`. Collective.

    Args:
        state, adjoint, control: The exact solutions that are known, as UFL expressions.
        reference: Instead of those, a result on a finer mesh of the same domain, nested or not.
        names: The norms to compute; by default all that the arguments allow.
    """
    wanted = checked_names(names)
    exact = {"state": state, "adjoint": adjoint, "control": control}
    exact = {name: value for name, value in exact.items() if value is not None}
    if not isinstance(result, Result) or not isinstance(reference, Result | None):
        raise InputError("errors takes a Result of solve, and another one as its reference")
    if reference is not None and exact:
        raise InputError("give either an exact solution or a reference, not both")
    if reference is None:
        found = _against_exact(result, exact, wanted)
    else:
        found = _against_reference(result, reference, wanted)
    if broken := [name for name, value in found.items() if not np.isfinite(value)]:
        raise InputError(f"the exact solution is not finite: {broken[0]} is NaN or infinite")
    return {name: found[name] for name in NAMES if name in wanted and name in found}


def checked_names(names: Collection[str] | None) -> set[str]:
    wanted = set(NAMES if names is None else [names] if isinstance(names, str) else names)
    if unknown := wanted - set(NAMES):
        raise InputError(f"unknown error norm {min(map(repr, unknown))}; choose from {', '.join(NAMES)}")
    return wanted


def _against_exact(result: Result, exact: Mapping[str, Any], wanted: set[str]) -> dict[str, float]:
    def minus(function: Any, name: str) -> Any:
        try:
            return function - ufl.as_ufl(exact[name])
        except (TypeError, ValueError):
            raise InputError(
                f"the exact {name} must be a UFL expression of shape {function.ufl_shape}"
            ) from None

    fields = {name: minus(part, name) for name, part in _fields(result, wanted).items() if name in exact}
    found = _field_norms(result, fields, 2 * _degree(result) + 2, wanted)
    if "control" in exact and (controls := _controls(result, wanted)):
        differences = {name: minus(part, "control") for name, part in controls.items()}
        found |= _control_norms(result, differences, sum(differences.values()), FINE_DEGREE, wanted)
    return found


def _against_reference(result: Result, reference: Result, wanted: set[str]) -> dict[str, float]:
    """On the reference's cells, where nested solutions differ by polynomials."""
    _require_comparable(result, reference)
    found: dict[str, float] = {}
    if fields := _fields(result, wanted):
        cells, space = Region.of_cells(result.state.function_space.mesh), reference.state.function_space
        gradients = any(f"{name}_h1" in wanted for name in fields)
        given = StandIns(cells, fields, space, _DOMAIN_SLACK, _degree(result), gradients)
        differences = {name: term - getattr(reference, name) for name, term in given.terms.items()}
        degree = 2 * max(_degree(result), _degree(reference))
        degree += 0 if space.mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 2
        found |= _field_norms(reference, differences, degree, wanted, given)
    if (controls := _controls(result, wanted)) and reference.postprocessed is not None:
        given = StandIns(_region(result), controls, reference.postprocessed.function_space, _CONTROL_SLACK)
        differences = {name: term - reference.projection for name, term in given.terms.items()}
        across = reference.projection + given.kinked_like(result.projection, _region(reference))
        # The reference's own vertices sample the solution's cells more finely than a rule would.
        found |= _control_norms(reference, differences, across, 2, wanted, given)
    return found


def _field_norms(
    on: Result, differences: Mapping[str, Any], degree: int, wanted: set[str], given: Given | None = None
) -> dict[str, float]:
    mesh = on.state.function_space.mesh
    cells = Region.of_cells(mesh)
    slopes = {name: ufl.grad(difference) for name, difference in differences.items()}
    inside = {f"{name}_l2": ufl.inner(part, part) for name, part in differences.items()}
    found, sampled = SquaredErrors(cells, inside | _squares(slopes, "h1", wanted), given).cell_norms(degree)
    at_vertices = SquaredErrors(cells, _squares(differences, "max", wanted), given).vertex_maxima()
    for name in differences:
        if f"{name}_h1" in found:
            found[f"{name}_h1"] = float(np.hypot(found[f"{name}_l2"], found[f"{name}_h1"]))
        found[f"{name}_max"] = max(sampled[f"{name}_l2"], at_vertices.get(f"{name}_max", 0.0))
    if on_boundary := _squares(differences, "boundary_l2", wanted):
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        boundary = Region.of_facets(mesh, exterior_facet_indices(mesh.topology))
        if given and boundary.frames is not None:
            boundary = replace(boundary, frames=inward(boundary.frames, cells))
        found |= SquaredErrors(boundary, on_boundary, given).norms(degree + 8)
    return found


def _control_norms(
    on: Result,
    differences: Mapping[str, Any],
    across: Any,
    sampling_degree: int,
    wanted: set[str],
    given: Given | None = None,
) -> dict[str, float]:
    region = _region(on)
    degree = 2 * _degree(on) + (4 if region.facets is None else 10)
    norms = SquaredErrors(region, _squares(differences, "l2", wanted), given).norms(degree, across)
    return norms | SquaredErrors(region, _squares(differences, "max", wanted), given).maxima(sampling_degree)


def _squares(differences: Mapping[str, Any], norm: str, wanted: set[str]) -> dict[str, Any]:
    named = {f"{name}_{norm}": difference for name, difference in differences.items()}
    return {name: ufl.inner(part, part) for name, part in named.items() if name in wanted}


def _fields(result: Result, wanted: set[str]) -> dict[str, Any]:
    return _asked({name: getattr(result, name) for name in _FIELDS}, wanted)


def _controls(result: Result, wanted: set[str]) -> dict[str, Any]:
    declared = result.problem.control
    discrete = result.projection if declared and declared.discretization == "variational" else result.control
    return _asked({"control": discrete, "postprocessed": result.projection}, wanted)


def _asked(parts: Mapping[str, Any], wanted: set[str]) -> dict[str, Any]:
    asked = {name.partition("_")[0] for name in wanted}
    return {name: part for name, part in parts.items() if part is not None and name in asked}


def _region(result: Result) -> Region:
    assert result.problem.control is not None
    return result.problem.control._region


def _degree(result: Result) -> int:
    return result.state.ufl_element().embedded_superdegree


def _require_comparable(result: Result, reference: Result) -> None:
    def kind(of: Result) -> tuple:
        mesh = of.state.function_space.mesh
        return of.state.ufl_shape, mesh.topology.dim, mesh.geometry.dim, type(of.problem.control)

    if kind(result) != kind(reference):
        raise InputError("the reference has another dimension, shape of state or kind of control")
    meshes = [part.state.function_space.mesh for part in (result, reference)]
    if meshes[0].comm.Compare(meshes[1].comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError("the reference must be solved on the same ranks")
    volume, covered = (Region.of_cells(mesh).integrate(1, 1) for mesh in meshes)
    if volume > 1.1 * covered:  # Chords around a hole may add a little.
        raise InputError(f"the reference covers only {covered / volume:.0%} of the solution's domain")
