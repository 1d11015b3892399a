"""The header and the rows of a CSV file, as people, spreadsheets and loggers save it."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path

from ocp_dolfinx._io.messages import shown, spelling
from ocp_dolfinx._io.text import TYPOGRAPHY, decoded
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input

type Record = tuple[int, list[str]]

MAX_BYTES = 250_000_000
_SEPARATORS = "\t;,"
_MAX_TITLE_ROWS = 1000  # The header is looked for in this many rows.
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]$")
_UNIT_OF_TIME = re.compile(r"[mμun]?s|sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|d|days?", re.IGNORECASE)
_UNIT_OF_TEMPERATURE = re.compile(r"(°|o|deg\.?|\ufffd)? ?[CFK]|celsius|kelvin|fahrenheit", re.IGNORECASE)
_REMARKS = ("#", "%", "```")
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx and .ods; .xls


@dataclass(frozen=True)
class Header:
    """The row that names the columns, counted from 1."""

    row: int
    separator: str
    names: list[str]


def bytes_of(path: Path) -> bytes:
    try:
        with as_input(path).open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def lines_of(data: bytes) -> list[str]:
    if len(data) > MAX_BYTES:
        raise InputError(f"the table is too large: the limit is {MAX_BYTES // 10**6} MB")
    if data.startswith(_SPREADSHEET_SIGNATURES):
        raise InputError("this is a spreadsheet in its program's own format; save it as CSV")
    if not (text := decoded(data)).strip():
        raise InputError("the file is empty")
    return text.split("\n")


def possible_headers(lines: list[str]) -> Iterator[Header]:
    """Each of the first rows with each separator. Spaces come last, as a sentence may look like a header."""
    for separators in (_SEPARATORS, " "):
        for (row, line), separator in product(enumerate(lines[:_MAX_TITLE_ROWS], start=1), separators):
            yield Header(row, separator, _names(line, separator))


def likely_header(lines: list[str]) -> Header | None:
    """The first of the rows without numbers that are as wide as the last row of the table."""
    last = next(line for line in reversed(lines) if line.strip())
    for header in possible_headers(lines):
        has_number = any(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", name) for name in header.names)
        if not has_number and len(header.names) >= len(_names(last, header.separator)) > 1:
            return header
    return None


def header_with(lines: list[str], names: Sequence[str]) -> Header:
    """The first row that has all these columns. All above it is a title."""
    best, most = None, 0
    for header in possible_headers(lines):
        if (count := sum(bool(columns_named(header.names, name)) for name in names)) == len(names):
            if not _names_a_channel(lines, header, names):
                return header
        elif count > most:
            best, most = header, count
    if (best := best or likely_header(lines)) is None:
        raise InputError(f"no row names the columns; put a header with {', '.join(names)} on top")
    lacking = next((name for name in names if not columns_named(best.names, name)), names[0])
    raise InputError(f"{described(best)}, but none named {lacking}")


def _names_a_channel(lines: list[str], header: Header, names: Sequence[str]) -> bool:
    """Whether a later row has these names too, so that this one only lists a logger's settings."""
    later = (
        _names(line, header.separator) for line in lines[header.row : _MAX_TITLE_ROWS] if names[0] in line
    )
    return any(all(columns_named(cells, name) for name in names) and cells != header.names for cells in later)


def described(header: Header) -> str:
    return f"row {header.row}: the header has the columns {shown(', '.join(header.names))}"


def bare(name: str) -> str:
    """A unit in brackets is no part of a name."""
    return _UNIT.sub("", name)


def unit_of(name: str) -> str:
    return "".join(_UNIT.findall(name)).strip()


def columns_named(names: list[str], wanted: str) -> list[int]:
    wanted, without_units = unicodedata.normalize("NFKC", wanted).strip(), list(map(bare, names))
    if wanted.casefold() != "t":
        wanted = spelling(wanted, {*names, *without_units})
    return [k for k, spellings in enumerate(zip(names, without_units, strict=True)) if wanted in spellings]


def position_of(header: Header, name: str) -> int:
    if len(found := columns_named(header.names, name)) != 1:
        raise InputError(f"{described(header)}, but {'several' if found else 'none'} named {name}")
    return found[0]


def time_columns(names: list[str], among: Sequence[int]) -> list[int]:
    return [k for k in among if is_t(names[k])] or [k for k in among if bare(names[k]).casefold() == "time"]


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


def is_t(name: str) -> bool:
    """t is a time and T a temperature, unless the unit says otherwise."""
    unit = unit_of(name)
    if bare(name) == "T":
        return bool(_UNIT_OF_TIME.fullmatch(unit))
    return bare(name) == "t" and not _UNIT_OF_TEMPERATURE.fullmatch(unit)


def records(lines: list[str], header: Header) -> Iterator[Record]:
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


def _fitted(cells: list[str], header: Header, row: int) -> list[str]:
    """A row cut or padded to the header's width. Only empty cells may be cut."""
    width = len(header.names)
    if "".join(cells[width:]).strip() or header.separator == " ":
        advice = "; with decimal commas, separate the cells by semicolons" * (header.separator == ",")
        raise InputError(
            f"row {row}: has {len(cells)} cells, but the header in row {header.row} names {width}{advice}"
        )
    return (cells + [""] * width)[:width]
