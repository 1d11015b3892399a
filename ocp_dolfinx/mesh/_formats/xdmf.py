"""XDMF meshes.

DOLFINx's reader must be told the names of the grids, and leaves ranks waiting if a file is damaged.
meshio takes a single grid.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import DIMENSIONS, Block
from ocp_dolfinx.mesh._formats.elements import MOST_TAGS, by_tag, subset, with_node_sets
from ocp_dolfinx.mesh._formats.reading import damage_reported, warn_of
from ocp_dolfinx.mesh._formats.xdmf_file import XdmfFile, setting


@dataclass(frozen=True)
class _Grid:
    """The elements of a grid, and where each block of them begins."""

    blocks: list[Block]

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum([0, *(len(block.nodes) for block in self.blocks)])

    def split(self, values: np.ndarray) -> Iterator[tuple[Block, np.ndarray]]:
        return zip(self.blocks, np.split(values, self.starts[1:-1]), strict=True)


def parse_xdmf(path: Path, default_points: np.ndarray | None = None) -> tuple[np.ndarray, list[Block]]:
    """The geometry, and the elements of all grids on it. Sets, and whole numbers on cells, become parts.

    `default_points` serve a file that has no geometry, as DOLFINx writes it for tags alone.
    """
    with damage_reported("XDMF"):
        file = XdmfFile(path)
        geometries = [each for each in file.root.iter("Geometry") if "Reference" not in each.attrib]
        x = file.points(geometries) if geometries else default_points
        if x is None:
            raise InputError("The file holds no mesh: it has no Geometry.")
        blocks: list[Block] = []
        tagged: list[tuple[str, Block]] = []
        node_sets = {}
        for element in file.root.iterfind(".//Grid[Topology]"):
            runs = file.elements(element.findall("Topology")[0])
            grid = _Grid([Block(cell, nodes, degree=degree) for cell, degree, nodes in runs])
            blocks += grid.blocks
            tagged += _tags(path, file, element, grid)
            for listing in element.findall("Set"):
                name, kind = listing.get("Name", "set"), setting(listing, "SetType", "Type")
                if kind == "node":
                    node_sets[name] = file.array(listing).astype(int).ravel()
                elif kind == "cell":
                    is_member = np.isin(np.arange(grid.starts[-1]), file.array(listing))
                    blocks += [subset(block, rows, name) for block, rows in grid.split(is_member)]
                else:
                    warn_of(path, "Sets of faces and edges are not supported; tag a grid of facets", [name])
        return x, with_node_sets(path, blocks + _kept_apart(path, tagged), node_sets)


def _tags(path: Path, file: XdmfFile, element: Element, grid: _Grid) -> Iterator[tuple[str, Block]]:
    """A block for each tag of a grid, with the name of its array."""
    for attribute in element.findall("Attribute"):
        name = attribute.get("Name", "")
        if setting(attribute, "Center") != "cell" or name == "gmsh:geometrical":
            continue
        values = file.array(attribute).ravel()
        if len(values) != grid.starts[-1] or not (np.isfinite(values) & (values == values.round())).all():
            continue
        if len(np.unique(values)) > MOST_TAGS:
            warn_of(path, f"Arrays with over {MOST_TAGS} values are not taken for tags", [name])
            continue
        untagged = 0 if name == "gmsh:physical" else None
        yield from (
            (name, b) for block, tags in grid.split(values) for b in by_tag(block, tags, "", untagged)
        )


def _kept_apart(path: Path, tagged: list[tuple[str, Block]]) -> list[Block]:
    """Where two arrays give one number to different elements of a dimension, the parts are ARRAY_N."""
    users: dict[tuple, dict[str, set[bytes]]] = defaultdict(lambda: defaultdict(set))
    for array, block in tagged:
        users[DIMENSIONS[block.cell], block.parts][array].add(block.nodes.tobytes())
    blocks, renamed = [], list[str]()
    for array, block in tagged:
        first, *others = users[DIMENSIONS[block.cell], block.parts].values()
        if any(other != first for other in others):
            block = replace(block, parts=(f"{array}_{block.parts[0]}",))
            renamed += block.parts
        blocks.append(block)
    warn_of(path, "Several arrays use the same numbers, so these parts carry their array's name", renamed)
    return blocks
