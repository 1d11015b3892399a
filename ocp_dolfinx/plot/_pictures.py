"""Which panels show a mesh, a function or a result."""

import os
from pathlib import Path
from typing import Any

import ufl
from dolfinx import fem

from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._domain import as_domain
from ocp_dolfinx.plot import _curves
from ocp_dolfinx.plot._charts import history
from ocp_dolfinx.plot._figure import Panel, Target, render
from ocp_dolfinx.plot._maps import Layer, maps

_ACTIVE = {-1: "lower", 0: "free", 1: "upper"}


def mesh(source: Any, path: Target = None, *, title: str | None = None) -> Any:
    """The cells of a `Domain`, a DOLFINx mesh or a `Result`."""
    found = source.state.function_space.mesh if hasattr(source, "state") else as_domain(source).mesh
    return render(found.comm, [_mesh_panels(found)], path, title)


def field(function: fem.Function, path: Target = None, *, title: str | None = None) -> Any:
    """A function, such as `result.state` or `result.adjoint`; of a vector, its length."""
    if not isinstance(function, fem.Function):
        raise InputError(
            f"expected a dolfinx.fem.Function, such as result.state, not {type(function).__name__}"
        )
    panels = _field_panels(function, function.name if title is None else title)
    return render(function.function_space.mesh.comm, [panels], path, None)


def control(result: Result, path: Target = None, *, title: str | None = None) -> Any:
    """The control with its active set; along a boundary curve also the bounds and the postprocessed one."""
    return render(_comm(result), _control_rows(result), path, title)


def solution(result: Result, path: Target = None, *, title: str | None = None) -> Any:
    """Mesh, state, adjoint and control in one figure."""
    comm = _comm(result)
    parts = [_mesh_panels(result.state.function_space.mesh), _field_panels(result.state, "state")]
    if result.adjoint is not None:
        parts.append(_field_panels(result.adjoint, "adjoint"))
    rows = _side_by_side(parts) + (_control_rows(result) if result.control is not None else [])
    return render(comm, rows, path, title)


def save_all(result: Result, folder: str | os.PathLike) -> list[Path]:
    """Write each picture that the result has as a PNG file, and return the paths on all ranks."""
    _comm(result)
    pictures: dict[str, tuple[Any, Any]] = {"mesh": (mesh, result)}
    for name in ("state", "adjoint", "multiplier", "degree"):
        if name in result.fields:
            pictures[name] = (field, result.fields[name])
    if result.control is not None:
        pictures["control"] = (control, result)
    if result.history:
        pictures["history"] = (history, result)
    paths = [Path(folder, f"{name}.png") for name in pictures]
    for path, (draw, subject) in zip(paths, pictures.values(), strict=True):
        draw(subject, path, title=path.stem if draw is field else None)
    return paths


def _comm(result: Result) -> Any:
    if not isinstance(result, Result):
        raise InputError(f"expected the Result of a solve, not {type(result).__name__}")
    return result.state.function_space.mesh.comm


def _mesh_panels(mesh: Any) -> list[Panel]:
    if mesh.topology.dim == 1:
        return [_curves.vertices(Region.of_cells(mesh))]
    return maps(mesh, None, f"mesh, {mesh.topology.index_map(mesh.topology.dim).size_global:,} cells")


def _field_panels(function: fem.Function, title: str) -> list[Panel]:
    mesh = function.function_space.mesh
    if mesh.topology.dim == 0:
        raise InputError("this function lives on single points; draw it with plot.control")
    region = Region.of_cells(mesh)
    expression = ufl.sqrt(ufl.inner(function, function)) if function.ufl_shape else function
    title = f"|{title}|" if function.ufl_shape else title
    if mesh.topology.dim == 1:
        return [_curves.line(region, expression, title)]
    return maps(mesh, Layer(region, expression, classes=function.name == "degree"), title)


def _control_rows(result: Result) -> list[list[Panel]]:
    declared = result.problem.control
    if declared is None:
        raise InputError("this result has no control to draw")
    region, mesh = declared._region, declared.domain.mesh
    if mesh.topology.dim - (region.facets is not None) <= 1:
        return [[_curves.control_curve(result, declared)]]
    layers = {"control": Layer(region, result.projection)}
    if declared.discretization != "variational":
        layers = {"control": Layer(region, result.control), "postprocessed": layers["control"]}
    layers["active set"] = Layer(region, result.active_set, classes=True, names=_ACTIVE)
    return _side_by_side([maps(mesh, layer, title) for title, layer in layers.items()])


def _side_by_side(parts: list[list[Panel]]) -> list[list[Panel]]:
    """A column for each part, whose panels are its views."""
    return [list(row) for row in zip(*parts, strict=True)]
