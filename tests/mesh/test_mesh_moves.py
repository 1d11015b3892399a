"""Domains whose coordinates the user has changed."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_checks import assert_sound, diameters, facets, simplices, size, volumes

import ocp_dolfinx as ocp
from ocp_dolfinx import InputError, mesh

pytestmark = pytest.mark.parallel
WORLD, PI = MPI.COMM_WORLD, np.pi
TURN = np.array([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]])
DOMAINS = {
    "uniform": lambda: mesh.lshape(WORLD, 1),
    "transform": lambda: mesh.lshape(WORLD, 2, 0.3),
    "bisection": lambda: mesh.lshape(WORLD, 1, 0.5, method="bisection"),
    "gmsh": lambda: mesh.lshape(WORLD, 1, 0.5, method="gmsh"),
    "arc": lambda: mesh.sector(WORLD, 1.5 * PI, 1, grading=0.5),
    "concentrated": lambda: mesh.concentrated(mesh.sector(WORLD, PI), 2),
    "solid": lambda: mesh.fichera(WORLD, 1, grading=0.6),
    "wrapped": lambda: mesh.as_domain(dolfinx.mesh.create_unit_square(WORLD, 3, 3)),
}
REFINEMENTS = {
    "refine": lambda domain: domain.refine().refine() if domain.mesh.topology.dim == 2 else domain.refine(),
    "marked": lambda domain: domain.refine_marked(domain.cells()).refine(),
    "concentrated": lambda domain: mesh.concentrated(domain, domain.level + 2),
}


def moved(domain, move):
    domain.mesh.geometry.x[:] = move(domain.mesh.geometry.x)
    return domain


def stretch(x):
    return x * [2, 1, 1]


def build(domain):
    """With the constant optimum u = 1 / 1.1, and the objective area / 22."""
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, control = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain, cost=0.1)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - control.function) * v) * ufl.dx
    return ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, control)


@pytest.mark.parametrize(
    ("kind", "how"), [(k, h) for k in DOMAINS for h in REFINEMENTS if (k, h) != ("solid", "concentrated")]
)
def test_scaling_commutes_with_refinement(kind, how):
    scale = 2.0**-20  # exact, so that bisection breaks its ties in the same way
    expected = REFINEMENTS[how](DOMAINS[kind]())
    fine = REFINEMENTS[how](moved(DOMAINS[kind](), lambda x: scale * x))
    assert simplices(fine) / scale == pytest.approx(simplices(expected), rel=1e-12, abs=1e-15)
    assert [c.radius / scale for c in fine.corners] == pytest.approx([c.radius for c in expected.corners])


@pytest.mark.parametrize("kind", ["transform", "gmsh", "arc"])
def test_turning_and_shifting_commute_with_refinement(kind):
    def move(x):
        return 1e-3 * x @ TURN.T[: x.shape[-1], : x.shape[-1]] + [5, -2, 0][: x.shape[-1]]

    fine = moved(moved(DOMAINS[kind](), lambda x: -x).refine(), lambda x: move(-x)).refine()
    assert simplices(fine) == pytest.approx(move(simplices(DOMAINS[kind]().refine().refine())), abs=1e-13)
    assert fine.corners[0].position == pytest.approx((5, -2), abs=1e-13)


def test_a_strong_grading_keeps_its_corner_exactly_at_the_origin():
    fine = moved(mesh.lshape(WORLD, 3, 0.06), lambda x: 1e-3 * x).refine()
    expected = diameters(simplices(mesh.lshape(WORLD, 4, 0.06)))
    assert diameters(simplices(fine)) == pytest.approx(1e-3 * expected, rel=1e-9, abs=0)


def test_a_solid_follows_a_turn():
    fine = moved(DOMAINS["solid"](), lambda x: 3 * x @ TURN.T + 1).refine()
    assert_sound(fine, 7 * 27, 24 * 9)
    ends = [np.add(c.position, c.end) for c in fine.corners]
    assert np.sum(ends, axis=0) == pytest.approx(3 * TURN @ [1, 1, 1] + 6)


@pytest.mark.parametrize("how", REFINEMENTS)
def test_an_ungraded_mesh_follows_any_move(how):
    domain = moved(mesh.rectangle(WORLD, 2), lambda x: x * (1 + x[:, :1]))
    assert volumes(simplices(REFINEMENTS[how](domain))).sum() == pytest.approx(
        volumes(simplices(domain)).sum()
    )
    assert size(REFINEMENTS[how](domain), "right") == pytest.approx(2)


def test_a_move_of_one_ranks_vertex_is_refused_on_all():
    domain = mesh.lshape(WORLD, 2, 0.5)
    moved(domain, lambda x: x + 0.01 * (x[:, :2] == [-1, -1]).all(axis=1)[:, None] * [1, 1, 0])
    with pytest.raises(InputError, match="grading no longer applies"):
        domain.refine()


@pytest.mark.parametrize("kind", ["transform", "bisection", "gmsh"])
def test_a_grading_cannot_follow_a_stretch_but_marking_can(kind):
    domain = moved(DOMAINS[kind](), stretch)
    for how in ("refine", "concentrated"):
        with pytest.raises(InputError, match="grading no longer applies. Make the domain in its final shape"):
            REFINEMENTS[how](domain)
    assert_sound(REFINEMENTS["marked"](domain), 6, 12)


@pytest.mark.parametrize("how", REFINEMENTS)
def test_an_arc_cannot_follow_a_stretch(how):
    with pytest.raises(InputError, match="no circle"):
        REFINEMENTS[how](moved(mesh.sector(WORLD, PI), stretch))


@pytest.mark.parametrize("kind", ["uniform", "wrapped"])
@pytest.mark.parametrize("how", REFINEMENTS)
def test_regions_must_be_defined_after_the_move(kind, how):
    before = moved(DOMAINS[kind]().with_regions({"east": lambda x: x[0] > 0.5}), lambda x: 2 * x)
    with pytest.raises(InputError, match="then call with_regions"):
        REFINEMENTS[how](before)
    after = moved(DOMAINS[kind](), lambda x: 2 * x).with_regions({"east": lambda x: x[0] > 2 - 1e-9})
    assert volumes(facets(REFINEMENTS[how](after), "east")).sum() == pytest.approx(2)


def test_the_conditions_of_a_concentrated_mesh_do_not_follow():
    domain = moved(mesh.concentrated(mesh.rectangle(WORLD), 2, lambda x: x[0] > 0.3), lambda x: 2 * x)
    with pytest.raises(InputError, match="then call concentrated"):
        domain.refine()


@pytest.mark.parametrize("move", [lambda x: 2**0.5 * x, stretch], ids=["scaled", "stretched"])
def test_the_coarse_levels_of_a_solve_follow_and_the_users_own_do_not(move):
    coarse, steps = mesh.lshape(WORLD, 4, 0.5), []
    fine = moved(coarse.refine().refine(), move)
    ocp.solve(build, fine, callback=lambda step, _: steps.append(step))
    assert {step.level: step.objective for step in steps}[4] == pytest.approx(6 / 22)
    assert_sound(coarse, 3, 8)


def test_study_and_adapt_follow():
    study = ocp.study(build, moved(mesh.lshape(WORLD, 1, 0.5), lambda x: 2 * x), [1, 2])
    assert [record["objective"] for record in study.records] == pytest.approx([12 / 22] * 2)

    def curved(domain):
        problem = build(domain)
        J = 0.5 * (problem.y - ufl.SpatialCoordinate(domain.mesh)[0]) ** 2 * ufl.dx
        return ocp.Problem(problem.F, J, problem.y, problem.control)

    sector = ocp.adapt(curved, moved(mesh.sector(WORLD, PI), lambda x: 2 * x), max_cycles=3).domain
    arc = facets(sector, "side2")
    assert len(arc) > 4 and np.linalg.norm(arc, axis=2) == pytest.approx(2)
