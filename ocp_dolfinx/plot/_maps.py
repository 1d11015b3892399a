"""Colour maps of fields and meshes: plane domains, and in 3D surfaces and cuts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx.mesh import exterior_facet_indices

from ocp_dolfinx._pointwise import Region
from ocp_dolfinx.plot import _arrows
from ocp_dolfinx.plot._figure import BLUE, INK, ORANGE, Panel
from ocp_dolfinx.plot._raster import Image, View, rasterize

EYE = np.array([1.0, 0.62, 0.6])  # The direction from which a solid is seen.
_NAMED = (BLUE, "#fbf3d5", ORANGE)  # The colours of an active set: lower, free and upper.
_SMALLEST_CELL = 5  # In pixels. Finer meshes are shown by the size of their cells.
_PAPER = np.array([0.94, 0.96, 0.99])  # The colour of a plain body, as RGB.
_LIGHT = np.array([0.45, 0.15, 0.88])  # The direction of the light on a surface.
DEPTH_TOLERANCE = 1e-3  # In pixels. A layer this little behind the body is still seen.
_BOTH_SIGNS = 0.2  # Values get a diverging colour map if each sign reaches this share of the largest.
_CONSTANT = 1e-10  # Values whose range is below this share of the largest count as constant.


@dataclass(frozen=True)
class Layer:
    """An expression on a region. With `classes` its values are whole numbers, which `names` may label."""

    region: Region
    expression: Any
    classes: bool = False
    names: dict[int, str] | None = None

    @property
    def scalars(self) -> list[Any]:
        """What gives the colour: of a vector its length. The components of a vector in space follow."""
        shown = self.expression
        if not shown.ufl_shape:
            return [shown]
        has_arrows = shown.ufl_shape == (self.region.mesh.geometry.dim,)
        return [ufl.sqrt(ufl.inner(shown, shown)), *(shown if has_arrows else ())]

    def heading(self, title: str) -> str:
        return f"|{title}|" if self.expression.ufl_shape else title


def maps(mesh: Any, layer: Layer | None, title: str) -> list[Panel]:
    """The mesh itself, or a layer on it. Collective."""
    return maps_on_one_scale(mesh, [(layer, layer.heading(title) if layer else title)])[0]


def maps_on_one_scale(mesh: Any, titled: Sequence[tuple[Layer | None, str]]) -> list[list[Panel]]:
    """The views of each layer. Collective."""
    views = [
        [
            (shoot(body, View.of(mesh, eye), shown), layer, heading)
            for body, eye, shown, heading in _scenes(mesh, layer, title)
        ]
        for layer, title in titled
    ]
    images = [values[0] for own in views for (*_, values), _, _ in own]
    everything = np.concatenate([image[np.isfinite(image)] for image in images])
    return [
        [
            Panel(partial(_draw, *shot, layer, everything), heading, _width(shot[0]))
            for shot, layer, heading in own
        ]
        for own in views
    ]


def _scenes(mesh: Any, layer: Layer | None, title: str) -> list[tuple[Region, Any, Layer | None, str]]:
    """For each view the body, the eye, what is shown on the body, and the title."""
    cells = Region.of_cells(mesh)
    if mesh.topology.dim == 2:
        return [(cells, EYE if mesh.geometry.dim == 3 else None, layer, title)]
    surface, cut = _surface(mesh), (cells, None, layer, f"{title}, cut")
    if layer and layer.region.facets is not None:
        return [(surface, EYE, layer, title), (surface, -EYE, layer, f"{title}, from behind")]
    if layer and layer.region.submesh:
        return [cut]
    return [(surface, EYE, layer and replace(layer, region=surface), title), cut]


def silhouette(mesh: Any, draw: Callable[[Any, View], None], title: str) -> Panel:
    """The plain body, on which `draw(axes, view)` marks something. Collective."""
    body = _surface(mesh) if mesh.topology.dim == 3 else Region.of_cells(mesh)
    view, image, _ = shoot(body, View.of(mesh, EYE if mesh.geometry.dim == 3 else None), None)

    def draw_both(axes: Any) -> None:
        _show(axes, view, image, _PAPER)
        draw(axes, view)

    return Panel(draw_both, title, _width(view))


def _surface(mesh: Any) -> Region:
    mesh.topology.create_connectivity(2, 3)
    return Region.of_facets(mesh, exterior_facet_indices(mesh.topology))


def _width(view: View) -> float:
    return float(np.clip(3.3 * view.size[0] / view.size[1], 1.5, 8)) + 1.4


def shoot(body: Region, view: View, layer: Layer | None) -> tuple[View, Image, np.ndarray]:
    """Rasterize the body, with its brightness as the first value, and the layer where it is not hidden."""
    light = 1.0
    if body.facets is not None:
        light = 0.7 + 0.33 * abs(ufl.dot(ufl.FacetNormal(body.mesh), ufl.as_vector(_LIGHT.tolist())))
    whole = layer is not None and layer.region.submesh is None
    image = rasterize(body, view, [light, *layer.scalars] if layer and whole else [light])
    if layer is None or whole:
        return view, image, image.values[1:] if whole else image.values
    part = rasterize(layer.region, view, layer.scalars)
    return view, image, np.where(part.depth >= image.depth - DEPTH_TOLERANCE, part.values, np.nan)


def colour_scale(
    values: np.ndarray, classes: bool = False, names: dict[int, str] | None = None
) -> tuple[Any, list[int] | None]:
    """The colour map for the values, and for `classes` or `names` as in a `Layer` also its ticks."""
    from matplotlib import cm, colors

    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    if classes or names:
        ticks = list(names or range(round(low), round(high) + 1))
        palette = colors.ListedColormap(_NAMED) if names else _pale(len(ticks))
        return cm.ScalarMappable(colors.Normalize(ticks[0] - 0.5, ticks[-1] + 0.5), palette), ticks
    largest = max(-low, high)
    if min(-low, high) > _BOTH_SIGNS * largest:
        return cm.ScalarMappable(colors.Normalize(-largest, largest), "RdBu_r"), None
    margin = 0.1 * (largest or 1) if high - low <= _CONSTANT * largest else 0
    return cm.ScalarMappable(colors.Normalize(low - margin, high + margin), "viridis"), None


def _pale(count: int) -> Any:
    """Colours on which edges can be seen."""
    from matplotlib import colormaps, colors

    return colors.ListedColormap(colormaps["YlGnBu"](np.linspace(0.05, 0.7, count)))


def colour_bar(axes: Any, colours: Any, **bar: Any) -> Any:
    return axes.figure.colorbar(colours, cax=axes.inset_axes((1.04, 0, 0.04, 1)), **bar)


def _fill(axes: Any, values: np.ndarray, colours: Any, **bar: Any) -> tuple[np.ndarray, Any]:
    legend = colour_bar(axes, colours, **bar)
    return np.where(np.isfinite(values)[..., None], colours.to_rgba(values)[..., :3], 0.8), legend


def _draw(
    view: View, body: Image, values: np.ndarray, layer: Layer | None, scale: np.ndarray, axes: Any
) -> None:
    from matplotlib import cm, colors

    rgb, ink = _PAPER, np.nan_to_num(1.1 - body.gap).clip(0, 1)
    sizes, across = body.size[body.covered], np.nan_to_num(body.size) / view.pixel.max()
    if layer:
        colours, ticks = colour_scale(scale, layer.classes, layer.names)
        rgb, legend = _fill(axes, values[0], colours, ticks=ticks)
        if layer.names:
            legend.set_ticklabels(list(layer.names.values()))
        ink *= (across / 6 - 0.5).clip(0, 0.7) * (layer.classes and not layer.names)
    elif len(sizes) and np.median(across[body.covered]) < _SMALLEST_CELL:
        span = colors.LogNorm(min(sizes.min(), sizes.max() / 10), 1.1 * sizes.max())
        rgb = _fill(axes, body.size, cm.ScalarMappable(span, _pale(256).reversed()), label="cell size")[0]
        ink *= (across / 6 - 0.5).clip(0, 0.7)
    _show(axes, view, body, rgb + 0.9 * ink[..., None] * (colors.to_rgb(INK) - rgb))
    if len(values) > 1:
        _arrows.on_grid(axes, view, values[1:])


def _show(axes: Any, view: View, body: Image, rgb: np.ndarray) -> None:
    """The lit body in these colours, with its axes."""
    paint(axes, view, body, rgb * np.nan_to_num(body.values[0])[..., None])
    if not np.array_equal(view.axes, np.eye(len(view.axes))):
        return tripod(axes, view)
    outline(axes, view, body)
    heights = np.round(view.origin[2:] / view.size[2:], 6) * view.size[2:] + 0
    axes.set_xlabel("x₁" + "".join(f"   (x₃ = {height:.3g})" for height in heights))
    axes.set_ylabel("x₂", rotation=0, labelpad=10, va="center")
    axes.locator_params(nbins=5)


def paint(axes: Any, view: View, body: Image, rgb: np.ndarray) -> None:
    """Colour the pixels that the body covers. A thin one is stretched."""
    is_thin = view.size[:2].min() < 0.1 * view.size[:2].max()
    picture = np.dstack([rgb.clip(0, 1), body.covered])
    axes.imshow(picture, origin="lower", extent=view.extent, aspect="auto" if is_thin else "equal")


def outline(axes: Any, view: View, body: Image) -> None:
    x, y = (view.origin[k] + view.pixel[k] * (np.arange(-1, view.shape[1 - k] + 1) + 0.5) for k in (0, 1))
    if body.covered.any():
        axes.contour(x, y, np.pad(body.covered, 1), [0.5], colors=INK, linewidths=0.7)
    margin = 0.02 * view.size
    axes.set(xlim=(x[0] - margin[0], x[-1] + margin[0]), ylim=(y[0] - margin[1], y[-1] + margin[1]))


def tripod(axes: Any, view: View) -> None:
    """Draw three arrows for the coordinate directions, in place of the axes."""
    axes.set_axis_off()
    foot = np.array([0.0, 0.03])
    for name, direction in zip(("x₁", "x₂", "x₃"), view.axes[:2].T, strict=True):
        arrow = {"arrowstyle": "<-", "shrinkA": 0, "shrinkB": 0, "linewidth": 0.7}
        tip = foot + 0.13 * direction
        axes.annotate(name, foot, tip, "axes fraction", ha="center", va="center", size=8, arrowprops=arrow)
