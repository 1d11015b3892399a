"""The cells of a table as numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Sequence
from typing import cast

import numpy as np

from ocp_dolfinx._io.messages import shown
from ocp_dolfinx._io.text import TYPOGRAPHY, UNREADABLE
from ocp_dolfinx._runtime.exceptions import InputError

# 1,234 may be a fraction or a thousand.
_AMBIGUOUS = re.compile(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*")
# Digits in groups of three: the whole part, the mark between groups, and the fraction with its own mark.
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)((?!\2)[.,]\d*)?")


class NumberReader:
    """Converts the columns of one table, piece by piece. All of them must use one decimal mark."""

    def __init__(self, decimal: str | None = None) -> None:
        self._decimal = decimal
        self._first_with: dict[str, str] = {}  # for each decimal mark, the first cell that has it
        self._is_comma_certain = decimal == ","

    def column(
        self, name: str, cells: Sequence[str], rows: Sequence[int], may_lack: bool = False, advice: str = ""
    ) -> np.ndarray:
        """The finite numbers in `cells`, which stand in those `rows` of the file.

        If it `may_lack` some, those are NaN. Otherwise the error for one ends with the `advice`.
        """
        plain = cells
        if (values := _floats(plain)) is None:
            plain = [_without_formatting(cell) for cell in cells]
            values = _floats(plain)
        if values is None:
            is_gap = np.array([_floats([cell]) is None for cell in plain])
            if not may_lack:
                index = int(is_gap.argmax())
                raise InputError(f"row {rows[index]}, column {name}: {_fault(cells[index])}{advice}")
            plain = ["0" if lacks else cell for cell, lacks in zip(plain, is_gap, strict=True)]
            values = np.where(is_gap, np.nan, cast(np.ndarray, _floats(plain)))
        for mark in {".", ","} - self._first_with.keys():
            if mark in "".join(plain):
                index = next(index for index, cell in enumerate(plain) if mark in cell)
                self._first_with[mark] = f"row {rows[index]}, column {name}: {shown(cells[index].strip())}"
        if "," in self._first_with and not self._is_comma_certain:
            self._is_comma_certain = any(
                "," in cell and ("." in typed or not _AMBIGUOUS.fullmatch(cell))
                for cell, typed in zip(plain, cells, strict=True)
            )
        return values

    def require_one_reading(self) -> None:
        """After the last column: refuse a mark that may as well separate thousands."""
        first = self._first_with
        if len(first) == 2:
            raise InputError(
                f"{first[',']} has a comma, but {first['.']} a point. Use one decimal mark throughout, "
                "and no separator of thousands"
            )
        if self._decimal and first.keys() - {self._decimal}:
            raise InputError(f'{min(first.values())} does not have the decimal mark "{self._decimal}"')
        if "," in first and not self._is_comma_certain:
            raise InputError(
                f"{first[',']} is ambiguous: its comma may be a decimal mark or separate thousands. "
                'Write decimal points, and no separator of thousands, or give measurements decimal=","'
            )


def _floats(cells: Sequence[str]) -> np.ndarray | None:
    """None unless each cell is a finite number."""
    text = "|".join(cells)
    if "_" in text:  # Python would read 1_0 as 10.
        return None
    try:
        values = np.fromiter(map(float, text.replace(",", ".").split("|")), float)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def _without_formatting(cell: str) -> str:
    """A cell without typography, and without separators of thousands where these have one reading."""
    cell = cell.translate(TYPOGRAPHY).strip()
    if not (match := _GROUPED.fullmatch(cell)):
        return cell
    whole, separator, fraction = match.groups()
    if not fraction and separator in ".," and whole.count(separator) == 1:
        return cell
    # A separator of thousands tells that the other mark is the decimal one.
    return whole.replace(separator, "") + (fraction or {",": ".", ".": ","}.get(separator, ""))


def _fault(cell: str) -> str:
    """Why a cell is no finite number, for a message."""
    cell = cell.strip()
    if not cell:
        return "the cell is empty"
    if UNREADABLE in cell:
        return f"{shown(cell)} has a character that cannot be read; save the file as UTF-8"
    try:
        is_finite = math.isfinite(float(cell.replace(",", ".")))
    except ValueError:
        is_finite = True
    return f"{shown(cell)} is not a {'' if is_finite else 'finite '}number"
