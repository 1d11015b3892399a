"""Named sets of cells and facets.

Each cell, and each facet of each cell, carries one small label that stands for the combination of
parts it lies in, 0 for none. Parts may so overlap, and refinement only has to copy labels.
The part with the empty name is the whole boundary, whatever a file chooses to call "boundary".
"""

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from unicodedata import normalize

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError

type On = str | int | Iterable[str | int] | None
type Parts = Mapping[tuple[int, str], tuple[int, ...]]  # (dimension, name) -> labels


def label(
    shape: tuple[int, ...],
    members: Mapping[tuple[int, str], tuple],
    everywhere: Callable[[list], list] = lambda found: found,
) -> tuple[np.ndarray, Parts]:
    """Labels of the given shape, from each part's index into them: (cells, local facets or -1).

    `everywhere` joins the lists of all ranks, if the mesh is distributed.
    """
    labels = np.zeros(shape, np.int32)
    combinations: list[tuple] = [()]
    for key, index in members.items():
        old = labels[index]
        split = sorted(set(everywhere(np.unique(old).tolist())))
        labels[index] = len(combinations) + np.searchsorted(split, old)
        combinations += [(*combinations[number], key) for number in split]
    used = sorted({0, *everywhere(np.unique(labels).tolist())})
    parts: dict[tuple[int, str], tuple[int, ...]] = dict.fromkeys(members, ())
    for number, old_number in enumerate(used):
        for key in combinations[old_number]:
            parts[key] += (number,)
    return np.searchsorted(used, labels).astype(np.min_scalar_type(len(used))), parts


def part_names(on: On, known: Iterable[str], kind: str) -> list[str]:
    """The sorted names that `on` stands for. Each must be `known`."""
    known = list(dict.fromkeys(known))
    items = [on] if isinstance(on, str) or not isinstance(on, Iterable) else list(on)
    if not items:
        raise InputError(f"The list of {kind} parts is empty.")
    spelling = {normalize("NFC", name): name for name in known}
    names = set()
    for item in items:
        name = normalize("NFC", str(item))
        if name not in spelling:
            folded = {other.casefold(): other for other in known}
            near = get_close_matches(name.casefold(), folded, n=1)
            hint = f" Did you mean '{folded[near[0]]}'?" if near else ""
            listed = ", ".join(known) or "none"
            raise InputError(f"The mesh has no {kind} part '{name}'.{hint} Its {kind} parts: {listed}.")
        names.add(spelling[name])
    return sorted(names)


def with_boundary_name(parts: Parts, dim: int) -> Parts:
    """Let "boundary" name the whole boundary, unless the mesh has its own part of that name."""
    return {(dim - 1, "boundary"): parts[dim - 1, ""], **parts}
