"""MED files, as Salome and code_aster write them. Each node or element has a family, which lists groups.

meshio lacks element types, takes no file with several meshes, and fails on families without groups.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._formats.elements import (
    empty_part,
    subset,
    vtk_block,
    with_node_sets,
    without_loose_facets,
)
from ocp_dolfinx.mesh._formats.reading import damage_reported, optional_library, warn_of
from ocp_dolfinx.mesh._formats.text import c_string

_CELLS = {
    "PO1": "point",
    **dict.fromkeys(("SE2", "SE3", "SE4"), "interval"),
    **dict.fromkeys(("TR3", "TR6", "TR7"), "triangle"),
    **dict.fromkeys(("QU4", "QU8", "QU9"), "quadrilateral"),
    **dict.fromkeys(("TE4", "T10"), "tetrahedron"),
    **dict.fromkeys(("HE8", "H20", "H27"), "hexahedron"),
    **dict.fromkeys(("PE6", "P15", "P18"), "prism"),
    **dict.fromkeys(("PY5", "P13"), "pyramid"),
}
_NAME_LENGTH = 80  # Of a group.


def read_med(path: Path, name: str | None = None) -> tuple[np.ndarray, list[Block]]:
    """The mesh of this name, or the only one. Groups of elements and of nodes become parts."""
    # Given a name, HDF5 would lock the file, which fails while Salome has it open.
    with (
        damage_reported("MED"),
        as_input(path).open("rb") as stream,
        optional_library("h5py").File(stream) as file,
    ):
        key = _chosen(list(file["ENS_MAA"]), name)
        mesh = file["ENS_MAA"][key]
        if mesh.attrs.get("TYP", 0) > 0 or mesh.attrs.get("REP", 0) > 0:
            raise InputError(
                "Structured grids and curvilinear coordinates are not supported. Save the mesh as an "
                "unstructured one in Cartesian coordinates."
            )
        # Since version 3 a mesh has steps, and its families stand apart.
        first, *later = [mesh] if "NOE" in mesh else [mesh[step] for step in sorted(mesh)]
        warn_of(path, "Only the first step of the mesh is read, and not", [step.name for step in later])
        families = mesh["FAS"] if "FAS" in mesh else file.get("FAS", {}).get(key, {})
        x = first["NOE/COO"][()].reshape(int(mesh.attrs.get("ESP", mesh.attrs["DIM"])), -1).T
        groups = _groups(families.get("ELEME", {}))
        blocks = list(map(empty_part, groups))
        for kind, elements in first.get("MAI", {}).items():
            blocks.append(block := _block(kind, elements))
            own = _family_numbers(elements, len(block.nodes))
            blocks += [subset(block, np.isin(own, numbers), group) for group, numbers in groups.items()]
        of_nodes = _family_numbers(first["NOE"], len(x))
        node_sets = {
            group: np.flatnonzero(np.isin(of_nodes, numbers))
            for group, numbers in _groups(families.get("NOEUD", {})).items()
        }
        return x, with_node_sets(path, without_loose_facets(path, blocks), node_sets)


def _chosen(keys: list[str | bytes], name: str | None) -> str | bytes:
    meshes = {c_string(key if isinstance(key, bytes) else key.encode()): key for key in keys}
    if name is None and len(meshes) == 1:
        return keys[0]
    if name is None or name not in meshes:
        lack = "several meshes" if name is None else f"no mesh named '{name}'"
        raise InputError(
            f"The file has {lack}. Choose one of {', '.join(meshes)} with the argument name, or the key "
            "mesh.name."
        )
    return meshes[name]


def _block(kind: str, elements: Any) -> Block:
    if kind not in _CELLS or "NOD" not in elements:
        raise InputError(
            f"The elements {kind} are not supported: they are polygons or polyhedra, or have a descending "
            "connectivity. Split them into triangles or tetrahedra that list their nodes."
        )
    nodes = elements["NOD"]
    return vtk_block(_CELLS[kind], nodes[()].reshape(-1, int(nodes.attrs["NBR"])).T - 1)


def _family_numbers(entities: Any, count: int) -> np.ndarray:
    return entities["FAM"][()] if "FAM" in entities else np.zeros(count, int)


def _groups(families: Any) -> dict[str, list[int]]:
    """The numbers of the families in each group."""
    groups = defaultdict(list)
    for family in families.values():
        names = family["GRO/NOM"][()].tobytes() if "GRO" in family else b""
        for start in range(0, len(names), _NAME_LENGTH):
            if group := c_string(names[start : start + _NAME_LENGTH]):
                groups[group].append(int(family.attrs["NUM"]))
    return groups
