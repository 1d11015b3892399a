"""Surfaces: of faces or of nodes, listed, combined or cropped."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache, reduce

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx.mesh._formats.abaqus.cards import Card, completed, fields, normal
from ocp_dolfinx.mesh._formats.abaqus.element_types import FACES, NEGATIVE, POSITIVE
from ocp_dolfinx.mesh._formats.abaqus.model import NOTHING, Elements, Model, Scope

# A member of a surface is one integer: _SLOTS * element + face, or _SLOTS * node + _NODE.
_NODE, _SLOTS = 8, 9
_COMBINATIONS: dict[str, Callable] = {
    "UNION": np.union1d,
    "INTERSECTION": np.intersect1d,
    "DIFFERENCE": np.setdiff1d,
}
_WITHOUT_ELEMENTS = re.compile(r"(?m)^[ \t]*,([^,\n]*)")
_ENDS_OF_A_BEAM = ("END1", "END2")


class Surfaces:
    """Adds the surfaces to the groups of the model's scopes, and tells what their members are."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._exposed = cache(self._find_exposed)
        for scope in model.scopes:
            for card in sorted(scope.of("SURFACE"), key=_is_derived):
                scope.add("SURFACE", card.required("NAME"), card, self._members(scope, card))

    @staticmethod
    def nodes(members: np.ndarray) -> np.ndarray:
        return members[members % _SLOTS == _NODE] // _SLOTS

    @staticmethod
    def whole_elements(members: np.ndarray) -> np.ndarray:
        return np.unique(members[np.isin(members % _SLOTS, (POSITIVE, NEGATIVE))] // _SLOTS)

    def faces(self, members: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each card of elements, the members that are its faces, and their vertices."""
        for each in self._model.elements:
            own = members[each.own(members // _SLOTS) & (members % _SLOTS < POSITIVE)]
            if len(own):
                local = np.array(FACES[each.type.cell])[own % _SLOTS]
                yield own, np.take_along_axis(each.nodes[own // _SLOTS - each.first], local, axis=1)

    def _members(self, scope: Scope, card: Card) -> np.ndarray:
        if _is_derived(card):
            return self._cropped(scope, card) if "CROP" in card.options else self._combined(scope, card)
        kind = completed(card.options.get("TYPE", "ELEMENT"), ("ELEMENT", "NODE"))
        if kind not in ("ELEMENT", "NODE"):
            self._model.left_out["Surfaces of this type are not supported"].append(str(card))
            return NOTHING
        entries = defaultdict(list)
        for entry, face, *_ in ([*fields(line), ""] for line in card.lines if line.lstrip()[0] != ","):
            entries[normal(face) if kind == "ELEMENT" else ""].append(entry)  # A node may have a weight.
        if kind == "NODE":
            return _SLOTS * self._model.members(scope, "NSET", entries[""], card) + _NODE
        found = [NOTHING]
        listed = [(face, self._model.members(scope, "ELSET", named, card)) for face, named in entries.items()]
        # A line without elements means all of them.
        listed += [
            (normal(face), self._model.all_elements(scope)) for face in _WITHOUT_ELEMENTS.findall(card.data)
        ]
        for face, elements in listed:
            for each in self._model.elements:
                if len(own := elements[each.own(elements)]):
                    found.append(self._named_faces(each, own, face, card))
        return np.concatenate(found)

    def _named_faces(self, each: Elements, elements: np.ndarray, face: str, card: Card) -> np.ndarray:
        """Without a face, a line means both sides of a shell, and the exposed faces of other elements."""
        kind = each.type
        if face in kind.face_names:
            return _SLOTS * elements + kind.face_names[face]
        if kind.is_structural and not face:
            return (_SLOTS * elements[:, None] + [POSITIVE, NEGATIVE]).ravel()
        if face in (("EDGE",) if kind.is_structural else ("", "INTERIOR")):
            every = _all_faces(elements, kind.cell)
            return every[np.isin(every, self._exposed(kind.cell), invert=face == "INTERIOR")]
        if face in _ENDS_OF_A_BEAM:
            return NOTHING
        raise InputError(f"{card}: the face '{face}' is not supported; use {', '.join(kind.face_names)}.")

    def _find_exposed(self, cell: str) -> np.ndarray:
        """The faces of the model's elements of this shape that no second one shares."""
        alike = [each for each in self._model.elements if each.type.cell == cell]
        elements = np.concatenate([each.first + np.arange(len(each.nodes)) for each in alike])
        if not (found := list(self.faces(_all_faces(elements, cell)))):
            return NOTHING
        members, vertices = (np.concatenate(pieces) for pieces in zip(*found, strict=True))
        group = group_rows(np.sort(vertices, axis=1))[2]
        return members[np.bincount(group)[group] == 1]

    def _combined(self, scope: Scope, card: Card) -> np.ndarray:
        how = completed(card.options["COMBINE"] or "UNION", _COMBINATIONS)
        operands = [self._model.group(scope, "SURFACE", name).members for name in fields(card.data)]
        if how not in _COMBINATIONS or not operands:
            raise InputError(f"{card} needs one of {', '.join(_COMBINATIONS)}, and the names of surfaces.")
        return reduce(_COMBINATIONS[how], operands)

    def _cropped(self, scope: Scope, card: Card) -> np.ndarray:
        """The faces that have a node in a box."""
        if len(lines := card.lines) != 2:
            raise InputError(f"{card}: only a surface's name and a box along the axes are supported.")
        members = self._model.group(scope, "SURFACE", fields(lines[0])[0]).members
        low, high = Card(card.keyword, card.options, lines[1], card.typed).table(6).reshape(2, 3)
        is_inside = ((low <= self._model.x) & (self._model.x <= high)).all(axis=1)
        kept = [own[is_inside[vertices].any(axis=1)] for own, vertices in self.faces(members)]
        kept.append(np.intersect1d(members, _SLOTS * np.flatnonzero(is_inside) + _NODE))
        for each in self._model.elements:
            touching = each.first + np.flatnonzero(is_inside[each.nodes].any(axis=1))
            kept.append(np.intersect1d(members, _SLOTS * touching[:, None] + [POSITIVE, NEGATIVE]))
        return np.concatenate(kept)


def _is_derived(card: Card) -> bool:
    return "COMBINE" in card.options or "CROP" in card.options


def _all_faces(elements: np.ndarray, cell: str) -> np.ndarray:
    return (_SLOTS * elements[:, None] + np.arange(len(FACES[cell]))).ravel()
