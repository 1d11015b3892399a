"""The sections [mesh] and [regions] to a Domain."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl

from ocp_dolfinx import mesh
from ocp_dolfinx._io.messages import blame
from ocp_dolfinx._io.problem_files._interfaces import interfaces
from ocp_dolfinx._io.problem_files._keys import SHAPES
from ocp_dolfinx._io.problem_files._lookup import Settings, controls_of, definitions_of, entry
from ocp_dolfinx._io.problem_files._places import dirichlet_names, dirichlet_parts
from ocp_dolfinx._io.problem_files._scope import Scope
from ocp_dolfinx._pointwise import evaluate_at
from ocp_dolfinx._runtime.reporting import about

# Words in the messages of the mesh package, and the keys that they point to.
_BLAMED = {
    "boundary-concentrated": "state.degree",
    "The scale": "mesh.scale",
    "no mesh named|choose by name": "mesh.name",
    "Tag file|takes tags": "mesh.tags",
    "[Mm]esh file": "mesh.file",
    "too fine": "mesh.level",
    "[Hh]ole": "mesh.holes",
    "polygon|vertices": "mesh.vertices",
    "corners must": "mesh.corners",
    "grades plane|needs a shape|transform": "mesh.method",
    "[Gg]rading": "mesh.grading",
    "[Ll]evel|not refined": "mesh.level",
    "[Rr]egion": "regions",
}


def make_domain(
    comm: MPI.Comm, settings: Settings, file: Path | None, tags: list[Path] | None, level: int | None
) -> mesh.Domain:
    """The domain on `level`, or else on the level of the settings."""
    keys = settings["mesh"]
    make: Callable[..., mesh.Domain]
    if file is None:
        geometry = {name: keys[name] for name in SHAPES[keys["shape"]] if name in keys}
        make = partial(getattr(mesh, keys["shape"]), comm, **geometry, regions=_regions(settings))
    else:
        given = {name: keys[name] for name in ("scale", "name") if name in keys}
        make = partial(mesh.read, comm, file, tags=tags, **given, regions=_regions(settings))

    def blamed(message: str) -> str:
        return blame(_BLAMED, message) or ("mesh.file" if file else "mesh")

    options: dict[str, Any] = {
        name: keys[name] for name in ("grading", "radius", "method", "norm") if name in keys
    }
    dirichlet = dirichlet_parts(settings)
    if dirichlet and keys["grading"] != 1:
        # Grading depends on these parts, and only a mesh can tell how they are spelt.
        with about(blamed):
            coarsest = make(level=0)
        options["dirichlet"] = dirichlet_names(coarsest, dirichlet)
        if _has_l2_dirichlet_control(settings):
            # With an L² cost it has a pole at a re-entrant corner. The transform's cells grow so abruptly
            # there that it gives a worse objective than a uniform mesh.
            options = {"method": "bisection", "norm": "flux"} | options
    level, is_hp = keys["level"] if level is None else level, settings["state"]["degree"] == "hp"
    with about(blamed):
        domain = make(level=0 if is_hp else level, **options)
    if not is_hp:
        return domain
    towards = interfaces(settings, domain)
    with about(blamed):
        return mesh.concentrated(domain, level, towards)


def domain_settings(settings: Settings) -> Any:
    """All that `make_domain` depends on."""
    if settings["state"]["degree"] == "hp":
        return settings
    is_graded = settings["mesh"]["grading"] != 1
    steering = (dirichlet_parts(settings), _has_l2_dirichlet_control(settings)) if is_graded else None
    return mesh_and_regions(settings), steering


def mesh_and_regions(settings: Settings) -> Any:
    """The section [mesh], and what each region means."""
    meaning = definitions_of(settings).meaning
    return settings["mesh"], {name: meaning(text) for name, text in settings.get("regions", {}).items()}


def _has_l2_dirichlet_control(settings: Settings) -> bool:
    controls = (entry(settings, section) for section in controls_of(settings).values())
    return any(own["kind"] == "dirichlet" and own.get("norm") != "energy" for own in controls)


def _regions(settings: Settings) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
    # A file's dimension is not known yet. Midpoints come with three coordinates in any case.
    space = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    scope = Scope(definitions_of(settings), space)
    regions: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
    for name, expression in settings.get("regions", {}).items():
        with about(f"regions.{name}"):
            regions[name] = partial(_holds, scope.condition(expression))
    return regions


def _holds(indicator: Any, x: np.ndarray) -> np.ndarray:
    return evaluate_at(indicator, x) > 0
