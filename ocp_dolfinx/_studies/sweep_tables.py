"""The runs of a sweep as text, CSV and LaTeX. `name` says what was varied."""

import csv
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ocp_dolfinx._studies.tables import Record, aligned, as_math, escaped, inert, printable, tabular

_COLUMNS_PER_BLOCK = 8
# What only the CSV has: these columns, and all errors but the main ones.
_DETAILS = re.compile(r"^(terms|dofs)\.|^iterations\.(?!newton)|\.(integral|l2)\b")
_MAIN_ERRORS = {"state_l2", "control_l2"}


def to_text(records: Sequence[Record], name: str, discrepancy: Mapping[str, Any] | None = None) -> str:
    """Tables that fit a terminal, and the weight that the noise has chosen."""
    tables = list(map(aligned, _rounded_blocks(records, printable(name))))
    if discrepancy:
        value, misfit, aim, noise = (discrepancy[key] for key in ("value", "misfit", "aim", "noise"))
        tables.append(
            f"{name} = {value:g} gives the misfit {misfit:.4g}; the noise {noise:g} asks for {aim:.4g}\n"
        )
    return "\n".join(tables)


def to_csv(records: Sequence[Record], name: str) -> str:
    """A row for each run, with all numbers at full precision."""
    text, columns = io.StringIO(), _columns(records)
    values = [inert(run["value"]) if isinstance(run["value"], str) else run["value"] for run in records]
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, [name, *columns]))
    writer.writerows(zip(values, *columns.values(), strict=True))
    return text.getvalue()


def to_latex(records: Sequence[Record], name: str) -> str:
    """`tabular` environments that need no package."""
    tables = []
    for heads, *rows in _rounded_blocks(records, name):
        body = [
            [escaped(value) if isinstance(record["value"], str) else as_math(value), *map(as_math, numbers)]
            for record, (value, *numbers) in zip(records, rows, strict=True)
        ]
        tables.append(tabular(list(map(escaped, heads)), body))
    return "\n".join(tables)


def _columns(records: Sequence[Record]) -> dict[str, list[Any]]:
    """The columns of the table by their heads, as far as some run has a value for them."""
    rows = [{head: entry for head, entry in _entries(run) if entry is not None} for run in records]
    heads = dict.fromkeys(head for row in sorted(rows, key=len, reverse=True) for head in row)
    return {head: [row.get(head) for row in rows] for head in heads}


def _entries(record: Record) -> Iterator[tuple[str, Any]]:
    terms = dict(record["terms"])
    yield from {
        "objective": record["objective"],
        "misfit": terms.pop("misfit", None),
        "norm": record["norm"],
    }.items()
    yield from _flat("terms", terms)
    for name, entries in (*record["controls"].items(), *record["constraints"].items()):
        yield from _flat(name, _by_names(entries))
    yield from zip(("state.min", "state.max"), record["state_range"], strict=True)
    yield from record["errors"].items()
    for section in ("dofs", "iterations"):
        yield from _flat(section, record[section])


def _by_names(summary: Mapping[str, Any]) -> Mapping[str, Any]:
    """A control's figures, with those of each entry under its name if it has one."""
    summary = {key: own for key, own in summary.items() if key != "at_bound"}  # No figure, so no column.
    if not (names := summary.get("names")):
        return summary
    figures = {
        key: dict(zip(names, own, strict=True)) if isinstance(own, list) else own
        for key, own in summary.items()
        if key != "names"
    }
    return figures.get("value", figures)


def _flat(head: str, entry: Any) -> Iterator[tuple[str, Any]]:
    """The numbers in a nested entry, each with a dotted head. The components of a vector count from 1."""
    if not isinstance(entry, Mapping | list):
        yield head, entry
        return
    for key, item in entry.items() if isinstance(entry, Mapping) else enumerate(entry, 1):
        yield from _flat(f"{head}.{key}", item)


def _rounded_blocks(records: Sequence[Record], name: str) -> Iterator[list[list[str]]]:
    """Tables of the main columns, as rows of text. Each begins with the varied value."""
    columns = [
        [head.removeprefix("iterations."), *(_rounded(entry) for entry in numbers)]
        for head, numbers in _columns(records).items()
        if not _DETAILS.search(head) and head not in records[0]["errors"].keys() - _MAIN_ERRORS
    ]
    values = [name, *(_rounded(run["value"]) for run in records)]
    for first in range(0, len(columns), _COLUMNS_PER_BLOCK):
        yield [list(row) for row in zip(values, *columns[first : first + _COLUMNS_PER_BLOCK], strict=True)]


def _rounded(entry: Any) -> str:
    return printable(f"{entry:.6g}" if isinstance(entry, float) else "" if entry is None else str(entry))
