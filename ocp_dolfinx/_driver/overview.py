"""The main figures of a result, as a short table of text or of HTML."""

import html
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ocp_dolfinx._problem.losses import OUTLIER
from ocp_dolfinx._problem.time_grid import TimeGrid, steps_of
from ocp_dolfinx._runtime.reporting import point_text

_MOST_LISTED = 5  # Of the places for a further sensor.
_AT_BOUND = {-1: ", at its lower bound", 0: "", 1: ", at its upper bound"}
_FIGURES = {
    "objective": ".12g",
    "residual": ".2e",
    "violation": ".2e",
    "smallest_eigenvalue": ".6g",
    "h": ".6g",
}


def figures_of_grid(time: TimeGrid) -> dict[str, Any]:
    """The entry `time` of result.json."""
    uneven = {"times": time.times} if np.ptp(steps_of(time).lengths) else {}
    return {"end": float(time.end), "steps": time.steps, "scheme": time.scheme, **uneven}


def figures_of(result: Any) -> dict[str, Any]:
    """The entries of result.json that come from a `Result` alone, but for its history."""
    attributes = ("converged", "objective", "residual", "violation", "h", "dofs", "iterations", "seconds")
    solved, ranges = dict(result._grid), list(result._state_parts)  # noqa: SLF001  This is that class's text.
    grid = {"time": solved, "time_error": result.time_error} if solved else {}
    judged = [fit for fit in result.fits if fit.has_sigma]
    parts = {name: figures_of(part) for name, part in result.experiments.items()}
    return {
        **{name: getattr(result, name) for name in attributes},
        **grid,
        "terms": result.terms,
        "state_range": result.state_range,
        **({"state_parts": ranges} if ranges else {}),
        "controls": {name: control.summary for name, control in result.controls.items()},
        "constraints": {name: asdict(constraint) for name, constraint in result.constraints.items()},
        **({"fits": list(map(_fit_figures, judged))} if judged else {}),
        **({"experiments": parts} if parts else {}),
        "errors": {},
    }


def _fit_figures(fit: Any) -> dict[str, Any]:
    residuals = fit.residuals[fit.weights > 0]
    spread = float(np.sqrt(np.mean(residuals**2))) if len(residuals) else 0.0
    figures = {"readings": len(residuals), "rms": spread, "outliers": int(fit.outliers.sum())}
    return figures | {"sensors": list(fit.sensors)}


def overview(record: dict[str, Any]) -> dict[str, str]:
    """The main entries of a record."""

    def listed(entries: dict[str, Any], style: str) -> str:
        return ", ".join(f"{name} {value:{style}}" for name, value in entries.items() if value is not None)

    return {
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


def summary(record: dict[str, Any]) -> str:
    """The same as text, one a line."""
    return aligned(list(overview(record).items()))


def _time_grid(time: dict[str, Any]) -> str:
    return f"{span(0, time['end'])} in {time['steps']:,} step{'s' * (time['steps'] > 1)}, {time['scheme']}"


def _solution(record: dict[str, Any]) -> dict[str, str]:
    """The terms of the objective, the state, the controls and the constraints. Early records lack them."""
    rows, controls = {}, record.get("controls", {})
    if controls:
        shown = {name: value for name, value in record["terms"].items() if value or name == "misfit"}
        rows["terms"] = ", ".join(f"{name} {_figure(value)}" for name, value in shown.items())
    for number, part in enumerate(record.get("state_parts", ())):
        rows[f"state_{number} {part['name'] or ''}".rstrip()] = span(part["min"], part["max"])
    if record.get("state_range") and "state_parts" not in record:
        rows["state"] = span(*record["state_range"])
    rows |= control_rows(controls)
    for name, found in record.get("uncertainty", {}).get("integrals", {}).items():
        rows[f"integral {name}"] = f"{_figure(found['value'])} ± {_figure(found['std'], 3)}"
    if gains := record.get("uncertainty", {}).get("sensors"):
        best = sorted(gains, key=gains.get, reverse=True)[:_MOST_LISTED]
        rows["next sensor"] = ", ".join(f"{name} gains {gains[name]:.4g}" for name in best)
    for number, fit in enumerate(fits := record.get("fits", []), start=1):
        beyond = f", {fit['outliers']:,} beyond {OUTLIER:g} sigma" * bool(fit["outliers"])
        sensors = " of " + ", ".join(names) if len(fits) > 1 and (names := fit.get("sensors")) else ""
        rows["fit" + f" {number}" * (len(fits) > 1)] = (
            f"{fit['readings']:,} reading{'s' * (fit['readings'] != 1)}{sensors}, rms {fit['rms']:.3g} "
            f"sigma{beyond}"
        )
    for name, part in record.get("experiments", {}).items():
        rows[f"experiment {name}"] = (
            f"misfit {_figure(part['terms']['misfit'])}, state {span(*part['state_range'])}"
        )
    for name, constraint in record.get("constraints", {}).items():
        label = name if name == "constraint" else f"constraint {name}"
        rows[label] = f"{_figure(constraint['value'])}, multiplier {_figure(constraint['multiplier'])}"
    return rows


def control_rows(controls: dict[str, dict[str, Any]]) -> dict[str, str]:
    rows: dict[str, str] = {}
    for name, control in controls.items():
        label = name if name == "control" else f"control {name}"
        if "value" in control:
            rows |= _parameters(label, control)
        else:
            rows[label] = f"{span(control['min'], control['max'])}, integral {_figure(control['integral'])}"
            rows[label] += f", std up to {_figure(control['std'], 3)}" if "std" in control else ""
    return rows


def _parameters(label: str, control: dict[str, Any]) -> dict[str, str]:
    """One row for all, or one for each if they have names, error bars or active bounds."""
    values, spreads = np.ravel(control["value"]).tolist(), np.ravel(control.get("std", [])).tolist()
    if not (spreads or control.keys() & {"names", "at_bound"}):
        return {label: _figure(control["value"])}
    numbered = [f"{label}[{k}]" for k in range(len(values))] if np.ndim(control["value"]) else [label]
    labels = [f"{label} {name}" for name in control.get("names", ())] or numbered
    bars = [f" ± {_figure(spread, 3)}" for spread in spreads] or [""] * len(values)
    held = [_AT_BOUND[side] for side in np.ravel(control.get("at_bound", [0] * len(values)))]
    rows = zip(labels, values, bars, held, strict=True)
    return {name: _figure(value) + bar + bound for name, value, bar, bound in rows}


def _figure(value: float | list[float], digits: int = 6) -> str:
    return point_text(value, digits) if isinstance(value, list) else f"{value + 0:.{digits}g}"


def span(low: float | list[float], high: float | list[float]) -> str:
    return f"{_figure(low)} to {_figure(high)}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)


def html_table(rows: Sequence[Sequence[str]]) -> str:
    cell = '<td style="text-align: left">{}</td>'.format
    lines = ("<tr>" + "".join(cell(html.escape(text)) for text in row) + "</tr>" for row in rows)
    return f"<table>{''.join(lines)}</table>"
