"""Data that count at the nodes of the state: Dirichlet and initial values, and its start."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import classes

from ocp_dolfinx._io.problem_files._data import Data, Piece
from ocp_dolfinx._io.problem_files._finite import check_values, when
from ocp_dolfinx._io.problem_files._forms import Forms
from ocp_dolfinx._io.problem_files._places import Place
from ocp_dolfinx._pointwise.interpreter import Component, interpret
from ocp_dolfinx._problem.dirichlet_value import DirichletValue
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx._runtime.reporting import about

_SNAP_DISTANCE = 1e-15  # A dof's coordinate within this share of the largest from a node's is set to that.


def zero_condition(place: Place, space: fem.FunctionSpace) -> fem.DirichletBC:
    return fem.dirichletbc(default_scalar_type(0), _dofs(place, space), space)


def condition(data: Data, piece: Piece, forms: Forms) -> fem.DirichletBC:
    """The Dirichlet condition of a piece. Its values follow the time if they depend on it."""
    space = data.state.function_space
    dofs = _dofs(piece.place, space)
    if piece.number is not None:
        return fem.dirichletbc(default_scalar_type(piece.number), dofs, space)
    if data.controls_in(piece.names):
        value = with_parameters(data, piece, forms, dofs)
        return DirichletValue(data.domain, space, value, piece.place.entities())
    values = fem.Function(space)
    fill = _filling(data, values, piece, dofs)
    fill()
    if data.time is not None and data.varies_in_time(piece):
        data.time.timeline.follow(values, fill)
    return fem.dirichletbc(values, dofs)


def with_parameters(data: Data, piece: Piece, forms: Forms, dofs: np.ndarray) -> Any:
    """The expression of a piece that holds parameters. Data from files get functions, set at the `dofs`."""
    functions = {symbol: fem.Function(data.state.function_space) for symbol in piece.sources}
    for symbol, function in functions.items():
        if symbol.ufl_shape:
            raise InputError(f"{piece.key}: beside a parameter, data from a file must be scalar")
        _filling(data, function, replace(piece, symbol=symbol), dofs)()
    return ufl.replace(forms.expression(piece), functions)


def set_at_nodes(data: Data, function: fem.Function, piece: Piece) -> None:
    """Interpolate a piece into `function`, with its parameters at their starts. Collective."""
    piece = replace(piece, symbol=ufl.replace(piece.symbol, data.starts(piece)))
    _filling(data, function, piece, np.arange(len(function.x.array)))()


def _filling(data: Data, function: fem.Function, piece: Piece, dofs: np.ndarray) -> Callable[[], None]:
    """A function that sets these dofs to the piece's present values. Making and calling it are collective."""
    mesh = function.function_space.mesh
    x = _coordinates(function.function_space, dofs)[: mesh.geometry.dim]
    with about(piece.key):
        sampled = {
            symbol: source.sample(mesh, x.T, symbol.ufl_shape) for symbol, source in piece.sources.items()
        }

    def terminals(node: Any, component: Component) -> np.ndarray:
        values = x if isinstance(node, classes.SpatialCoordinate) else np.moveaxis(sampled[node], 0, -1)
        return values[component]

    def fill() -> None:
        with shared_failure(mesh.comm):
            function.x.array[dofs] = interpret(piece.symbol, terminals, dofs.shape)
            check_values(piece.key, function.x.array[dofs], x, when(data, piece))

    return fill


def _dofs(place: Place, space: fem.FunctionSpace) -> np.ndarray:
    return fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, place.entities())


def _coordinates(space: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    """The dofs' coordinates (3, n), without the round-off that would break sqrt(x1) at x1 = 0."""
    x = space.tabulate_dof_coordinates()[dofs].T
    if len(dofs):
        for axis, nodes in zip(x, np.sort(space.mesh.geometry.x.T), strict=True):
            slack = _SNAP_DISTANCE * np.abs(nodes).max()
            nearest = nodes[np.searchsorted(nodes, axis - slack).clip(max=len(nodes) - 1)]
            np.copyto(axis, nearest, where=np.abs(axis - nearest) <= slack)
    return x
