"""Finding the corners of a mesh and the changes of its boundary condition."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from ocp_dolfinx._runtime.exchange import group_rows
from ocp_dolfinx.mesh._coarse import Coarse
from ocp_dolfinx.mesh._grading.grading import Corner
from ocp_dolfinx.mesh._parts import On, part_names, with_boundary_name
from ocp_dolfinx.mesh._regions import Condition, evaluate_condition
from ocp_dolfinx.mesh._round_off import round_off

_STRAIGHT = 1e-6  # A smaller bend, in radians, is no corner.
_NUDGE = 1e-6  # The share of a facet by which a point is moved to see one side of a vertex.
_SAMPLES = 2**14  # Of a region's condition, along the whole boundary.
_BISECTIONS = 45  # That locate the end of a region between two samples.
_SNAP = 1024  # An end near a multiple of 1 / _SNAP of its facet is moved there.
# A run of bends up to this angle is taken for a curve, not for corners.
_GENTLE = np.radians(31)


@dataclass(frozen=True)
class Boundary:
    """The boundary of a level-0 mesh, and where on it the state is prescribed."""

    coarse: Coarse
    regions: Mapping[str, Condition]
    dirichlet: On
    arc: tuple[int, ...]

    @cached_property
    def extent(self) -> float:
        """The longest side of the box around the mesh."""
        return float(np.ptp(self.coarse.x, axis=0).max())

    def facets(self) -> tuple[np.ndarray, np.ndarray]:
        """The vertices and the label of each boundary facet."""
        patch = self.coarse.patch
        cells, local = np.nonzero(np.isin(patch.labels, self.coarse.parts[patch.dim - 1, ""]))
        return patch.cells[cells[:, None], patch.entities(patch.dim - 1)[local]], patch.labels[cells, local]

    def prescribed(self, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Whether points on facets with these labels have Dirichlet data."""
        dim, found = points.shape[1], np.zeros(len(points), bool)
        parts = {name: v for (d, name), v in with_boundary_name(self.coarse.parts, dim).items() if d < dim}
        known = [*filter(None, parts), *self.regions]
        if not self.dirichlet and self.dirichlet != 0:  # 0 is the number of a part.
            return found
        for name in part_names(self.dirichlet, known, "boundary"):
            if name in self.regions:
                found |= evaluate_condition(name, self.regions[name], points)
            else:
                found |= np.isin(labels, parts[name])
        return found

    def region_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """In 2D, the points inside boundary facets where a region ends, and whether Dirichlet data do."""
        facets, labels = self.facets()
        start, end = self.coarse.x[facets].transpose(1, 0, 2)
        samples = np.linspace(_NUDGE, 1 - _NUDGE, 2 + _SAMPLES // len(facets))
        points, mixed = [np.zeros((0, 2))], [np.zeros(0, bool)]

        def at(facet: np.ndarray, t: np.ndarray) -> np.ndarray:
            return start[facet] + t[:, None] * (end - start)[facet]

        for name, condition in self.regions.items():
            grid = at(np.arange(len(facets)).repeat(len(samples)), np.tile(samples, len(facets)))
            inside = evaluate_condition(name, condition, grid).reshape(len(facets), -1)
            facet, step = np.nonzero(inside[:, 1:] != inside[:, :-1])
            low, high = samples[step], samples[step + 1]
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                same = evaluate_condition(name, condition, at(facet, middle)) == inside[facet, step]
                low, high = np.where(same, middle, low), np.where(same, high, middle)
            # Conditions are often written with a tolerance, and mean a vertex of a finer level.
            vertex = np.round(low * _SNAP) / _SNAP
            t = np.where(np.abs(low - vertex) < _NUDGE, vertex, low)
            before, after = (self.prescribed(at(facet, t + s), labels[facet]) for s in (-_NUDGE, _NUDGE))
            points.append(at(facet, t))
            mixed.append(before != after)
        return np.concatenate(points), np.concatenate(mixed)

    def corners(self) -> list[Corner]:
        """Every vertex (in 3D every straight edge) where the boundary bends or its condition changes."""
        x, dim = self.coarse.x, self.coarse.x.shape[1]
        facets, labels = self.facets()
        # A ridge is where boundary facets meet: a vertex in 2D, an edge in 3D.
        sides = np.sort(facets[:, list(combinations(range(dim), dim - 1))].reshape(-1, dim - 1), axis=1)
        facet = np.arange(len(facets)).repeat(dim)
        order, starts, group = group_rows(sides)
        ridges = sides[order[starts]]
        angles = _angles(self.coarse, ridges)
        on_arc = np.bincount(group, np.isin(labels[facet], self.arc))
        angles[on_arc > 0] = on_arc[on_arc > 0] * np.pi / 2

        near, centre = x[sides].mean(axis=1), x[facets[facet]].mean(axis=1)
        fixed = np.bincount(group, self.prescribed(near + 2 * _NUDGE * (centre - near), labels[facet]))
        mixed = (fixed > 0) & (fixed < np.bincount(group))
        bend = np.abs(angles - np.pi)
        gentle = (bend > _STRAIGHT) & (bend < _GENTLE)
        beside_another = np.bincount(group, np.bincount(facet, gentle[group])[facet] > 1) > 0
        keep = mixed | ((bend > _STRAIGHT) & ~(gentle & (beside_another | (dim == 3))))
        exponents = np.pi / angles / (1 + mixed)  # π / ω, and half of it where Dirichlet meets Neumann.
        if dim == 3:
            return _joined(x, ridges[keep], angles[keep], exponents[keep])
        found = [*zip(x[ridges[keep, 0]], angles[keep], exponents[keep], strict=True)]
        points, mixed = self.region_ends()
        found += [(point, np.pi, 0.5) for point in np.unique(points[mixed], axis=0)]
        return [Corner(tuple(at.tolist()), float(angle), float(exponent)) for at, angle, exponent in found]

    def clearances(self, corners: list[Corner]) -> list[float]:
        """How far from each corner points may move along rays, while every part stays where it is."""
        patch, x = self.coarse.patch, self.coarse.x
        edges = np.sort(patch.cells[:, patch.entities(1)].reshape(-1, 2), axis=1)
        order, starts, _ = group_rows(edges)
        beside = patch.labels[:, -1].repeat(3)[order]
        kinds = np.column_stack(
            [
                patch.labels[:, :-1].ravel()[order[starts]],
                *(operation.reduceat(beside, starts) for operation in (np.minimum, np.maximum)),
            ]
        )
        fixed = (kinds[:, 0] > 0) | (kinds[:, 1] != kinds[:, 2])
        edges, kind = edges[order[starts]][fixed], group_rows(kinds[fixed])[2].repeat(2)
        order, starts, _ = group_rows(edges.reshape(-1, 1))
        junction = np.diff([*starts, edges.size]) != 2
        junction |= np.minimum.reduceat(kind[order], starts) != np.maximum.reduceat(kind[order], starts)
        points = np.concatenate([x[edges.ravel()[order[starts]][junction]], self.region_ends()[0]])
        others = np.array([corner.position for corner in corners])

        def clearance(corner: Corner) -> float:
            start, along = x[edges[:, 0]] - corner.position, x[edges[:, 1]] - x[edges[:, 0]]
            length, reach = np.linalg.norm(along, axis=1), np.linalg.norm(start, axis=1)
            area = np.abs(start[:, 0] * along[:, 1] - start[:, 1] * along[:, 0])
            askew = area > 1e-9 * length * reach + round_off(x) * (length + reach)
            t = np.clip(-(start * along).sum(axis=1) / length**2, 0, 1)
            to_edges = np.linalg.norm(start + t[:, None] * along, axis=1)[askew]
            distances = np.concatenate([to_edges, corner.distance(points), corner.distance(others) / 2])
            return float(distances[distances > 1e-12 * self.extent + round_off(x)].min())

        return [clearance(corner) for corner in corners]


def _angles(coarse: Coarse, ridges: np.ndarray) -> np.ndarray:
    """The interior angle at boundary vertices (2D) or edges (3D): the sum of the cells' angles there."""
    dim = coarse.x.shape[1]
    cells = coarse.cells[np.isin(coarse.cells, ridges).sum(axis=1) >= dim - 1]
    gradients = np.linalg.inv(coarse.x[cells[:, 1:]] - coarse.x[cells[:, :1]]).transpose(2, 0, 1)
    normals = np.concatenate([-gradients.sum(axis=0, keepdims=True), gradients])
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    pairs = list(combinations(range(dim + 1), 2))
    angles = [np.arccos(np.clip(-(normals[i] * normals[j]).sum(axis=1), -1, 1)) for i, j in pairs]
    between = [np.sort(np.delete(cells, pair, axis=1), axis=1) for pair in pairs]
    group = group_rows(np.concatenate([ridges, *between]))[2]
    return np.bincount(group, np.concatenate([np.zeros(len(ridges)), *angles]))[group[: len(ridges)]]


def _joined(x: np.ndarray, edges: np.ndarray, angles: np.ndarray, exponents: np.ndarray) -> list[Corner]:
    """Join mesh edges that continue each other in a straight line, with the same angle and exponent."""
    lines: dict[tuple, list[np.ndarray]] = {}
    for edge, angle, exponent in zip(edges, angles, exponents, strict=True):
        along = np.round((x[edge[1]] - x[edge[0]]) / np.linalg.norm(x[edge[1]] - x[edge[0]]), 7)
        sign = int(np.sign(along[np.flatnonzero(along)[0]]))
        lines.setdefault((round(angle, 9), round(exponent, 9), *along * sign), []).append(edge[::sign])
    corners = []
    for (angle, exponent, *_), pieces in lines.items():
        following = dict(np.array(pieces).tolist())
        for start in sorted(following.keys() - following.values()):
            end = start
            while end in following:
                end = following[end]
            position, last = (tuple(x[vertex].tolist()) for vertex in (start, end))
            corners.append(Corner(position, float(angle), float(exponent), end=last))
    return corners
