"""MED files, as Salome and code_aster write them. Each node or element has a family, which lists groups."""

from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._formats.elements import subset, vtk_block, with_node_sets
from ocp_dolfinx.mesh._formats.reading import damage_reported, optional_library
from ocp_dolfinx.mesh._formats.text import c_string
from ocp_dolfinx.mesh._formats.through_meshio import cell_of, read_with_meshio


def read_med(path: Path) -> tuple[np.ndarray, list[Block]]:
    """Groups of elements and of nodes become parts."""
    with damage_reported("MED"):
        copy = BytesIO(path.read_bytes())
        # meshio fails on families without groups, on names with accents, and on some fields.
        with optional_library("h5py").File(copy, "r+") as file:
            of_elements, of_nodes = (dict(_taken_families(file, kind)) for kind in ("ELEME", "NOEUD"))
            file.pop("CHA", None)
        mesh = read_with_meshio("med", copy.getvalue())
        blocks = [vtk_block(cell_of(cells.type), cells.data) for cells in mesh.cells]
        grouped = [
            subset(block, families == family, *of_elements[family])
            for block, families in zip(blocks, mesh.cell_data.get("cell_tags", ()), strict=False)
            for family in np.intersect1d(families, list(of_elements)).tolist()
        ]
        node_sets = {}
        for name in dict.fromkeys(name for names in of_nodes.values() for name in names):
            members = [family for family, names in of_nodes.items() if name in names]
            node_sets[name] = np.flatnonzero(np.isin(mesh.point_data.get("point_tags", ()), members))
        return mesh.points, with_node_sets(blocks + grouped, node_sets)


def _taken_families(file: Any, kind: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the groups of each family of one kind. They are removed from the file."""
    places: list[str] = []
    file.visit(lambda name: places.append(name) if "FAS/" in name and name.endswith(f"/{kind}") else None)
    for place in places:
        for family in file[place].values():
            if "GRO" in family:
                yield int(family.attrs["NUM"]), [c_string(row.tobytes()) for row in family["GRO/NOM"][()]]
        del file[place]
