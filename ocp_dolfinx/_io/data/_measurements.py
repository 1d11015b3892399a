"""Values that were measured at points."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._io.data._tables import COORDINATES, read_table
from ocp_dolfinx._io.messages import about
from ocp_dolfinx._problem.timed import timed
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import on_root
from ocp_dolfinx._runtime.reporting import DATA


@dataclass(frozen=True, eq=False)
class Measurements:
    """The rows of a table, equal on all ranks. It unpacks as `points, values, weights`.

    These three arrays take the times along to a `PointMisfit`.

    Attributes:
        points: Of shape (n, number of coordinate columns).
        values: Of shape (n,).
        weights: Of shape (n,); ones if the table has none.
        times: Of shape (n,), or None if the table has no column t or time.
        rows: The row of the file in which each measurement stands, counted from 1.
        path: The file.
    """

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    times: np.ndarray | None
    rows: np.ndarray
    path: Path

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.points, self.values, self.weights))


def points_in(table: Measurements, dimension: int) -> np.ndarray:
    """The points for a mesh of that dimension. A further coordinate must be equal in all rows."""
    given = table.points.shape[1]
    if given < dimension:
        raise InputError(f"has no column {COORDINATES[given]}, but the mesh has dimension {dimension}")
    varying = np.argwhere(table.points[:, dimension:] != table.points[0, dimension:])
    if len(varying):
        index, axis = varying[0]
        raise InputError(
            f"row {table.rows[index]}: {COORDINATES[dimension + axis]} differs from that of row "
            f"{table.rows[0]}, but the mesh has dimension {dimension}"
        )
    return table.points[:, :dimension]


def require_one_time(table: Measurements) -> None:
    if table.times is not None and len(later := np.flatnonzero(table.times != table.times[0])):
        raise InputError(
            f"row {table.rows[later[0]]}: the time t differs from that of row {table.rows[0]}, but these "
            "data cannot depend on time. If that column is no time, rename it"
        )


def read_points(
    comm: MPI.Comm, path: str | PathLike, field: str | None = None, *, scale: float = 1.0
) -> Measurements:
    """Read measurements from a CSV file, as spreadsheets save it. Collective.

    Args:
        comm: The ranks that get the measurements. Rank 0 reads the file.
        path: A table with the columns x1, x2, x3 (or x, y, z) and t (or time) as needed, value, and
            perhaps weight. A warning names all others.
        field: The name of the column with the values, if it is not "value".
        scale: Multiplies the coordinates: 1e-3 for millimetres.

    Returns:
        `points`, `values`, `weights` and `times`, the same on all ranks.

    Raises:
        InputError: The file cannot be read or is ambiguous, a cell is empty or no finite number, or a
            weight is negative. The message names the row.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "sensors.csv"
        >>> _ = path.write_text("X;Y;Value\\n0,5;0,25;21,5\\n")
        >>> points, values, weights = ocp.read_points(MPI.COMM_WORLD, path)
        >>> points.tolist(), values.tolist()
        ([[0.5, 0.25]], [21.5])
    """
    if not isinstance(comm, MPI.Comm):
        raise InputError(f"the first argument must be a communicator such as MPI.COMM_WORLD, not {comm!r}")
    require_scale(scale)
    file = Path(path).expanduser().absolute()
    with about(str(path)):
        read = on_root(comm, lambda: _read(file, field, scale))
    if read.times is None:
        return read
    points, values, weights = (timed(column, read.times) for column in read)
    return replace(read, points=points, values=values, weights=weights)


def require_scale(scale: float) -> None:
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < scale < math.inf:
        raise InputError(f"scale must be a positive number, not {scale!r}")


def _read(path: Path, field: str | None, scale: float) -> Measurements:
    table = read_table(path, field)
    weights = table.columns.get("weight", np.ones(len(table.rows)))
    if len(negative := np.flatnonzero(weights < 0)):
        raise InputError(f"row {table.rows[negative[0]]}: the weight {weights[negative[0]]:g} is negative")
    if table.unused:
        advice = ". T counts as a temperature; call a time t" * (
            "T" in table.unused and "t" not in table.columns
        )
        logging.getLogger(DATA).warning(
            "%s: these columns are not used: %s%s.", path.name, ", ".join(table.unused), advice
        )
    values, times = table.columns["value"], table.columns.get("t")
    return Measurements(scale * table.points, values, weights, times, table.rows, path)
