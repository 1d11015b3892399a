"""Controls and fits as CSV files. They hold fixed column names and numbers, so no cell is a user's text."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.result import Fit
from ocp_dolfinx._io.storage.atomic import Staging
from ocp_dolfinx._io.storage.places import node_places
from ocp_dolfinx._runtime.exchange import Route, offset

_ROWS_PER_BATCH = 50_000
_SAMPLES_PER_RANK = 100
# The last digits of a node's coordinates depend on the partition. So rows are sorted on a grid that is this
# share of the largest coordinate, and then on one that is this share of the cells nearby.
_SORTED_SHARE, _SHARE_OF_CELL = 2.0**-32, 2.0**-10
_WRITTEN_DIGITS = 14
_OFF_THE_HALF = 0.137  # Keeps round numbers away from the points where rounding changes.


def write_control(staging: Staging, path: Path, control: fem.Function | np.ndarray) -> None:
    """A row for each node, sorted by x1, x2 and x3; or for each parameter. Collective."""
    if isinstance(control, np.ndarray):
        table = np.column_stack([np.arange(control.size), control.ravel()])
        _write(staging, path, ["index", "value"], _own_share(staging.comm, table), "%d,%r")
        return
    comm, space = staging.comm, control.function_space
    dim, count = space.mesh.geometry.dim, space.dofmap.index_map_bs
    places = node_places(space)  # They tell apart the nodes that coincide.
    x = space.tabulate_dof_coordinates()[: places.owned, :dim]
    values = control.x.array.reshape(-1, count)[: places.owned]
    nearby, sizes = places.points[: places.owned], places.sizes[: places.owned, None]
    reach = np.abs(nearby).max(axis=1, keepdims=True) + sizes
    coarse = _SORTED_SHARE * 2.0 ** _exponent(2, comm.allreduce(float(reach.max(initial=0)), op=MPI.MAX))
    keys = np.hstack([_snapped(x, coarse), _snapped(nearby, _SHARE_OF_CELL * 2.0 ** _exponent(2, sizes))])
    digits = 10.0 ** (_WRITTEN_DIGITS - _exponent(10, reach))
    table = np.hstack([np.rint(x * digits) / digits + 0.0, values])
    names = [f"value{k + 1}" for k in range(count)] if control.ufl_shape else ["value"]
    _write(staging, path, _coordinates(dim) + names, _sorted(comm, keys, table))


def write_fit(staging: Staging, path: Path, fit: Fit, dim: int) -> None:
    """A row for each measurement, in the given order. Collective."""
    columns = {"value": fit.values, "fitted": fit.fitted, "residual": fit.fitted - fit.values}
    table = np.column_stack([fit.points[:, :dim], *columns.values(), fit.weights])
    _write(staging, path, [*_coordinates(dim), *columns, "weight"], _own_share(staging.comm, table))


def _exponent(base: float, sizes: np.ndarray | float) -> np.ndarray:
    """That of a power of `base` near each size; 0 for the size 0."""
    return np.floor(np.emath.logn(base, np.where(sizes, sizes, 1.0)) + _OFF_THE_HALF)


def _snapped(x: np.ndarray, step: np.ndarray) -> np.ndarray:
    return step * np.rint(x / step + _OFF_THE_HALF)


def _coordinates(dim: int) -> list[str]:
    return [f"x{k + 1}" for k in range(dim)]


def _own_share(comm: MPI.Comm, table: np.ndarray) -> np.ndarray:
    return np.array_split(table, comm.size)[comm.rank]


def _sorted(comm: MPI.Comm, keys: np.ndarray, table: np.ndarray) -> np.ndarray:
    """This rank's share of all rows in the order of their keys, by a sample sort on the first key."""
    if comm.size > 1:
        sample = keys[:: 1 + comm.allreduce(len(keys)) // (_SAMPLES_PER_RANK * comm.size), 0]
        splitters = np.quantile(np.concatenate(comm.allgather(sample)), np.arange(1, comm.size) / comm.size)
        route = Route(comm, np.searchsorted(splitters, keys[:, 0]))
        keys, table = route.send(keys), route.send(table)
    return table[np.lexsort(keys.T[::-1])]


def _write(
    staging: Staging, path: Path, names: Sequence[str], table: np.ndarray, layout: str | None = None
) -> None:
    """The ranks' rows one after another, each number with the shortest digits that give it back."""
    line = (layout or ",".join(["%r"] * len(names))) + "\n"
    batches = np.split(table, range(_ROWS_PER_BATCH, len(table), _ROWS_PER_BATCH))
    head = [",".join(names) + "\n"] if staging.comm.rank == 0 else []
    text = "".join(head + [line * len(batch) % tuple(batch.ravel().tolist()) for batch in batches]).encode()
    staging.write(path, [(offset(staging.comm, len(text)), text)])
