"""A CSV file of points and values, as people and spreadsheets save it."""

from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._io.data._columns import Dialect, read_columns
from ocp_dolfinx._io.data._csv import (
    Header,
    bare,
    columns_named,
    described,
    is_t,
    likely_header,
    lines_of,
    position_of,
    possible_headers,
    time_columns,
)
from ocp_dolfinx._runtime.exceptions import InputError

COORDINATES = ("x1", "x2", "x3")
_MEANINGS = dict(zip("xyz", COORDINATES, strict=True)) | {
    name: name for name in (*COORDINATES, "value", "weight")
}


@dataclass(frozen=True)
class Table:
    """The `columns` among x1, x2, x3, t, value, weight and sensor, and for each entry its row in the file.

    `unused` names the other columns. The `epoch` is as in `Measurements`.
    """

    columns: dict[str, np.ndarray]
    rows: np.ndarray
    unused: list[str]
    epoch: float | None

    @property
    def points(self) -> np.ndarray:
        return np.column_stack([self.columns[name] for name in COORDINATES if name in self.columns])


def parse_table(data: bytes, field: str | None, dialect: Dialect) -> Table:
    lines = lines_of(data)
    header = _find_header(lines, field)
    positions = _positions(header, field)
    usual = [positions.pop("t")] if "t" in positions else []
    at_time, value = [position_of(header, name) for name in dialect.time] or usual, positions["value"]
    exact = [position for position in positions.values() if position != value]
    found = read_columns(lines, header, exact, [value], at_time, dialect)
    columns = {meaning: found.numbers[position] for meaning, position in positions.items()}
    unused = [
        name or f"number {k + 1}"
        for k, name in enumerate(header.names)
        if k not in (*found.numbers, *at_time)
    ]
    return Table(
        columns | ({} if found.times is None else {"t": found.times}), found.rows, unused, found.epoch
    )


def _find_header(lines: list[str], field: str | None) -> Header:
    """The first row that names the first coordinate and the values. All above it is a title."""
    incomplete = []
    for header in possible_headers(lines):
        meanings = _meanings(header.names, field)
        if "x1" in meanings and "value" in meanings:
            return header
        if "x1" in meanings or (header.separator != " " and "value" in meanings):
            incomplete.append((sum(map(bool, meanings)), header))
    best = max(incomplete, key=lambda candidate: candidate[0])[1] if incomplete else likely_header(lines)
    if best is None:
        raise InputError(f"no row names the columns; put a header such as x1,x2,{field or 'value'} on top")
    if "x1" not in _meanings(best.names, field):
        raise InputError(
            f"{described(best)}, but none named x1 or x. If each is a sensor, give their points as sensors"
        )
    advice = "" if field else "; rename one, or choose it with field"
    raise InputError(f"{described(best)}, but none named {field or 'value'}{advice}")


def _meanings(names: list[str], field: str | None) -> list[str | None]:
    """What each column holds."""
    meanings = [_MEANINGS.get(bare(name).casefold()) for name in names]
    if field is not None:
        chosen = columns_named(names, field)
        chosen = [k for k in chosen if not is_t(names[k])] or chosen
        meanings = ["value" if k in chosen else None if m == "value" else m for k, m in enumerate(meanings)]
    times = time_columns(names, [k for k, meaning in enumerate(meanings) if meaning is None])
    return ["t" if k in times else meaning for k, meaning in enumerate(meanings)]


def _positions(header: Header, field: str | None) -> dict[str, int]:
    positions: dict[str, int] = {}
    for position, meaning in enumerate(_meanings(header.names, field)):
        if meaning in positions:
            first, second = header.names[positions[meaning]], header.names[position]
            raise InputError(f"row {header.row}: the columns {first!r} and {second!r} both mean {meaning}")
        if meaning is not None:
            positions[meaning] = position
    if "x3" in positions and "x2" not in positions:
        raise InputError(f"row {header.row}: the header has a third coordinate, but no x2 or y")
    return positions
