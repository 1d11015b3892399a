"""The parts of a domain, each in a colour and with its names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh._domain import Domain, MeshLike, as_domain
from ocp_dolfinx.mesh._survey import Part, parts_of, region_of
from ocp_dolfinx.mesh._wrap import cell_facets
from ocp_dolfinx.plot._figure import INK, VERBATIM, Panel, Target, render
from ocp_dolfinx.plot._maps import DEPTH_TOLERANCE, EYE, outline, paint, shoot, tripod
from ocp_dolfinx.plot._raster import Image, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PARTS_PER_PANEL = 20  # At most, as each needs a colour of its own.
_MOST_PANELS = 16  # Further parts are left out, and the title says so.
_LEAST_PIXELS = 20  # A part that shows less of itself counts as hidden.
_LONGEST_LABEL = 28  # In characters.
_PANEL_WIDTH = 6.5  # In inches.
_COARSENING = 1.6  # of the pixels, as each part costs a picture of its own
_LABEL_HEIGHT = 0.07  # as a share of a panel's


@dataclass(frozen=True)
class _Scene:
    """One view. `owner` is the position in `parts` of the part at each pixel, or -1."""

    view: View
    body: Image
    parts: Sequence[Part]
    owner: np.ndarray
    light: np.ndarray
    gap: np.ndarray

    def shows(self, k: int) -> bool:
        return (self.owner == k).sum() >= _LEAST_PIXELS


def parts(source: MeshLike, path: Target = None, *, title: str | None = None) -> "Figure | None":
    """The parts of a plane or solid domain with their names. Collective.

    Parts that overlap get panels of their own. A solid is seen from two sides, and parts that it hides
    are drawn through it.

    Args:
        source: A `Domain`, or what `ocp.mesh.as_domain` takes.
        path: The file to write, whose ending picks the format.
        title: Shown above the panels, as typed.

    Returns:
        The Matplotlib figure on rank 0, and None on the others.

    Raises:
        InputError: If the mesh is an interval, or a surface in space.

    Example:
        >>> figure = ocp.plot.parts(ocp.mesh.rectangle(MPI.COMM_WORLD))
        >>> sorted(label.get_text() for label in figure.axes[0].texts)
        ['side1, bottom', 'side2, right', 'side3, top', 'side4, left']
    """
    domain = as_domain(source)
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    if dim < 2 or dim != mesh.geometry.dim:
        raise InputError("only the parts of a plane or solid domain can be drawn")
    named = [part for part in parts_of(domain) if part.count]
    named = [part for part in named if part.names != ("boundary",)] or named
    cells, facets = (
        _disjoint(domain, [part for part in named if part.dimension == d]) for d in (dim, dim - 1)
    )
    if dim == 2:
        made = (
            _plane_panel(domain, areas or [], curves or []) for areas, curves in zip_longest(cells, facets)
        )
    else:
        made = (panel for layer in cells + facets for panel in _solid_panels(domain, layer))
    panels = [panel for _, panel in zip(range(_MOST_PANELS + 1), made, strict=False)]
    if len(panels) > _MOST_PANELS:
        panels, title = panels[:-1], f"{title or 'parts'} (too many parts to draw them all)"
    return render(mesh.comm, [panels[k : k + 2] for k in range(0, len(panels), 2)], path, title)


def _disjoint(domain: Domain, parts: list[Part]) -> list[list[Part]]:
    """Layers of parts that do not overlap. Each part joins the first one that has room for it."""
    layers: list[list[Part]] = []
    for part in parts:
        for layer in (layer for layer in layers if len(layer) < _PARTS_PER_PANEL):
            taken = np.concatenate([other.entities for other in layer])
            if not anywhere(domain.mesh.comm, np.isin(part.entities, taken).any()):
                layer.append(part)
                break
        else:
            layers.append([part])
    return layers


def _view(mesh: Any, eye: Any = None) -> View:
    view = View.of(mesh, eye)
    rows, columns = (round(count / _COARSENING) for count in view.shape)
    return replace(
        view, shape=(rows, columns), pixel=np.append(view.size[:2] / (columns, rows), view.pixel[2:])
    )


def _scene(body: Region, view: View, parts: Sequence[Part], through_body: bool = False) -> _Scene:
    """Rasterize the parts, and keep at each pixel the one nearest to the viewer."""
    image = shoot(body, view, None)[1]
    depth = np.full(view.shape, -np.inf) if through_body else image.depth - DEPTH_TOLERANCE
    owner, light = np.full(view.shape, -1), image.values[0].copy()
    gap = np.full(view.shape, np.nan) if through_body else image.gap.copy()
    for k, part in enumerate(parts):
        own = shoot(_visible_region(body.mesh, part), view, None)[1]
        front = own.depth > depth
        owner[front], depth[front] = k, own.depth[front]
        light[front], gap[front] = own.values[0][front], own.gap[front]
    return _Scene(view, image, parts, owner, light, gap)


def _visible_region(mesh: Any, part: Part) -> Region:
    """The region to draw for a part: the part itself, or for cells in 3D their surface."""
    if part.dimension < 3:
        return region_of(mesh, part.dimension, part.entities)
    facets, counts = np.unique(cell_facets(mesh)[part.entities], return_counts=True)
    return Region.of_facets(mesh, facets[counts == 1])


def _plane_panel(domain: Domain, cells: list[Part], facets: list[Part]) -> Panel:
    mesh = domain.mesh
    steps = np.linspace(0, 1, 2 if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else 5)[:, None]
    lines = []
    for part in facets:
        region = Region.of_facets(mesh, part.entities)
        own = region.points(np.arange(len(region.cells)), steps).x.transpose(1, 2, 0)
        lines.append((part, np.concatenate(mesh.comm.gather(own) or [own])))
    return Panel(partial(_draw, _scene(Region.of_cells(mesh), _view(mesh), cells), lines), "", _PANEL_WIDTH)


def _solid_panels(domain: Domain, layer: list[Part]) -> Iterator[Panel]:
    mesh, kind = domain.mesh, "volumes" if layer[0].dimension == 3 else "surfaces"
    surface, hidden = Region.of_facets(mesh, domain.facets()), np.ones(len(layer), bool)
    for eye, title in ((EYE, kind), (-EYE, f"{kind}, from behind and below")):
        if kind == "volumes" and not hidden.any():
            break
        scene = _scene(surface, _view(mesh, eye), layer)
        if any(shown := [scene.shows(k) for k in range(len(layer))]):
            hidden &= np.logical_not(shown)
            yield Panel(partial(_draw, scene, []), title, _PANEL_WIDTH)
    left = [part for part, is_hidden in zip(layer, hidden, strict=True) if is_hidden]
    while left:
        scene = _scene(surface, _view(mesh, EYE), left, through_body=True)
        behind = [part for k, part in enumerate(left) if not scene.shows(k)]
        is_last = len(behind) == len(left)  # These are too small to see, and get their labels alone.
        yield Panel(partial(_draw, scene, [], label_all=is_last), f"hidden {kind}", _PANEL_WIDTH)
        left = [] if is_last else behind


def _draw(scene: _Scene, lines: list[tuple[Part, np.ndarray]], axes: Any, label_all: bool = False) -> None:
    from matplotlib import colors
    from matplotlib.collections import LineCollection

    view, is_plane = scene.view, len(scene.view.axes) == 2
    strong = _palette()
    fills = 0.62 + 0.38 * strong[::-1] if is_plane else 0.2 + 0.8 * strong
    rgb = np.where(scene.owner[..., None] < 0, 0.95, fills[scene.owner])
    edges = np.nan_to_num(1.1 - scene.gap).clip(0, 1) * (
        np.nan_to_num(scene.body.size) / view.pixel.max() / 30
    ).clip(0, 0.3)
    rgb = (rgb + edges[..., None] * (colors.to_rgb(INK) - rgb)) * np.nan_to_num(scene.light)[..., None]
    paint(axes, view, scene.body, rgb)
    labels = [
        (part, _anchor(scene, k), fills[k])
        for k, part in enumerate(scene.parts)
        if is_plane or label_all or scene.shows(k)
    ]
    for (part, points), colour in zip(lines, strong, strict=False):
        axes.add_collection(
            LineCollection(list(points), colors=[colour], linewidths=3, capstyle="round", zorder=3)
        )
        middles = points.mean(axis=1)
        labels.append((part, middles[np.linalg.norm(middles - part.centre, axis=1).argmin()], colour))
    if is_plane:
        outline(axes, view, scene.body)
        axes.locator_params(nbins=5)
    else:
        tripod(axes, view)
    _annotate(axes, view, labels)


def _palette() -> np.ndarray:
    """A colour for each part of a panel. Grey is left for what belongs to none."""
    from matplotlib import colormaps

    usual, further = (colormaps[name](np.arange(20))[:, :3] for name in ("tab20", "tab20b"))
    rgb = np.vstack([usual[::2], further[::2], usual[1::8]])
    return rgb[np.ptp(rgb, axis=1) > 0]


def _anchor(scene: _Scene, k: int) -> np.ndarray:
    """The point deepest within what is seen of a part, or else its centre."""
    from scipy.ndimage import distance_transform_edt

    view, seen = scene.view, scene.owner == k
    if not seen.any():
        return (view.axes @ scene.parts[k].centre)[:2]
    depth = distance_transform_edt(np.pad(seen, 1))[1:-1, 1:-1]
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    return view.origin[:2] + view.pixel[:2] * (np.array([column, row]) + 0.5)


def _annotate(axes: Any, view: View, labels: list[tuple[Part, np.ndarray, np.ndarray]]) -> None:
    """Labels stand in two columns beside the picture, with lines to their parts."""
    labels = sorted(labels, key=lambda label: label[1][0])
    half = sum(point[0] < view.origin[0] + view.size[0] / 2 for _, point, _ in labels)
    if max(half, len(labels) - half) * _LABEL_HEIGHT > 1:
        half = len(labels) // 2
    for column, x, side in ((labels[:half], -0.16, "right"), (labels[half:], 1.08, "left")):
        column = sorted(column, key=lambda label: label[1][1])
        heights = _spread(np.array([(point[1] - view.origin[1]) / view.size[1] for _, point, _ in column]))
        for height, (part, point, colour) in zip(heights, column, strict=True):
            text = ", ".join(part.names)
            text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
            box = {"boxstyle": "round,pad=0.25", "facecolor": "white", "edgecolor": colour, "linewidth": 2}
            line = {"arrowstyle": "-", "color": INK, "linewidth": 0.6, "shrinkB": 0, "relpos": (x < 0, 0.5)}
            style = {"ha": side, "va": "center", "size": 9, "bbox": box, "arrowprops": line, "zorder": 4}
            axes.annotate(text, point, (x, height), textcoords="axes fraction", **style, **VERBATIM)
            axes.plot(*point, "o", color=INK, markersize=2.5, zorder=5)


def _spread(heights: np.ndarray) -> np.ndarray:
    """Rising heights in (0, 1) near the given ones, and a label apart if there is room."""
    room = min(_LABEL_HEIGHT, 0.9 / max(len(heights), 1)) * np.arange(len(heights))
    lowest = np.maximum.accumulate(heights + _LABEL_HEIGHT - room)  # A level line would run along an edge.
    return lowest.clip(max=1 - room.max(initial=0)) + room
