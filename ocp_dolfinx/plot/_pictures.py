"""Which panels show a mesh, a function or a result."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.result import Result, experiments_of, mesh_of, problems_of
from ocp_dolfinx._driver.series import Series, template_of
from ocp_dolfinx._io.storage.nodal import Lagrange
from ocp_dolfinx._io.storage.stored import StoredResult
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.interpolation import pieces_of
from ocp_dolfinx._problem.experiments import declared_controls
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.blocks import UNNAMED, StackedFunction, State, as_one, given_name
from ocp_dolfinx.mesh._domain import MeshLike, as_domain
from ocp_dolfinx.plot import _curves
from ocp_dolfinx.plot._charts import history
from ocp_dolfinx.plot._controls import control_blocks
from ocp_dolfinx.plot._figure import Block, Panel, Target, packed, render, side_by_side
from ocp_dolfinx.plot._fits import fit_block
from ocp_dolfinx.plot._maps import Layer, maps
from ocp_dolfinx.plot._snapshots import snapshot_block, snapshot_indices
from ocp_dolfinx.plot._time_controls import varying_blocks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def mesh(
    source: MeshLike | Result | StoredResult, path: Target = None, *, title: str | None = None
) -> "Figure | None":
    """Draw the cells of a mesh. Collective.

    Args:
        source: A `Domain`, what `ocp.mesh.as_domain` takes, or a result.
        path: The file to write, if any. Its ending picks the format.
        title: Shown as typed above the figure.

    Returns:
        The Matplotlib figure on rank 0, and None elsewhere.

    Raises:
        InputError: `source` has no mesh, or the format is unknown.

    Example:
        >>> figure = ocp.plot.mesh(ocp.mesh.lshape(MPI.COMM_WORLD, level=2, grading=0.5), "mesh.png")
    """
    found = as_one(source.state).function_space.mesh if hasattr(source, "state") else as_domain(source).mesh
    return render(found.comm, [_mesh_panels(found)], path, title)


def field(
    function: State | Series,
    path: Target = None,
    *,
    title: str | None = None,
    times: Sequence[float] | None = None,
    names: Sequence[str] | None = None,
) -> "Figure | None":
    """Draw a function, with a panel for each part of a mixed one. Collective.

    Of a vector it shows the length, with arrows if it has a component for each coordinate.

    Args:
        function: Such as `result.state`. Of a `Series`, such as `result.series["state"]`, it shows snapshots
            on one colour scale.
        path: The file to write, if any. Its ending picks the format.
        title: Shown as typed, in place of the function's name.
        times: For a series: it shows the times that the series holds nearest to these. By default four.
        names: One for each part, such as `["velocity", "pressure"]`. By default the functions of a list have
            their own names, and other parts are numbered.

    Returns:
        The Matplotlib figure on rank 0, and None elsewhere.

    Raises:
        InputError: `function` is no function on a mesh, `times` are given without a series, or the `names`
            are not one for each part.

    Example:
        >>> wave = fem.Function(fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD, 3).mesh, ("P", 1)))
        >>> wave.interpolate(lambda x: np.sin(6 * x[0]))
        >>> figure = ocp.plot.field(wave, title="wave")
    """
    one = template_of(function) if isinstance(function, Series) else as_one(function)
    if not isinstance(one, fem.Function | StackedFunction):
        hint = "; draw parameters with plot.control" * isinstance(function, Series | np.ndarray)
        raise InputError(
            f"expected a dolfinx.fem.Function, such as result.state, not {type(function).__name__}{hint}"
        )
    if title is None:
        title = one.name if names is None else ""
    if isinstance(function, Series):
        rows = _series_block(function, title, names, times)
    elif times is not None:
        raise InputError('times need a series of functions, such as result.series["state"]')
    else:
        block = field_block(one, title, names)
        rows = block if one.ufl_element().is_mixed else [[panel for row in block for panel in row]]
    return render(one.function_space.mesh.comm, rows, path, None)


def control(result: Result, path: Target = None, *, title: str | None = None) -> "Figure | None":
    """Draw each control with its active set and its postprocessed form. Collective.

    Curves and charts show the bounds too.

    Args:
        result: The solution of a problem with a control.
        path: The file to write, if any. Its ending picks the format.
        title: Shown as typed above the figure.

    Returns:
        The Matplotlib figure on rank 0, and None elsewhere.

    Raises:
        InputError: The result has no control.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u))
        >>> figure = ocp.plot.control(result)
    """
    comm = _comm(result)
    if not result.controls:
        raise InputError("this result has no control to draw")
    return render(comm, packed(_control_blocks(result)), path, title)


def fit(result: Result, path: Target = None, *, title: str | None = None) -> "Figure | None":
    """For each `PointMisfit` its points, coloured by their misfit, and the fitted over the measured values.

    With times, also the curves and their residuals. Collective.

    Args:
        result: The solution of a problem with point measurements.
        path: The file to write, if any. Its ending picks the format.
        title: Shown as typed above the figure.

    Returns:
        The Matplotlib figure on rank 0, and None elsewhere.

    Raises:
        InputError: The result has no measured points.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, lamp = fem.Function(V), ufl.TestFunction(V), ocp.ParameterControl(domain, cost=0)
        >>> J = ocp.PointMisfit(y, [[0.2, 0.2], [0.7, 0.4]], [1.0, 1.2])
        >>> figure = ocp.plot.fit(ocp.solve(ocp.Problem((y - lamp.function) * v * ufl.dx, J, y, lamp)))
    """
    comm = _comm(result)
    if not result.fits:
        raise InputError("this result has no measured points to draw")
    return render(comm, _fit_rows(result), path, title)


def solution(
    result: Result, path: Target = None, *, title: str | None = None, names: Sequence[str] | None = None
) -> "Figure | None":
    """Draw mesh, state, adjoint, controls and measured points in one figure. Collective.

    Args:
        result: What `solve` has returned.
        path: The file to write, if any. Its ending picks the format.
        title: Shown as typed above the figure.
        names: One for each part of the state, as for `field`. By default those of the problem's functions.

    Returns:
        The Matplotlib figure on rank 0, and None elsewhere.

    Raises:
        InputError: `result` is no `Result`, the format is unknown, or the `names` are not one for each part.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - x[0]) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, None, y))
        >>> figure = ocp.plot.solution(result, title="Reaction and diffusion")
    """
    comm = _comm(result)
    blocks = []
    for where, part in experiments_of(result).items():
        blocks.append(side_by_side([_mesh_panels(mesh_of(part))]))
        for role in ("state", "adjoint"):
            heading = _of(where, _with_state_name(role, part) if names is None else role)
            if role in part.series:
                blocks.append(_series_block(part.series[role], heading, names))
            elif (shown := getattr(part, role)) is not None:
                blocks.append(field_block(as_one(shown), heading, names))
    return render(comm, packed(blocks) + packed(_control_blocks(result)) + _fit_rows(result), path, title)


def save_all(result: Result, folder: str | os.PathLike, *, names: Sequence[str] | None = None) -> list[Path]:
    """Write each picture that a result has as a PNG file. Collective.

    Args:
        result: What `solve` has returned.
        folder: Where to write; it is created if need be.
        names: One for each part of the state, as for `solution`.

    Returns:
        The paths of the files, on all ranks.

    Raises:
        InputError: `result` is no `Result`, or the `names` are not one for each part.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - x[0]) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, None, y))
        >>> [path.name for path in ocp.plot.save_all(result, "pictures")]
        ['mesh.png', 'state.png']
    """
    _comm(result)
    pictures: dict[str, Callable[[Path], Any]] = {}
    for where, part in experiments_of(result).items():
        prefix = f"experiment-{where}/" * bool(where)
        pictures[f"{prefix}mesh"] = partial(mesh, part)
        for role in ("state", "adjoint", "multiplier"):
            if (shown := getattr(part, role)) is not None:
                title = _with_state_name(role, part) if names is None else role
                pictures[prefix + role] = partial(
                    field, part.series.get(role, shown), title=title, names=names
                )
        if "degree" in part.fields:
            pictures[f"{prefix}degree"] = partial(field, part.fields["degree"])
    if result.controls:
        pictures["control"] = partial(control, result)
    if result.fits:
        pictures["fit"] = partial(fit, result)
    if result.history:
        pictures["history"] = partial(history, result)
    paths = [Path(folder, f"{name}.png") for name in pictures]
    for path, draw in zip(paths, pictures.values(), strict=True):
        draw(path)
    return paths


def _comm(result: Result) -> Any:
    if not isinstance(result, Result):
        hint = "; draw its fields and series with plot.field" * isinstance(result, StoredResult)
        raise InputError(f"expected the Result of a solve, not {type(result).__name__}{hint}")
    return mesh_of(result).comm


def _mesh_panels(mesh: Any) -> list[Panel]:
    if mesh.topology.dim == 1:
        return [_curves.vertices(Region.of_cells(mesh))]
    return maps(mesh, None, f"mesh, {mesh.topology.index_map(mesh.topology.dim).size_global:,} cells")


def field_block(function: fem.Function, title: str, names: Sequence[str] | None = None) -> Block:
    """A column for each part of a mixed function."""
    return side_by_side([_field_panels(part, own) for own, part in _titled_parts(function, title, names)])


def _with_state_name(role: str, result: Result) -> str:
    """A result calls its functions by their role, so the user's name for the state is that in the problem."""
    name = as_one(result.problem.y).name
    return role if name in UNNAMED else f"{role}: {name}"


def _titled_parts(
    function: fem.Function, title: str, names: Sequence[str] | None
) -> list[tuple[str, fem.Function]]:
    """The parts of a function, or the function alone, each with the title of its panel. Collective."""
    titled = list(_by_own_names(function, title))
    if names is None:
        return titled
    if np.shape(names) != (len(titled),):
        raise InputError(f"names must be a list of {len(titled)}, one for each part, not {names!r}")
    return [(_after(title, f": {name}"), part) for name, (_, part) in zip(names, titled, strict=True)]


def _after(title: str, ending: str) -> str:
    return title + ending if title else ending.lstrip(":, ")


def _by_own_names(function: fem.Function, title: str) -> Iterator[tuple[str, fem.Function]]:
    """The functions of a list have the names that the user has given them. Other parts are numbered."""
    if not function.ufl_element().is_mixed:
        yield title, function
        return
    pieces = pieces_of(function)
    for number, piece in enumerate(pieces, 1):
        name = given_name(function, piece)
        own = f": {name}" if name is not None else f", part {number} of {len(pieces)}"
        yield from _by_own_names(piece, _after(title, own))


def _series_block(
    series: Series, title: str, names: Sequence[str] | None, times: Sequence[float] | None = None
) -> Block:
    """Rows for each part of a mixed function."""
    indices, rows = snapshot_indices(series, times), []
    for over_time in zip(*(_titled_parts(as_one(series[k]), title, names) for k in indices), strict=True):
        titles, parts = zip(*over_time, strict=True)
        snapshots = dict(zip(series.times[indices], map(_drawable, parts), strict=True))
        rows += snapshot_block(Region.of_cells(parts[0].function_space.mesh), snapshots, titles[0])
    return rows


def _drawable(function: fem.Function) -> fem.Function:
    if function.function_space.mesh.topology.dim == 0:
        raise InputError("this function lives on single points; draw it with plot.control")
    element = function.ufl_element()
    is_nodal = element.basix_element.value_size == 1 and not element.is_real
    return function if is_nodal else Lagrange.holding(function.function_space).interpolant(function)


def _field_panels(function: fem.Function, title: str) -> list[Panel]:
    space, shown = function.function_space, _drawable(function)
    layer = Layer(Region.of_cells(space.mesh), shown, classes=function.name == "degree")
    if space.mesh.topology.dim == 1:
        return [_curves.line(layer.region, layer.scalars[0], layer.heading(title))]
    return maps(space.mesh, layer, title)


def _of(experiment: str, title: str) -> str:
    return f"experiment {experiment}, {title}" if experiment else title


def _control_blocks(result: Result) -> list[Block]:
    blocks = []
    for name, (problem, declared) in declared_controls(problems_of(result)).items():
        if problem.time is not None and isinstance((found := result.controls[name]).values, Series):
            blocks += varying_blocks(name, declared, found, problem.time)
        else:
            blocks += control_blocks(name, declared, result.controls[name])
    return blocks


def _fit_rows(result: Result) -> Block:
    return [
        row
        for where, part in experiments_of(result).items()
        for k, each in enumerate(part.fits, 1)
        for row in fit_block(mesh_of(part), each, _of(where, "fit" + f" {k}" * (len(part.fits) > 1)))
    ]
