"""Values that were measured at points."""

import dataclasses
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from ocp_dolfinx._io.data._columns import Dialect, Gaps
from ocp_dolfinx._io.data._csv import bytes_of
from ocp_dolfinx._io.data._tables import COORDINATES, parse_table
from ocp_dolfinx._io.data._time_window import TimeWindow
from ocp_dolfinx._io.data._wide import sensor_table
from ocp_dolfinx._problem.statement import listed
from ocp_dolfinx._problem.terms import checked_sensors
from ocp_dolfinx._problem.timed import timed, with_sensors
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import on_root
from ocp_dolfinx._runtime.reporting import DATA, about

_GAP_CODES = (999, 999.9, 6999, 7999, 9999, 9999.9, 99999, 999999, 9.9e37, 9.91e37)
_WILD = 2  # Such a value gets a warning if it is this many times as large as all others.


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
        sensors: The point of each sensor, if the table has a column for each.
        names: Then the sensor of each measurement, of shape (n,).
        skipped: The number of readings that were left out as gaps.
        epoch: With timestamps, the earliest in seconds since 1970, or without dates since midnight.
    """

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    times: np.ndarray | None
    rows: np.ndarray
    path: Path
    sensors: Mapping[str, tuple[float, ...]] = dataclasses.field(default_factory=dict)
    names: np.ndarray | None = None
    skipped: int = 0
    epoch: float | None = None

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
    comm: MPI.Comm,
    path: str | PathLike,
    field: str | None = None,
    *,
    scale: float = 1.0,
    sensors: Mapping[str, ArrayLike] | None = None,
    time: str | Sequence[str] | None = None,
    missing: str | float | Sequence[float] = "error",
    decimal: str | None = None,
    time_origin: float | None = None,
    time_scale: float | None = None,
    time_end: float | None = None,
) -> Measurements:
    """Read measurements from a CSV file, as spreadsheets and loggers save it. Collective.

    Args:
        comm: The ranks that get the measurements. Rank 0 reads the file.
        path: A table with the columns x1, x2, x3 (or x, y, z) and t (or time) as needed, value, and
            perhaps weight. A warning names all others. Lines above the header and rows of units below it
            are passed over.
        field: The name of the column with the values, if it is not "value".
        scale: Multiplies the coordinates: 1e-3 for millimetres.
        sensors: For a table with a column for each sensor instead: the point of each, by the column's name.
        time: The name of the column with the times, or those of a date's and a clock's. Timestamps count in
            seconds from the earliest, and numbers are taken as they are.
        missing: "skip" leaves out readings that are no numbers, and a warning says how many. Numbers, such as
            -9999, do the same, and are left out themselves.
        decimal: "," or ".", if the numbers alone do not tell which is the decimal mark.
        time_origin: The time in the file that is the model's 0. Earlier readings are left out.
        time_scale: Multiplies the times from there on: 60 for minutes.
        time_end: The model's time after which readings are left out.

    Returns:
        `points`, `values`, `weights` and `times`, the same on all ranks.

    Raises:
        InputError: The file cannot be read or is ambiguous, a cell is no finite number, or a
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
    file, window = Path(path).expanduser().absolute(), TimeWindow(time_origin, time_scale, time_end)
    points = {
        k: tuple(scale * x for x in point)
        for k, point in checked_sensors({} if sensors is None else sensors).items()
    }
    if sensors is not None and not points:
        raise InputError('sensors is empty; give the point of each column, such as {"TC1": [0.5, 0.5]}')
    if sensors is not None and field is not None:
        raise InputError("sensors and field both choose the columns with the values; give only one of them")
    if not all(isinstance(name, str) for name in listed(time)):
        raise InputError(f"time must be the name of a column, not {time!r}")
    if decimal not in (None, ",", "."):
        raise InputError(f'decimal must be "," or ".", not {decimal!r}')
    dialect = Dialect(listed(time), Gaps.of(missing), decimal, time_scale is not None)
    with about(str(path)):
        read = on_root(comm, lambda: _read(file, field, scale, points, dialect, window))
    if read.times is not None:
        x, values, weights = (timed(column, read.times) for column in read)
        read = replace(read, points=x, values=values, weights=weights)
    return replace(read, points=with_sensors(read.points, points)) if points else read


def require_scale(scale: float) -> None:
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < scale < math.inf:
        raise InputError(f"scale must be a positive number, not {scale!r}")


def _read(
    path: Path,
    field: str | None,
    scale: float,
    sensors: dict[str, tuple[float, ...]],
    dialect: Dialect,
    window: TimeWindow,
) -> Measurements:
    data = bytes_of(path)
    table = sensor_table(data, sensors, dialect) if sensors else parse_table(data, field, dialect)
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
    values = table.columns["value"]
    times, is_wanted = window.apply(table.columns.get("t"), len(values))
    names = np.array(list(sensors))[table.columns["sensor"]] if sensors else None
    is_valid = is_wanted & ~np.isnan(values if times is None else values + times)
    columns = np.full(len(values), field or "value") if names is None else names
    _report_gaps(path, columns[is_wanted], table.rows[is_wanted], is_valid[is_wanted])
    _report_codes(path, values[is_valid], table.rows[is_valid])
    return Measurements(
        (1.0 if sensors else scale) * table.points[is_valid],
        values[is_valid],
        weights[is_valid],
        None if times is None else times[is_valid],
        table.rows[is_valid],
        path,
        sensors,
        None if names is None else names[is_valid],
        int(np.count_nonzero(is_wanted & ~is_valid)),
        table.epoch,
    )


def _report_codes(path: Path, values: np.ndarray, rows: np.ndarray) -> None:
    """A logger's usual marks of a failed reading, if they lie far from the other values."""
    is_code = np.isin(np.abs(values), _GAP_CODES)
    if is_code.all() or not is_code.any():
        return
    is_wild = is_code & (np.abs(values) > _WILD * np.abs(values[~is_code]).max())
    if is_wild.any():
        code = values[is_wild][0]
        logging.getLogger(DATA).warning(
            "%s: row %d has the value %g. If that marks a failed reading, give missing = %g.",
            *(path.name, rows[is_wild][0], code, code),
        )


def _report_gaps(path: Path, columns: np.ndarray, rows: np.ndarray, is_valid: np.ndarray) -> None:
    if is_valid.all():
        return
    lacking = []
    for name in dict.fromkeys(columns[~is_valid].tolist()):
        own = rows[(columns == name) & ~is_valid]
        if not is_valid[columns == name].any():
            raise InputError(f"the column {name} has no valid reading")
        lacking.append(f"{len(own):,} of {name} from row {own[0]} on")
    counts = f"{np.count_nonzero(~is_valid):,} of {len(rows):,}"
    logging.getLogger(DATA).warning("%s: %s readings are skipped: %s.", path.name, counts, ", ".join(lacking))
