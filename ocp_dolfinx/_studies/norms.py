"""Errors of a result against an exact solution or a reference solution."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from ocp_dolfinx._driver.postprocessing import as_expression
from ocp_dolfinx._driver.result import Result, first_experiment, mesh_of
from ocp_dolfinx._pointwise import Region, evaluate_at
from ocp_dolfinx._problem.controls import Control, FieldControl
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import have_same_ranks
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._runtime.reporting import report
from ocp_dolfinx._studies.norm_names import FIELD_NORMS, FIELDS, checked_names, labels, norm_names, varies
from ocp_dolfinx._studies.squared_errors import FINE_DEGREE, Given, SquaredErrors, inward
from ocp_dolfinx._studies.stand_ins import StandIns
from ocp_dolfinx._studies.time_norms import errors_in_time, without_thinned
from ocp_dolfinx._ufl.blocks import as_one, as_shown, parts_of

type ExactSolution = float | ufl.core.expr.Expr | Sequence[float | ufl.core.expr.Expr] | np.ndarray

# How many cell diameters the reference may reach beyond the solution. A quarter covers the chord of a
# right angle. A control region that is chosen by midpoints moves by up to a cell.
_DOMAIN_SLACK, _CONTROL_SLACK = 0.25, 1.0
_VOLUME_SLACK = 1.1  # The solution's volume over the reference's. Chords around a hole may add a little.


def errors(
    result: Result,
    *,
    state: ExactSolution | None = None,
    adjoint: ExactSolution | None = None,
    control: ExactSolution | Mapping[str, ExactSolution] | None = None,
    reference: Result | None = None,
    names: Collection[str] | None = None,
) -> dict[str, float]:
    """Error norms by name, such as `state_h1` or `postprocessed_max`. Collective.

    Those of several controls are NAME_l2, NAME_max, NAME_postprocessed_l2 and NAME_postprocessed_max.
    With time, the L² norms are those in space and time, and `state_final_l2` is that at the final time.

    Args:
        result: What `solve` has returned. Of experiments it takes the first; pass another by itself.
        state: The exact state, if it is known, as a UFL expression. A vector may be a list of its
            components, and a list of states has a list. With time it may hold the problem's `time.t`.
        adjoint: The exact adjoint, likewise.
        control: The exact control, likewise; for parameters, numbers. For several controls, a dict of those
            that are known, by name.
        reference: Instead of those, a result on a finer mesh of the same domain, nested or not. With time
            it may have any steps.
        names: The norms to compute; by default all that the arguments allow.

    Returns:
        The value of each norm, equal on all ranks.

    Raises:
        InputError: A name is unknown, an exact solution has another shape or is not finite, the
            reference solves another kind of problem, or a norm in `names` needs time steps that a result
            has not kept.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u))
        >>> found = ocp.errors(result, state=0.5, control=0.5, names=["state_l2", "control_max"])
        >>> sorted(found), max(found.values()) < 1e-7
        (['control_max', 'state_l2'], True)
    """
    if not isinstance(result, Result) or not isinstance(reference, Result | None):
        raise InputError("errors takes a Result of solve, and another one as its reference")
    result, reference = first_experiment(result), reference and first_experiment(reference)
    wanted = checked_names(names, result.problem)
    exact = {name: value for name, value in zip(FIELDS, (state, adjoint), strict=True) if value is not None}
    exact |= _exact_controls(result, control)
    if reference is not None and exact:
        raise InputError("give either an exact solution or a reference, not both")
    if reference is not None:
        _require_comparable(result, reference)
    if result.problem.time is not None:
        if reference is None:
            wanted -= {f"{name}_l2" for name in FIELDS if name not in exact}
        wanted = without_thinned(wanted, [part for part in (result, reference) if part], names is not None)
        found = errors_in_time(result, reference, wanted, partial(_at_time, exact))
    elif reference is None:
        found = _against_exact(result, exact, wanted)
    else:
        found = _against_reference(result, reference, wanted)
    if broken := [name for name, value in found.items() if not np.isfinite(value)]:
        raise InputError(f"the exact solution is not finite: {broken[0]} is NaN or infinite")
    if names is not None and (
        lacking := ", ".join(sorted(checked_names(names, result.problem) - set(found)))
    ):
        message = f"No error is measured for {lacking}: the exact solution or the result lacks that field."
        report(mesh_of(result).comm, logging.WARNING, message)
    return {name: found[name] for name in norm_names(result.problem) if name in wanted and name in found}


def _at_time(
    exact: Mapping[str, Any], time: float, result: Result, reference: Result | None, wanted: set[str]
) -> dict[str, float]:
    """The wanted norms in space at one time, which the result and the reference hold."""
    assert result.problem.time is not None
    if reference is None:
        result.problem.time.timeline.show(time, list(exact.values()))
        found = _against_exact(result, exact, wanted)
    elif _share_cells(result, reference):
        found = _against_exact(result, _fields(reference, wanted), wanted)
        for name, counterpart in zip(result.controls, _counterparts(result, reference), strict=True):
            # Like with like, so that the error in space drops out.
            for label, form in _control_forms(reference, counterpart, wanted).items():
                own = {norm for norm in wanted if norm.rpartition("_")[0] == label}
                found |= _against_exact(result, {name: form}, own)
    else:
        found = _against_reference(result, reference, wanted)
    return {name: value for name, value in found.items() if name in wanted}


def _share_cells(result: Result, reference: Result) -> bool:
    """Whether the reference's functions can be integrated by the result's rules."""
    controls = zip(result.problem.controls.values(), _counterparts(result, reference), strict=True)
    return (
        all(
            same(one.function_space.mesh, other.function_space.mesh)
            for one, other in zip(
                *(parts_of(as_one(part.state)) for part in (result, reference)), strict=True
            )
        )
        and _degree(reference) <= _degree(result)
        and all(_region_of(own) is _region_of(reference.problem.controls[name]) for own, name in controls)
    )


def _region_of(control: Control) -> Region | None:
    return control.layout.region if isinstance(control, FieldControl) else None


def _exact_controls(result: Result, control: Any) -> dict[str, Any]:
    names = list(result.controls)
    if not isinstance(control, Mapping):
        if control is not None and len(names) > 1:
            raise InputError(f"give each exact control by its name, as in control={{'{names[0]}': ...}}")
        control = dict.fromkeys(names, control)
    if unknown := [name for name in control if name not in names]:
        raise InputError(f"there is no control {unknown[0]!r}; the problem has: {', '.join(names) or 'none'}")
    return {name: value for name, value in control.items() if value is not None}


def _minus(discrete: Any, exact: Any, name: str) -> Any:
    given = exact.tolist() if isinstance(exact, np.ndarray) else exact
    try:
        return discrete - (ufl.as_vector(given) if isinstance(given, list | tuple) else ufl.as_ufl(given))
    except (TypeError, ValueError):
        raise InputError(f"the exact {name} must be a UFL expression of shape {discrete.ufl_shape}") from None


def _of_part(exact: Any, whole: Any, index: int, name: str) -> Any:
    """A list of states has a list of exact ones."""
    if not isinstance(parts := as_shown(whole), list):
        return exact
    if not isinstance(exact := as_shown(exact), list | tuple) or len(exact) != len(parts):
        raise InputError(
            f"the exact {name} must be a list with an entry for each of its {len(parts)} functions"
        )
    return exact[index]


def _wanted_on(mesh: Mesh, result: Result, wanted: set[str]) -> set[str]:
    """A function on facets has no part in the norms on the boundary."""
    is_solid = mesh.topology.dim == mesh_of(result).topology.dim
    return {name for name in wanted if is_solid or not name.endswith("_boundary_l2")}


def _joined(by_part: list[dict[str, float]]) -> dict[str, float]:
    """The norms of a list of functions, from those of each."""
    names = dict.fromkeys(name for part in by_part for name in part)
    columns = {name: [part[name] for part in by_part if name in part] for name in names}
    return {
        name: float(np.max(own) if name.endswith("_max") else np.hypot.reduce(own))
        for name, own in columns.items()
    }


def _against_exact(result: Result, exact: Mapping[str, Any], wanted: set[str]) -> dict[str, float]:
    fields = {name: part for name, part in _fields(result, wanted).items() if name in exact}
    by_part = []
    for index, state in enumerate(parts_of(as_one(result.state))):
        differences = {
            name: _minus(parts_of(whole)[index], _of_part(exact[name], whole, index, name), name)
            for name, whole in fields.items()
        }
        by_part.append(
            _field_norms(
                state.function_space.mesh,
                differences,
                2 * _degree(result) + 2,
                _wanted_on(state.function_space.mesh, result, wanted),
            )
        )
    found = _joined(by_part)
    for name, declared in result.problem.controls.items():
        if name not in exact or not (forms := _control_forms(result, name, wanted)):
            continue
        differences = {label: _minus(part, exact[name], name) for label, part in forms.items()}
        if isinstance(declared, FieldControl):
            across = sum(ufl.inner(part, part) for part in differences.values() if _is_cut(result, name))
            found |= _control_norms(result, declared, differences, across, FINE_DEGREE, wanted)
        else:
            found |= _parameter_norms(differences)
    return found


def _against_reference(result: Result, reference: Result, wanted: set[str]) -> dict[str, float]:
    """The errors against a reference, on its cells, where nested solutions differ by polynomials."""
    by_part, fields = [], _fields(result, wanted)
    for index in range(len(parts_of(as_one(result.state))) * bool(fields)):
        own = {name: parts_of(whole)[index] for name, whole in fields.items()}
        best = {name: parts_of(as_one(getattr(reference, name)))[index] for name in fields}
        mesh, space = next(iter(own.values())).function_space.mesh, next(iter(best.values())).function_space
        gradients = any(f"{name}_h1" in wanted for name in fields)
        given = StandIns(Region.of_cells(mesh), own, space, _DOMAIN_SLACK, _degree(result), gradients)
        differences = {name: term - best[name] for name, term in given.terms.items()}
        degree = 2 * max(_degree(result), _degree(reference))
        degree += 0 if space.mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 2
        by_part.append(
            _field_norms(space.mesh, differences, degree, _wanted_on(space.mesh, result, wanted), given)
        )
    found = _joined(by_part)
    for name, counterpart in zip(result.controls, _counterparts(result, reference), strict=True):
        found |= _against_control(result, name, reference, counterpart, wanted)
    return found


def _against_control(
    result: Result, name: str, reference: Result, counterpart: str, wanted: set[str]
) -> dict[str, float]:
    forms, best = _control_forms(result, name, wanted), reference.controls[counterpart]
    coarse, fine = result.problem.controls[name], reference.problem.controls[counterpart]
    if not forms or not (isinstance(coarse, FieldControl) and isinstance(fine, FieldControl)):
        return _parameter_norms({label: part - best.projection for label, part in forms.items()})
    assert isinstance(best.postprocessed, fem.Function)
    space = best.postprocessed.function_space
    given = StandIns(coarse.layout.region, forms, space, _CONTROL_SLACK)
    differences = {label: term - best.projection for label, term in given.terms.items()}
    across = 0
    if _is_cut(result, name):
        broken = fine.layout.place.space("DG", max(space.ufl_element().degree, 1))
        kinked = given.kinked_like(result.controls[name].projection, broken)
        across = ufl.inner(best.projection, best.projection) + kinked
    # The reference's own vertices sample the solution's cells more finely than a rule would.
    return _control_norms(reference, fine, differences, across, 2, wanted, given)


def _is_cut(result: Result, name: str) -> bool:
    """Whether a control's cells are cut along its kinks.

    Kinks that move in time pass the rule's points, so that its errors average out.
    """
    return not varies(result.problem, name)


def _parameter_norms(differences: Mapping[str, Any]) -> dict[str, float]:
    found: dict[str, float] = {}
    for label, difference in differences.items():
        entries = evaluate_at(difference, np.full((3, 1), np.nan))
        found |= {f"{label}_l2": float(np.linalg.norm(entries)), f"{label}_max": float(np.abs(entries).max())}
    return found


def _field_norms(
    mesh: Mesh, differences: Mapping[str, Any], degree: int, wanted: set[str], given: Given | None = None
) -> dict[str, float]:
    """The norms of the `differences` of state and adjoint on a mesh."""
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
    declared: FieldControl,
    differences: Mapping[str, Any],
    across: Any,
    sampling_degree: int,
    wanted: set[str],
    given: Given | None = None,
) -> dict[str, float]:
    """The L² and maximum norms of a control's `differences`, with cells cut along the kinks of `across`."""
    region = declared.layout.region
    degree = 2 * _degree(on) + (4 if region.facets is None else 10)
    norms = SquaredErrors(region, _squares(differences, "l2", wanted), given).norms(degree, across)
    return norms | SquaredErrors(region, _squares(differences, "max", wanted), given).maxima(sampling_degree)


def _squares(differences: Mapping[str, Any], norm: str, wanted: set[str]) -> dict[str, Any]:
    named = {f"{name}_{norm}": difference for name, difference in differences.items()}
    return {name: ufl.inner(part, part) for name, part in named.items() if name in wanted}


def _fields(result: Result, wanted: set[str]) -> dict[str, Any]:
    return _asked({name: as_one(getattr(result, name)) for name in FIELDS}, wanted)


def _control_forms(result: Result, name: str, wanted: set[str]) -> dict[str, Any]:
    """The discrete control and the postprocessed one, which parameters lack unless they vary in time."""
    declared, found = result.problem.controls[name], result.controls[name]
    forms = [found.projection]
    if isinstance(declared, FieldControl):
        forms.insert(0, found.projection if declared.discretization == "variational" else found.values)
    elif varies(result.problem, name):
        forms.insert(0, as_expression(np.asarray(found.values)))
    return _asked(dict(zip(labels(result.problem, name), forms, strict=False)), wanted)


def _asked(parts: Mapping[str, Any], wanted: set[str]) -> dict[str, Any]:
    """The parts that exist, and that some wanted norm is about."""
    asked = {name.partition("_")[0] if name in FIELD_NORMS else name.rpartition("_")[0] for name in wanted}
    return {name: part for name, part in parts.items() if part is not None and name in asked}


def _counterparts(result: Result, reference: Result) -> list[str]:
    """The reference's name for each control. A single one needs no name to be found."""
    return list((reference if len(reference.controls) == 1 else result).controls)


def _degree(result: Result) -> int:
    return as_one(result.state).ufl_element().embedded_superdegree


def _require_comparable(result: Result, reference: Result) -> None:
    def traits(of: Result) -> dict[str, Any]:
        return {
            "dimension": (mesh_of(of).topology.dim, mesh_of(of).geometry.dim),
            "shape of state": [part.ufl_shape for part in parts_of(as_one(of.state))],
            "name or kind of control": {
                labels(of.problem, name): (type(each), each.shape, varies(of.problem, name))
                for name, each in of.problem.controls.items()
            },
        }

    if (result.problem.time is None) != (reference.problem.time is None):
        raise InputError("only one of the result and its reference has time")
    for what, own in traits(result).items():
        if own != traits(reference)[what]:
            raise InputError(f"the reference has another {what} than the result")
    meshes = [mesh_of(part) for part in (result, reference)]
    if not have_same_ranks(meshes[0].comm, meshes[1].comm):
        raise InputError("the reference must be solved on the same ranks")
    volume, covered = (Region.of_cells(mesh).integrate(1, 1) for mesh in meshes)
    if volume > _VOLUME_SLACK * covered:
        raise InputError(f"the reference covers only {covered / volume:.0%} of the solution's domain")
