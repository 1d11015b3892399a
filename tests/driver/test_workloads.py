"""The work on other elements, meshes and costs is flat in the mesh size and in the ranks."""

from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import lshape, state_iterations, tracking
from ufl import div, dx, grad, inner, sym

import ocp_dolfinx as ocp
from ocp_dolfinx._driver import coarsening
from ocp_dolfinx._fem.hierarchy import prolongations, vertex_dofs
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx.mesh._refinement import nesting
from ocp_dolfinx.mesh._refinement.nesting import level_below, multigrid_meshes

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


def elastic(domain):
    dim = domain.mesh.topology.dim
    space = fem.functionspace(domain.mesh, ("Lagrange", 1, (dim,)))
    y, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    control = ocp.DistributedControl(domain, cost=1e-2, lower=-0.1, upper=0.1)
    F = (2 * inner(sym(grad(y)), sym(grad(v))) + 1.5 * div(y) * div(v) - control.function * v[1]) * dx
    clamp = fem.dirichletbc(np.zeros(dim), fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-12), space)
    return ocp.Problem(F, (y[1] - 0.05 * x[0] ** 2 + 0.02 * x[0]) ** 2 * dx, y, control, [clamp])


def bisected(level):
    return ocp.mesh.lshape(WORLD, level, 0.5, method="bisection")


def own_square(cells):
    return ocp.mesh.as_domain(mesh.create_unit_square(WORLD, cells, cells))


# The problem, its mesh for two sizes, and limits on the PDE solves and on the iterations of each.
# Round-off can add a Newton step, so a limit leaves room for one, and the growth has a check of its own.
CASES = {
    "quadratic": (partial(tracking, degree=2, cost=1e-2), lshape, (5, 6), 24, 7),
    "bisection": (partial(tracking, cost=1e-2), bisected, (6, 7), 24, 7),
    "elastic": (elastic, partial(ocp.mesh.rectangle, WORLD), (6, 7), 26, 9),
    "semilinear": (partial(tracking, cost=1e-6, cubic=True), lshape, (6, 7), 36, 6),
    "own mesh": (partial(tracking, cost=1e-4), own_square, (30, 90), 42, 1),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow_variants
def test_counts_stay_low_on_each_mesh_and_any_ranks(name, monkeypatch):
    monkeypatch.setattr(coarsening, "_LARGE_IF_EASY", 0)
    build, domain, sizes, solves, iterations = CASES[name]
    domains = [domain(size) for size in sizes]
    results = [ocp.solve(build, here) for here in domains]
    counts = [result.iterations for result in results]
    if level_below(domains[1]):  # A plain solve finds the same coarse levels by itself.
        plain = ocp.solve(build(domains[1]))
        assert plain.iterations["pde_solves"] <= 1.5 * counts[1]["pde_solves"]
        assert plain.objective == pytest.approx(results[1].objective, rel=1e-8)
        counts.append(plain.iterations)
    assert max(count["pde_solves"] for count in counts) <= solves
    assert counts[1]["pde_solves"] <= counts[0]["pde_solves"] + solves / 2
    assert max(count["linear"] / count["pde_solves"] for count in counts) <= iterations
    assert iterations == 1 or min(count["linear"] / count["pde_solves"] for count in counts) > 1
    direct = ocp.solve(build(domain(sizes[0])), petsc_options={"pc_type": "lu"})
    assert results[0].objective == pytest.approx(direct.objective, rel=1e-8)


def test_a_boundary_control_takes_no_exact_hessian_action_on_a_fine_mesh():
    """A state and an adjoint for each iterate and for the corrected start, with a few cycles each."""
    counts = ocp.solve(tracking(lshape(8), cost=1e-2)).iterations
    assert counts["pde_solves"] <= 2 * (counts["newton"] + 2) <= 8
    assert counts["linear"] <= 4 * counts["pde_solves"]


def adapted(domain, cycles):
    """Refined towards the origin, each time by about a half."""
    for _ in range(cycles):
        dim, cells = domain.mesh.topology.dim, domain.cells()
        distances = np.linalg.norm(mesh.compute_midpoints(domain.mesh, dim, cells), axis=1)
        sizes = domain.mesh.h(dim, cells) / distances**0.6
        domain = domain.refine_marked(cells[sizes > 0.85 * WORLD.allreduce(sizes.max(initial=0), op=MPI.MAX)])
    return domain


def test_multigrid_iterations_stay_level_on_adaptive_meshes(monkeypatch):
    monkeypatch.setitem(nesting._LEAST_ADAPTIVE_CELLS, 2, 0)
    domain, counts = own_square(16).with_regions({"half": lambda x: x[0] < 0.5}), []
    for cells in (12_000, 60_000):
        while domain.mesh.topology.index_map(2).size_global < cells:
            domain = adapted(domain, 1)
        counts.append(state_iterations(domain))
        assert len(multigrid_meshes(domain)) <= 2 + np.log2(2 * cells / 500) and level_below(domain) is None
    assert 1 < counts[1] <= min(counts[0] + 2, 14)


def test_a_mesh_that_was_hardly_refined_gets_no_multigrid(monkeypatch):
    monkeypatch.setitem(nesting._LEAST_ADAPTIVE_CELLS, 2, 0)
    assert state_iterations(adapted(own_square(80), 2)) == 1


def test_the_factorizations_for_state_bounds_do_not_grow_with_the_mesh():
    def factorizations(level):
        problem = tracking(ocp.mesh.rectangle(WORLD, level), "distributed", cost=1e-4, lower=None, upper=None)
        return sum(step.cg_iterations for step in ocp.solve(replace(problem, state_upper=0.8)).history)

    # Round-off decides whether a second Newton step follows, with up to six more.
    assert factorizations(7) <= factorizations(5) + 6 <= 30


@pytest.mark.parametrize(
    ("domain", "element"),
    [
        (partial(bisected, 5), ("P", 1)),
        (lambda: adapted(ocp.mesh.as_domain(mesh.create_unit_cube(WORLD, 5, 5, 4)), 6), ("P", 1)),
        (partial(bisected, 5), ("P", 3, (2,))),
        (partial(ocp.mesh.fichera, WORLD, 3, grading=0.7), ("P", 2)),
        (
            lambda: ocp.mesh.as_domain(mesh.create_unit_square(WORLD, 4, 3, mesh.CellType.quadrilateral)),
            ("P", 2),
        ),
    ],
)
def test_prolongations_reproduce_a_linear_function(domain, element, monkeypatch):
    monkeypatch.setitem(nesting._LEAST_ADAPTIVE_CELLS, 3, 0)
    monkeypatch.setattr(nesting, "_LEAST_COARSENING", 1)
    domain = domain()
    coarsest = multigrid_meshes(domain)[-1]
    space, linear = fem.functionspace(domain.mesh, element), fem.functionspace(coarsest.mesh, ("P", 1))
    slopes, owned = np.arange(1.0, 1 + 3 * space.dofmap.bs).reshape(3, -1), space.dofmap.index_map.size_local
    vertices = vertex_dofs(linear)[: coarsest.mesh.topology.index_map(0).size_local]
    values = np.ravel(linear.tabulate_dof_coordinates()[vertices] @ slopes)
    for matrix in prolongations(domain, space, np.zeros(owned * space.dofmap.bs, bool)):
        values = multiply(matrix, values)
        matrix.destroy()
    assert values == pytest.approx(np.ravel(space.tabulate_dof_coordinates()[:owned] @ slopes), abs=1e-10)


def test_algebraic_multigrid_knows_the_rigid_motions():
    beam = mesh.create_box(WORLD, [[0, 0, 0], [10, 1, 1]], [60, 6, 6])
    given = elastic(ocp.mesh.as_domain(beam))
    given.control.function.x.array[:] = 1
    result = ocp.solve(
        ocp.Problem(given.F, None, given.y, None, given.bcs), petsc_options={"pc_type": "gamg"}
    )
    assert result.iterations["linear"] / result.iterations["pde_solves"] < 45
