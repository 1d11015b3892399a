"""The XML meshes of legacy DOLFIN. meshio reads the cells; it cannot place tags on facets."""

import gzip
import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._formats.elements import by_tag, facet_block, vtk_block
from ocp_dolfinx.mesh._formats.reading import damage_reported
from ocp_dolfinx.mesh._formats.text import decoded, plain_text
from ocp_dolfinx.mesh._formats.through_meshio import cell_of, read_with_meshio

_EXTRAS = re.compile(rb"<(domains|data)\s*>.*?</\1>", re.DOTALL)
_NO_TAGS = "It holds no tags: whole numbers on cells or facets."
_UNSET = 2**31 - 1  # DOLFIN leaves the largest number of a type on entities without a tag.


def read_dolfin(path: Path) -> tuple[np.ndarray, list[Block]]:
    """The mesh with the tags that it holds itself. The first block has all cells, in the file's order."""
    with damage_reported("DOLFIN XML"):
        data = _content(path)
        if not re.search(rb"<mesh\s", data):
            raise InputError("This is no DOLFIN XML mesh: it has no <mesh>.")
        if (kind := re.search(rb'celltype\s*=\s*"(\w+)"', data)) and kind[1] not in (
            b"triangle",
            b"tetrahedron",
        ):
            raise InputError(f"The cell type {kind[1].decode()} is not supported. Save the mesh as XDMF.")
        mesh = read_with_meshio("dolfin", _EXTRAS.sub(b"", data))
        (cells,) = mesh.cells
        if len(re.findall(rb"<(?:vertex|triangle|tetrahedron)\s", data)) != len(mesh.points) + len(cells):
            raise InputError("The file is damaged: its vertices or cells are not as many as it says.")
        block = vtk_block(cell_of(cells.type), cells.data)
        domains = [match[0] for match in _EXTRAS.finditer(data) if match[1] == b"domains"]
        return mesh.points, [block, *(tagged for text in domains for tagged in _tagged(text, block))]


def read_dolfin_tags(path: Path, blocks: Sequence[Block]) -> list[Block]:
    """The tagged cells or facets in the file of a mesh function, for the blocks of `read_dolfin`."""
    with damage_reported("DOLFIN XML"):
        tagged = list(_tagged(_content(path), blocks[0]))
    if not tagged:
        raise InputError(_NO_TAGS)
    return tagged


def _content(path: Path) -> bytes:
    """The file's text in UTF-8, and so without the line that names the encoding."""
    data = as_input(path).read_bytes()
    data = gzip.decompress(data) if path.suffix.lower() == ".gz" else data
    return re.sub(r"^\s*<\?xml.*?\?>", "", decoded(plain_text(data))).encode()


def _tagged(text: bytes, cells: Block) -> Iterator[Block]:
    """A block for each tag of cells or facets, from mesh functions and mesh value collections."""
    root, dim = ElementTree.fromstring(text), cells.nodes.shape[1] - 1
    # DOLFIN sorts the vertices of a cell, and its facet k lies opposite vertex k.
    opposite = list(combinations(range(dim + 1), dim))[::-1]
    facets = np.sort(cells.nodes, axis=1)[:, opposite]
    for tags in root.iter():
        is_function = tags.find("entity") is not None
        if (not is_function and tags.find("value") is None) or int(tags.attrib["dim"]) < dim - 1:
            continue
        keys = ("index", "value") if is_function else ("cell_index", "local_entity", "value")
        rows = np.array([[float(entry.attrib[key]) for key in keys] for entry in tags])
        if (rows != rows.round()).any():
            raise InputError(_NO_TAGS)
        index, values = rows[:, :-1].astype(int).T, rows[:, -1].clip(max=_UNSET)
        if int(tags.attrib["dim"]) == dim:
            _require_fit(len(rows) if is_function else None, index[0], len(facets), "cells")
            yield from by_tag(Block(cells.cell, cells.nodes[index[0]]), values, untagged=_UNSET)
            continue
        if is_function:
            vertices = _numbered_facets(facets, index[0], values)
        else:
            _require_fit(None, index[0], len(facets), "cells")
            vertices = facets[index[0], index[1]]
        kept = ~_is_background(facets, vertices, values)
        yield from by_tag(facet_block(vertices[kept]), values[kept], untagged=_UNSET)


def _require_fit(size: int | None, index: np.ndarray, count: int, entities: str) -> None:
    """Raise unless the tags' `size`, if known, and their `index` fit a mesh with `count` entities."""
    if size not in (None, count) or index.min() < 0 or index.max() >= count:
        needed = size or index.max() + 1
        raise InputError(f"They belong to another mesh: this one has {count} {entities}, not {needed}.")


def _numbered_facets(facets: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The vertices of the facets with DOLFIN's numbers `index`.

    Its last versions number facets in the order of their vertices, and early ones as the cells meet them.
    A file does not say which. Under the wrong numbers the parts fall to pieces.
    """
    by_vertices, first = np.unique(facets.reshape(-1, facets.shape[2]), axis=0, return_index=True)
    _require_fit(len(index), index, len(by_vertices), "facets")
    marked = values != _commonest(values)
    candidates = (by_vertices[index], by_vertices[np.argsort(first)][index])
    return min(candidates, key=lambda vertices: _loose_ends(vertices[marked], values[marked]))


def _loose_ends(vertices: np.ndarray, values: np.ndarray) -> int:
    """How many vertices (in 3D edges) of tagged facets do not join exactly two with the same tag."""
    width = vertices.shape[1]
    ridges = [
        np.column_stack([vertices[:, ridge], values]) for ridge in combinations(range(width), width - 1)
    ]
    return int((np.unique(np.concatenate(ridges), axis=0, return_counts=True)[1] != 2).sum())


def _is_background(facets: np.ndarray, vertices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which facets only carry the default value that a function on all facets gives the inner ones."""
    every = facets.reshape(-1, facets.shape[2])
    own, listed = np.split(group_rows(np.concatenate([every, vertices]))[2], [len(every)])
    inside = np.bincount(own)[listed] == 2
    if not inside.any() or len(np.unique(listed)) <= own.max():
        return np.zeros(len(values), bool)
    return inside & (values == _commonest(values[inside]))


def _commonest(values: np.ndarray) -> float:
    distinct, counts = np.unique(values, return_counts=True)
    return distinct[counts.argmax()]
