"""Named sets of cells and facets.

Each cell, and each facet of each cell, carries one small label that stands for the combination of
parts it lies in, 0 for none. Parts may so overlap, and refinement only has to copy labels.
The part with the empty name is the whole boundary, whatever a file chooses to call "boundary".
"""

from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from unicodedata import normalize

import numpy as np

from ocp_dolfinx._exceptions import InputError
from ocp_dolfinx.mesh._exchange import group_rows

type On = str | int | Iterable[str | int] | None
type Condition = Callable[[np.ndarray], np.ndarray]
type Parts = Mapping[tuple[int, str], tuple[int, ...]]  # (dimension, name) -> labels


def label(
    shape: tuple[int, int],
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


def match_facets(facets: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number facets given by their vertices, so that equal ones in both arrays get equal numbers."""
    group = group_rows(np.sort(np.concatenate([facets, wanted]), axis=1))[2]
    return group[: len(facets)], group[len(facets) :]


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


def holds(name: str, condition: Condition, points: np.ndarray) -> np.ndarray:
    """A region's condition at points of shape (n, 2) or (n, 3)."""
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    if not len(points):
        return np.zeros(0, bool)
    values = np.asarray(condition(x)) if callable(condition) else None
    if values is None or values.shape not in ((), (len(points),)):
        raise InputError(f"Region '{name}' must be a function from points (3, n) to n truth values.")
    return np.broadcast_to(values.astype(bool), len(points))
