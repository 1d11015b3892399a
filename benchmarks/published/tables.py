"""The published tables, and the packaged problem and meshes that each one belongs to."""

import csv
import math
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

_PFEFFERER = {
    "3.66": "poisson-corner",
    "3.67": "poisson-rough",
    "3.80": "semilinear-corner",
    "3.81": "semilinear-rough",
    "4.22": "neumann-lshape",
    "4.23": "neumann-rough",
    "4.60": "semilinear-lshape",
    "4.61": "semilinear-neumann-rough",
}
# Table 4 of Apel, Mateos and Rösch solves each equation alone, with the exact control or state as data.
_ALONE = ("control=", "objective=", "exact.adjoint=", "exact.control=", "parameters.best=")
STATE_ALONE = (*_ALONE, "state.flux=dn(s)")
_ADJOINT_ALONE = (
    *_ALONE,
    "state.convection=-b",
    "state.reaction=(a - div(b)) * y",
    "state.boundary_reaction=dot(b, n) * y",
    "state.source=div(s * b) - a * s",
    "state.flux=-dn(s) - s * dot(b, n)",
    "exact.state=-s",
)


@dataclass(frozen=True)
class Table:
    """`figures[quantity][row]` is a published error. A row is a level or, `by_dofs`, a number of unknowns.

    `h` holds the printed mesh sizes, and `above` how many levels the reference lies above the last row.
    """

    name: str
    problem: str
    settings: tuple[str, ...] = ()
    case: str = ""
    by_dofs: bool = False
    above: int = 0
    figures: dict[str, dict[int, float]] = field(default_factory=lambda: defaultdict(dict))
    h: dict[int, float] = field(default_factory=dict)

    @property
    def rows(self):
        return sorted(next(iter(self.figures.values())))

    @property
    def is_rough(self):
        return self.problem.endswith("rough")

    def column(self, quantity):
        return self.figures[quantity.split()[0]]

    def changed(self, *settings):
        return replace(self, settings=self.settings + settings)

    def size(self, row):
        """The mesh size of a row, up to a factor."""
        return row**-0.5 if self.by_dofs else self.h.get(row, 0.5**row)


def published_tables():
    """All tables by name, in the order of their sources."""
    tables = {}
    for line in _read("pfefferer.csv"):
        angle, grading, level = line["angle"], line["grading"], int(line["level"])
        settings = (f"mesh.angle={angle}", f"mesh.grading={grading}")
        case = f"angle {angle} grading {grading}"
        table = Table(f"pfefferer-{line['table']}", _PFEFFERER[line["example"]], settings, case)
        table = tables.setdefault(table.name, replace(table, above=2 * table.is_rough))
        table.figures[line["quantity"]][level], table.h[level] = float(line["error"]), float(line["h"])
    for line in _read("others.csv"):
        table, row, quantity = _other(line)
        tables.setdefault(table.name, table).figures[quantity][row] = float(line["error"])
    return tables


def _other(line):
    """The table of a line, its row, and our name for its quantity."""
    name, case, quantity = f"{line['paper']}-{line['table']}", line["case"], line["quantity"]
    words = case.split()
    mesh = tuple(f"mesh.{key}={words[words.index(key) + 1]}" for key in ("angle", "grading") if key in words)
    if line["paper"] == "beuchler":
        problem, side, above = {"2": ("mixed-diffusion", 1, 1), "3": ("mixed-subdomain", 4, 3)}[line["table"]]
        level = round(math.log2(side / float(line["size"])))
        return Table(name, problem, ("state.degree=hp",), above=above), level, quantity
    row = int(line["size"])
    if line["paper"] == "winkler":
        return Table(name, "robin-identification", above=1), row, quantity
    if line["paper"] == "apel-roesch-sirch":
        return Table(f"{name}-mu{words[-1]}", "distributed-sector", mesh, case, by_dofs=True), row, quantity
    case = " ".join(words[:2])
    if line["table"] == "5":
        return Table(f"{name}-mu{words[1]}", "noncoercive-lshape", mesh, case), row, quantity
    equation, norm = quantity.split("_")
    settings = mesh + (STATE_ALONE if equation == "state" else _ADJOINT_ALONE)
    return Table(f"{name}-{equation}", "noncoercive-lshape", settings, case), row, f"state_{norm}"


def _read(name):
    with Path(__file__).with_name(name).open(newline="") as file:
        return list(csv.DictReader(file))
