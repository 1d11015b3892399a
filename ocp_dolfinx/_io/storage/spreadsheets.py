"""Controls and fits as CSV files. They hold fixed column names and numbers, so no cell is a user's text."""

from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.result import Fit
from ocp_dolfinx._driver.series import Series, template_of
from ocp_dolfinx._io.storage.archive import own_share
from ocp_dolfinx._io.storage.atomic import Staging
from ocp_dolfinx._io.storage.places import node_places
from ocp_dolfinx._io.storage.series import thinned
from ocp_dolfinx._runtime.exchange import Route

_ROWS_PER_BATCH = 50_000  # The rows that are formatted at once.
_SPREADSHEET_ROWS = 2**20 - 1  # Below the header.
_SAMPLES_PER_RANK = 100  # For the splitters of the sample sort.
# The last digits of a node's coordinates depend on the partition. So rows are sorted on a grid whose spacing
# is this share of the largest coordinate,
_SORTED_SHARE = 2.0**-32
_SHARE_OF_CELL = 2.0**-10  # and then on one with this share of the cells nearby.
_WRITTEN_DIGITS = 14  # Of a coordinate.
_OFF_THE_HALF = 0.137  # Keeps round numbers away from the points where rounding changes.


def write_control(staging: Staging, path: Path, control: fem.Function | np.ndarray | Series) -> None:
    """A row for each node, sorted by x1, x2 and x3; or for each parameter. Collective."""
    comm = staging.comm
    if isinstance(control, Series):
        _write_series(staging, path, control)
    elif isinstance(control, np.ndarray):
        table = np.column_stack([np.arange(control.size), control.ravel()])
        _write(staging, path, ["index", "value"], [own_share(comm, table)], "%d,%r")
    else:
        space = control.function_space
        x, values = _by_node(space, control.x.array.reshape(-1, space.dofmap.index_map_bs))
        _write(staging, path, _coordinates(x.shape[1]) + _values(control.ufl_shape), [np.hstack([x, values])])


def _write_series(staging: Staging, path: Path, series: Series) -> None:
    """One time after the other, as many as a spreadsheet holds. Parameters stand side by side."""
    if (template := template_of(series)) is None:
        table = np.column_stack([series.times, series.values.reshape(len(series), -1)])
        _write(staging, path, ["t", *_values(series.values.shape[1:])], [own_share(staging.comm, table)])
        return
    space = template.function_space
    indices = thinned(series, max(_SPREADSHEET_ROWS // space.dofmap.index_map.size_global, 1))
    x, values = _by_node(
        space, np.hstack([series.values[k].reshape(-1, space.dofmap.index_map_bs) for k in indices])
    )
    tables = [
        np.column_stack([np.full(len(x), time), x, own])
        for time, own in zip(series.times[indices], np.hsplit(values, len(indices)), strict=True)
    ]
    _write(staging, path, ["t", *_coordinates(x.shape[1]), *_values(space.value_shape)], tables)


def _by_node(space: fem.FunctionSpace, values: np.ndarray) -> list[np.ndarray]:
    """This rank's share of the sorted coordinates, and of the rows of `values` that belong to them."""
    comm, dim = space.mesh.comm, space.mesh.geometry.dim
    places = node_places(space)  # They tell apart the nodes that coincide.
    x = space.tabulate_dof_coordinates()[: places.owned, :dim]
    nearby, sizes = places.points[: places.owned], places.sizes[: places.owned, None]
    reach = np.abs(nearby).max(axis=1, keepdims=True) + sizes
    coarse = _SORTED_SHARE * 2.0 ** _exponent(2, comm.allreduce(float(reach.max(initial=0)), op=MPI.MAX))
    keys = np.hstack([_snapped(x, coarse), _snapped(nearby, _SHARE_OF_CELL * 2.0 ** _exponent(2, sizes))])
    digits = 10.0 ** (_WRITTEN_DIGITS - _exponent(10, reach))
    table = np.hstack([np.rint(x * digits) / digits + 0.0, values[: places.owned]])
    return np.hsplit(_sorted(comm, keys, table), [dim])


def write_fit(staging: Staging, path: Path, fit: Fit, dim: int) -> None:
    """A row for each measurement, in the given order. Collective."""
    columns = {} if fit.times is None else {"t": fit.times}
    columns |= dict(zip(_coordinates(dim), fit.points.T, strict=False))
    columns |= {"value": fit.values, "fitted": fit.fitted, "residual": fit.fitted - fit.values}
    columns |= {"weight": fit.weights} | ({"outlier": fit.outliers} if fit.has_sigma else {})
    _write(staging, path, list(columns), [own_share(staging.comm, np.column_stack(list(columns.values())))])


def _exponent(base: float, sizes: np.ndarray | float) -> np.ndarray:
    """The exponent of a power of `base` near each size; 0 for the size 0."""
    return np.floor(np.emath.logn(base, np.where(sizes, sizes, 1.0)) + _OFF_THE_HALF)


def _snapped(x: np.ndarray, step: np.ndarray) -> np.ndarray:
    return step * np.rint(x / step + _OFF_THE_HALF)


def _coordinates(dim: int) -> list[str]:
    return [f"x{k + 1}" for k in range(dim)]


def _values(shape: Sequence[int]) -> list[str]:
    return [f"value{k + 1}" for k in range(shape[0])] if len(shape) else ["value"]


def _sorted(comm: MPI.Comm, keys: np.ndarray, table: np.ndarray) -> np.ndarray:
    """This rank's share of all rows in the order of their keys, by a sample sort on the first key."""
    if comm.size > 1:
        sample = keys[:: 1 + comm.allreduce(len(keys)) // (_SAMPLES_PER_RANK * comm.size), 0]
        splitters = np.quantile(np.concatenate(comm.allgather(sample)), np.arange(1, comm.size) / comm.size)
        route = Route(comm, np.searchsorted(splitters, keys[:, 0]))
        keys, table = route.send(keys), route.send(table)
    return table[np.lexsort(keys.T[::-1])]


def _write(
    staging: Staging,
    path: Path,
    names: Sequence[str],
    tables: Sequence[np.ndarray],
    layout: str | None = None,
) -> None:
    """Each table's rows rank by rank, each number with the shortest digits that give it back."""
    comm, head = staging.comm, (",".join(names) + "\n").encode()
    line = (layout or ",".join(["%r"] * len(names))) + "\n"
    texts = [_text(line, table) for table in tables]
    lengths = np.array(comm.allgather([len(text) for text in texts]))
    totals = lengths.sum(axis=0)
    starts = len(head) + np.cumsum(totals) - totals + lengths[: comm.rank].sum(axis=0)
    pieces = list(zip(starts.tolist(), texts, strict=True))
    staging.write(path, [(0, head), *pieces] if comm.rank == 0 else pieces)


def _text(line: str, table: np.ndarray) -> bytes:
    batches = np.split(table, range(_ROWS_PER_BATCH, len(table), _ROWS_PER_BATCH))
    return "".join(line * len(batch) % tuple(batch.ravel().tolist()) for batch in batches).encode()
