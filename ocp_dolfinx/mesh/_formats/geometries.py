"""Meshing outlines, .geo scripts and STEP files with gmsh, on the calling rank."""

import re
from dataclasses import replace
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._coarse import Coarse, assemble, with_box_sides
from ocp_dolfinx.mesh._formats.elements import assembled
from ocp_dolfinx.mesh._formats.gmsh_process import run_gmsh
from ocp_dolfinx.mesh._formats.msh import parse_msh
from ocp_dolfinx.mesh._formats.text import decoded, plain_text
from ocp_dolfinx.mesh._grading.grading import Corner
from ocp_dolfinx.mesh._shapes.outline import Outline

# gmsh aims at a mean edge length; the longest edges come out about a third longer.
_MEAN_EDGE = 0.75
_STRING = r'"[^"\n]*"'


def mesh_outline(outline: Outline, h: float | None = None, corners: tuple[Corner, ...] = ()) -> Coarse:
    """A mesh of size h, graded towards the corners; without h a coarse one."""
    first, extent = outline.loops[0][0], np.ptp(outline.loops[0], axis=0).max()
    # gmsh's tolerances grow with the distance from the origin. From afar the shift has no round-off.
    origin = np.where(np.abs(first) > 100 * extent, first, 0)
    loops = [(loop - origin).tolist() for loop in outline.loops]
    corners = tuple(replace(corner, position=tuple(corner.position - origin)) for corner in corners)
    job = {"loops": loops, "sector": outline.sector, "coarse_size": extent / 2}
    x, blocks = parse_msh(run_gmsh(job | _sizes(h, corners))[0], numbers=False)
    coarse = assemble(x[:, :2] + origin, blocks)
    return coarse if outline.sector else with_box_sides(coarse)


def mesh_script(path: Path, h: float | None = None, corners: tuple[Corner, ...] = ()) -> Coarse:
    """The mesh that a script asks for or, with h, one of that size and graded towards the corners."""
    if re.search(r"\bExit\s*\d*\s*;", re.sub(_STRING, "", _commands(path))):
        raise InputError("The script's Exit command would end gmsh before it hands over the mesh. Remove it.")
    meshed, opened = run_gmsh({"script": str(path)} | _sizes(h, corners))
    for file in filter(Path.is_file, [path, *opened]):
        as_input(file)
        # gmsh does not report the files of these two functions.
        for name in re.findall(rf"(?:Shape|List)FromFile\s*[(\[]\s*({_STRING})", _commands(file)):
            as_input(file.parent / name[1:-1])
    return assembled(path, *parse_msh(meshed)) if h is None else assemble(*parse_msh(meshed))


def _commands(path: Path) -> str:
    """The text of a script without its comments. Other files have no commands."""
    text = decoded(path.read_bytes()) if path.suffix.lower() == ".geo" else ""
    return re.sub(rf"(?s)({_STRING})|//[^\n]*|/\*.*?\*/", r"\1", text)


def mesh_cad(path: Path, h: float | None = None, corners: tuple[Corner, ...] = ()) -> Coarse:
    """A mesh of a STEP file: of gmsh's own size or, with h, of that size and graded towards the corners."""
    data = plain_text(as_input(path).read_bytes())
    if b"ISO-10303-21" not in data[:1000] or b"END-ISO-10303-21" not in data:
        raise InputError("This is no STEP file, or a truncated one: it must begin and end with ISO-10303-21.")
    with NamedTemporaryFile(prefix="ocp_dolfinx-", suffix=".step") as plain:
        Path(plain.name).write_bytes(data)
        return assemble(*parse_msh(run_gmsh({"cad": plain.name} | _sizes(h, corners))[0], numbers=False))


def _sizes(h: float | None, corners: tuple[Corner, ...]) -> dict[str, Any]:
    """The entries of a gmsh job that ask for the size h, with a size field for each corner."""
    if h is None:
        return {}
    formulas = []
    for corner in corners:
        x, y = corner.position
        distance = f"Sqrt((x - ({x:.17g}))^2 + (y - ({y:.17g}))^2)"
        size = f"{h:.17g} * ({distance} / {corner.radius:.17g})^{1 - corner.grading:.17f}"
        formulas.append(f"{_MEAN_EDGE} * Max({corner.smallest(h) / 2:.17g}, {size})")
    return {"largest_size": _MEAN_EDGE * h, "size_formulas": formulas}
