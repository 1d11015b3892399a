"""The text of the command line's progress lines and summaries."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp_dolfinx._driver.result import Step
from ocp_dolfinx._io.storage.checkpoints import cell_count
from ocp_dolfinx._runtime.reporting import point_text
from ocp_dolfinx.mesh import Domain
from ocp_dolfinx.mesh._survey import Part

_FIGURES = {
    "objective": ".12g",
    "residual": ".2e",
    "violation": ".2e",
    "smallest_eigenvalue": ".6g",
    "h": ".6g",
}
_ROUND_OFF = 1e-12  # A coordinate below this share of the mesh's extent is printed as 0.


def mesh(name: str, domain: Domain) -> str:
    ranks = domain.mesh.comm.size
    return (
        f"{name}: level {domain.level}, {cell_count(domain.mesh):,} cells on {ranks} rank{'s' * (ranks > 1)}"
    )


def corners(domain: Domain) -> list[str]:
    lines = []
    for corner in domain.corners:
        place = f"corner at {point_text(corner.position)}"
        if corner.end is not None:
            place = f"edge from {point_text(corner.position)} to {point_text(corner.end)}"
        lines.append(
            f"{place}: angle {math.degrees(corner.angle):.4g} degrees, exponent {corner.exponent:.3g}, "
            f"grading {corner.grading:.3g} within radius {corner.radius:.3g}"
        )
    return lines or ["no corner needs grading"]


def step(step: Step) -> str:
    return (
        f"level {step.level}  step {step.iteration:2}  objective {step.objective:<14.10g}  "
        f"residual {step.residual:.1e}  active {step.active:4.0%}  cg {step.cg_iterations}"
        + (f"  by {step.method}" if step.method else "")
    )


def finished(counter: str, record: dict[str, Any]) -> str:
    estimate = "" if record.get("estimate") is None else f", estimate {record['estimate']:.2e}"
    return f"{counter} {record[counter]} done: {record['dofs']['state']:,} unknowns{estimate}"


def summary(record: dict[str, Any]) -> str:
    """The main entries of a record, one a line."""

    def listed(entries: dict[str, Any], style: str) -> str:
        return ", ".join(f"{name} {value:{style}}" for name, value in entries.items() if value is not None)

    rows = {
        "converged": "yes" if record["converged"] else "no",
        **{
            name: f"{record[name]:{style}}"
            for name, style in _FIGURES.items()
            if record.get(name) is not None
        },
        **({"time": _time_grid(record["time"])} if record.get("time") else {}),
        **_solution(record),
        "dofs": listed(record["dofs"], "d"),
        "iterations": listed(record["iterations"], "d"),
        **{f"error {name}": f"{value:.4e}" for name, value in record["errors"].items() if value is not None},
        "seconds": listed(record["seconds"], ".2f"),
    }
    return _aligned(list(rows.items()))


def _time_grid(time: dict[str, Any]) -> str:
    return f"{_span(0, time['end'])} in {time['steps']:,} step{'s' * (time['steps'] > 1)}, {time['scheme']}"


def _solution(record: dict[str, Any]) -> dict[str, str]:
    """The terms of the objective, the state, the controls and the constraints. Early records lack them."""
    rows, controls = {}, record.get("controls", {})
    if controls:
        shown = {name: value for name, value in record["terms"].items() if value or name == "misfit"}
        rows["terms"] = ", ".join(f"{name} {_figure(value)}" for name, value in shown.items())
    if record.get("state_range"):
        rows["state"] = _span(*record["state_range"])
    for name, control in controls.items():
        label = name if name == "control" else f"control {name}"
        if "value" in control:
            rows[label] = _figure(control["value"])
        else:
            rows[label] = f"{_span(control['min'], control['max'])}, integral {_figure(control['integral'])}"
    for name, constraint in record.get("constraints", {}).items():
        label = name if name == "constraint" else f"constraint {name}"
        rows[label] = f"{_figure(constraint['value'])}, multiplier {_figure(constraint['multiplier'])}"
    return rows


def survey(size: dict[str, Any], parts: list[Part]) -> str:
    """The size of a mesh, and a table of its parts."""
    dim, extent = size["dimension"], np.array(size["extent"])
    facts = [
        ("cells", f"{size['cells']:,} ({size['cell_type']}) on level {size['level']}"),
        ("vertices", f"{size['vertices']:,}"),
        ("diameters", _span(*size["diameters"])),
        ("extent", ", ".join(f"x{k} {_span(*ends)}" for k, ends in enumerate(extent, 1))),
        (("length", "area", "volume")[dim - 1], f"{size['volume']:.6g}"),
    ]
    rows = [("part", "dimension", "measure", "made of", "centre")]
    for part in parts:
        outer = part.count - part.inner_count
        counts = (
            {"cell": outer}
            if part.dimension == dim
            else {"boundary facet": outer, "inner facet": part.inner_count}
        )
        made_of = ", ".join(f"{count:,} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count)
        is_round_off = np.abs(part.centre) < _ROUND_OFF * np.abs(extent).max()
        centre = point_text(np.where(is_round_off, 0, part.centre)) if part.count else ""
        names = "".join(sign if sign.isprintable() else " " for sign in ", ".join(part.names))
        rows.append((names, str(part.dimension), f"{part.measure:.6g}", made_of or "nothing", centre))
    return _aligned(facts) + "\n" + _aligned(rows)


def _figure(value: float | list[float]) -> str:
    return point_text(value) if isinstance(value, list) else f"{value + 0:.6g}"


def _span(low: float | list[float], high: float | list[float]) -> str:
    return f"{_figure(low)} to {_figure(high)}"


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)
