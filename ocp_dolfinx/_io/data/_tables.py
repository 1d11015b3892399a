"""A CSV file of points and values, as people and spreadsheets save it."""

import csv
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path

import numpy as np

from ocp_dolfinx._io.data._numbers import NumberReader
from ocp_dolfinx._io.messages import shown, spelling
from ocp_dolfinx._io.text import TYPOGRAPHY, decoded
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input

MAX_BYTES = 250_000_000
COORDINATES = ("x1", "x2", "x3")
_MEANINGS = dict(zip("xyz", COORDINATES, strict=True)) | {
    name: name for name in (*COORDINATES, "value", "weight")
}
_SEPARATORS = "\t;,"
_MAX_TITLE_ROWS = 1000  # The header is looked for in this many rows.
_ROWS_PER_BATCH = 500  # Few enough that the garbage collector hardly ever meets them.
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_UNIT_OF_TIME = re.compile(r"[mμun]?s|sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|d|days?", re.IGNORECASE)
_UNIT_OF_TEMPERATURE = re.compile(r"(°|o|deg\.?|\ufffd)? ?[CFK]|celsius|kelvin|fahrenheit", re.IGNORECASE)
_REMARKS = ("#", "%", "```")
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls


@dataclass(frozen=True)
class Table:
    """The `columns` among x1, x2, x3, t, value and weight, and for each entry its row in the file.

    `unused` names the other columns.
    """

    columns: dict[str, np.ndarray]
    rows: np.ndarray
    unused: list[str]

    @property
    def points(self) -> np.ndarray:
        return np.column_stack([self.columns[name] for name in COORDINATES if name in self.columns])


@dataclass(frozen=True)
class _Header:
    """The row that names the columns, counted from 1."""

    row: int
    separator: str
    names: list[str]


def read_table(path: Path, field: str | None = None) -> Table:
    """Read a CSV file. `field` names the column that holds the values."""
    try:
        with as_input(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    return parse_table(data, field)


def parse_table(data: bytes, field: str | None = None) -> Table:
    if len(data) > MAX_BYTES:
        raise InputError(f"the table is too large: the limit is {MAX_BYTES // 10**6} MB")
    if data.startswith(_SPREADSHEET_SIGNATURES):
        raise InputError("this is a spreadsheet in its program's own format; save it as CSV")
    lines = decoded(data).split("\n")
    header = _find_header(lines, field)
    positions = _positions(header, field)
    numbers, rows = NumberReader(), []
    pieces: dict[str, list[np.ndarray]] = {meaning: [] for meaning in positions}
    records = _records(lines, header)
    while batch := list(islice(records, _ROWS_PER_BATCH)):
        row_numbers, cells = zip(*batch, strict=True)
        columns = list(zip(*cells, strict=True))
        for meaning, position in positions.items():
            pieces[meaning].append(numbers.column(header.names[position], columns[position], row_numbers))
        rows.append(np.array(row_numbers))
    if not rows:
        raise InputError(f"there are no data below the header in row {header.row}")
    numbers.require_one_reading()
    unused = [name or f"number {k + 1}" for k, name in enumerate(header.names) if k not in positions.values()]
    return Table(
        {meaning: np.concatenate(parts) for meaning, parts in pieces.items()}, np.concatenate(rows), unused
    )


def _find_header(lines: list[str], field: str | None) -> _Header:
    """The first row that names the first coordinate and the values. All above it is a title."""
    incomplete = []
    # Spaces come last, as a sentence in a title may look like such a header.
    for separators in (_SEPARATORS, " "):
        for (row, line), separator in product(enumerate(lines[:_MAX_TITLE_ROWS], start=1), separators):
            header = _Header(row, separator, _names(line, separator))
            meanings = _meanings(header.names, field)
            if "x1" in meanings and "value" in meanings:
                return header
            if "x1" in meanings or (separator != " " and "value" in meanings):
                incomplete.append((sum(map(bool, meanings)), header))
    if not incomplete:
        if not any(map(str.strip, lines)):
            raise InputError("the file is empty")
        raise InputError(f"no row names the columns; put a header such as x1,x2,{field or 'value'} on top")
    header = max(incomplete, key=lambda candidate: candidate[0])[1]
    listed = f"row {header.row}: the header has the columns {shown(', '.join(header.names))}"
    if "x1" not in _meanings(header.names, field):
        raise InputError(f"{listed}, but none named x1 or x")
    advice = "" if field else "; rename one, or choose it with field"
    raise InputError(f"{listed}, but none named {field or 'value'}{advice}")


def _names(line: str, separator: str) -> list[str]:
    line = unicodedata.normalize("NFKC", line).translate(TYPOGRAPHY).lstrip("#% ")
    if separator == " ":
        return re.findall(r"\S+(?:\s+[(\[][^()\[\]]*[)\]])?", line)
    try:
        names = [
            name.strip() for name in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return []
    while names and not names[-1]:
        names.pop()
    return names


def _meanings(names: list[str], field: str | None) -> list[str | None]:
    """What each column holds. A unit in brackets is no part of a name."""
    bare = [_UNIT.sub("", name) for name in names]
    meanings = [_MEANINGS.get(name.casefold()) for name in bare]
    if field is not None:
        wanted = unicodedata.normalize("NFKC", field).strip()
        if wanted.casefold() != "t":
            wanted = spelling(wanted, {*names, *bare})
        chosen = [k for k, spellings in enumerate(zip(names, bare, strict=True)) if wanted in spellings]
        chosen = [k for k in chosen if not _is_t(names[k])] or chosen
        meanings = ["value" if k in chosen else None if m == "value" else m for k, m in enumerate(meanings)]
    free = [k for k, meaning in enumerate(meanings) if meaning is None]
    times = [k for k in free if _is_t(names[k])] or [k for k in free if bare[k].casefold() == "time"]
    return ["t" if k in times else meaning for k, meaning in enumerate(meanings)]


def _is_t(name: str) -> bool:
    """t is a time and T a temperature, unless the unit says otherwise."""
    bare, unit = _UNIT.sub("", name), "".join(_UNIT.findall(name)).strip()
    if bare == "T":
        return bool(_UNIT_OF_TIME.fullmatch(unit))
    return bare == "t" and not _UNIT_OF_TEMPERATURE.fullmatch(unit)


def _positions(header: _Header, field: str | None) -> dict[str, int]:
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


def _records(lines: list[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each row with data, as many as the header has."""
    below, width, row = islice(lines, header.row, None), len(header.names), header.row
    separator = header.separator
    reader = (
        map(str.split, below)
        if separator == " "
        else csv.reader(
            (line + "\n" for line in below), delimiter=separator, skipinitialspace=True, strict=True
        )
    )
    try:
        for cells in reader:
            row += 1
            if not (content := "".join(cells).strip()) or (
                content.startswith(_REMARKS) and _is_remark(cells)
            ):
                continue
            yield row, cells if len(cells) == width else _fitted(cells, header, row)
    except csv.Error as error:
        raise InputError(f"row {row + 1}: a quote is left open or misplaced ({error})") from None


def _is_remark(cells: list[str]) -> bool:
    """Whether a row that begins like a comment is one, and not data with a label #1 or an error #N/A."""
    return not re.search(r"\d|#", "".join(cells[1:]))


def _fitted(cells: list[str], header: _Header, row: int) -> list[str]:
    """A row cut or padded to the header's width. Only empty cells may be cut."""
    width = len(header.names)
    if "".join(cells[width:]).strip() or header.separator == " ":
        advice = "; with decimal commas, separate the cells by semicolons" * (header.separator == ",")
        raise InputError(
            f"row {row}: has {len(cells)} cells, but the header in row {header.row} names {width}{advice}"
        )
    return (cells + [""] * width)[:width]
