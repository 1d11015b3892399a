"""Warnings about a problem file that is valid, but most likely not what was meant."""

import logging
from pathlib import Path

from ocp_dolfinx._io.problem_files._data import Data
from ocp_dolfinx._io.problem_files._finite import falls_with_state
from ocp_dolfinx._io.problem_files._lookup import Settings, controls_of, entry, keys_using
from ocp_dolfinx._runtime.reporting import PROBLEM_FILES, report
from ocp_dolfinx.mesh._formats.geometries import mesh_cad
from ocp_dolfinx.mesh._formats.suffixes import MESHERS, suffix_of

_TARGETS = {"target", "target_control", "final_target"}
_MATERIAL_DATA = ("state.diffusion", "state.capacity", "state.enthalpy")


def warn_of_settings(settings: Settings) -> None:
    """What needs no mesh. Call it on one rank."""
    log, objective, mesh = logging.getLogger(PROBLEM_FILES), settings.get("objective", {}), settings["mesh"]
    for key in ("on", "kind"):
        if key in objective and not objective.keys() & _TARGETS:
            log.warning(f"objective.{key}: has no effect without a target; all points count.")
    for name, section in controls_of(settings).items() if "time" in settings else ():
        materials = [key for key in keys_using(settings, name) if key in _MATERIAL_DATA]
        if materials and "steady" not in entry(settings, section):
            log.warning(
                f"{section}: it stands in {materials[0]}, and gets a value for each time step. Set steady = "
                "true for a constant, or false if that is meant."
            )
    if MESHERS.get(suffix_of(Path(mesh.get("file", "")))) is mesh_cad and "scale" not in mesh:
        log.warning(
            "mesh.file: a STEP file is read in millimetres. Set mesh.scale = 1e-3 for metres, or 1 to keep "
            "them."
        )


def warn_of_data(data: Data) -> None:
    """What needs the mesh. Collective."""
    for doubt in (*_of_cooling(data), *_of_control_regions(data), *_of_integrands(data)):
        report(data.domain.mesh.comm, logging.WARNING, doubt, PROBLEM_FILES)


def _of_cooling(data: Data) -> list[str]:
    return [
        f"{piece.key}: falls as y rises, so this boundary heats the more, the hotter it is. Cooling to 20 is "
        '"10*(y - 20)".'
        for piece in data["state.boundary_reaction"]
        if falls_with_state(data, piece)
    ]


def _of_control_regions(data: Data) -> list[str]:
    """A user who gives some faces a flux of their own hardly wants a heater on them too."""
    faces = [name for piece in data["state.boundary_reaction"] for name in piece.place.on or ()]
    return [
        f"{section}.on is not given, so the control acts on all of the boundary without Dirichlet data, also "
        f"on {', '.join(faces)}."
        for section in controls_of(data.settings).values()
        if faces and (keys := entry(data.settings, section))["kind"] == "neumann" and "on" not in keys
    ]


def _of_integrands(data: Data) -> list[str]:
    """A parameter has no region. The whole domain is right only for one that is a source there."""
    doubts, sections = [], controls_of(data.settings)
    for name in data.settings.get("constraints", {}):
        piece = data[f"constraints.{name}.integrand"][0]
        used = data.controls_in(piece.names)
        are_numbers = all(entry(data.settings, sections[each])["kind"] == "parameter" for each in used)
        if piece.place.on is not None or "y" in piece.names or not are_numbers:
            continue
        sources = [own.names for own in data["state.source"] if own.place.on is None]
        if others := [each for each in used if not any(each in names for names in sources)]:
            places = ", ".join(key for key in keys_using(data.settings, others[0]) if key != piece.key)
            doubts.append(
                f"constraints.{name}: the bounds hold for the integral over the whole domain, though "
                f"{others[0]} stands in {places}. Name a face or a part with the key on."
            )
    return doubts
