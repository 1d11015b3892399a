"""From a level-0 mesh and the user's options to a graded domain of any level."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import TypedDict, cast

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import fetch
from ocp_dolfinx._runtime.interruption import root_alone
from ocp_dolfinx._runtime.parallel import on_root
from ocp_dolfinx._runtime.reporting import point_text
from ocp_dolfinx.mesh._coarse import DIMENSIONS, Coarse
from ocp_dolfinx.mesh._domain import Domain, from_patch
from ocp_dolfinx.mesh._grading.anisotropic import EdgeGrading, VertexGrading
from ocp_dolfinx.mesh._grading.corners import Boundary
from ocp_dolfinx.mesh._grading.grading import Corner, Grading
from ocp_dolfinx.mesh._partition import partitioned
from ocp_dolfinx.mesh._parts import On, Parts
from ocp_dolfinx.mesh._patch import SIMPLICES, Patch, from_root, signed_volumes
from ocp_dolfinx.mesh._refinement.limits import COUNTABLE_LEVELS, require_room
from ocp_dolfinx.mesh._regions import Condition
from ocp_dolfinx.mesh._round_off import round_off
from ocp_dolfinx.mesh._wrap import require_refinable

type GradingStrength = float | str | Mapping[tuple[float, ...], float]

# Limits on the grading for a flux. Double precision resolves the smallest cells only near the origin, and
# along an edge in 3D their number outgrows that of all others from 1/3 down.
_STRONGEST = {"origin": 0.15, "point": 0.25, "edge": 0.4}

# The exponents at the vertex of Fichera's corner, by whether the state is prescribed somewhere.
_VERTEX_EXPONENTS = {True: 0.454, False: 0.840}

METHODS = ("transform", "anisotropic", "bisection", "gmsh")
_SAFETY = 0.9  # "auto" takes this share of the bound that the theory puts on the grading.
_APEX_RADIUS = 0.4  # The default radius of the grading for `corner`, `sector` and `prism`.
_RADIUS_SHARE = 0.2  # For other meshes, as a share of their extent.
_REGULAR_VOLUME = {2: 0.44, 3: 0.12}  # Of a regular simplex with edges of length 1, rounded up.
_CORNER_TOLERANCE = 1e-5  # Of a corner's position as a user types it, relative to the mesh's extent.


class CornerOptions(TypedDict, total=False):
    """The keywords of all shapes and of `read` that name regions, and tell "auto" what to grade for.

    Attributes:
        regions: More parts, by name: the cells and boundary facets whose midpoints meet a condition, which
            maps points of shape (3, n) to n truth values.
        dirichlet: The parts where the state is prescribed. Their ends count as corners.
        norm: The error that "auto" grades for: "l2", "max", or "flux" for the normal derivative.
    """

    regions: Mapping[str, Condition] | None
    dirichlet: On
    norm: str


class MeshOptions(CornerOptions, total=False):
    """All keywords of the shapes and of `read`: those of `CornerOptions`, and the grading.

    Attributes:
        grading: μ in (0, 1], "auto", or a dict from the position of a corner to its μ. At the distance r from
            a corner, cells have the size h (r / radius)^(1 - μ). By default 1, which is uniform.
        radius: How far from a corner the grading reaches. By default 0.4 for `lshape`, `corner`, `sector` and
            `prism`, and else a fifth of the extent; for "anisotropic" 1, which is also the most.
        method: "transform", "bisection", "gmsh", or for `prism` and `fichera` "anisotropic". By default
            "transform", but "bisection" for a graded mesh in 3D or with the norm "flux".
    """

    grading: GradingStrength
    radius: float | None
    method: str | None


@dataclass(frozen=True)
class _Request:
    """The `MeshOptions` of one call."""

    grading: GradingStrength
    radius: float | None
    method: str | None
    regions: Mapping[str, Condition]
    dirichlet: On
    norm: str


@dataclass(frozen=True)
class Source:
    """A geometry: how to make its level 0, and how gmsh meshes it anew. Both functions run on rank 0."""

    coarse: Callable[[], Coarse]
    remesh: Callable[[float, tuple[Corner, ...]], Coarse] | None = None  # by gmsh, for a size and corners
    apex: Corner | None = None  # the one corner that a plain number grades towards, if there is one
    edge_ends: tuple[tuple[float, ...], ...] = ()  # of the edges from the origin that "anisotropic" grades
    arc: str | None = None  # the part that lies on the unit circle

    def arc_labels(self, parts: Parts) -> tuple[int, ...]:
        return parts[1, self.arc] if self.arc else ()

    def plan(self, coarse: Coarse, request: _Request) -> tuple[Grading, float]:
        """The grading of its level 0, and about how many cells that will have. It runs on rank 0."""
        dim, size, is_graded = coarse.patch.dim, float(coarse.patch.lengths().max()), request.grading != 1
        default = "bisection" if is_graded and (dim == 3 or request.norm == "flux") else "transform"
        method, arc = request.method or default, self.arc_labels(coarse.parts)
        boundary = Boundary(coarse, request.regions, request.dirichlet, arc)
        if method == "anisotropic":
            return self._anisotropic(boundary, request, size), len(coarse.cells)
        self._require_method(method, dim, is_graded)
        radius = request.radius or (_APEX_RADIUS if self.apex else _RADIUS_SHARE * boundary.extent)
        corners = _graded_corners(boundary, request, self.apex, radius)
        if method == "transform":
            limits = boundary.clearances(corners) if corners else []
            corners = [replace(c, radius=min(c.radius, r)) for c, r in zip(corners, limits, strict=True)]
            return Grading(method, tuple(corners), size, arc), len(coarse.cells)
        # At least this many regular simplices of that size fill the domain.
        count = np.abs(signed_volumes(coarse.x, coarse.cells)).sum() / size**dim / _REGULAR_VOLUME[dim]
        return Grading(method, tuple(corners), size, arc), float(count)

    def _require_method(self, method: str, dim: int, is_graded: bool) -> None:
        cannot_remesh = method == "gmsh" and self.remesh is None
        if dim == 3 and method != "bisection" and (is_graded or cannot_remesh):
            other = '"anisotropic"' if self.edge_ends else "adaptivity"
            raise InputError(
                f'Method "{method}" grades plane meshes only. In 3D use "bisection", or {other}.'
            )
        if cannot_remesh:
            raise InputError(
                'Method "gmsh" needs a shape or a .geo file, or STEP. For a finished mesh use "bisection".'
            )

    def _anisotropic(self, boundary: Boundary, request: _Request, size: float) -> Grading:
        """The transform across the edges. A vertex where they meet is graded at least as strongly."""
        if not self.edge_ends:
            other = "bisection" if boundary.coarse.patch.dim == 3 else "transform"
            raise InputError(f'Method "anisotropic" grades the shapes prism and fichera only. Use "{other}".')
        if (radius := request.radius or 1.0) > 1:
            raise InputError(
                'With method "anisotropic" the radius must be at most 1, the distance of the walls.'
            )
        edges = tuple(_graded_corners(boundary, request, self.apex, radius))
        for edge in edges:
            if any(edge.position) or edge.end not in self.edge_ends:
                raise InputError(
                    f'Method "anisotropic" cannot grade the edge from {point_text(edge.position)} to '
                    f'{point_text(edge.end or ())}. Use "bisection", or a number as the grading.'
                )
        if len(self.edge_ends) == 1:
            return EdgeGrading("transform", edges, size)
        bound = _VERTEX_EXPONENTS[request.dirichlet not in (None, (), [])] / 2 if request.norm == "max" else 1
        own = _SAFETY * bound if request.grading == "auto" else 1
        return VertexGrading("transform", edges, size, vertex_grading=min([own, *(e.grading for e in edges)]))


def build(
    comm: MPI.Comm,
    source: Source,
    level: int,
    grading: GradingStrength = 1,
    radius: float | None = None,
    method: str | None = None,
    regions: Mapping[str, Condition] | None = None,
    dirichlet: On = None,
    norm: str = "l2",
) -> Domain:
    """The domain of `source` on a level; `MeshOptions` explains the keywords. Collective."""
    _check(comm, level, grading, radius, method, norm)
    regions = regions or {}
    coarse = root_alone(comm, source.coarse)
    cell, degree, parts = comm.bcast(coarse and (coarse.cell, coarse.degree, coarse.parts))
    if degree > 1 or cell not in SIMPLICES.values():
        if level > 0 or grading != 1:
            require_refinable(cell, degree)
        return _unrefinable(comm, coarse, cell, degree, parts).with_regions(regions)
    dim, request = DIMENSIONS[cell], _Request(grading, radius, method, regions, dirichlet, norm)
    rule, count = on_root(comm, lambda: source.plan(cast(Coarse, coarse), request))
    require_room(comm, count * 2.0 ** (dim * min(level, COUNTABLE_LEVELS)), dim, level)
    rule.require_resolvable(level)

    def remesh(h: float, corners: tuple[Corner, ...]) -> tuple[Patch, Parts]:
        assert source.remesh
        made = root_alone(comm, partial(source.remesh, h, corners))
        return from_root(comm, made.patch if made else None), comm.bcast(made and made.parts)

    if rule.method == "gmsh":
        patch, parts = remesh(rule.h(level), rule.corners)
        rule = replace(rule, remesh=remesh, arc=source.arc_labels(parts))
        return from_patch(comm, patch, parts, level, rule)[0].with_regions(regions)
    patch = from_root(comm, coarse.patch if coarse else None)
    if rule.method == "bisection":
        patch = rule.bisect(comm, patch, 0)[0]
    domain = from_patch(comm, patch, parts, 0, rule)[0]
    for _ in range(level):
        domain = domain.refine()
    return domain.with_regions(regions)


def needed_grading(corner: Corner, norm: str) -> float:
    """A grading that gives full order at a corner: a tenth inside the bound of the theory."""
    exponent = corner.exponent
    bound = min(exponent, 1 / 4 + exponent / 2, exponent / 2 if norm == "max" else 1)
    if bound > 1 - 1e-6:
        return 1.0
    if norm == "flux":
        place = "edge" if corner.end is not None else "point" if any(corner.position) else "origin"
        return round(max(_SAFETY * (exponent - 1 / 2), _STRONGEST[place]), 6)
    # The estimate on the boundary also asks for more than 1/4.
    return round(max(_SAFETY * bound, 1 / 8 + bound / 2) if bound > 1 / 4 else _SAFETY * bound, 6)


def _graded_corners(
    boundary: Boundary, request: _Request, apex: Corner | None, radius: float
) -> list[Corner]:
    """The corners that the user's grading applies to, each with its own strength."""
    grading, norm = request.grading, request.norm
    if grading == 1:
        return []
    found = sorted(boundary.corners(), key=lambda corner: corner.position)
    if isinstance(grading, str):
        graded = [replace(corner, grading=needed_grading(corner, norm)) for corner in found]
    elif isinstance(grading, Mapping):
        graded = [
            replace(c, grading=float(value))
            for point, value in grading.items()
            for c in _corners_at(found, point, boundary.extent)
        ]
    else:
        if apex:
            found = [c for c in found if (c.position, c.end) == (apex.position, apex.end)] or [apex]
        singular = [corner for corner in found if needed_grading(corner, norm) < 1]
        if not found:
            raise InputError("The mesh has no corner to grade towards. Set the grading to 1.")
        graded = [replace(corner, grading=float(grading)) for corner in singular or found]
    return [replace(corner, radius=float(radius)) for corner in graded if corner.grading < 1]


def _corners_at(corners: list[Corner], point: tuple[float, ...], extent: float) -> list[Corner]:
    """The corners at a point that the user has named; in 3D the edges through it."""
    if corners and np.shape(point) == np.shape(corners[0].position):
        tolerance = _CORNER_TOLERANCE * extent + round_off(point)
        if near := [c for c in corners if c.distance(np.array([point], float))[0] <= tolerance]:
            return near
    listed = ", ".join(point_text(corner.position) for corner in corners[:20]) or "none"
    raise InputError(f"The mesh has no corner at {point}. Its corners: {listed}.")


def _check(
    comm: MPI.Comm, level: int, grading: GradingStrength, radius: float | None, method: str | None, norm: str
) -> None:
    if not isinstance(comm, MPI.Comm):
        raise InputError(
            f"The first argument must be an MPI communicator such as MPI.COMM_WORLD, not {comm!r}."
        )
    if isinstance(level, bool) or not isinstance(level, Integral) or level < 0:
        raise InputError(f"The level must be a whole number, 0 or more, not {level!r}.")
    for value in grading.values() if isinstance(grading, Mapping) else [] if grading == "auto" else [grading]:
        if not isinstance(value, Real) or not 0 < float(value) <= 1:
            raise InputError(f'The grading must be above 0 and at most 1, or "auto", not {value!r}.')
    if radius is not None and not (isinstance(radius, Real) and 0 < float(radius) < np.inf):
        raise InputError(f"The radius must be a positive number, not {radius!r}.")
    if method not in (None, *METHODS):
        raise InputError(
            f'The method must be "transform", "anisotropic", "bisection" or "gmsh", not {method!r}.'
        )
    if norm not in ("l2", "max", "flux"):
        raise InputError(f'The norm must be "l2", "max" or "flux", not {norm!r}.')


def _unrefinable(comm: MPI.Comm, coarse: Coarse | None, cell: str, degree: int, parts: Parts) -> Domain:
    """Curved cells, quadrilaterals and hexahedra go through DOLFINx's own mesh creation."""
    arrays = coarse and (coarse.x, coarse.cells, coarse.labels)
    empty = comm.bcast(arrays and [array[:0] for array in arrays])
    x, cells, labels = arrays or empty
    element = basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced, shape=x.shape[1:])
    mesh = partitioned(comm, cells, ufl.Mesh(element), x)
    return Domain(mesh, fetch(comm, labels, np.array(mesh.topology.original_cell_index)), parts)
