"""Boundary-concentrated meshes, measured on their cells."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_checks import assert_sound, diameters, facets, quality, simplices, size, volumes

import ocp_dolfinx as ocp

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
CORE = {"core": lambda x: np.maximum(abs(x[0]), abs(x[1])) < 1}


def square(comm=WORLD, level=0, **options):
    return ocp.mesh.rectangle(comm, level, corners=[[-2, -2], [2, 2]], **options)


def distances(points, segments):
    start, along = segments[:, 0], segments[:, 1] - segments[:, 0]
    away = points[..., None, :] - start
    share = np.clip((away * along).sum(axis=-1) / (along**2).sum(axis=-1), 0, 1)
    return np.linalg.norm(away - share[..., None] * along, axis=-1).min(axis=-1)


def outline(*corners):
    return np.stack([corners, np.roll(corners, -1, axis=0)], axis=1).astype(float)


def assert_geometric(domain, segments, h):
    """Cells at the segments have size h; the others have about the size of their distance from them."""
    cells = simplices(domain)
    away, sizes = distances(cells, segments), diameters(cells)
    touching = away.min(axis=1) < 1e-12
    assert h / 4 < sizes[touching].min() and sizes[touching].max() < h * (1 + 1e-6)
    assert (sizes > away.min(axis=1) / 4).all()
    assert (sizes < 2.5 * np.maximum(distances(cells.mean(axis=1), segments), h)).all()


def test_the_boundary_is_that_of_the_uniform_level_and_the_cells_only_double():
    domains = [ocp.mesh.concentrated(square(), level) for level in (7, 8)]
    for domain in domains:
        assert_sound(domain, 16, 16)
        assert np.allclose(volumes(facets(domain)), 4 / 2**domain.level)
        assert_geometric(domain, facets(square()), 32**0.5 / 2**domain.level)
        assert size(domain, "top") == pytest.approx(4)
    assert 2 < len(simplices(domains[1])) / len(simplices(domains[0])) < 2.1
    assert np.array_equal(simplices(domains[0].refine()), simplices(domains[1]))


@settings(derandomize=True, deadline=None, max_examples=4)
@given(st.lists(st.floats(0.6, 1.4), min_size=4, max_size=7))
def test_any_polygon_gives_one_mesh_on_any_ranks(radii):
    angles = np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    vertices = np.column_stack([np.cos(angles), np.sin(angles)]) * np.array(radii)[:, None]
    holes = [[(-0.2, -0.1), (0.2, -0.1), (0, 0.2)]]
    coarse, alone = (ocp.mesh.polygon(comm, vertices, holes) for comm in (WORLD, MPI.COMM_SELF))
    domain = ocp.mesh.concentrated(coarse, 4)
    assert np.array_equal(simplices(domain), simplices(ocp.mesh.concentrated(alone, 4)))
    assert_sound(domain, volumes(simplices(coarse)).sum(), volumes(facets(coarse)).sum())
    assert quality(simplices(domain)) > quality(simplices(coarse)) / 4
    assert volumes(facets(domain)).max() <= diameters(simplices(coarse)).max() / 16 * (1 + 1e-6)
    assert size(domain, "hole1") == pytest.approx(size(coarse, "hole1"))


def tagged_square():
    """A mesh as DOLFINx reads it, with ghost cells, a tagged core, and a tagged line through it."""
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[-2, -2], [2, 2]], [4, 4])
    marked = {2: lambda x: np.maximum(abs(x[0]), abs(x[1])) < 1.01, 1: lambda x: abs(x[0]) < 1e-9}
    found = {dim: dolfinx.mesh.locate_entities(mesh, dim, marker) for dim, marker in marked.items()}
    cells, lines = (dolfinx.mesh.meshtags(mesh, dim, found[dim], 5 + dim) for dim in marked)
    return dolfinx.io.gmsh.MeshData(mesh, cells, lines, None, None, {"core": (2, 7), "line": (1, 6)})


@pytest.mark.parametrize("kind", ["region", "condition", "part", "curve"])
def test_refinement_towards_interfaces(kind):
    segments = outline((-1, -1), (1, -1), (1, 1), (-1, 1))
    if kind in ("region", "condition"):  # Level 0 has both its midpoints in the core.
        domain = ocp.mesh.concentrated(square(regions=CORE), 6, "core" if kind == "region" else CORE["core"])
    elif kind == "part":
        domain = ocp.mesh.concentrated(tagged_square(), 4, ["core"])
    else:
        domain, segments = ocp.mesh.concentrated(tagged_square(), 4, 6), np.array([[(0, -2.0), (0, 2)]])
    assert_sound(domain, 16, 16)
    assert size(domain, "core") == pytest.approx(4)
    assert_geometric(domain, np.vstack([segments, facets(square())]), 32**0.5 / 2**6)


def test_a_small_region_inside_a_large_cell_is_found():
    spot = {"spot": lambda x: np.hypot(x[0] - 0.37, x[1] + 0.71) < 0.06}
    domain = ocp.mesh.concentrated(square(regions=spot), 9, "spot")
    assert size(domain, "spot") == pytest.approx(np.pi * 0.06**2, rel=0.03)


def test_corner_grading_and_arcs_are_kept():
    domain = ocp.mesh.concentrated(ocp.mesh.sector(WORLD, 1.5 * np.pi, grading=0.5), 6)
    assert np.allclose(np.linalg.norm(facets(domain, "side2"), axis=2), 1)
    cells = simplices(domain)
    at_corner = diameters(cells[(cells == 0).all(axis=2).any(axis=1)])
    assert at_corner.min() > 0.1 / 4**6 and at_corner.max() < 1.5 / 4**6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: (ocp.mesh.box(WORLD), 2), "triangles in the plane"),
        (lambda: (square(level=3), 2), "3 or more"),
        (lambda: (square(), 2.5), "whole number"),
        (lambda: (square(), 40), "too fine"),
        (lambda: (square(regions=CORE), 3, "kore"), "Did you mean 'core'"),
        (lambda: (square(), 4, lambda x: x), "truth values"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.mesh.concentrated(*arguments())
