"""Input files of Abaqus and CalculiX.

meshio reads the mesh. By itself it knows few element types, skips surfaces, mixes up the sets of
*ELEMENT lines and keeps the last *NODE block only. So it gets the nodes and elements alone, tidied.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._formats.abaqus_cards import Card, read_cards
from ocp_dolfinx.mesh._formats.elements import facet_block, subset, vtk_block, with_node_sets
from ocp_dolfinx.mesh._formats.reading import damage_reported
from ocp_dolfinx.mesh._formats.through_meshio import cell_of, read_with_meshio

# Families of elements (stress, heat transfer, acoustics, ...), and one of that shape which meshio knows.
_PLANE = "(?:CPS|CPE|CAX|DC2D|DCAX|AC2D|DS|S|M3D|R3D|SFM3D)"
_TYPES = {
    r"[DA]?C3D4[A-Z]*": "C3D4",
    r"[DA]?C3D10[A-Z]*": "C3D10",
    r"[DA]?C3D8[A-Z]*": "C3D8",
    rf"{_PLANE}3[A-Z]*|STRI3": "CPS3",
    rf"{_PLANE}6[A-Z]*|STRI65": "CPE6",
    rf"{_PLANE}4[A-Z]*5?": "CPS4",
    r"(?:T[23]D|DC1D)2[A-Z]*|B[23]1H?": "T3D2",
    r"(?:T[23]D|DC1D)3[A-Z]*|B[23]2H?": "T3D3",
}
_NODES = {"C3D4": 4, "C3D10": 10, "C3D8": 8, "CPS3": 3, "CPE6": 6, "CPS4": 4, "T3D2": 2, "T3D3": 3}
# The vertices of the faces S1, S2, ...
_FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]],
}


def read_abaqus(path: Path) -> tuple[np.ndarray, list[Block]]:
    """Sets of elements, sets of nodes and surfaces become parts, but for those marked as internal."""
    with damage_reported("Abaqus"):
        cards = read_cards(path)
        elements = [card for card in cards if card.keyword == "ELEMENT" and card.data.strip()]
        if not elements:
            raise InputError("This is no Abaqus mesh, or a truncated one: it has no *ELEMENT.")
        nodes = "".join(card.data for card in cards if card.keyword == "NODE")
        text = "*NODE\n" + re.sub(r",[ \t]*\n", "\n", nodes)
        text += "".join(f"*ELEMENT, TYPE={_known_type(card)}\n{card.data}" for card in elements)
        mesh = read_with_meshio("abaqus", text.encode())
        node_sets, element_sets = _Sets(cards, "NODE", "NSET"), _Sets(cards, "ELEMENT", "ELSET")
        surfaces = list(_surfaces(cards, element_sets))
        blocks: list[Block] = []
        for card, cells in zip(elements, mesh.cells, strict=True):
            blocks += _blocks(cell_of(cells.type), cells.data, _labels(card), element_sets, surfaces)
        labels = np.concatenate([_labels(card) for card in cards if card.keyword == "NODE"])
        if len(np.unique(labels)) < len(labels):
            raise InputError("Two nodes have the same number.")
        sets = {name: np.flatnonzero(np.isin(labels, members)) for name, members in node_sets.public()}
        return mesh.points, with_node_sets(blocks, sets)


def _known_type(card: Card) -> str:
    """The element type that meshio knows, with the shape and order of the card's type."""
    given = card.options.get("TYPE", "").upper()
    for family, known in _TYPES.items():
        if re.fullmatch(family, given):
            return known
    raise InputError(
        f"The element type '{given}' is not supported. Use triangles or tetrahedra of order 1 or 2, or "
        "quadrilaterals or hexahedra of order 1."
    )


def _labels(card: Card) -> np.ndarray:
    """The first number of each node or element. An element may take several lines."""
    if card.keyword == "NODE":
        return np.array(re.findall(r"(?m)^[ \t]*(\d+)", card.data), int)
    return np.array(card.entries[:: 1 + _NODES[_known_type(card)]], int)


class _Sets:
    """The labels in each set of nodes, or of elements. Letter case does not tell names apart."""

    def __init__(self, cards: list[Card], listing: str, keyword: str) -> None:
        self._members: dict[str, list[np.ndarray]] = defaultdict(list)
        self._public: dict[str, str] = {}
        for card in cards:
            if card.keyword in (listing, keyword) and (name := card.options.get(keyword)):
                labels = _labels(card) if card.keyword == listing else self._listed(card)
                self._members[name.upper()].append(labels)
                if "INTERNAL" not in card.options:
                    self._public.setdefault(name.upper(), name)

    def labels(self, entry: str) -> np.ndarray:
        """The labels of a set, or a single label. The name of the instance may stand before either."""
        name = entry.upper() if entry.upper() in self._members else entry.upper().rpartition(".")[2]
        if name not in self._members and not name.isdecimal():
            raise InputError(f"The set '{entry}' is used, but not defined.")
        return np.concatenate(self._members[name]) if name in self._members else np.array([int(name)])

    def public(self) -> Iterator[tuple[str, np.ndarray]]:
        """The name and the labels of each set that is not marked as internal."""
        return ((name, self.labels(name)) for name in self._public.values())

    def _listed(self, card: Card) -> np.ndarray:
        """The labels on an *NSET or *ELSET card: ranges, or numbers and names of other sets."""
        if "GENERATE" in card.options:
            spans = [[int(n) for n in re.findall(r"\d+", line)] for line in card.data.strip().splitlines()]
            pieces = [np.arange(first, last + 1, *step) for first, last, *step in spans]
        else:
            entries = card.entries
            pieces = [np.array([entry for entry in entries if entry.isdecimal()], int)]
            pieces += [self.labels(entry) for entry in entries if not entry.isdecimal()]
        return np.concatenate([np.zeros(0, int), *pieces])


type _Surface = tuple[str, str, np.ndarray]  # name, face such as S2, labels of elements


def _surfaces(cards: list[Card], sets: _Sets) -> Iterator[_Surface]:
    """The element-based surfaces, with one entry for each kind of face."""
    for card in cards:
        is_of_elements = card.options.get("TYPE", "ELEMENT").upper() == "ELEMENT"
        if card.keyword == "SURFACE" and is_of_elements and "INTERNAL" not in card.options:
            faces = defaultdict(list)
            for entry, face in re.findall(r'(?im)^[ \t"]*([^,"\n]+?)[ \t"]*,[ \t]*(S\d)', card.data):
                faces[face.upper()].append(sets.labels(entry))
            yield from ((card.options["NAME"], face, np.concatenate(faces[face])) for face in faces)


def _blocks(
    cell: str, nodes: np.ndarray, labels: np.ndarray, sets: _Sets, surfaces: list[_Surface]
) -> Iterator[Block]:
    """The elements of one card, and their shares of the sets and the surfaces."""
    if cell == "interval":
        nodes = nodes[:, [0, -1]]  # The middle node of three is the second.
    yield (block := vtk_block(cell, nodes))
    yield from (subset(block, np.isin(labels, members), name) for name, members in sets.public())
    for name, face, members in surfaces:
        if (rows := np.isin(labels, members)).any():
            yield facet_block(nodes[rows][:, _FACES[cell][int(face[1]) - 1]], name)
