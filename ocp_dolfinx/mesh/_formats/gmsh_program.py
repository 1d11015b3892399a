"""The program that calls gmsh: `python gmsh_program.py FOLDER`.

It reads job.json there, and writes mesh.msh or error.txt. It must not import this package, which
would start MPI.
"""

import json
import os
import re
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

_ENTITIES = {1: "edge", 2: "face", 3: "solid"}
_EDGES_PER_CIRCLE = 16


class _Refused(Exception):
    """The job cannot be done; the message is for the user."""


def main(folder: Path) -> None:
    threading.Thread(target=_end_with_parent, args=[folder], daemon=True).start()
    job = json.loads((folder / "job.json").read_text())
    try:
        _mesh(_load_gmsh(job["gmsh_folder"]), job, folder / "mesh.msh")
    except Exception as error:  # gmsh raises the bare class.
        message = str(error) if isinstance(error, _Refused) else f"gmsh failed: {error}"
        (folder / "error.txt").write_text(message, encoding="utf-8", errors="replace")


def _end_with_parent(folder: Path) -> None:
    """Clean up and exit when standard input closes, as it does when the parent dies by any signal."""
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _load_gmsh(folder: str | None) -> Any:
    sys.path += [folder] if folder else []
    sys.modules["numpy"] = None  # type: ignore[assignment]  # gmsh can do without, and starts twice as fast.
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise _Refused(
            f"This mesh needs gmsh, which does not load ({error}). Install it with 'pip install gmsh'; "
            "it needs the system libraries libGLU, libGL, libXcursor, libXft and libXinerama."
        ) from error
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.NoPopup", 1)  # A script's questions get their default answers.
    return gmsh


def _mesh(gmsh: Any, job: dict[str, Any], target: Path) -> None:
    """Load the job's geometry, mesh it, and write a binary .msh file."""
    if "script" in job:
        opened = _run_script(gmsh, _ended(Path(job["script"]), target.with_name("main.geo")))
        target.with_name("opened.json").write_text(json.dumps(opened))
    elif "cad" in job:
        _import_cad(gmsh, job["cad"])
    else:
        _draw_outline(gmsh, job["loops"], job["sector"], job["coarse_size"])
    model, dim = gmsh.model, gmsh.model.getDimension()
    if dim < 2:
        raise _Refused("The file defines no surface or volume.")
    if "largest_size" in job:
        model.mesh.clear()
        _set_size(gmsh, job["largest_size"], job["size_formulas"])
    if not len(model.mesh.getElementTypes(dim)):
        model.mesh.generate(dim)
    settings = {"MshFileVersion": 4.1, "Binary": 1, "SaveAll": not model.getPhysicalGroups(dim)}
    for name, value in settings.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(target))


def _ended(script: Path, wrapper: Path) -> str:
    """Without a line end, gmsh skips commands in the last line of a script, but not of an included one."""
    if script.read_bytes().endswith(b"\n"):
        return str(script)
    wrapper.write_bytes(b'Include "%b";\n' % os.fsencode(script))
    return str(wrapper)


def _run_script(gmsh: Any, path: str) -> list[str]:
    """Run it, and give the files that gmsh says it has opened."""
    # The first error names the cause, and an exception would hold the last.
    gmsh.option.setNumber("General.AbortOnError", 0)
    gmsh.logger.start()
    try:
        gmsh.merge(path)
        lines = gmsh.logger.get()
        errors = [line for line in lines if line.startswith("Error")]
    except UnicodeDecodeError:
        errors = ["it cannot read the script. Save it as UTF-8 without a byte-order mark."]
    gmsh.logger.stop()
    if errors:
        raise _Refused(f"gmsh failed: {errors[0].removeprefix('Error: ')}")
    gmsh.option.setNumber("General.AbortOnError", 2)
    gmsh.option.setNumber("General.Terminal", 1)
    return re.findall(r"(?m)^Info: (?:Reading|Including) '(.*)'\.\.\.$", "\n".join(lines))


def _import_cad(gmsh: Any, path: str) -> None:
    """Glue the bodies, and name each one and each piece of their boundaries."""
    model = gmsh.model
    gmsh.option.setString("Geometry.OCCTargetUnit", "MM")
    try:
        model.occ.importShapes(path, format="step")
    except Exception as error:
        raise _Refused("The STEP file is damaged: OpenCASCADE cannot read it.") from error
    model.occ.synchronize()
    dim = model.getDimension()
    if dim < 2:
        return
    bodies = model.getEntities(dim)
    labels = {body: _label(model, *body) for body in bodies}
    pieces = [[body] for body in bodies]
    if len(bodies) > 1:
        pieces = model.occ.fragment(bodies, [])[1]
        model.occ.synchronize()
    groups: dict[tuple[int, str], list[int]] = {}
    for number, (body, parts) in enumerate(zip(bodies, pieces, strict=True), 1):
        for name in filter(None, [f"{_ENTITIES[dim]}{number}", labels[body]]):
            groups.setdefault((dim, name), []).extend(tag for _, tag in parts)
    for number, (_, tag) in enumerate(model.getEntities(dim - 1), 1):
        for name in filter(None, [f"{_ENTITIES[dim - 1]}{number}", _label(model, dim - 1, tag)]):
            groups.setdefault((dim - 1, name), []).append(tag)
    for (group_dim, name), tags in groups.items():
        model.addPhysicalGroup(group_dim, tags, name=name)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", _EDGES_PER_CIRCLE)


def _label(model: Any, dim: int, tag: int) -> str:
    """A shape's name in the CAD file; nothing for those that OpenCASCADE gives to shapes without one."""
    label = model.getEntityName(dim, tag).rpartition("/")[2].strip()
    is_default = label.startswith("Open CASCADE") or label in ("COMPOUND", "SOLID", "SHELL", "FACE", "NONE")
    return "" if is_default else label.replace('"', "'")


def _draw_outline(gmsh: Any, loops: list[list[list[float]]], sector: bool, size: float) -> None:
    """Draw a polygon with holes, or a sector, and name its sides and holes."""
    geo, curve_loops = gmsh.model.geo, []
    groups: dict[str, list[int]] = {}
    for number, loop in enumerate(loops):
        points = [geo.addPoint(*point, 0, size) for point in loop]
        curves = []
        for side, (a, b) in enumerate(zip(points, [*points[1:], points[0]], strict=True), 1):
            on_arc = sector and points[0] not in (a, b)
            curves.append(geo.addCircleArc(a, points[0], b) if on_arc else geo.addLine(a, b))
            name = f"hole{number}" if number else f"side{side}"
            if sector and side > 1:
                name = "side2" if on_arc else "side3"
            groups.setdefault(name, []).append(curves[-1])
        curve_loops.append(geo.addCurveLoop(curves))
    geo.addPlaneSurface(curve_loops)
    geo.synchronize()
    for name, curves in groups.items():
        gmsh.model.addPhysicalGroup(1, curves, name=name)


def _set_size(gmsh: Any, largest: float, formulas: list[str]) -> None:
    """Make the mesh size the minimum of `largest` and the `formulas`, whatever the geometry asks for."""
    field, sizes = gmsh.model.mesh.field, []
    for formula in formulas:
        sizes.append(field.add("MathEval"))
        field.setString(sizes[-1], "F", formula)
    smallest = field.add("Min")
    field.setNumbers(smallest, "FieldsList", sizes)
    field.setAsBackgroundMesh(smallest)
    settings = {"Max": largest, "Min": 0, "Factor": 1, "FromPoints": 0, "ExtendFromBoundary": 0}
    for name, value in settings.items():
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
