"""The grading condition on the cells, and the choice of corners."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from mesh_checks import assert_graded, assert_inside, assert_sound, diameters, facets, simplices, size

from ocp_dolfinx import InputError, mesh

WORLD, PI = MPI.COMM_WORLD, np.pi
U_SHAPE = [(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2)]


def chosen(domain):
    return {tuple(np.round(c.position, 6).tolist()): c for c in domain.corners}


@pytest.mark.parametrize("grading", [0.5, 0.3])
@pytest.mark.parametrize("method", ["transform", "bisection", "gmsh"])
def test_cells_meet_the_grading_condition_with_constants_that_do_not_drift(method, grading):
    lower, upper = {"transform": (0.5, 2 / grading), "bisection": (0.3, 1 + 1e-8), "gmsh": (0.3, 2)}[method]
    for level in (3, 5):
        domain, h = mesh.lshape(WORLD, level, grading, method=method), 2**0.5 / 2**level
        assert_graded(domain, h, lower, upper)
        cells = simplices(domain)
        at_corner = diameters(cells[(cells == 0).all(axis=2).any(axis=1)]) / (
            0.4 * (h / 0.4) ** (1 / grading)
        )
        assert at_corner.min() > 0.02 and at_corner.max() < 2
        assert len(cells) < 2.5 * 6 * 4**level
        assert_sound(domain, 3, 8)


@pytest.mark.parametrize("method", ["transform", "bisection", "gmsh"])
def test_several_corners_each_with_its_own_grading(method):
    h = diameters(simplices(mesh.polygon(WORLD, U_SHAPE))).max() / 16
    domain = mesh.polygon(
        WORLD, U_SHAPE, level=4, grading={(1, 1): 0.5, (2, 1): 0.7}, radius=9, method=method
    )
    assert {at: c.grading for at, c in chosen(domain).items()} == {(1, 1): 0.5, (2, 1): 0.7}
    assert [c.radius for c in domain.corners] == pytest.approx([0.5 if method == "transform" else 9] * 2)
    assert_graded(domain, h, 0.25, 4 if method == "transform" else 2)
    assert_sound(domain, 5, 12)


def test_bisection_levels_are_nested():
    coarse = mesh.lshape(MPI.COMM_SELF, 2, 0.4, method="bisection")
    fine = simplices(coarse.refine())
    centres = np.pad(fine.mean(axis=1), [(0, 0), (0, 1)])
    tree = dolfinx.geometry.bb_tree(coarse.mesh, 2)
    found = dolfinx.geometry.compute_collisions_points(tree, centres)
    parents = dolfinx.geometry.compute_colliding_cells(coarse.mesh, found, centres)
    assert_inside(fine, simplices(coarse)[parents.array[parents.offsets[:-1]]])


@pytest.mark.parametrize(
    ("angle", "options", "lowest", "bound"),
    [
        (3 * PI / 2, {}, 1 / 4, 7 / 12),
        (3 * PI / 4, {}, 1 / 4, 11 / 12),
        (3 * PI / 2, {"norm": "max"}, 1 / 4, 1 / 3),
        (2 * PI / 3, {"norm": "max"}, 1 / 4, 3 / 4),
        (3 * PI / 2, {"dirichlet": "boundary"}, 1 / 4, 7 / 12),
        (3 * PI / 2, {"dirichlet": "side1"}, 1 / 4, 1 / 3),
        (6.1, {"dirichlet": "side1"}, 1 / 4, PI / 12.2),
    ],
)
@pytest.mark.parametrize("shape", [mesh.corner, mesh.sector])
def test_auto_grading_stays_just_inside_the_bounds_of_the_theory(shape, angle, options, lowest, bound):
    corners = chosen(shape(WORLD, angle, grading="auto", **options))
    mixed = options.get("dirichlet") == "side1"
    assert (corners[0, 0].angle, corners[0, 0].exponent) == pytest.approx((angle, PI / angle / (1 + mixed)))
    assert max(lowest, 0.85 * bound) < corners[0, 0].grading < bound
    assert set(corners) == ({(0, 0), (1, 0)} if mixed else {(0, 0)})


def test_auto_grading_leaves_harmless_corners_and_curves_alone():
    circle = 0.2 * np.exp(2j * PI * np.arange(24) / 24) + 0.5 + 0.5j
    domain = mesh.polygon(WORLD, U_SHAPE, [np.column_stack([circle.real, circle.imag])], grading="auto")
    assert set(chosen(domain)) == {(1, 1), (2, 1)}
    assert mesh.corner(WORLD, 2 * PI / 3, grading="auto").corners == ()
    assert len(mesh.rectangle(WORLD, grading=0.5).corners) == 4


@pytest.mark.parallel
def test_a_dirichlet_region_that_ends_inside_an_edge_is_a_corner():
    regions = {"fixed": lambda x: (x[0] < 0.25 + 1e-10) & (x[1] < 1e-10)}
    domain = mesh.rectangle(WORLD, 4, grading="auto", regions=regions, dirichlet=["fixed"])
    assert {at: c.exponent for at, c in chosen(domain).items()} == pytest.approx({(0, 0): 1, (0.25, 0): 0.5})
    assert size(domain, "fixed") == pytest.approx(0.25, abs=1e-14)
    assert_sound(domain, 1, 4)


@pytest.mark.parallel
def test_the_transform_moves_no_boundary_and_no_end_of_a_part():
    domain = mesh.lshape(WORLD, 4, 0.5, 5)
    assert domain.corners[0].radius == pytest.approx(1)
    assert_sound(domain, 3, 8)
    domain = mesh.lshape(WORLD, 4, 0.5, regions={"near": lambda x: (x[0] > 0) & (x[0] < 0.25) & (x[1] == 0)})
    assert facets(domain, "near").max() == 0.25


def test_fichera_is_graded_towards_its_three_edges():
    domain = mesh.fichera(WORLD, 3, grading="auto")
    assert {tuple(np.add(c.position, c.end).tolist()) for c in domain.corners} == {
        (1, 0, 0),
        (0, 1, 0),
        (0, 0, 1),
    }
    assert [c.angle for c in domain.corners] == pytest.approx([3 * PI / 2] * 3)
    assert_graded(domain, 3**0.5 / 8, 0.3, 1 + 1e-8)
    assert_sound(domain, 7, 24)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grading": 0}, "above 0 and at most 1"),
        ({"grading": np.nan}, "above 0 and at most 1"),
        ({"grading": "atuo"}, '"auto"'),
        ({"grading": 0.001, "method": "bisection"}, "too small for double precision"),
        ({"grading": {(0.5, 0.5): 0.5}}, r"no corner at \(0.5, 0.5\).*\(0, 0\)"),
        ({"grading": "auto", "dirichlet": "side9"}, "no boundary part 'side9'"),
        ({"radius": -1}, "radius"),
        ({"method": "red"}, "method"),
        ({"norm": "h2"}, "norm"),
    ],
)
@pytest.mark.parallel
def test_bad_grading_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        mesh.lshape(WORLD, 3, **options)


@pytest.mark.parallel
def test_the_transform_is_refused_in_three_dimensions():
    with pytest.raises(InputError, match='In 3D use "bisection"'):
        mesh.fichera(WORLD, 1, grading=0.5, method="transform")
