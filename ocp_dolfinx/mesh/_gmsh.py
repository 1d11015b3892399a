"""Meshing outlines and .geo scripts with gmsh, on the calling rank."""

import re
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import Coarse, assemble, with_box_sides
from ocp_dolfinx.mesh._grading import Corner
from ocp_dolfinx.mesh._msh import parse_msh
from ocp_dolfinx.mesh._outline import Outline

# gmsh aims at a mean edge length; the longest edges come out about a third longer.
MEAN_EDGE = 0.75


def mesh_outline(outline: Outline, h: float | None = None, corners: tuple[Corner, ...] = ()) -> Coarse:
    """A mesh of size h, graded towards the corners; without h a coarse one."""
    with _session() as gmsh:
        geo = gmsh.model.geo
        groups: dict[str, list[int]] = {}
        loops, coarse_size = [], np.ptp(outline.loops[0], axis=0).max() / 2
        for number, loop in enumerate(outline.loops):
            points = [geo.addPoint(*point, 0, coarse_size) for point in loop]
            curves = []
            for side, (a, b) in enumerate(zip(points, [*points[1:], points[0]], strict=True), 1):
                on_arc = outline.sector and points[0] not in (a, b)
                curves.append(geo.addCircleArc(a, points[0], b) if on_arc else geo.addLine(a, b))
                name = f"hole{number}" if number else f"side{side}"
                if outline.sector and side > 1:
                    name = "side2" if on_arc else "side3"
                groups.setdefault(name, []).append(curves[-1])
            loops.append(geo.addCurveLoop(curves))
        geo.addPlaneSurface(loops)
        geo.synchronize()
        for name, curves in groups.items():
            gmsh.model.addPhysicalGroup(1, curves, name=name)
        x, blocks = parse_msh(_generate(gmsh, h, corners), numbers=False)
    coarse = assemble(x, blocks)
    return coarse if outline.sector else with_box_sides(coarse)


def mesh_script(path: Path, h: float | None = None, corners: tuple[Corner, ...] = ()) -> Coarse:
    """The mesh that a script asks for or, with h, one of that size and graded towards the corners."""
    if re.search(rb"\bExit\s*\d*\s*;", re.sub(rb'(?s)"[^"\n]*"|//[^\n]*|/\*.*?\*/', b"", path.read_bytes())):
        raise InputError("The script's Exit command would end this program too. Remove it.")
    with _session() as gmsh:
        # An exception inside gmsh's parser spoils it for all later scripts, so errors go to the log.
        gmsh.option.setNumber("General.AbortOnError", 0)
        gmsh.parser.clear()
        gmsh.logger.start()
        try:
            gmsh.merge(str(path))
            errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
        except UnicodeDecodeError:
            errors = ["it cannot read the script. Save it as UTF-8 without a byte-order mark."]
        finally:
            gmsh.logger.stop()
        if errors:
            raise InputError(f"gmsh failed: {errors[0].removeprefix('Error: ')}")
        gmsh.option.setNumber("General.AbortOnError", 2)
        return assemble(*parse_msh(_generate(gmsh, h, corners)))


def _generate(gmsh: Any, h: float | None, corners: tuple[Corner, ...]) -> bytes:
    model, dim = gmsh.model, gmsh.model.getDimension()
    if dim < 2:
        raise InputError("The script defines no surface or volume.")
    if h is not None:
        model.mesh.clear()
        _set_size(gmsh, h, corners)
    if not len(model.mesh.getElementTypes(dim)):
        model.mesh.generate(dim)
    settings = {"MshFileVersion": 4.1, "Binary": 1, "SaveAll": not model.getPhysicalGroups(dim)}
    for name, value in settings.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    with TemporaryDirectory() as folder:
        gmsh.write(str(file := Path(folder, "mesh.msh")))
        return file.read_bytes()


def _set_size(gmsh: Any, h: float, corners: tuple[Corner, ...]) -> None:
    field, sizes = gmsh.model.mesh.field, []
    for corner in corners:
        x, y = corner.position
        distance = f"Sqrt((x - ({x:.17g}))^2 + (y - ({y:.17g}))^2)"
        size = f"{h:.17g} * ({distance} / {corner.radius:.17g})^{1 - corner.grading:.17f}"
        sizes.append(field.add("MathEval"))
        field.setString(sizes[-1], "F", f"{MEAN_EDGE} * Max({corner.smallest(h) / 2:.17g}, {size})")
    smallest = field.add("Min")
    field.setNumbers(smallest, "FieldsList", sizes)
    field.setAsBackgroundMesh(smallest)
    settings = {"Max": MEAN_EDGE * h, "Min": 0, "Factor": 1, "FromPoints": 0, "ExtendFromBoundary": 0}
    for name, value in settings.items():
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)


@contextmanager
def _session() -> Iterator[Any]:
    """gmsh with default options and an empty model. A session of the caller's own is put back after."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"This mesh needs gmsh, which does not load ({error}). Install it with 'pip install gmsh'; "
            "it needs the system libraries libGLU, libGL, libXcursor, libXft and libXinerama."
        ) from error
    borrowed = gmsh.isInitialized()
    with TemporaryDirectory() as folder:
        if borrowed:
            current, options = gmsh.model.getCurrent(), str(Path(folder, "options.opt"))
            terminal, abort = (
                gmsh.option.getNumber(f"General.{name}") for name in ("Terminal", "AbortOnError")
            )
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.write(options)
            gmsh.option.restoreDefaults()
        else:
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            # That resets all signals, and a batch job would die of one instead of saving its state.
            for number in signal.valid_signals():
                if signal.getsignal(number) not in (None, signal.SIG_DFL):
                    with suppress(ValueError):  # only the main thread may set them
                        signal.signal(number, signal.getsignal(number))
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.AbortOnError", 2)
        gmsh.model.add("ocp_dolfinx")
        try:
            yield gmsh
        except Exception as error:
            if type(error) is not Exception:  # gmsh raises the bare class
                raise
            raise InputError(f"gmsh failed: {error}") from error
        finally:
            if borrowed:
                gmsh.model.remove()
                gmsh.option.restoreDefaults()
                gmsh.option.setNumber("General.Terminal", 0)
                with suppress(Exception):
                    gmsh.parser.parse(options)
                gmsh.model.setCurrent(current)
                gmsh.option.setNumber("General.Terminal", terminal)
                gmsh.option.setNumber("General.AbortOnError", abort)
            else:
                gmsh.finalize()
