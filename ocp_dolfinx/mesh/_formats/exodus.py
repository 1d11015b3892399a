"""Exodus II files. meshio drops blocks and side sets, and fails on TET4."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._formats.elements import facet_block, vtk_block, with_node_sets, without_loose_facets
from ocp_dolfinx.mesh._formats.netcdf import read_variables
from ocp_dolfinx.mesh._formats.reading import damage_reported, warn_of
from ocp_dolfinx.mesh._formats.text import c_string

# The first letters of an element type, and its cell.
_CELLS = {
    "SPH": "point",
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG"), "interval"),
    "TRI": "triangle",
    **dict.fromkeys(("QUA", "SHE"), "quadrilateral"),
    "TET": "tetrahedron",
    "HEX": "hexahedron",
}
# The vertices of the sides 1, 2, ...
_SIDES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}
_MESH_VARIABLES = re.compile(
    r"coord[xyz]?|(connect|elem_ss|side_ss|node_ns)\d+|(eb|ss|ns|els|es|fs)_(prop1|names)"
)
_FACES_OF_A_SHELL = 2  # Its edges are numbered after them.


def read_exodus(path: Path) -> tuple[np.ndarray, list[Block]]:
    """Blocks, side sets and node sets become parts, by name and by number."""
    with damage_reported("Exodus"):
        variables = read_variables(path, _MESH_VARIABLES)
        arrays = {name: variable.values for name, variable in variables.items()}
        axes = [arrays[name] for name in ("coordx", "coordy", "coordz") if name in arrays]
        x = np.array(axes or arrays["coord"], float).T
        side_sets = [
            (arrays[f"elem_ss{k}"] - 1, arrays[f"side_ss{k}"] - 1, parts)
            for k, parts in _sets(arrays, "ss", "elem_ss")
        ]
        # A triangle in space has five sides, but libMesh and others number its edges 1, 2 and 3.
        used = {side for _, sides, _ in side_sets for side in np.unique(sides).tolist()}
        has_three_sides = len(used) > 1 and max(used) == 2
        blocks, first = [], 0
        for k, parts in _sets(arrays, "eb", "connect"):
            kind, nodes = variables[f"connect{k}"].texts["elem_type"].upper(), arrays[f"connect{k}"] - 1
            cell = _CELLS.get(kind[:3], kind)
            blocks.append(vtk_block(cell, nodes, parts))
            is_shell = "SHELL" in kind or (cell == "triangle" and x.shape[1] == 3 and not has_three_sides)
            if cell == "triangle" and x.shape[1] == 3 and "SHELL" not in kind and max(used, default=0) == 2:
                guess = "1, 2 and 3" if has_three_sides else "3, 4 and 5"
                warn_of(path, f"Check the side sets. The edges are taken to be numbered {guess} in", parts)
            for elements, sides, names in side_sets:
                own = (first <= elements) & (elements < first + len(nodes))
                if is_shell and (is_face := own & (sides < _FACES_OF_A_SHELL)).any():
                    faces = nodes[elements[is_face] - first]
                    blocks.append(vtk_block(cell, faces, tuple(f"faces_{name}" for name in names)))
                    warn_of(path, "The faces of shells in side sets are called", blocks[-1].parts)
                    own &= ~is_face
                if own.any():
                    local = sides[own] - _FACES_OF_A_SHELL * is_shell
                    blocks.append(facet_block(_sides(cell, nodes[elements[own] - first], local), *names))
            first += len(nodes)
        if any(((elements < 0) | (elements >= first)).any() for elements, _, _ in side_sets):
            raise InputError(
                "The file is truncated or damaged: a side set has an element that does not exist."
            )
        node_sets = {
            name: arrays[f"node_ns{k}"] - 1 for k, parts in _sets(arrays, "ns", "node_ns") for name in parts
        }
        for kind, what in (("els", "element"), ("es", "edge"), ("fs", "face")):
            numbers = map(str, arrays.get(f"{kind}_prop1", ()))
            warn_of(path, f"Use blocks, side sets or node sets. These {what} sets are not supported", numbers)
        return x, with_node_sets(path, without_loose_facets(path, blocks), node_sets)


def _sets(arrays: dict[str, np.ndarray], kind: str, content: str) -> Iterator[tuple[int, tuple[str, ...]]]:
    """The position, from 1, and the name and number of each block or set that is not empty."""
    positions = sorted(int(name[len(content) :]) for name in arrays if name.startswith(content))
    for k in positions:
        number = arrays[f"{kind}_prop1"][k - 1] if f"{kind}_prop1" in arrays else k
        name = arrays[f"{kind}_names"][k - 1].tobytes() if f"{kind}_names" in arrays else b""
        yield k, tuple(filter(None, [c_string(name), str(number)]))


def _sides(cell: str, nodes: np.ndarray, local: np.ndarray) -> np.ndarray:
    """The vertices of the side `local[i]` of each element `nodes[i]`."""
    if local.min() < 0 or local.max() >= len(_SIDES.get(cell, ())):
        raise InputError(f"A side set holds a side of a {cell} that is none of its facets.")
    return np.take_along_axis(nodes, np.array(_SIDES[cell])[local], axis=1)
