"""Observed rates, and records as text, CSV and LaTeX. A record is a dict shaped like result.json."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

Record = Mapping[str, Any]

_FIELDS = {"state": "y", "adjoint": "p", "control": "u", "postprocessed": "u"}
_NORMS = {
    "l2": "L^2",
    "h1": "H^1",
    "boundary_l2": r"L^2(\Gamma)",
    "max": r"L^\infty",
    "final_l2": r"L^2,\,t=T",
}
_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
}
_ERRORS_PER_BLOCK = 4


def with_rates(records: Sequence[Record], against: str = "h") -> list[dict[str, Any]]:
    """Copies with `rates` since the record before: error ~ h^rate, or ~ N^-rate against "dofs".

    A rate is None where it does not exist. `boundary_h` takes the place of h where a record has it, and
    `step_length` where only the time is refined.
    """

    def rate(before: Record, record: Record, name: str) -> float | None:
        old, new = before["errors"].get(name), record["errors"][name]
        sizes = [_h(part) if against == "h" else 1 / part["dofs"]["state"] for part in (before, record)]
        if not old or not new or math.isclose(*sizes):
            return None
        return math.log(old / new) / math.log(sizes[0] / sizes[1])

    return [
        {**record, "rates": {name: rate(before, record, name) for name in record["errors"]}}
        for before, record in zip([*records[:1], *records], records, strict=False)
    ]


def to_text(records: Sequence[Record]) -> str:
    """Tables that fit a terminal."""
    tables = []
    for names in _blocks(records):
        heads = [*_leading(records), *(head for name in names for head in (name, "rate"))]
        tables.append(aligned([heads, *(_rounded(record, records, names) for record in records)]))
    return "\n".join(tables)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Lines of text, with each column flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join("  ".join(map(str.rjust, row, widths)).rstrip() + "\n" for row in rows)


def to_csv(records: Sequence[Record], name: str | None = None) -> str:
    """All numbers at full precision; `name` fills a first column `problem`."""
    names, text = _names(records), io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    label = {} if name is None else {"problem": inert(name)}
    for index, record in enumerate(records):
        row = label | {key: _entry(record, key) for key in _leading(records)}
        row |= {"control_dofs": record["dofs"].get("control"), "objective": record.get("objective")}
        for error in names:
            row |= {error: record["errors"].get(error), f"{error}_rate": record.get("rates", {}).get(error)}
        writer.writerows([row.values()] if index else [row, row.values()])
    return text.getvalue()


def to_latex(records: Sequence[Record], name: str | None = None) -> str:
    """`tabular` environments that need no package; `name` heads each."""
    tables = []
    for names in _blocks(records):
        heads = [
            {"h": "$h$", "dofs": "$N$", "step_length": r"$\Delta t$"}.get(head) or escaped(head)
            for head in _leading(records)
        ]
        heads += [head for error in names for head in (_formula(error), "rate")]
        rows = [list(map(as_math, _rounded(record, records, names))) for record in records]
        tables.append(tabular(heads, rows, name))
    return "\n".join(tables)


def tabular(heads: Sequence[str], rows: Sequence[Sequence[str]], name: str | None = None) -> str:
    """One environment, from cells that are LaTeX already."""
    head, *body = (" & ".join(row) + r" \\" for row in (heads, *rows))
    title = [] if name is None else [rf"\multicolumn{{{len(heads)}}}{{l}}{{{escaped(name)}}} \\"]
    begin = rf"\begin{{tabular}}{{{'r' * len(heads)}}}"
    return "\n".join([begin, *title, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _h(record: Record) -> float:
    if record.get("refine") == "time":
        return record["step_length"]
    return record.get("boundary_h") or record["h"]


def _names(records: Sequence[Record]) -> list[str]:
    return list({name: None for record in records for name in record["errors"]})


def _blocks(records: Sequence[Record]) -> list[list[str]]:
    names = _names(records)
    return [names[k : k + _ERRORS_PER_BLOCK] for k in range(0, len(names), _ERRORS_PER_BLOCK)] or [[]]


def _leading(records: Sequence[Record]) -> list[str]:
    """The columns before the errors."""

    def present(key: str) -> list[str]:
        return [key] if any(record.get(key) is not None for record in records) else []

    sizes = [*(present("cycle") or ["level"]), *(present("boundary_h") or ["h"]), "dofs"]
    sizes += present("steps") + present("step_length")
    return sizes + ([] if _names(records) else present("objective")) + present("estimate")


def _entry(record: Record, key: str) -> Any:
    return record["dofs"]["state"] if key == "dofs" else record.get(key)


def _rounded(record: Record, records: Sequence[Record], names: Sequence[str]) -> list[str]:
    styles = {"h": ".4g", "boundary_h": ".4g", "step_length": ".4g", "objective": ".10g", "estimate": ".2e"}
    cells = [(_entry(record, key), styles.get(key, "d")) for key in _leading(records)]
    for name in names:
        cells += [(record["errors"].get(name), ".3e"), (record.get("rates", {}).get(name), ".2f")]
    return ["" if value is None else format(value, style) for value, style in cells]


def as_math(number: str) -> str:
    digits, _, exponent = number.partition("e")
    return rf"${digits} \cdot 10^{{{int(exponent)}}}$" if exponent else number and f"${number}$"


def _formula(name: str) -> str:
    field, _, norm = name.partition("_")
    if field not in _FIELDS or norm not in _NORMS:
        return escaped(name)
    discrete = r"\tilde u" if field == "postprocessed" else _FIELDS[field]
    return rf"$\|{_FIELDS[field]} - {discrete}_h\|_{{{_NORMS[norm]}}}$"


def printable(text: str) -> str:
    return "".join(sign if sign.isprintable() else " " for sign in text)


def escaped(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in printable(text))


def inert(text: str) -> str:
    """The text, with an apostrophe before it if a spreadsheet would run it as a formula."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
