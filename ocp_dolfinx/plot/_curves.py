"""Fields over one coordinate: along the boundary of a plane domain, or on an interval."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl

from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx.plot._figure import BLUE, GREY, INK, ORANGE, VERBATIM, Panel

_SAMPLES = 4000  # About this many along a curve, with 2 to 100 on each segment.
_LABELLED_CORNERS = 12  # With more corners, none is labelled.
_VISIBLE = 1000  # Evenly spaced samples that stand for what the eye can resolve.
_POLE = 5  # A curve has a pole if its range is this many times that of those samples.
_KINKED = {"color": ORANGE, "linewidth": 1.2}
_STYLES = {"discrete": {"color": BLUE, "linewidth": 2}, "postprocessed": _KINKED, "variational": _KINKED}
_CORNER_COSINE = 0.9  # Segments meet in a corner if the cosine between their tangents is below this.
_BREAK = 1e-3  # Segments are apart if their ends differ by this share of a segment's length.
_GAP = 0.04  # The space between unconnected parts, as a share of the whole length.
_SAME_PLACE = 1e-9  # Positions within this share of the whole length are equal.
_INFINITE = 1e100  # Larger values, such as those that stand for an absent bound, are not drawn.
# Ends of segments are matched on a grid with this many steps up to the largest coordinate.
_MATCHING_GRID = 1e13
_OFF_THE_HALF = 0.137  # Keeps round numbers away from the points where rounding changes.


@dataclass(frozen=True)
class Curves:
    """Values of shape (segment, sample) at the positions `s`. `corners` maps positions to coordinates."""

    s: np.ndarray
    values: dict[str, np.ndarray]
    corners: dict[float, np.ndarray]

    @property
    def gaps(self) -> np.ndarray:
        """Whether each segment but the last is apart from the next."""
        return self.s[1:, 0] - self.s[:-1, -1] > _SAME_PLACE * np.ptp(self.s)

    @property
    def are_points(self) -> bool:
        """Whether the segments have no length, as the ends of an interval."""
        return not (self.s[:, -1] > self.s[:, 0]).any()


def line(region: Region, expression: Any, title: str) -> Panel:
    curves = sample(region, {"field": expression})

    def draw(axes: Any) -> None:
        plot(axes, curves(), "field", color=BLUE)
        axes.locator_params(axis="x", nbins=5)  # Labels such as 0.0125 need the room.
        axes.set_xlabel("x₁" if region.mesh.geometry.dim == 1 else "arc length")

    return Panel(draw, title)


def vertices(region: Region) -> Panel:
    """The mesh of an interval, as the length of its cells."""
    curves = sample(region, {})

    def draw(axes: Any) -> None:
        s = curves().s
        lengths = s[:, -1] - s[:, 0]
        axes.set(xlabel="x₁", ylabel="cell length", yscale="log", ylim=(lengths.min() / 4, 4 * lengths.max()))
        axes.plot(s.mean(axis=1), lengths, "o", markersize=3, color=BLUE)

    return Panel(draw, "mesh")


def control_curve(title: str, region: Region, shown: dict[str, Any]) -> Panel:
    """`shown` has `active`, and some of `discrete`, `postprocessed`, `variational`, `lower` and `upper`."""
    return Panel(partial(_draw_control, sample(region, shown), region.mesh.geometry.dim), title, 7.5)


def sample(region: Region, expressions: dict[str, Any]) -> Any:
    """Evaluate along a curve. Collective. It returns a function that gives the `Curves` on rank 0."""
    comm = region.mesh.comm
    count = comm.allreduce(len(region.cells))
    reference = np.linspace(0, 1, int(np.clip(_SAMPLES // count, 2, 100)))[:, None]
    reference = reference if region.mesh.topology.dim > 1 or region.facets is None else np.zeros((2, 0))
    with shared_failure(comm):
        entities = np.arange(len(region.cells))
        points = region.points(entities, reference)
        # Just inside, so that data are seen from the segment's own side of a corner.
        inside = region.points(entities, 0.5 + (reference - 0.5) * (1 - 1e-9))
        x, values = points.x.transpose(1, 2, 0), [inside.evaluate(part) for part in expressions.values()]
        table = np.dstack([x, *values])
        chord = x[:, -1] - x[:, 0]
        if x.shape[2] == 2 and region.facets is not None:  # The domain shall lie on the left.
            normal = points.evaluate(ufl.FacetNormal(region.mesh)).mean(axis=1)
            chord = normal[:, :1] * chord[:, 1:] - normal[:, 1:] * chord[:, :1]
        table[chord[:, 0] < 0] = table[chord[:, 0] < 0, ::-1]
    return partial(_arrange, comm.gather(table), x.shape[2], list(expressions))


def _arrange(tables: list[np.ndarray], dim: int, names: list[str]) -> Curves:
    """Join the ranks' segments end to end, and find their arc lengths and corners."""
    table = np.concatenate(tables)
    corners: dict[float, np.ndarray] = {}
    if dim == 1:
        table = table[np.argsort(table[:, 0, 0])]
        s = table[..., 0]
    else:
        table = np.concatenate([table, table[:, ::-1]])
        table = table[_walk(table[:, 0, :dim])]
        x = table[..., :dim]
        steps = np.linalg.norm(np.diff(x, axis=1, prepend=x[:, :1]), axis=2)
        breaks = np.linalg.norm(x[:, 0] - np.roll(x[:, -1], 1, axis=0), axis=1) > _BREAK * steps.sum(axis=1)
        breaks[0] = True
        tangent = (x[:, -1] - x[:, 0]) / steps.sum(axis=1)[:, None]
        turns = np.sum(tangent * np.roll(tangent, 1, axis=0), axis=1) < _CORNER_COSINE
        steps[1:, 0] = breaks[1:] * _GAP * steps.sum()
        s = np.cumsum(steps).reshape(steps.shape)
        corners = dict(zip(s[breaks | turns, 0], x[breaks | turns, 0], strict=True))
        corners[s[-1, -1]] = x[-1, -1]
    return Curves(s, {name: table[..., dim + k] for k, name in enumerate(names)}, corners)


def _walk(starts: np.ndarray) -> list[int]:
    """Segments end to end: open paths first, then loops from their point nearest to the origin.

    `starts` has the start of each segment, and then that of each segment reversed. These serve only
    where the directions do not agree, as on a submesh.
    """
    count = len(starts) // 2
    starts = np.rint(_MATCHING_GRID / np.abs(starts).max() * starts + _OFF_THE_HALF) / _MATCHING_GRID
    points = list(map(tuple, starts.tolist()))
    leaving = defaultdict(list)
    for k, point in enumerate(points):
        leaving[point].append(k)
    inner = np.array([len(leaving[point]) > 1 for point in points])
    far_end = ~inner & (np.arange(2 * count) >= count)
    order: dict[int, int] = {}
    for k in np.lexsort([*starts.T, np.linalg.norm(starts, axis=1).round(12), far_end, inner]):
        while k % count not in order:
            order[k % count] = k
            k = next((other for other in leaving[points[k - count]] if other % count not in order), k)
    return list(order.values())


def plot(axes: Any, curves: Curves, name: str, **style: Any) -> None:
    """One line, lifted where the segments are apart."""
    s, values = curves.s, np.where(np.abs(curves.values[name]) < _INFINITE, curves.values[name], np.nan)
    apart, marker = (np.flatnonzero(curves.gaps) + 1) * s.shape[1], "o" if curves.are_points else ""
    axes.plot(np.insert(s, apart, np.nan), np.insert(values, apart, np.nan), marker=marker, **style)


def _draw_control(arranged: Any, dim: int, axes: Any) -> None:
    curves = arranged()
    values = curves.values
    for name, style in _STYLES.items():
        if name in values:
            plot(axes, curves, name, **style, label=name)
    _cut_off_poles(axes, curves)
    with near_bounds_only(axes):
        for name in ("lower", "upper"):
            if name in values:
                label = "bounds" if name == "lower" or "lower" not in values else ""
                plot(axes, curves, name, color=INK, linewidth=0.8, linestyle="--", label=label, zorder=1)
    active = np.abs(values["active"]) > 0.5
    if "variational" in values:
        on_bound = [
            np.isclose(values["variational"], values[b], 1e-12, 0) for b in ("lower", "upper") if b in values
        ]
        active = np.any([np.zeros_like(active), *on_bound], axis=0)
    if active.any():
        s = curves.s.ravel()
        runs = active.ravel()[:-1] & active.ravel()[1:]
        runs[curves.s.shape[1] - 1 :: curves.s.shape[1]] &= ~curves.gaps
        ends = s[np.flatnonzero(np.diff(runs, prepend=False, append=False))].reshape(-1, 2)
        style = {"transform": axes.get_xaxis_transform(), "color": GREY, "alpha": 0.18, "linewidth": 0}
        axes.broken_barh([(a, b - a) for a, b in ends], (0, 1), label="active set", **style)
    axes.margins(x=0.01)
    label_positions(axes, curves, dim)
    legend_below(axes)


def label_positions(axes: Any, curves: Curves, dim: int) -> None:
    axes.set_xlabel("x₁" if dim == 1 else "arc length along the boundary")
    if 0 < len(curves.corners) <= _LABELLED_CORNERS:
        points = np.array(list(curves.corners.values()))
        points[np.abs(points) < _SAME_PLACE * np.ptp(curves.s)] = 0
        labels = ["({:.3g}, {:.3g})".format(*x) for x in points]
        top = axes.secondary_xaxis("top")
        top.set_xticks(list(curves.corners), labels, size=8, rotation=0 if len(labels) < 9 else 45)
        for position in curves.corners:
            axes.axvline(position, color=GREY, linewidth=0.4, zorder=0)


def _cut_off_poles(axes: Any, curves: Curves) -> None:
    """Limit the vertical axis, so that a peak too narrow to be seen does not flatten the curve."""
    s, values = curves.s.ravel(), next(iter(curves.values.values())).ravel()
    seen = np.interp(np.linspace(s[0], s[-1], 2 * _VISIBLE + 1)[1::2], s, values)
    low, high, width = seen.min(), seen.max(), np.ptp(seen)
    if 0 < _POLE * width < np.ptp(values):
        margin = 0.05 * width
        axes.set_ylim(
            np.clip([values.min() - margin, values.max() + margin], low - width / 2, high + width / 2)
        )


def legend_below(axes: Any) -> None:
    legend = axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set(**VERBATIM)


@contextmanager
def near_bounds_only(axes: Any) -> Iterator[None]:
    """Limit how far the bounds that the block draws may widen the vertical axis."""
    low, high = axes.get_ylim()
    yield
    axes.set_ylim(np.clip(axes.get_ylim(), low - 2 * (high - low), high + 2 * (high - low)))
