"""The panels of each kind of control."""

from functools import partial
from typing import Any

import numpy as np
import ufl

from ocp_dolfinx._driver.result import ControlResult
from ocp_dolfinx._problem.controls import Control, FieldControl, data_pieces
from ocp_dolfinx.plot import _arrows, _curves
from ocp_dolfinx.plot._figure import BLUE, INK, ORANGE, Block, Panel, side_by_side
from ocp_dolfinx.plot._maps import Layer, maps, silhouette
from ocp_dolfinx.plot._raster import View

ACTIVE = {-1: "lower", 0: "free", 1: "upper"}
_LABELLED_PARAMETERS = 8  # Up to this many bars show their values.
_SHORTEST_BAR = 0.01  # As a share of the longest in its chart.
_ARROWS_ON_CURVE = 48  # At most.
_LONGEST_ARROW = 0.2  # As a share of the domain's shorter side.


def control_blocks(name: str, declared: Control, found: ControlResult) -> list[Block]:
    """The panels of a control that does not vary in time. Collective."""
    if not isinstance(declared, FieldControl):
        return [[[panel]] for panel in _parameter_charts(name, declared, found)]
    if declared.layout.space.dimension > 1:
        return _map_blocks(name, declared, found)
    panels = [
        _curves.control_curve(labelled(name, at), declared.layout.region, _along_curve(declared, found, at))
        for at in np.ndindex(declared.shape)
    ]
    if declared.shape == (declared.domain.mesh.geometry.dim,) == (2,):
        panels.append(_arrows_on_curve(name, declared, found))
    return [[[panel]] for panel in panels]


def labelled(name: str, at: tuple[int, ...]) -> str:
    return name + "".join(f"[{index}]" for index in at)


def _forms(declared: FieldControl, found: ControlResult) -> dict[str, Any]:
    """The discrete control first, and then the postprocessed one if there is such."""
    if declared.discretization == "variational":
        return {"variational": found.projection}
    is_projected = found.projection is not found.postprocessed
    return {"discrete": found.values} | ({"postprocessed": found.projection} if is_projected else {})


def discrete_control(declared: FieldControl, found: ControlResult) -> Any:
    """The control that acts on the state; if it varies in time, a function of the time."""
    return found.projection if declared.discretization == "variational" else found.values


def _map_blocks(name: str, declared: FieldControl, found: ControlResult) -> list[Block]:
    region, prefix = declared.layout.region, "" if name == "control" else f"{name}, "
    titles = (name, f"{prefix}postprocessed")
    shown = zip(titles, _forms(declared, found).values(), strict=False)
    values = [maps(region.mesh, Layer(region, form), title) for title, form in shown]
    active = [
        maps(
            region.mesh,
            Layer(region, component(found.active_set, at), classes=True, names=ACTIVE),
            labelled(f"{prefix}active set", at),
        )
        for at in np.ndindex(declared.shape)
        if not at or any(data_pieces(declared, end)[at[0]] is not None for end in ("lower", "upper"))
    ]
    return [side_by_side(parts) for parts in ([values, active] if len(active) > 1 else [values + active])]


def component(expression: Any, at: tuple[int, ...]) -> Any:
    return expression[at] if at else expression


def _along_curve(declared: FieldControl, found: ControlResult, at: tuple[int, ...]) -> dict[str, Any]:
    """One component of the control, its active set and its bounds."""
    space, piece = declared.layout.space, at[0] if at else 0
    parts = _forms(declared, found) | {"active": found.active_set}
    shown = {name: component(part, at) for name, part in parts.items()}
    given = {end: data_pieces(declared, end)[piece] for end in ("lower", "upper")}
    for (end, bound), at_nodes in zip(given.items(), space.bounds(*given.values()), strict=True):
        if (expression := space.bound_expression(bound, at_nodes)) is not None:
            shown[end] = expression
    return shown


def _arrows_on_curve(name: str, declared: FieldControl, found: ControlResult) -> Panel:
    mesh, u = declared.domain.mesh, discrete_control(declared, found)
    columns = {"x1": (x := ufl.SpatialCoordinate(mesh))[0], "x2": x[1], "u1": u[0], "u2": u[1]}
    arranged = _curves.sample(declared.layout.region, columns)

    def draw(axes: Any, view: View) -> None:
        curves = arranged()
        table, s = np.column_stack([curves.values[key].ravel() for key in columns]), curves.s.ravel()
        longest = _LONGEST_ARROW * view.size.min()
        count = int(np.clip(5 * s[-1] / longest, 8, _ARROWS_ON_CURVE))
        chosen = table[np.unique(np.searchsorted(s, (np.arange(count) + 0.5) / count * s[-1]))]
        _arrows.draw(axes, chosen[:, :2], chosen[:, 2:], longest, color=BLUE, zorder=3)
        low, high = view.origin - 1.05 * longest, view.origin + view.size + 1.05 * longest
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))

    return silhouette(mesh, draw, name)


def _parameter_charts(name: str, declared: Control, found: ControlResult) -> list[Panel]:
    """Named parameters may have any units, so each order of magnitude gets a chart of its own."""
    space = declared.layout.space
    bounds = [space.shared(bound) for bound in space.bounds(declared.lower, declared.upper)]
    values, active = (np.asarray(part).ravel() for part in (found.values, found.active_set))
    charts = _by_magnitude(values) if declared.names else [np.arange(len(values))]
    names = [declared.names and [declared.names[k] for k in own] for own in charts]
    return [
        Panel(partial(_draw_parameters, values[own], active[own], [end[own] for end in bounds], labels), name)
        for own, labels in zip(charts, names, strict=True)
    ]


def _by_magnitude(values: np.ndarray) -> list[np.ndarray]:
    """Groups of indices in which no bar is too short to see. Zeros join the smallest values."""
    groups: list[list[int]] = []
    for index in np.argsort(-np.abs(values), kind="stable"):
        if not groups or 0 < abs(values[index]) < _SHORTEST_BAR * abs(values[groups[-1][0]]):
            groups.append([])
        groups[-1].append(index)
    return [np.array(group) for group in sorted(map(sorted, groups))]


def _draw_parameters(
    values: np.ndarray, active: np.ndarray, bounds: list[np.ndarray], names: Any, axes: Any
) -> None:
    indices = np.arange(len(values))
    for label, colour, chosen in (("free", BLUE, active == 0), ("at a bound", ORANGE, active != 0)):
        if chosen.any():
            bars = axes.bar(indices[chosen], values[chosen], 0.6, color=colour, label=label)
            if len(values) <= _LABELLED_PARAMETERS:
                axes.bar_label(bars, fmt="%.4g", padding=2, size=9)
    axes.use_sticky_edges = False
    axes.margins(y=0.1)
    with _curves.near_bounds_only(axes):
        ends, places = np.concatenate(bounds), np.tile(indices, 2)
        if (given := np.isfinite(ends)).any():
            style = {"color": INK, "linewidth": 0.8, "linestyle": "--", "label": "bounds"}
            axes.hlines(ends[given], places[given] - 0.5, places[given] + 0.5, **style)
    axes.set(xlabel="index", xlim=(-0.8, len(values) - 0.2))
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    if names:
        axes.set_xticks(indices, names, rotation=90 * (len(names) > _LABELLED_PARAMETERS))
        axes.set_xlabel("")
    _curves.legend_below(axes)
