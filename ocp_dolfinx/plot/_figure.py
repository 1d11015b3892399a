"""From panels to a figure and a file. Only rank 0 loads Matplotlib."""

import io
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import shared_failure

type Target = str | os.PathLike | None

BLUE, ORANGE, GREY, INK = "#1f6fb4", "#d95f02", "#8a8a8a", "#1c2733"
# Matplotlib would read dollar signs in a user's text as mathematics.
VERBATIM = {"parse_math": False, "usetex": False}
_HEIGHT = 4.0  # Of a row of panels, in inches.
_WIDEST = 20.0  # Blocks stand side by side up to this width, in inches.
_DPI = 130  # Of a PNG file. Other formats get twice as many.


@dataclass(frozen=True)
class Panel:
    """One pair of axes in a figure.

    `draw(axes)` runs on rank 0 alone, so it must not communicate. The width is in inches.
    """

    draw: Callable[[Any], None]
    title: str = ""
    width: float = 5.0


type Block = list[list[Panel]]  # Rows of panels that stay together.


def side_by_side(parts: Sequence[Sequence[Panel]]) -> Block:
    """A column for each part, whose panels are its views."""
    return [list(row) for row in zip(*parts, strict=True)]


def packed(blocks: Sequence[Block]) -> Block:
    """Each block beside the one before it if there is room, and else below."""
    lines: list[Block] = []
    for block in blocks:
        fits = lines and len(lines[-1]) == len(block)
        if fits and sum(panel.width for panel in lines[-1][0] + block[0]) <= _WIDEST:
            lines[-1] = [left + right for left, right in zip(lines[-1], block, strict=True)]
        else:
            lines.append(block)
    return [row for line in lines for row in line]


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise InputError('pictures need Matplotlib: pip install "ocp_dolfinx[plot]"')


def render(comm: MPI.Comm, rows: Sequence[Sequence[Panel]], path: Target, title: str | None) -> Any:
    """Draw the rows of panels on rank 0, and write them to `path` if there is one. Collective."""
    figure, content = None, b""
    with shared_failure(comm):
        if comm.rank == 0:
            figure = _compose(rows, title)
            content = b"" if path is None else _encode(figure, Path(path))
    if path is not None:
        with staged(comm) as staging:
            staging.write(Path(path), [(0, content)] if content else [])
    return figure


def _compose(rows: Sequence[Sequence[Panel]], title: str | None) -> Any:
    require_matplotlib()
    from matplotlib.figure import Figure

    width = max(sum(panel.width for panel in row) for row in rows)
    figure: Any = Figure(figsize=(width, _HEIGHT * len(rows)), dpi=_DPI, layout="constrained")
    for row, place in zip(rows, figure.add_gridspec(len(rows), 1), strict=True):
        cells = place.subgridspec(1, len(row), width_ratios=[panel.width for panel in row])
        for panel, cell in zip(row, cells, strict=True):
            axes = figure.add_subplot(cell)
            axes.spines[["top", "right"]].set_visible(False)
            axes.set_title(panel.title, **VERBATIM)
            panel.draw(axes)
    if title:
        figure.suptitle(title, fontweight="bold", **VERBATIM)
    # A notebook shows a figure that has this, even if Matplotlib's own support is not switched on.
    vars(figure)["_repr_png_"] = partial(_encode, figure, Path("figure.png"))
    return figure


def _encode(figure: Any, path: Path) -> bytes:
    suffix, buffer = path.suffix[1:].lower(), io.BytesIO()
    if suffix not in figure.canvas.get_supported_filetypes():
        raise InputError(f"{path}: the name of a picture must end in a format, such as .png, .pdf or .svg")
    figure.savefig(buffer, format=suffix, dpi=_DPI if suffix == "png" else 2 * _DPI, bbox_inches="tight")
    return buffer.getvalue()
