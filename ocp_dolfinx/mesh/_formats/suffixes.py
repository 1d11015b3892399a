"""Which reader a mesh file gets, by the ending of its name."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._coarse import Block, Coarse
from ocp_dolfinx.mesh._formats.abaqus import read_abaqus
from ocp_dolfinx.mesh._formats.dolfin_xml import read_dolfin
from ocp_dolfinx.mesh._formats.exodus import read_exodus
from ocp_dolfinx.mesh._formats.geometries import mesh_cad, mesh_script
from ocp_dolfinx.mesh._formats.med import read_med
from ocp_dolfinx.mesh._formats.msh import parse_msh
from ocp_dolfinx.mesh._formats.tag_arrays import read_medit, read_vtk, read_vtu
from ocp_dolfinx.mesh._formats.xdmf import parse_xdmf

# Formats in which one file holds several meshes. Their readers take a name too.
NAMED_MESH_READERS = dict.fromkeys((".med", ".rmed"), read_med)
MESH_READERS: dict[str, Callable[[Path], tuple[np.ndarray, list[Block]]]] = {
    ".msh": lambda path: parse_msh(as_input(path).read_bytes()),
    ".xdmf": parse_xdmf,
    ".vtu": read_vtu,
    ".vtk": read_vtk,
    ".inp": read_abaqus,
    **NAMED_MESH_READERS,
    **dict.fromkeys((".exo", ".e", ".ex2", ".g", ".gen"), read_exodus),
    ".mesh": read_medit,
    **dict.fromkeys((".xml", ".xml.gz"), read_dolfin),
}
# Geometries, which gmsh meshes: as they ask for it, or for a size and corners.
MESHERS: dict[str, Callable[..., Coarse]] = {".geo": mesh_script, ".step": mesh_cad, ".stp": mesh_cad}
SUFFIXES = (*MESH_READERS, *MESHERS)


def suffix_of(path: Path) -> str:
    return "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffixes[-1:]).lower()
