"""Finding the key whose data are not finite."""

import basix
import numpy as np
from ufl.algorithms import extract_coefficients

from ocp_dolfinx._exceptions import InputError
from ocp_dolfinx._parallel import shared_failure
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._problem_files._data import Data, Piece
from ocp_dolfinx._problem_files._keys import DATA

_DEGREE = 4
# The power of each datum that the problem integrates.
_POWERS = {"state.source": 1, "state.flux": 1, "objective.boundary_weight": 1, "objective.target": 2}
_STEPS = (1e-4, 1e-5, 1e-6)


def check_data(data: Data) -> None:
    """Refuse data that are NaN or infinite inside a cell or facet, or that have no integral. Collective."""
    for key in DATA:
        for piece in data[key]:
            # A reaction may be finite only near the solution, and Dirichlet data count at the nodes.
            if piece.number is not None or key == "state.dirichlet" or extract_coefficients(piece.symbol):
                continue
            mesh, place = data.domain.mesh, piece.place
            region = (Region.of_facets if place.on_boundary else Region.of_cells)(mesh, place.entities())
            with shared_failure(mesh.comm), np.errstate(all="ignore"):
                reference = region.rule(_DEGREE)[0]
                for entities in region.batches(len(reference)):
                    points = region.points(entities, reference)
                    check_values(piece.key, points.evaluate(piece.symbol), points.x)
                    if key in _POWERS and region.cell_type != basix.CellType.point:
                        _check_poles(piece, region, entities, _POWERS[key])


def check_values(key: str, values: np.ndarray, x: np.ndarray) -> None:
    """Refuse values that are not finite; `x` has the coordinates on its first axis. A bound may be absent."""
    absent = {"lower": -np.inf, "upper": np.inf}.get(key.removeprefix("state.").removeprefix("control."), 0)
    bad = np.argwhere(~np.isfinite(values) & (values != absent))
    if len(bad):
        kind = "NaN" if np.isnan(values[tuple(bad[0])]) else "infinite"
        raise InputError(f"{key}: must be finite, but is {kind} at {_point(x, bad[0])}")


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
        # A pole grows at one steady order; a layer, a jump or round-off does not.
        steady = np.ptp(orders, axis=0) < 0.01
        poles = steady & (power * orders[-1] > dimension - below - 0.005)
        if poles.any():
            place = _point(region.points(entities, spots).x, np.argwhere(poles)[0])
            integral = "its square has" if power == 2 else "it has"
            raise InputError(
                f"{piece.key}: is infinite at {place}, so strongly that {integral} no finite integral"
            )


def _point(x: np.ndarray, index: np.ndarray) -> str:
    coordinates = x[(slice(None), *index[: x.ndim - 1])]
    return f"x = ({', '.join(f'{value:.4g}' for value in coordinates)})"
