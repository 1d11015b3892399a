"""The rows below a header as columns of numbers, with a time and with gaps."""

import logging
import re
from collections.abc import Iterator, Sequence
from itertools import chain, compress, islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ocp_dolfinx._io.data._csv import Header, Record, records, unit_of
from ocp_dolfinx._io.data._numbers import NumberReader
from ocp_dolfinx._io.data._timestamps import is_timestamp, seconds
from ocp_dolfinx._io.messages import shown
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import DATA

_ROWS_PER_BATCH = 500  # Few enough that the garbage collector hardly ever meets them.
_MOST_UNIT_ROWS = 3
_OTHER_TIME_UNIT = re.compile(
    r"[mμun]s|min(ute)?s?|h|hrs?|hours?|d|days?|weeks?|months?|a|y|yrs?|years?", re.I
)
_DATUM = re.compile(r"[-+−\s]*([.,]?\d(?!/)|#|(n/?a|nan|inf|null|none)$)", re.IGNORECASE)  # And so no unit.
_SKIP_ADVICE = '; if these are measurements, missing="skip" leaves out such readings'


class Gaps(NamedTuple):
    """Whether cells that are no numbers are skipped, and the `codes` that stand for none too."""

    are_skipped: bool = False
    codes: tuple[float, ...] = ()

    @staticmethod
    def of(missing: Any) -> "Gaps":
        if isinstance(missing, str) and missing in ("error", "skip"):
            return Gaps(missing == "skip")
        codes = missing if isinstance(missing, list | tuple) else [missing]
        if not all(isinstance(code, Real) and not isinstance(code, bool) for code in codes):
            raise InputError(
                f'missing must be "error", "skip", or numbers that mark a gap, not {shown(missing)}'
            )
        return Gaps(True, tuple(map(float, codes)))


class Dialect(NamedTuple):
    """What the user says of a file: its columns with the `time`, its `gaps`, and its `decimal` mark.

    If it `has_time_scale`, the unit of its times has been thought of.
    """

    time: Sequence[str] = ()
    gaps: Gaps = Gaps()
    decimal: str | None = None
    has_time_scale: bool = False


class Columns(NamedTuple):
    """The `numbers` by their position, with NaN for a gap; the `times`; and each entry's row in the file.

    The `epoch` is the earliest timestamp, as in `Measurements`.
    """

    numbers: dict[int, np.ndarray]
    times: np.ndarray | None
    rows: np.ndarray
    epoch: float | None


def read_columns(
    lines: list[str],
    header: Header,
    exact: Sequence[int],
    readings: Sequence[int],
    time: Sequence[int],
    dialect: Dialect,
) -> Columns:
    """The columns at these positions. Only the `readings` and the `time` may have gaps."""
    reader, rows, stamps = NumberReader(dialect.decimal), [np.zeros(0, dtype=int)], list[str]()
    pieces: dict[int, list[np.ndarray]] = {position: [] for position in (*exact, *readings)}
    units, below = _below_units(records(lines, header), [*pieces, *time])
    while batch := list(islice(below, _ROWS_PER_BATCH)):
        row_numbers, cells = zip(*batch, strict=True)
        columns = list(zip(*cells, strict=True))
        for position, own in pieces.items():
            advice = _SKIP_ADVICE * (position in readings)
            may_lack = dialect.gaps.are_skipped and position in readings
            values = reader.column(header.names[position], columns[position], row_numbers, may_lack, advice)
            own.append(np.where(np.isin(values, dialect.gaps.codes) & may_lack, np.nan, values))
        stamps += map(" ".join, zip(*(columns[position] for position in time), strict=True))
        rows.append(np.array(row_numbers))
    if len(rows) == 1:
        raise InputError(f"there are no data below the header in row {header.row}")
    numbers, times, epoch = np.concatenate(rows), None, None
    if time:
        names = [header.names[position] for position in time]
        in_units = [unit_of(names[0]), *(row[time[0]].strip("()[] ") for row in units)]
        times, epoch = _times(reader, " and ".join(names), in_units, stamps, numbers, dialect)
    reader.require_one_reading()
    return Columns({position: np.concatenate(own) for position, own in pieces.items()}, times, numbers, epoch)


def _below_units(
    below: Iterator[Record], positions: Sequence[int]
) -> tuple[list[list[str]], Iterator[Record]]:
    """The first rows if they have units and no data, and all the others."""
    units: list[list[str]] = []
    for row, cells in below:
        read = [cell for k in positions if (cell := cells[k].strip())]
        if len(units) == _MOST_UNIT_ROWS or not read or any(_DATUM.match(c) or is_timestamp(c) for c in read):
            return units, chain([(row, cells)], below)
        units.append(cells)
    return units, below


def _times(
    reader: NumberReader, name: str, units: list[str], cells: list[str], rows: np.ndarray, dialect: Dialect
) -> tuple[np.ndarray, float | None]:
    if not is_timestamp(next(filter(str.strip, cells), "")):
        for unit in filter(_OTHER_TIME_UNIT.fullmatch, () if dialect.has_time_scale else units):
            logging.getLogger(DATA).warning(
                "The times in the column %s are in %s, and so must be the model's, unless a time_scale "
                "converts them.",
                name,
                unit,
            )
        return reader.column(name, cells, rows.tolist(), dialect.gaps.are_skipped), None
    is_given = np.array(list(map(is_timestamp, cells)))
    if not (dialect.gaps.are_skipped or is_given.all()):
        first = int(is_given.argmin())
        raise InputError(f"row {rows[first]}, column {name}: {shown(cells[first])} is not a timestamp")
    times, given = np.full(len(cells), np.nan), rows[is_given]
    times[is_given], epoch = seconds(
        list(compress(cells, is_given)), lambda k: f"row {given[k]}, column {name}"
    )
    return times, epoch
