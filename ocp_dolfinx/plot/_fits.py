"""Measured points: where the result misses them, and by how much."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ocp_dolfinx._driver.result import Fit
from ocp_dolfinx._runtime.reporting import point_text
from ocp_dolfinx.plot._curves import legend_below
from ocp_dolfinx.plot._figure import BLUE, GREY, INK, VERBATIM, Block, Panel
from ocp_dolfinx.plot._maps import colour_bar, silhouette
from ocp_dolfinx.plot._raster import View
from ocp_dolfinx.plot._snapshots import evenly

type Names = dict[tuple[float, ...], str]  # Of the sensors at each point.

_MOST_NAMED = 30
_MOST_POINTS = 20_000  # More would only hide each other.
_OUTLINED_POINTS = 1000  # Up to this many markers have an outline.
_MOST_SENSORS = 8  # The curves in the panel over time.


def fit_block(mesh: Mesh, fit: Fit, title: str) -> Block:
    """The residuals at their points, fitted against measured values, and both over time. Collective."""
    misfit = fit.fitted - fit.values
    # Evenly by size, so that the worst point is among them, and is drawn last.
    by_size = np.argsort(np.abs(misfit), kind="stable")
    shown = by_size[np.linspace(len(misfit) - 1, 0, min(len(misfit), _MOST_POINTS)).astype(int)[::-1]]
    x, heading = fit.points[shown, : mesh.geometry.dim], f"{title}: fitted − measured"
    names = _names(fit, mesh.geometry.dim)
    if mesh.topology.dim == 1:
        where = Panel(partial(_draw_over_line, x[:, 0], misfit[shown], names), heading)
    else:
        where = silhouette(mesh, partial(_draw_in_place, x, misfit[shown], names), heading)
    is_marked = fit.outliers & fit.has_sigma
    spread = f"root mean square {np.sqrt(np.mean(misfit**2)):.3g}"
    panels = [
        where,
        Panel(partial(_draw_against, fit.values[shown], fit.fitted[shown], is_marked[shown]), spread, 4.2),
    ]
    return [panels] if fit.times is None else [panels, _over_time(fit, mesh.geometry.dim, is_marked)]


def _names(fit: Fit, dim: int) -> Names:
    names: dict[tuple[float, ...], list[str]] = {}
    for name, point in fit.sensors.items():
        names.setdefault(tuple(point[:dim]), []).append(name)
    measured = set(map(tuple, np.unique(fit.points[:, :dim], axis=0).tolist())) if names else set()
    return {point: ", ".join(own) for point, own in names.items() if point in measured}


def _mark(axes: Any, x: np.ndarray, y: np.ndarray) -> None:
    if len(x):
        axes.plot(x, y, "x", color=INK, markersize=6, label="beyond 4 sigma", zorder=4)


def _label(axes: Any, places: Iterable[Any], names: Names) -> None:
    for place, name in zip(places, names.values(), strict=True) if len(names) <= _MOST_NAMED else ():
        axes.annotate(name, place, (4, 5), textcoords="offset points", size=9, zorder=5, **VERBATIM)


def _over_time(fit: Fit, dim: int, is_marked: np.ndarray) -> list[Panel]:
    """Values and residuals over time; of many sensors, the best, the worst and some between."""
    times, names = np.asarray(fit.times), _names(fit, dim)
    places, sensor_of_row = np.unique(fit.points[:, :dim], axis=0, return_inverse=True)
    squares = np.bincount(sensor_of_row, (fit.fitted - fit.values) ** 2) / np.bincount(sensor_of_row)
    sensors = np.sort(np.argsort(squares, kind="stable")[evenly(len(places), _MOST_SENSORS)])

    curves = []
    for sensor in sensors:
        rows = np.flatnonzero(sensor_of_row == sensor)
        label = names.get(tuple(places[sensor])) or point_text(places[sensor], 3)
        curves.append((label, rows[np.argsort(times[rows], kind="stable")][evenly(len(rows), _MOST_POINTS)]))
    marked = np.flatnonzero(is_marked & np.isin(sensor_of_row, sensors))

    def draw(dots: np.ndarray, has_lines: bool, axes: Any) -> None:
        for k, (label, rows) in enumerate(curves):
            style = {"color": f"C{k}", "markersize": 3, "alpha": 0.6, "label": None if has_lines else label}
            axes.plot(times[rows], dots[rows], "o", **style)
            if has_lines:
                axes.plot(
                    times[rows], fit.fitted[rows], color=f"C{k}", marker="_" * (len(rows) == 1), label=label
                )
        if not has_lines:
            axes.axhline(0, color=GREY, linewidth=0.8)
        _mark(axes, times[marked], dots[marked])
        axes.set_xlabel("t")
        legend_below(axes)

    share = f", at {len(sensors)} of {len(places):,} points" if len(sensors) < len(places) else ""
    residuals = (fit.residuals, ", in sigma") if fit.has_sigma else (fit.fitted - fit.values, "")
    return [
        Panel(partial(draw, fit.values, True), f"measured (dots) and fitted{share}", 6.5),
        Panel(partial(draw, residuals[0], False), f"fitted − measured{residuals[1]}", 6.5),
    ]


def _markers(count: int) -> dict[str, Any]:
    is_few = count <= _OUTLINED_POINTS
    size = float(np.clip(6000 / count, 3, 60))
    return {"s": size, "edgecolors": INK, "linewidths": 0.4 * is_few, "rasterized": not is_few, "zorder": 3}


def _draw_in_place(x: np.ndarray, misfit: np.ndarray, names: Names, axes: Any, view: View) -> None:
    largest = np.abs(misfit).max() or 1.0
    colours = {"c": misfit, "cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    colour_bar(axes, axes.scatter(*(x @ view.axes[:2].T).T, **colours, **_markers(len(x)), clip_on=False))
    _label(axes, (view.axes[:2] @ point for point in names), names)


def _draw_over_line(x: np.ndarray, misfit: np.ndarray, names: Names, axes: Any) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.scatter(x, misfit, color=BLUE, **_markers(len(x)))
    _label(axes, ((point[0], misfit.max()) for point in names), names)
    axes.set_xlabel("x₁")


def _draw_against(measured: np.ndarray, fitted: np.ndarray, is_marked: np.ndarray, axes: Any) -> None:
    _mark(axes, measured[is_marked], fitted[is_marked])
    axes.scatter(measured, fitted, color=BLUE, **_markers(len(measured)))
    axes.axline((measured[0], measured[0]), slope=1, color=GREY, linewidth=0.8)
    axes.set(xlabel="measured", ylabel="fitted")
    axes.locator_params(nbins=5)
