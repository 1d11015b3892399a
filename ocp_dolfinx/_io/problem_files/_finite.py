"""Finding the key whose data are not finite, or otherwise unfit."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ocp_dolfinx._io.problem_files._data import Data, Piece
from ocp_dolfinx._io.problem_files._lookup import controls_of
from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._problem.time_grid import TimeGrid, stages_of
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere, shared_failure
from ocp_dolfinx._runtime.reporting import point_text

_DEGREE = 4  # Of the quadrature rule at whose points data are checked.
_SAMPLE = 2000  # The cells or facets that each rank checks.
_TIMES = 5  # The times at which data are checked.
_TIMES_EVERYWHERE = 200  # The same after a solve has met data that are not finite.
# The data that cannot be negative, and whether they may be zero.
_SIGNED = {"state.diffusion": False, "state.capacity": True}
# The power of each datum that the problem integrates.
_POWERS = {
    "state.source": 1,
    "state.flux": 1,
    "objective.boundary_weight": 1,
    "objective.target": 2,
    "objective.final_target": 2,
}
# Distances from a vertex, edge or face, over the cell's size, to measure growth at.
_STEPS = (1e-4, 1e-5, 1e-6)
_STEADY_ORDER = 0.01  # The orders of growth towards a pole differ by less than this.
_LEAST_POLE = 1e-3  # Smaller values are not taken for a pole.
_ORDER_MARGIN = 0.005  # An order this near to the limit of integrability counts as reaching it.
_PRINTED_AS_ZERO = 1e-14  # A coordinate below this share of the largest is printed as 0.


def check_data(data: Data, everywhere: bool = False) -> None:
    """Refuse data that are not finite inside a cell or facet, have no integral, or are not elliptic.

    On a fine mesh only a sample is checked, unless `everywhere`. Collective.
    """
    for key, datum in data.keys.items():
        # Nodal data are checked at the nodes.
        for piece in data[key] if not datum.nodal and datum.where != "named" else ():
            if not piece.place.interior and (piece.number is None or key in _SIGNED):
                for _ in _at_times(data, piece, _TIMES_EVERYWHERE if everywhere else _TIMES):
                    _check_piece(data, key, piece, everywhere)


def _at_times(data: Data, piece: Piece, count: int) -> Iterator[None]:
    """Set t to some of the times at which the solver reads a piece, and afterwards to the first stage's."""
    if data.time is None or not data.varies_in_time(piece):
        yield
        return
    times = [data.time.end] if piece.key == "objective.final_target" else stage_times(data.time)
    for index in np.unique(np.linspace(0, len(times) - 1, count).round().astype(int)):
        data.time.t.value = times[index]
        yield
    data.time.t.value = stage_times(data.time)[0]


def stage_times(time: TimeGrid) -> np.ndarray:
    """The times at which the solver reads data. Zero is not among them."""
    return np.array([stage.time for stage in stages_of(time)])


def when(data: Data, piece: Piece) -> str:
    """The present time for a message, if it matters."""
    return f" and t = {float(data.time.t.value):.4g}" if data.time and data.varies_in_time(piece) else ""


def _check_piece(data: Data, key: str, piece: Piece, everywhere: bool) -> None:
    mesh, place, start = data.domain.mesh, piece.place, data.starts(piece)
    region = (Region.of_facets if place.on_boundary else Region.of_cells)(mesh, place.entities())
    reference, advice = region.rule(_DEGREE)[0], when(data, piece) + _start_advice(data, piece)
    with shared_failure(mesh.comm), np.errstate(all="ignore"):
        if piece.number is not None:
            batches = [np.arange(min(1, len(region.cells)))]
        else:
            batches = list(region.batches(len(reference))) if everywhere else [_sample(region)]
        for entities in filter(len, batches):
            points = region.points(entities, reference)
            values = _at_start(points, piece, start)
            check_values(piece.key, values, points.x, advice)
            if key in _SIGNED:
                _check_sign(piece.key, values, points.x, advice, may_vanish=_SIGNED[key])
            if key == "state.enthalpy" and "y" in piece.names:
                slopes = _at_start(points, _slope(data, piece), start)
                _check_sign(f"{piece.key}: its slope", slopes, points.x, advice, may_vanish=True)
            if key in _POWERS and not start and region.cell_type != basix.CellType.point:
                _check_poles(piece, region, entities, _POWERS[key])


def falls_with_state(data: Data, piece: Piece) -> bool:
    """Whether a term on facets has a negative derivative in y somewhere, at the start. Collective."""
    if "y" not in piece.names:
        return False
    region, falls = Region.of_facets(data.domain.mesh, piece.place.entities()), False
    start = data.starts(piece)
    with shared_failure(region.mesh.comm), np.errstate(all="ignore"):
        if len(entities := _sample(region)):
            points = region.points(entities, region.rule(_DEGREE)[0])
            falls = bool((_at_start(points, _slope(data, piece), start) < 0).any())
    return anywhere(region.mesh.comm, falls)


def _slope(data: Data, piece: Piece) -> Piece:
    return replace(
        piece, symbol=expand_derivatives(ufl.derivative(piece.symbol, data.state, ufl.as_ufl(1.0)))
    )


def _at_start(points: Points, piece: Piece, start: dict[Any, Any]) -> np.ndarray:
    return points.evaluate(piece.symbol, {symbol: points.evaluate(value) for symbol, value in start.items()})


def _start_advice(data: Data, piece: Piece) -> str:
    keys = {name: f"{section}.start" for name, section in controls_of(data.settings).items()}
    keys = {"y": "time.initial" if data.time else "state.start"} | keys
    names = [name for name in keys if name in piece.names]
    if not names:
        return ""
    starts = " or ".join(keys[name] for name in names)
    return f", for the {' and '.join(names)} that the solver starts from; see {starts}"


def _sample(region: Region) -> np.ndarray:
    """Some entities at random, and those at the origin, where `r` puts singularities."""
    count, geometry = len(region.cells), region.mesh.geometry
    if count <= _SAMPLE:
        return np.arange(count)
    origin = np.einsum("ij,ij->i", geometry.x, geometry.x).argmin()
    around = np.flatnonzero(geometry.dofmaps[0] == origin) // geometry.dofmaps[0].shape[1]
    nearby = (
        np.searchsorted(region.cells, around)
        if region.facets is None
        else np.isin(region.cells, around).nonzero()[0]
    )
    return np.union1d(np.random.default_rng(0).integers(count, size=_SAMPLE), nearby[nearby < count])


def _check_sign(key: str, values: np.ndarray, x: np.ndarray, advice: str, may_vanish: bool) -> None:
    is_matrix = values.ndim == 4
    lowest = np.linalg.eigvalsh(values + values.swapaxes(2, 3))[..., 0] if is_matrix else values
    if len(bad := np.argwhere(lowest < 0 if may_vanish else lowest <= 0)):
        wanted = f"positive{' definite' * is_matrix}{' or zero' * may_vanish}"
        raise InputError(f"{key}: must be {wanted}, but is not at {_point(x, bad[0])}{advice}")


def check_values(key: str, values: np.ndarray, x: np.ndarray, advice: str = "") -> None:
    """Refuse values that are not finite; `x` has the coordinates on its first axis. A bound may be absent."""
    bound = re.fullmatch(r"(?:state|control|controls\.\w+)\.(lower|upper)", key)
    absent = 0 if not bound else -np.inf if bound[1] == "lower" else np.inf
    bad = np.argwhere(~np.isfinite(values) & (values != absent))
    if len(bad):
        kind = "NaN" if np.isnan(values[tuple(bad[0])]) else "infinite"
        raise InputError(f"{key}: must be finite, but is {kind} at {_point(x, bad[0])}{advice}")


def _check_poles(piece: Piece, region: Region, entities: np.ndarray, power: int) -> None:
    """Quadrature points never meet a pole on a vertex or a facet, so measure the growth towards those."""
    vertices, topology = basix.geometry(region.cell_type), basix.topology(region.cell_type)
    dimension = len(topology) - 1
    # Points off the middle, where symmetric data may happen to vanish.
    inside = np.average(vertices, axis=0, weights=np.sqrt(np.arange(len(vertices)) + 2))
    for below in range(dimension):
        spots = np.array([vertices[entity].mean(axis=0) for entity in topology[below]])
        approach = [region.points(entities, spots + step * (inside - spots)) for step in _STEPS]
        sizes = np.abs([points.evaluate(piece.symbol) for points in approach])
        orders = np.diff(np.log(sizes), axis=0) / np.log(_STEPS[0] / _STEPS[1])
        # A pole grows at one steady order; a layer or a jump does not. Round-off may, but stays tiny.
        steady = (np.ptp(orders, axis=0) < _STEADY_ORDER) & (sizes[0] > _LEAST_POLE)
        poles = steady & (power * orders[-1] > dimension - below - _ORDER_MARGIN)
        if poles.any():
            place = _point(region.points(entities, spots).x, np.argwhere(poles)[0])
            integral = "its square has" if power == 2 else "it has"
            raise InputError(
                f"{piece.key}: is infinite at {place}, so strongly that {integral} no finite integral"
            )


def _point(x: np.ndarray, index: np.ndarray) -> str:
    coordinates = x[(slice(None), *index[: x.ndim - 1])]
    plain = np.where(np.abs(coordinates) > _PRINTED_AS_ZERO * np.abs(x).max(), coordinates, 0)
    return f"x = {point_text(plain, 4)}"
