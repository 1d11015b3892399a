"""Tags in files of their own, as meshio's users, cashocs and legacy DOLFIN keep them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx.mesh._coarse import DIMENSIONS, Block, point_text
from ocp_dolfinx.mesh._formats.dolfin_xml import read_dolfin_tags
from ocp_dolfinx.mesh._formats.suffixes import MESH_READERS, suffix_of
from ocp_dolfinx.mesh._formats.xdmf import parse_xdmf
from ocp_dolfinx.mesh._patch import reference_entities
from ocp_dolfinx.mesh._round_off import round_off

_log = logging.getLogger("ocp_dolfinx.mesh")
# The formats with tags in files of their own, and how the names of those end.
_DOLFIN_ENDINGS = ("_facet_region", "_physical_region")
TAG_ENDINGS = {
    ".xdmf": ("_facets", "_boundaries", "_cells", "_subdomains", *_DOLFIN_ENDINGS),
    **dict.fromkeys((".xml", ".xml.gz"), _DOLFIN_ENDINGS),
}


def tag_files_beside(path: Path) -> list[Path]:
    """The files that by their names hold the tags of a mesh."""
    suffix = suffix_of(path)
    cut = len(path.name) - len(suffix)
    names = (path.name[:cut] + ending + path.name[cut:] for ending in TAG_ENDINGS.get(suffix, ()))
    return [file for file in map(path.with_name, names) if file.is_file()]


def read_tagged(path: Path, tags: Sequence[Path] | None) -> tuple[np.ndarray, list[Block]]:
    """A mesh with the tags of the files `tags`; by default of those beside it that fit."""
    suffix = suffix_of(path)
    x, blocks = MESH_READERS[suffix](path)
    found = []
    for file in tag_files_beside(path) if tags is None else tags:
        try:
            if not file.is_file():
                raise InputError("The file does not exist.")
            found += _tag_blocks(file, x, blocks) if suffix == ".xdmf" else read_dolfin_tags(file, blocks)
        except InputError as error:
            if tags is not None:
                raise InputError(f"Tag file {file}: {error}") from error
            _log.warning("The tags in %s are not used for %s. %s", file, path.name, error)
    return x, blocks + found


def _tag_blocks(file: Path, x: np.ndarray, own: list[Block]) -> list[Block]:
    """The tagged elements of an XDMF file, with the node numbers of the mesh."""
    points, blocks = parse_xdmf(file, default_points=x)
    blocks = [block for block in blocks if block.parts and len(block.nodes)]
    if not blocks:
        raise InputError("It holds no tags: whole numbers on cells or facets.")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise InputError("An element refers to a node that does not exist.")
    numbers = _node_numbers(points, x)
    matched = [replace(block, nodes=numbers[block.nodes]) for block in blocks]
    foreign = _foreign(matched, own)
    for block, missing in zip(blocks, foreign, strict=True):
        if missing.any():
            place = point_text(points[block.vertices[missing.argmax()]].mean(axis=0))
            raise InputError(f"They belong to another mesh: this one has no {block.cell} at {place}.")
    return matched


def _node_numbers(points: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The node of `x` at each point, or -1. Writers may drop unused nodes, or the third coordinate."""
    from scipy.spatial import KDTree

    width = min(points.shape[1], x.shape[1])
    points, x = points[:, :width], x[:, :width]
    if np.array_equal(points, x):  # Only numbers tell apart the two sides of a slit.
        return np.arange(len(x))
    if not (np.isfinite(points).all() and np.isfinite(x).all()):
        raise InputError("A node's coordinates are not finite.")
    distances, nearest = KDTree(x).query(points)
    return np.where(distances <= 1e-7 * np.ptp(x, axis=0).max() + round_off(x), nearest, -1)


def _foreign(blocks: list[Block], own: list[Block]) -> list[np.ndarray]:
    """For each block, which of its elements are no cell or facet of the mesh. Lower ones are ignored."""
    dim = max((DIMENSIONS[block.cell] for block in own), default=0)
    cells = [block for block in own if DIMENSIONS[block.cell] == dim]
    found = [np.full(len(block.nodes), DIMENSIONS[block.cell] >= dim - 1) for block in blocks]
    for cell in {block.cell for block in blocks if 0 < dim - 1 <= DIMENSIONS[block.cell] <= dim}:
        listed = [number for number, block in enumerate(blocks) if block.cell == cell]
        width = len(reference_entities(cell, 0))
        entities = [block.vertices[:, reference_entities(block.cell, DIMENSIONS[cell])] for block in cells]
        known = [rows.reshape(-1, width) for rows in entities if rows.shape[2] == width]
        asked = [blocks[number].vertices for number in listed]
        group = group_rows(np.sort(np.concatenate([*known, *asked]), axis=1))[2]
        present, *wanted = np.split(group, np.cumsum([sum(map(len, known)), *map(len, asked)])[:-1])
        for number, groups in zip(listed, wanted, strict=True):
            found[number] = ~np.isin(groups, present)
    return found
