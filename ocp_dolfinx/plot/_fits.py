"""Measured points: where the result misses them, and by how much."""

from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ocp_dolfinx._driver.result import Fit
from ocp_dolfinx.plot._curves import legend_below
from ocp_dolfinx.plot._figure import BLUE, GREY, INK, Panel
from ocp_dolfinx.plot._maps import colour_bar, silhouette
from ocp_dolfinx.plot._raster import View
from ocp_dolfinx.plot._snapshots import evenly

_MOST_POINTS = 20_000  # More would only hide each other.
_OUTLINED_POINTS = 1000  # Up to this many markers have an outline.
_MOST_SENSORS = 8  # The curves in the panel over time.


def fit_panels(mesh: Mesh, fit: Fit, title: str) -> list[Panel]:
    """The residuals at their points, fitted against measured values, and both over time. Collective."""
    misfit = fit.fitted - fit.values
    # Evenly by size, so that the worst point is among them, and is drawn last.
    by_size = np.argsort(np.abs(misfit), kind="stable")
    shown = by_size[np.linspace(len(misfit) - 1, 0, min(len(misfit), _MOST_POINTS)).astype(int)[::-1]]
    x, heading = fit.points[shown, : mesh.geometry.dim], f"{title}: fitted − measured"
    if mesh.topology.dim == 1:
        where = Panel(partial(_draw_over_line, x[:, 0], misfit[shown]), heading)
    else:
        where = silhouette(mesh, partial(_draw_in_place, x, misfit[shown]), heading)
    spread = f"root mean square {np.sqrt(np.mean(misfit**2)):.3g}"
    panels = [where, Panel(partial(_draw_against, fit.values[shown], fit.fitted[shown]), spread, 4.2)]
    return panels if fit.times is None else [*panels, _over_time(fit, mesh.geometry.dim)]


def _over_time(fit: Fit, dim: int) -> Panel:
    """Measured and fitted values over time; of many sensors, the best, the worst and some between."""
    times = np.asarray(fit.times)
    places, sensor_of_row = np.unique(fit.points[:, :dim], axis=0, return_inverse=True)
    squares = np.bincount(sensor_of_row, (fit.fitted - fit.values) ** 2) / np.bincount(sensor_of_row)
    sensors = np.sort(np.argsort(squares, kind="stable")[evenly(len(places), _MOST_SENSORS)])

    def draw(axes: Any) -> None:
        for k, sensor in enumerate(sensors):
            rows = np.flatnonzero(sensor_of_row == sensor)
            rows = rows[np.argsort(times[rows], kind="stable")][evenly(len(rows), _MOST_POINTS)]
            label = "(" + ", ".join(f"{x + 0:.3g}" for x in places[sensor]) + ")"
            axes.plot(times[rows], fit.values[rows], "o", color=f"C{k}", markersize=3, alpha=0.6)
            marker = "_" if len(rows) == 1 else ""
            axes.plot(times[rows], fit.fitted[rows], color=f"C{k}", marker=marker, label=label)
        axes.set_xlabel("t")
        legend_below(axes)

    share = f", at {len(sensors)} of {len(places):,} points" if len(sensors) < len(places) else ""
    return Panel(draw, f"measured (dots) and fitted{share}", 7.5)


def _markers(count: int) -> dict[str, Any]:
    is_few = count <= _OUTLINED_POINTS
    size = float(np.clip(6000 / count, 3, 60))
    return {"s": size, "edgecolors": INK, "linewidths": 0.4 * is_few, "rasterized": not is_few, "zorder": 3}


def _draw_in_place(x: np.ndarray, misfit: np.ndarray, axes: Any, view: View) -> None:
    largest = np.abs(misfit).max() or 1.0
    colours = {"c": misfit, "cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    colour_bar(axes, axes.scatter(*(x @ view.axes[:2].T).T, **colours, **_markers(len(x)), clip_on=False))


def _draw_over_line(x: np.ndarray, misfit: np.ndarray, axes: Any) -> None:
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.scatter(x, misfit, color=BLUE, **_markers(len(x)))
    axes.set_xlabel("x₁")


def _draw_against(measured: np.ndarray, fitted: np.ndarray, axes: Any) -> None:
    axes.scatter(measured, fitted, color=BLUE, **_markers(len(measured)))
    axes.axline((measured[0], measured[0]), slope=1, color=GREY, linewidth=0.8)
    axes.set(xlabel="measured", ylabel="fitted")
    axes.locator_params(nbins=5)
