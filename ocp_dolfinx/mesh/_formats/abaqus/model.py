"""The nodes, elements and sets of an input file, with each instance in its place."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._formats.abaqus.cards import Card, fields, normal
from ocp_dolfinx.mesh._formats.abaqus.element_types import ElementType, element_type

NOTHING = np.zeros(0, np.int64)


@dataclass(frozen=True)
class Elements:
    """Those of one card. The model counts them from `first`; `nodes` are rows of its `x`."""

    type: ElementType
    nodes: np.ndarray
    first: int

    def own(self, elements: np.ndarray) -> np.ndarray:
        return (self.first <= elements) & (elements < self.first + len(self.nodes))


@dataclass
class Group:
    """A set or a surface. `is_used` says that another one is made from it."""

    name: str
    is_internal: bool
    members: np.ndarray
    is_used: bool = False


class Numbering:
    """The labels of the nodes or the elements of a scope, which the model counts from `first`."""

    def __init__(self, labels: np.ndarray, first: int, what: str) -> None:
        self._order, self._first = np.argsort(labels), first
        self._sorted = labels[self._order]
        if len(twice := self._sorted[1:][np.diff(self._sorted) == 0]):
            raise InputError(f"Two {what} have the same number, {twice[0]:.0f}.")

    def __len__(self) -> int:
        return len(self._sorted)

    def find(self, labels: np.ndarray) -> np.ndarray:
        """The model's index for each label, or -1."""
        if not len(self):
            return np.full(labels.shape, -1)
        places = np.searchsorted(self._sorted, labels).clip(max=len(self) - 1)
        return np.where(self._sorted[places] == labels, self._first + self._order[places], -1)

    def in_range(self, first: float, last: float, step: float) -> np.ndarray:
        labels = self._sorted[(first <= self._sorted) & (self._sorted <= last)]
        return self.find(labels[(labels - first) % (step or 1) == 0])


@dataclass
class Scope:
    """An instance, or what stands outside all of them. Each has labels and names of its own.

    The keys of `numberings` and `groups` are the keywords NSET, ELSET and, for the groups, SURFACE.
    """

    name: str
    cards: list[Card]
    placement: Card | None = None
    numberings: dict[str, Numbering] = field(default_factory=dict)
    groups: dict[str, dict[str, Group]] = field(default_factory=lambda: defaultdict(dict))

    def of(self, keyword: str) -> list[Card]:
        return [card for card in self.cards if card.keyword == keyword]

    def add(self, kind: str, name: str, card: Card, members: np.ndarray) -> None:
        """A second definition adds to the first."""
        group = self.groups[kind].setdefault(normal(name), Group(name, "INTERNAL" in card.options, NOTHING))
        group.members = np.union1d(group.members, members)


class Model:
    """All that the cards define. `left_out` lists by kind what has found no place in it."""

    def __init__(self, cards: list[Card]) -> None:
        self.left_out: dict[str, list[str]] = defaultdict(list)
        self.elements: list[Elements] = []
        self._points = [np.zeros((0, 3))]
        self._assembly_names = [normal(c.options.get("NAME", "")) for c in cards if c.keyword == "ASSEMBLY"]
        self.scopes = list(self._scopes(cards))
        self._instances = {normal(scope.name): scope for scope in self.scopes[:-1]}
        for scope in self.scopes:
            listed = self._add_nodes(scope)
            listed += self._add_elements(scope)
            for kind, card, members in listed:
                if kind in card.options:
                    scope.add(kind, card.required(kind), card, members)
            for kind in ("ELSET", "NSET"):  # A set of nodes may be made from one of elements.
                for card in scope.of(kind):
                    scope.add(kind, card.required(kind), card, self._listed(scope, card))

    @cached_property
    def x(self) -> np.ndarray:
        return np.concatenate(self._points)

    def group(self, scope: Scope, kind: str, name: str) -> Group:
        """The set or surface that a name means within a scope."""
        owner, key = self._owner(scope, kind, normal(name))
        if key not in owner.groups[kind]:
            raise InputError(
                f"The {'surface' if kind == 'SURFACE' else 'set'} '{name}' is used, but not defined."
            )
        owner.groups[kind][key].is_used = True
        return owner.groups[kind][key]

    def members(self, scope: Scope, kind: str, entries: list[str], card: Card) -> np.ndarray:
        """The nodes or elements that labels and names of sets mean, each perhaps after an instance's name."""
        typed = np.array(entries, str)
        prefixes, _, ends = np.char.rpartition(typed, ".").T if entries else (typed,) * 3
        is_label = np.char.isdecimal(ends) & ~np.isin(np.char.upper(typed), list(scope.groups[kind]))
        found = [self.group(scope, kind, name).members for name in typed[~is_label].tolist()]
        for prefix in np.unique(prefixes[is_label]).tolist():
            owner, rest = self._owner(scope, kind, normal(f"{prefix}.0".lstrip(".")))
            if rest != "0":
                raise InputError(f"{card}: the instance '{prefix}' is used, but not defined.")
            found.append(owner.numberings[kind].find(ends[is_label & (prefixes == prefix)].astype(float)))
        members = np.concatenate([NOTHING, *found])
        if (members < 0).any():
            self.left_out["Some members of these sets are not in the mesh"].append(str(card))
        return members[members >= 0]

    def all_elements(self, scope: Scope) -> np.ndarray:
        """Those of an instance, or of the whole model."""
        scopes = self.scopes if scope is self.scopes[-1] else [scope]
        return np.concatenate([each.numberings["ELSET"].in_range(0, np.inf, 1) for each in scopes])

    def nodes_of(self, elements: np.ndarray) -> np.ndarray:
        nodes = (each.nodes[elements[each.own(elements)] - each.first].ravel() for each in self.elements)
        return np.concatenate([NOTHING, *nodes])

    def _owner(self, scope: Scope, kind: str, key: str) -> tuple[Scope, str]:
        """The scope in which to look for a label or a name in normal form, and what to look for there."""
        if key in scope.groups[kind]:
            return scope, key
        for name in self._assembly_names:
            if key.startswith(f"{name}."):
                return self._owner(self.scopes[-1], kind, key.removeprefix(f"{name}."))
        for name, instance in self._instances.items():
            if key.startswith(f"{name}."):
                return instance, key.removeprefix(f"{name}.")
        # Files from other programs leave out the name of their only instance.
        is_own_label = key.isdecimal() and len(scope.numberings[kind])
        return (self.scopes[0] if len(self._instances) == 1 and not is_own_label else scope), key

    def _listed(self, scope: Scope, card: Card) -> np.ndarray:
        """The members on an *NSET or *ELSET card."""
        kind = card.keyword
        if "INSTANCE" in card.options:
            if (name := normal(card.options["INSTANCE"])) not in self._instances:
                raise InputError(f"{card}: the instance is used, but not defined.")
            scope = self._instances[name]
        if kind == "NSET" and "ELSET" in card.options:
            return self.nodes_of(
                self.members(scope, "ELSET", [card.options["ELSET"], *fields(card.data)], card)
            )
        if "GENERATE" in card.options:
            numbering = self._owner(scope, kind, "0")[0].numberings[kind]
            return np.concatenate([NOTHING, *(numbering.in_range(*row) for row in card.table(3))])
        return self.members(scope, kind, fields(card.data), card)

    def _scopes(self, cards: list[Card]) -> Iterator[Scope]:
        """The instances, and last all else. A file without instances has each part once, as it is."""
        parts: dict[str, Scope] = {}
        instances: list[Scope] = []
        current = outside = Scope("", [])
        for card in cards:
            if card.keyword == "PART":
                current = Scope(card.options.get("NAME", "part"), [])
                parts[normal(current.name)] = current
            elif card.keyword == "INSTANCE":
                instances.append(current := Scope(card.required("NAME"), [], card))
            elif card.keyword in ("ENDPART", "ENDINSTANCE"):
                current = outside
            else:
                current.cards.append(card)
        unused = dict(parts) if instances else {}
        for instance in instances:
            assert instance.placement
            if (name := normal(instance.placement.required("PART"))) not in parts:
                raise InputError(f"{instance.placement}: the part is used, but not defined.")
            instance.cards[:0] = parts[name].cards
            unused.pop(name, None)
        self.left_out["These parts have no instance, and are left out"] += [p.name for p in unused.values()]
        yield from instances or parts.values()
        yield outside

    def _add_nodes(self, scope: Scope) -> list[tuple[str, Card, np.ndarray]]:
        first, labels, listed = sum(map(len, self._points)), [np.zeros(0)], []
        origin, axes = np.zeros(3), np.eye(3)
        for card in scope.cards:
            if card.keyword == "SYSTEM":
                origin, axes = _local_system(card)
            elif card.keyword == "NODE":
                table = card.table(4)
                listed.append(("NSET", card, sum(map(len, self._points)) + np.arange(len(table))))
                labels.append(table[:, 0])
                self._points.append(_placed(origin + table[:, 1:] @ axes, scope.placement))
        scope.numberings["NSET"] = Numbering(np.concatenate(labels), first, "nodes")
        return listed

    def _add_elements(self, scope: Scope) -> list[tuple[str, Card, np.ndarray]]:
        first = count = sum(len(each.nodes) for each in self.elements)
        labels, listed = [np.zeros(0)], []
        for card in scope.of("ELEMENT"):
            kind = element_type(normal(card.required("TYPE")))
            # A beam between instances has nodes such as INSTANCE.LABEL.
            if kind is None or (kind.cell == "interval" and "." in card.data):
                self.left_out["These elements take up no room, and are left out"].append(card.options["TYPE"])
                listed.append(("ELSET", card, NOTHING))
                continue
            table = _element_table(card, 1 + kind.nodes)
            nodes = scope.numberings["NSET"].find(table[:, 1:])
            for row, column in np.argwhere(nodes < 0)[:1]:
                raise InputError(
                    f"The file is incomplete or damaged: element {table[row, 0]:.0f} has the node "
                    f"{table[row, 1 + column]:.0f}, which is not defined."
                )
            listed.append(("ELSET", card, count + np.arange(len(table))))
            labels.append(table[:, 0])
            self.elements.append(Elements(kind, nodes, count))
            count += len(table)
        scope.numberings["ELSET"] = Numbering(np.concatenate(labels), first, "elements")
        return listed


def _element_table(card: Card, width: int) -> np.ndarray:
    """The label and the nodes of each element. One may take several lines."""
    values, counts = card.numbers()
    if len(values) % width or not np.isin(np.arange(width, len(values), width), np.cumsum(counts)).all():
        raise InputError(
            f"The file is truncated or damaged: below {card}, an element has not {width - 1} nodes."
        )
    return values.reshape(-1, width)


def _local_system(card: Card) -> tuple[np.ndarray, np.ndarray]:
    """The origin and the axes, as rows, of *SYSTEM: from a point on the first axis, and one beside it."""
    table = card.table(6)
    if not len(table) or card.numbers()[1][0] <= 3:
        return table[:1, :3].sum(axis=0), np.eye(3)
    origin, first = table[0, :3], table[0, 3:] - table[0, :3]
    third = np.cross(first, table[1, :3] - origin) if len(table) > 1 else np.array([0.0, 0, 1])
    second = np.cross(third, first)
    axes = np.array([np.cross(second, third), second, third])
    if not second.any():
        raise InputError(f"The points below {card} span no plane.")
    return origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _placed(x: np.ndarray, instance: Card | None) -> np.ndarray:
    """The first line of *INSTANCE shifts it. The second then turns it about the line through two points."""
    if instance is None:
        return x
    from scipy.spatial.transform import Rotation

    for row, count in zip(instance.table(7), instance.numbers()[1], strict=True):
        if count <= 3:
            x = x + row[:3]
        elif row[6]:
            start, axis = row[:3], row[3:6] - row[:3]
            if not axis.any():
                raise InputError(f"The two points below {instance} give no axis to turn about.")
            turn = Rotation.from_rotvec(row[6] * axis / np.linalg.norm(axis), degrees=True)
            x = start + (x - start) @ turn.as_matrix().T
    return x
