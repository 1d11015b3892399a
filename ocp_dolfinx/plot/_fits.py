"""Measured points: where the result misses them, and by how much."""

from functools import partial
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from ocp_dolfinx._driver.result import Fit
from ocp_dolfinx.plot._figure import BLUE, GREY, INK, Panel
from ocp_dolfinx.plot._maps import colour_bar, silhouette
from ocp_dolfinx.plot._raster import View

_MOST_POINTS = 20_000  # More would only hide each other.
_OUTLINED_POINTS = 1000


def fit_panels(mesh: Mesh, fit: Fit, title: str) -> list[Panel]:
    """Collective."""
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
    return [where, Panel(partial(_draw_against, fit.values[shown], fit.fitted[shown]), spread, 4.2)]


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
