"""From the model of an input file to blocks, with its sets and surfaces as parts."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._coarse import Block
from ocp_dolfinx.mesh._formats.abaqus.cards import PARAMETERS, Card, normal, read_cards
from ocp_dolfinx.mesh._formats.abaqus.model import Elements, Group, Model
from ocp_dolfinx.mesh._formats.abaqus.surfaces import Surfaces
from ocp_dolfinx.mesh._formats.elements import (
    empty_part,
    facet_block,
    subset,
    vtk_block,
    with_node_sets,
    without_loose_facets,
)
from ocp_dolfinx.mesh._formats.reading import damage_reported, warn_of


def read_abaqus(path: Path) -> tuple[np.ndarray, list[Block]]:
    """Sets of elements, sets of nodes and surfaces become parts."""
    with damage_reported("Abaqus"):
        cards = read_cards(path)
        if not any(card.keyword == "ELEMENT" and card.data.strip() for card in cards):
            raise InputError("This is no Abaqus mesh, or a truncated one: it has no *ELEMENT.")
        model = Model(cards)
        blocks, node_sets = _blocks(model, Surfaces(model))
    warn_of(path, "Only the mesh and its sets are read, and not", list(_unused(cards)))
    for what, names in model.left_out.items():
        warn_of(path, what, names)
    return model.x, with_node_sets(path, without_loose_facets(path, blocks), node_sets)


def _unused(cards: list[Card]) -> Iterator[str]:
    for card in cards:
        if not card.keyword:
            yield from ["the text before the first keyword"] * bool(card.data.strip())
        elif card.keyword not in PARAMETERS:
            yield f"*{card.typed}"
        else:
            unknown = (name for name in card.options if name not in PARAMETERS[card.keyword])
            yield from (f"{name} of *{card.typed}" for name in unknown)


def _blocks(model: Model, surfaces: Surfaces) -> tuple[list[Block], dict[str, np.ndarray]]:
    """All elements, and again those of each part; and the sets of nodes."""
    whole = list(map(_block, model.elements))
    blocks, named = list(whole), _named_groups(model)
    element_sets, node_sets = ({name: group.members for name, group in named[k]} for k in ("ELSET", "NSET"))
    for name, group in named["SURFACE"]:
        blocks += [
            empty_part(name),
            *(facet_block(faces, name) for _, faces in surfaces.faces(group.members)),
        ]
        for sets, members in (
            (element_sets, surfaces.whole_elements(group.members)),
            (node_sets, surfaces.nodes(group.members)),
        ):
            if len(members) and not np.array_equal(sets.get(name, ()), members):
                sets[f"surface_{name}" if name in sets else name] = members
    for name, members in element_sets.items():
        blocks.append(empty_part(name))
        for each, block in zip(model.elements, whole, strict=True):
            if len(own := members[each.own(members)]):
                blocks.append(subset(block, own - each.first, name))
    return blocks, node_sets


def _block(elements: Elements) -> Block:
    cell = elements.type.cell
    return vtk_block(cell, elements.nodes[:, [0, -1]] if cell == "interval" else elements.nodes)


def _named_groups(model: Model) -> dict[str, list[tuple[str, Group]]]:
    """The groups of each kind. One of an instance is called INSTANCE.NAME if another scope has its name.

    Abaqus/CAE makes each surface from internal sets such as _Top_S2, which are of no use by themselves.
    """
    owners = defaultdict(set)
    for scope in model.scopes:
        for key in (key for groups in scope.groups.values() for key in groups):
            owners[key].add(scope.name)
    named: dict[str, list[tuple[str, Group]]] = defaultdict(list)
    for scope in model.scopes:
        for kind, groups in scope.groups.items():
            for group in groups.values():
                if not (group.is_internal and group.is_used and group.name.startswith("_")):
                    is_shared = scope.name and len(owners[normal(group.name)]) > 1
                    named[kind].append((f"{scope.name}.{group.name}" if is_shared else group.name, group))
    return named
