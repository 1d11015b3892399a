"""The panels of a control that varies in time."""

from functools import partial
from typing import Any

import numpy as np
import ufl

from ocp_dolfinx._driver.result import ControlResult
from ocp_dolfinx._driver.series import Series, knots_of
from ocp_dolfinx._problem.controls import Control, FieldControl
from ocp_dolfinx._problem.time_grid import TimeGrid
from ocp_dolfinx.plot import _curves
from ocp_dolfinx.plot._controls import ACTIVE, component, discrete_control, labelled
from ocp_dolfinx.plot._figure import BLUE, INK, Block, Panel, side_by_side
from ocp_dolfinx.plot._maps import colour_bar, colour_scale
from ocp_dolfinx.plot._snapshots import evenly, snapshot_block, snapshot_indices

_MOST_TIMES = 300  # About the pixels of a panel's height.
_MOST_CURVES = 10  # The colours of Matplotlib's cycle.
_SMOOTH_TIMES = 120  # The least number of times at which a postprocessed control is drawn.


def varying_blocks(name: str, declared: Control, found: ControlResult, grid: TimeGrid) -> list[Block]:
    """Curves over time for parameters, maps for a control on a curve, and else snapshots. Collective."""
    values = found.values
    assert isinstance(values, Series)
    with grid.timeline.restored():
        if not isinstance(declared, FieldControl):
            return [[[_parameter_panel(name, declared, found, grid)]]]
        if declared.layout.space.dimension <= 1:
            return [[_along_curve(name, declared, found, at)] for at in np.ndindex(declared.shape)]
        region = declared.layout.region
        shown = discrete_control(declared, found)
        times = values.times[evenly(len(values), _MOST_TIMES)]
        squares = [region.integrate(ufl.inner(u, u), 2, across_kinks=False) for u in map(shown, times)]
        snapshots = {time: shown(time) for time in values.times[snapshot_indices(values)]}
    norm = Panel(partial(_draw_norm, _edges(values, times), np.sqrt(squares)), f"{name}, L² norm in space")
    return [snapshot_block(region, snapshots, name), side_by_side([[norm]])]


def _draw_norm(edges: np.ndarray, norms: np.ndarray, axes: Any) -> None:
    axes.stairs(norms, edges, baseline=None, color=BLUE, linewidth=1.5)
    axes.set(xlabel="t", xlim=(0, edges[-1]))


def _edges(values: Series, shown: np.ndarray) -> np.ndarray:
    """Those of the control's steps if all are `shown`, else halfway between the times that are."""
    if np.array_equal(shown, values.times):
        return knots_of(values)
    return np.concatenate([[0], (shown[1:] + shown[:-1]) / 2, [values.end]])


def _parameter_panel(name: str, declared: Control, found: ControlResult, grid: TimeGrid) -> Panel:
    values, postprocessed, space = found.values, found.postprocessed, declared.layout.space
    assert isinstance(values, Series) and isinstance(postprocessed, Series)
    rows = values.values.reshape(len(values), -1)
    if rows.shape[1] > _MOST_CURVES:
        places = np.arange(rows.shape[1] + 1) - 0.5
        return Panel(partial(_draw_table, places, knots_of(values), rows), name, 7.5)
    times, bounds = np.linspace(0, values.end, 2 * _MOST_TIMES + 1), []
    for time in times:
        grid.timeline.show(float(time), [declared.lower, declared.upper])
        bounds.append([space.shared(bound) for bound in space.bounds(declared.lower, declared.upper, False)])
    smooth = np.array([np.ravel(postprocessed(time)) for time in times])
    labels = [f"[{index}]" for index in range(rows.shape[1])] if declared.shape else ["discrete"]
    steps = dict(zip(declared.names or labels, rows.T, strict=True))
    draw = partial(_draw_curves, knots_of(values), steps, times, smooth, np.array(bounds))
    return Panel(draw, name, 7.5)


def _draw_curves(
    edges: np.ndarray,
    steps: dict[str, np.ndarray],
    times: np.ndarray,
    postprocessed: np.ndarray,
    bounds: np.ndarray,
    axes: Any,
) -> None:
    """`postprocessed` and `bounds` have a row for each of the `times`."""
    for k, (label, values) in enumerate(steps.items()):
        axes.stairs(values, edges, baseline=None, color=f"C{k}", linewidth=2, label=label)
    axes.plot(times, postprocessed, color=INK, linewidth=0.6)[0].set_label("postprocessed")
    ends = np.unique(bounds.reshape(len(times), -1), axis=1)
    with _curves.near_bounds_only(axes):
        if (ends := ends[:, np.isfinite(ends).any(axis=0)]).size:
            axes.plot(times, ends, color=INK, linewidth=0.8, linestyle="--", zorder=1)[0].set_label("bounds")
    axes.set(xlabel="t", xlim=(edges[0], edges[-1]))
    _curves.legend_below(axes)


def _draw_table(places: np.ndarray, edges: np.ndarray, rows: np.ndarray, axes: Any) -> None:
    colour_bar(axes, _mesh_of_colours(axes, places, edges, rows, colour_scale(rows)[0]))
    axes.set_xlabel("index")
    axes.locator_params(axis="x", integer=True)


def _along_curve(name: str, declared: FieldControl, found: ControlResult, at: tuple[int, ...]) -> list[Panel]:
    """Maps over the position and the time, of one component."""
    values, prefix = found.values, "" if name == "control" else f"{name}, "
    assert isinstance(values, Series)
    middles = values.times[evenly(len(values), _MOST_TIMES)]
    count = max(len(middles), _SMOOTH_TIMES)
    fine = (np.arange(count) + 0.5) * values.end / count

    def panel(title: str, of_time: Any, times: np.ndarray, names: dict[int, str] | None = None) -> Panel:
        shown = {str(k): component(of_time(time), at) for k, time in enumerate(times)}
        arranged, dim = _curves.sample(declared.layout.region, shown), declared.domain.mesh.geometry.dim
        return Panel(
            partial(_draw_over_curve, arranged, _edges(values, times), dim, names),
            labelled(title, at),
            6.5,
        )

    is_variational = declared.discretization == "variational"
    return [
        *([] if is_variational else [panel(name, values, middles)]),
        panel(name if is_variational else f"{prefix}postprocessed", found.projection, fine),
        panel(f"{prefix}active set", found.active_set, middles, ACTIVE),
    ]


def _draw_over_curve(
    arranged: Any, edges: np.ndarray, dim: int, names: dict[int, str] | None, axes: Any
) -> None:
    curves = arranged()
    s, rows = curves.s, np.array(list(curves.values.values()))
    if curves.are_points:
        for place, values in zip(s[:, 0], rows[..., 0].T, strict=True):
            axes.stairs(values, edges, baseline=None, linewidth=1.5, label=f"x₁ = {place:.3g}")
        axes.set(xlabel="t", xlim=(edges[0], edges[-1]))
        if names:
            axes.set_yticks(list(names), list(names.values()))
        return _curves.legend_below(axes)
    # A patch lies between two samples, and an empty one between two segments.
    patches = np.pad((rows[..., 1:] + rows[..., :-1]) / 2, [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
    colours, ticks = colour_scale(rows, names=names)
    table = patches.reshape(len(rows), -1)[:, :-1]
    legend = colour_bar(axes, _mesh_of_colours(axes, s.ravel(), edges, table, colours), ticks=ticks)
    if names:
        legend.set_ticklabels(list(names.values()))
    _curves.label_positions(axes, curves, dim)


def _mesh_of_colours(axes: Any, places: np.ndarray, edges: np.ndarray, rows: np.ndarray, colours: Any) -> Any:
    axes.set_ylabel("t", rotation=0, labelpad=10, va="center")
    return axes.pcolormesh(places, edges, rows, cmap=colours.cmap, norm=colours.norm, rasterized=True)
