"""Tags in files of their own, as meshio's users, cashocs and legacy DOLFIN keep them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import point_text
from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._formats.dolfin_xml import read_dolfin_tags
from ocp_dolfinx.mesh._formats.elements import foreign
from ocp_dolfinx.mesh._formats.suffixes import suffix_of
from ocp_dolfinx.mesh._formats.xdmf import parse_xdmf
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


def named_files(path: Path, tags: Sequence[Path] | None) -> tuple[list[Path], list[Path]]:
    """The files of a mesh, and those of its tags, as far as their names tell."""

    def with_arrays(file: Path) -> list[Path]:
        heavy = file.with_suffix(".h5")
        return [file, heavy] if suffix_of(file) == ".xdmf" and heavy.exists() else [file]

    tag_files = tag_files_beside(path) if tags is None else tags
    return with_arrays(path), [file for tag_file in tag_files for file in with_arrays(tag_file)]


def read_tags(path: Path, tags: Sequence[Path] | None, x: np.ndarray, blocks: list[Block]) -> list[Block]:
    """For the mesh of a file, the tags in the files `tags`; by default in those beside it that fit."""
    suffix, found = suffix_of(path), []
    for file in tag_files_beside(path) if tags is None else tags:
        try:
            if not file.is_file():
                raise InputError("The file does not exist.")
            found += _tag_blocks(file, x, blocks) if suffix == ".xdmf" else read_dolfin_tags(file, blocks)
        except InputError as error:
            if tags is not None:
                raise InputError(f"Tag file {file}: {error}") from error
            _log.warning("The tags in %s are not used for %s. %s", file, path.name, error)
    return found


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
    for block, missing in zip(blocks, foreign(matched, own), strict=True):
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
