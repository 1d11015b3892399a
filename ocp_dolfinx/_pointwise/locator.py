"""Evaluating at physical points on a distributed mesh, also a little outside it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import basix
import numpy as np
import ufl

from ocp_dolfinx._pointwise.bounding_boxes import BoundingBoxes
from ocp_dolfinx._pointwise.closest_points import closest_points
from ocp_dolfinx._pointwise.points import cell_nodes
from ocp_dolfinx._pointwise.regions import Region
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import Route
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx._runtime.reporting import point_text

# From entities (n,) and their reference points (n, dim) to values (n, m).
Evaluate = Callable[[np.ndarray, np.ndarray], np.ndarray]

# How many cell diameters a user's point may lie outside. This covers an arc of 50 degrees over its chord.
ARC_SLACK = 0.125
_TIE = 1e-9  # Distances that differ by this share of an entity's size are equal.
_INSIDE = 1e-12  # A point this far outside an entity, relative to its size, still counts as inside.
_NEWTON_STEPS = 8
_POINTS_PER_BATCH = 30_000
_BORDER_POINTS_PER_BATCH = 3_000  # Each of these is tried in up to some hundred entities.
_STRIDE = 12  # One search in the tree serves this many consecutive points.
_NEAREST_CENTRES = 4  # How many entities are tried for a point before the exhaustive search.
_NOT_COVERED = "one mesh covers another region than the other: only one has ({})"


@dataclass(frozen=True)
class Places:
    """A row for each pair of a point, by its number, and an entity of some rank."""

    points: np.ndarray
    distances: np.ndarray
    sizes: np.ndarray
    ranks: np.ndarray
    entities: np.ndarray
    reference: np.ndarray


class Locator:
    """Finds the entity of a region that holds a point, or else is nearest to it.

    A point may lie outside by `slack` cell diameters, as between an arc and its chords. The entity's
    polynomials are then continued to it. DOLFINx's own search is ten times slower, and gives zero there.
    """

    def __init__(self, region: Region, slack: float) -> None:
        from scipy.spatial import cKDTree

        self._region = region
        mesh, vertices = region.mesh, vertices_of(region)
        self._middle = vertices.mean(axis=0)
        self._is_simplex = len(vertices) == vertices.shape[1] + 1
        self._is_affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        # Each entity's affine map x = centre + axes (X - middle), from differences over a quarter of it.
        steps = np.vstack([np.zeros(len(self._middle)), np.eye(len(self._middle))])
        x = region.points(np.arange(len(region.cells)), self._middle + steps / 4).x
        self._centres = np.ascontiguousarray(x[..., 0])
        axes = 4 * (x[..., 1:] - x[..., :1]).swapaxes(0, 1)
        self._is_manifold = axes.shape[1] > axes.shape[2]
        self._axes = np.ascontiguousarray(axes.transpose(1, 2, 0))
        invert = np.linalg.pinv if self._is_manifold else np.linalg.inv
        self._inverse = np.ascontiguousarray(invert(axes).transpose(1, 2, 0))
        self._sizes = mesh.h(mesh.topology.dim, region.cells.astype(np.int32))
        self._slack = slack
        self._reach = (1 + slack) * self._sizes
        self._tree = cKDTree(self._centres.T, balanced_tree=False)

    @cached_property
    def _boxes(self) -> BoundingBoxes:
        """Asking first is collective."""
        return BoundingBoxes(self._region.mesh.comm, self._tree, self._reach)

    def sample(self, x: np.ndarray, evaluate: Evaluate, message: str = _NOT_COVERED) -> np.ndarray:
        """Values (n, m) at this rank's points `x` (gdim, n). Collective; only points and values travel.

        `message` is the error for a point that is too far outside, with {} for its coordinates.
        """
        distances, values = self.search(x, evaluate)
        with shared_failure(self._region.mesh.comm):
            if len(lost := np.flatnonzero(np.isinf(distances))):
                raise InputError(message.format(point_text(x[:, lost[0]], 4)[1:-1]))
        return values

    def search(self, x: np.ndarray, evaluate: Evaluate) -> tuple[np.ndarray, np.ndarray]:
        """Each point's distance from the region, infinite beyond the slack, and the values. Collective."""
        if self._region.mesh.comm.size == 1:
            answers = self._answer(x, evaluate)
        else:
            # Searching in vain is slow, so all ranks are asked only for what the likeliest does not hold.
            answers = self._ask(x, self._boxes.nearest_ranks(x), evaluate, thorough=False)
            left = np.flatnonzero(answers[:, 0])
            asked, ranks = self._boxes.candidate_ranks(x[:, left])
            found = self._ask(x[:, left[asked]], ranks, evaluate)
            best = _smallest_of_each(asked, found[:, 0])
            answers[left[asked[best]]] = found[best]
        return answers[:, 0], answers[:, 1:]

    def nearest_places(self, x: np.ndarray) -> Places:
        """The region's nearest point to each of `x` (gdim, n), in each entity that has it. Collective.

        A point beyond the slack has none.
        """
        comm = self._region.mesh.comm
        distances, found = self.search(x, self._place)
        is_interior = (distances == 0) & (
            self._depth(found[:, 3:].T) * found[:, 0] > self._tie(x, found[:, 0])
        )
        left = np.flatnonzero(np.isfinite(distances) & ~is_interior)
        asked, ranks = self._boxes.candidate_ranks(x[:, left])
        questions = np.column_stack([np.full(len(asked), comm.rank), left[asked], distances[left[asked]]])
        arrived = Route(comm, ranks).send(np.column_stack([questions, x.T[left[asked]]]))
        which, answers = self._places_within(arrived[:, 3:].T, arrived[:, 2])
        rows = Route(comm, arrived[which, 0].astype(int)).send(np.column_stack([arrived[which, 1], answers]))
        rows = np.vstack([np.column_stack([np.arange(len(found)), distances, found])[is_interior], rows])
        points, least = rows[:, 0].astype(int), np.full(len(found), np.inf)
        np.minimum.at(least, points, rows[:, 1])
        rows = rows[rows[:, 1] <= least[points] + self._tie(x[:, points], rows[:, 2])]
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        points, ranks, entities = rows[:, [0, 3, 4]].astype(int).T
        return Places(points, rows[:, 1], rows[:, 2], ranks, entities, rows[:, 5:])

    def _place(self, entities: np.ndarray, reference: np.ndarray) -> np.ndarray:
        ranks = np.full(len(entities), self._region.mesh.comm.rank)
        return np.column_stack([self._sizes[entities], ranks, entities, reference])

    @staticmethod
    def _tie(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return _TIE * sizes + 8 * np.spacing(np.abs(x).max(axis=0))

    def _places_within(self, x: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points and, with its distance, each place on this rank that may be as near as their bound."""
        mesh, numbers, rows = self._region.mesh, [np.zeros(0, int)], [np.zeros((0, 4 + len(self._middle)))]
        for first in range(0, x.shape[1], _BORDER_POINTS_PER_BATCH):
            entities, points = self._candidates(x[:, first : first + _BORDER_POINTS_PER_BATCH])
            at, sizes = x[:, (points := points + first)].T, self._sizes[entities]
            nodes = mesh.geometry.x[cell_nodes(mesh)[self._region.cells[entities]], : len(x)]
            from_box = np.maximum(nodes.min(axis=1) - at, at - nodes.max(axis=1)).max(axis=1)
            bulge = 0 if self._is_affine else ARC_SLACK * sizes
            near = from_box <= bounds[points] + self._tie(at.T, sizes) + bulge
            entities, points, at, ties = entities[near], points[near], at[near], self._tie(at.T, sizes)[near]
            reference = self._clipped(self._pull_back(entities, at.T)[0])
            distances = np.linalg.norm(at.T - self._push_forward(entities, reference), axis=0)
            if len(outside := np.flatnonzero(bounds[points] > ties)):
                closest, distances[outside] = closest_points(self._region, entities[outside], at[outside])
                reference[:, outside] = closest.T
            kept = distances <= bounds[points] + ties
            numbers.append(points[kept])
            rows.append(np.column_stack([distances[kept], self._place(entities[kept], reference.T[kept])]))
        return np.concatenate(numbers), np.vstack(rows)

    def _ask(self, x: np.ndarray, ranks: np.ndarray, evaluate: Evaluate, thorough: bool = True) -> np.ndarray:
        """Send each point to the given rank, and return that rank's `_answer`. Collective."""
        comm = self._region.mesh.comm
        route = Route(comm, ranks)
        arrived = np.ascontiguousarray(route.send(x.T).T)
        with shared_failure(comm):
            found = self._answer(arrived, evaluate, thorough)
        return route.answer(found)

    def _answer(self, x: np.ndarray, evaluate: Evaluate, thorough: bool = True) -> np.ndarray:
        """For each point its distance from this rank's entities, infinite if too far, and the values."""
        parts = []
        for first in range(0, max(x.shape[1], 1), _POINTS_PER_BATCH):
            entities, reference, distance = self._locate(x[:, first : first + _POINTS_PER_BATCH], thorough)
            found = slice(None) if np.isfinite(distance).all() else np.isfinite(distance)
            values = evaluate(entities[found], reference.T[found])
            parts.append(np.zeros((len(entities), 1 + values.shape[1])))
            parts[-1][:, 0], parts[-1][found, 1:] = distance, values
        return np.concatenate(parts)

    def _locate(self, x: np.ndarray, thorough: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's entity on this rank, its reference coordinates (dim, n), and its distance."""
        count = x.shape[1]
        entities, reference = np.zeros(count, int), np.zeros((len(self._middle), count))
        if count == 0 or len(self._sizes) == 0:
            return entities, reference, np.full(count, np.inf)

        def kth_nearest(points: np.ndarray, k: int) -> np.ndarray:
            return self._tree.query(x[:, points].T, [min(k, len(self._sizes))])[1][:, 0]

        # Points that follow each other mostly share an entity, and a test is cheaper than a search.
        leaders = kth_nearest(np.arange(0, count + _STRIDE, _STRIDE).clip(max=count - 1), 1)
        entities = np.repeat(leaders, _STRIDE)[:count]
        reference, inside = self._pull_back(entities, x)
        left = np.flatnonzero(~inside)
        for k in range(1 + _NEAREST_CENTRES):  # The next leader's entity comes first.
            if len(left):
                entities[left] = kth_nearest(left, k) if k else leaders[left // _STRIDE + 1]
                reference[:, left], inside = self._pull_back(entities[left], x[:, left])
                left = left[~inside]
        distance = np.zeros(count)
        distance[left] = np.inf
        if len(left) and thorough:
            points, *found = self._search_exhaustively(x[:, left])
            entities[left[points]], reference[:, left[points]], distance[left[points]] = found
        return entities, reference, distance

    def _candidates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of an entity and a point within its reach, however stretched or graded the mesh is."""
        from scipy.spatial import cKDTree

        gap = np.maximum(x.min(axis=1)[:, None] - self._centres, self._centres - x.max(axis=1)[:, None])
        near, tree = np.flatnonzero(gap.max(axis=0) <= self._reach), cKDTree(x.T)
        counts = tree.query_ball_point(self._centres.T[near], self._reach[near], return_length=True)
        near, counts = near[counts > 0], counts[counts > 0]
        balls = tree.query_ball_point(self._centres.T[near], self._reach[near])
        return np.repeat(near, counts), np.fromiter(chain.from_iterable(balls), int)

    def _clipped(self, reference: np.ndarray) -> np.ndarray:
        within = reference.clip(min=0)
        return within / np.maximum(within.sum(axis=0), 1) if self._is_simplex else within.clip(max=1)

    def _search_exhaustively(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        entities, points = self._candidates(x)
        reference = self._pull_back(entities, x[:, points])[0]
        distance = np.linalg.norm(
            x[:, points] - self._push_forward(entities, self._clipped(reference)), axis=0
        )
        close = np.flatnonzero(distance <= self._slack * self._sizes[entities])
        best = close[_smallest_of_each(points[close], distance[close])]
        return points[best], entities[best], reference[:, best], distance[best]

    def _pull_back(self, entities: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reference coordinates (dim, n), and whether each point lies in its entity."""
        away = x - self._centres.take(entities, axis=1)
        reference = (
            np.einsum("tgn,gn->tn", self._inverse.take(entities, axis=2), away) + self._middle[:, None]
        )
        if not self._is_affine and len(self._middle):
            return self._invert_by_newton(entities, x, reference)
        inside = self._is_inside(reference)
        if self._is_manifold:
            miss = np.linalg.norm(x - self._push_forward(entities, reference), axis=0)
            inside &= miss <= _INSIDE * self._sizes[entities]
        return reference, inside

    def _invert_by_newton(
        self, entities: np.ndarray, x: np.ndarray, reference: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's method for cells that are not affine. Far outside a cell its map may fold over."""
        reached, left = np.zeros(len(entities), bool), np.arange(len(entities))
        for _ in range(_NEWTON_STEPS):
            left = left[np.abs(reference[:, left] - 0.5).max(axis=0) < 1.5]
            points = self._region.points(entities[left], reference.T[left, None])
            miss = x[:, left] - points.x[..., 0]
            reached[left] = np.linalg.norm(miss, axis=0) <= _INSIDE * self._sizes[entities[left]]
            going = ~reached[left]
            tangents = self._region.tangents(entities[left], points)[going, 0]
            left, miss = left[going], miss[:, going]
            step = np.einsum("ntg,gn->tn", np.linalg.pinv(tangents), miss)
            reference[:, left] += step
            if len(left := left[np.abs(step).max(axis=0) > _INSIDE / 100]) == 0:
                break
        return reference, reached & self._is_inside(reference)

    def _is_inside(self, reference: np.ndarray) -> np.ndarray:
        """Whether each of the reference points (dim, n) lies in the reference entity."""
        return self._depth(reference) >= -_INSIDE

    def _depth(self, reference: np.ndarray) -> np.ndarray:
        """How far each of the reference points (dim, n) is from leaving the reference entity."""
        top = reference.sum(axis=0) if self._is_simplex else reference.max(axis=0)
        return np.minimum(reference.min(axis=0, initial=1), 1 - top)

    def _push_forward(self, entities: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The physical coordinates (gdim, n) of one reference point in each entity."""
        if not self._is_affine:
            return self._region.points(entities, reference.T[:, None]).x[..., 0]
        along = np.einsum("gtn,tn->gn", self._axes[..., entities], reference - self._middle[:, None])
        return self._centres[:, entities] + along


def interpreted(region: Region, parts: Sequence[Any]) -> Evaluate:
    """An `Evaluate` that gives a column for each of the scalar UFL expressions `parts`."""
    vector = ufl.as_vector(parts)
    return lambda entities, reference: region.points(entities, reference[:, None]).evaluate(vector)[:, 0]


def vertices_of(region: Region) -> np.ndarray:
    """The vertices of the region's reference entity, of shape (vertex, dim)."""
    return np.zeros((1, 0)) if region.cell_type == basix.CellType.point else basix.geometry(region.cell_type)


def _smallest_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each group, the index of its smallest value."""
    order = np.lexsort((values, groups))
    return order[np.diff(groups[order], prepend=-1) > 0]
