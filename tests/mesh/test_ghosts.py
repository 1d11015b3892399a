"""Ghost cells of the built-in meshes, and the integrals over interior facets that need them."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_checks import assert_inside, simplices
from problems import unknowns
from ufl import avg, dot, dS, dx, grad, jump

import ocp_dolfinx as ocp
from ocp_dolfinx import mesh
from ocp_dolfinx._fem.transfer import transfer
from ocp_dolfinx._runtime.exchange import global_indices
from ocp_dolfinx.mesh._domain import from_patch
from ocp_dolfinx.mesh._grading.grading import Grading
from ocp_dolfinx.mesh._wrap import to_patch

pytestmark = pytest.mark.parallel
WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
EAST = {"east": lambda x: x[0] > 0.25}


def corners(on):
    """Of all local cells."""
    return on.geometry.x[on.geometry.dofmaps[0], : on.geometry.dim]


def marked(domain):
    return domain.refine_marked(np.flatnonzero(corners(domain.mesh)[:, 0, 0] > 0.3))


def bent(domain):
    """The level below a mesh that was moved."""
    x = domain.mesh.geometry.x
    x[:, 0] += 0.1 * x[:, 1] ** 2
    return mesh.as_domain(domain).coarser


DOMAINS = {
    "fewer cells than ranks": lambda comm: mesh.rectangle(comm, 0),
    "graded": lambda comm: mesh.lshape(comm, 5, grading=0.5),
    "bisected": lambda comm: mesh.lshape(comm, 4, grading=0.5, method="bisection"),
    "marked": lambda comm: marked(mesh.lshape(comm, 2)),
    "concentrated": lambda comm: mesh.concentrated(mesh.lshape(comm, 1), 4),
    "moved": lambda comm: bent(mesh.lshape(comm, 5)),
    "solid": lambda comm: mesh.fichera(comm, 1),
}


def with_jumps(domain):
    y, v, x = unknowns(domain)
    control = ocp.BoundaryControl(domain, cost=0.1, lower=-0.5, upper=0.5, discretization="linear")
    F = (dot(grad(y), grad(v)) + y * v) * dx - control.function * v * control.measure
    F += 0.01 * dot(jump(grad(y)), jump(grad(v))) * dS
    J = (y - ufl.sin(3 * x[0]) - x[1]) ** 2 * dx + 0.1 * dot(jump(grad(y)), jump(grad(y))) * dS
    return ocp.Problem(F, J, y, control)


def interior_penalty(domain):
    space = fem.functionspace(domain.mesh, ("DG", 1))
    y, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    n, h = ufl.FacetNormal(domain.mesh), ufl.CellDiameter(domain.mesh)
    control = ocp.DistributedControl(domain, on="east", cost=0.01, lower=-1, upper=1)
    F = (dot(grad(y), grad(v)) + y * v) * dx - control.function * v * control.measure
    F -= (dot(avg(grad(y)), jump(v, n)) + dot(avg(grad(v)), jump(y, n))) * dS
    F += 30 / avg(h) * jump(y) * jump(v) * dS
    return ocp.Problem(F, (y - ufl.sin(3 * x[0]) - x[1]) ** 2 * dx, y, control)


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


@pytest.mark.parametrize("dim", [2, 3])
def test_the_layer_is_that_of_shared_facet(dim):
    create = [dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube]
    theirs = create[dim - 2](WORLD, *[5] * dim, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
    wrapped = mesh.as_domain(theirs)
    # Not through refine_marked, which might rebalance.
    ours = from_patch(
        WORLD, to_patch(theirs, wrapped.record.tags.labels), wrapped.record.tags.labelled, 0, Grading()
    )[0]

    def layer(domain):
        cell_map = domain.mesh.topology.index_map(dim)
        order = np.argsort(global_indices(cell_map))
        owners = np.concatenate([np.full(cell_map.size_local, WORLD.rank), cell_map.owners])
        rows = global_indices(cell_map), owners, corners(domain.mesh), domain.record.tags.labels
        return [row[order].tolist() for row in rows], len(domain.mesh.geometry.x), len(domain.facets())

    assert layer(ours) == layer(wrapped)


@pytest.mark.parametrize("name", DOMAINS)
def test_ghost_cells_have_the_places_and_parts_of_their_owners(name):
    spread, whole = (DOMAINS[name](comm).with_regions(EAST) for comm in (WORLD, SELF))
    numbers = global_indices(spread.mesh.topology.index_map(spread.mesh.topology.dim))
    assert np.array_equal(corners(spread.mesh), corners(whole.mesh)[numbers])
    assert np.array_equal(spread.record.tags.labels, whole.record.tags.labels[numbers])
    assert np.array_equal(spread.cells("east"), np.flatnonzero(np.isin(numbers, whole.cells("east"))))
    found, expected = (integral(1 * dS(d.mesh) + np.pi * d.ds()) for d in (spread, whole))
    assert found == pytest.approx(expected, rel=1e-12)


def test_ghost_cells_know_their_parents():
    old = mesh.lshape(WORLD, 2)
    new = marked(old)
    parents = new.from_parents(corners(old.mesh))
    assert np.array_equal(parents, simplices(old)[new.parent_cells])
    assert_inside(corners(new.mesh), parents)


@pytest.mark.parametrize("method", ["transform", "bisection"])
def test_a_linear_function_reaches_all_vertices_two_levels_up(method):
    coarse = mesh.lshape(WORLD, 4, grading=0.7 if method == "bisection" else 1, method=method)
    fine = coarse.refine().refine()
    source, target = (unknowns(domain)[0] for domain in (coarse, fine))
    source.interpolate(lambda x: x[0] - 2 * x[1])
    transfer(source, target, fine)
    assert target.x.array == pytest.approx(target.function_space.tabulate_dof_coordinates() @ [1, -2, 0])


def test_a_users_mesh_without_ghost_cells_keeps_its_hierarchy_and_the_refusal():
    own = dolfinx.mesh.create_unit_square(WORLD, 23, 19, ghost_mode=dolfinx.mesh.GhostMode.none)
    fine = mesh.as_domain(own).refine()
    own.topology.create_connectivity(0, 2)
    nodes = dolfinx.mesh.entities_to_geometry(own, 0, fine.vertex_parents.ravel())
    assert np.array_equal(own.geometry.x[nodes.reshape(-1, 2)].mean(axis=1), fine.mesh.geometry.x)
    if WORLD.size > 1:
        with pytest.raises(ocp.InputError, match="ghost cells"):
            with_jumps(fine)


@pytest.mark.parametrize(
    ("build", "name"),
    [(with_jumps, name) for name in ("fewer cells than ranks", "marked", "concentrated", "solid")]
    + [(interior_penalty, name) for name in ("fewer cells than ranks", "marked", "solid")],
)
@pytest.mark.against_serial
def test_interior_facets_give_the_serial_answer(build, name):
    spread, whole = (ocp.solve(build(DOMAINS[name](comm).with_regions(EAST))) for comm in (WORLD, SELF))
    assert spread.objective == pytest.approx(whole.objective, rel=1e-9)
    found, expected = (integral(result.state**2 * dx) for result in (spread, whole))
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow_variants
@pytest.mark.parametrize("build", [with_jumps, interior_penalty])
def test_a_solve_over_levels_and_its_stored_result(build, shared_tmp_path):
    spread, whole = (ocp.solve(build, mesh.lshape(comm, 5, regions=EAST)) for comm in (WORLD, SELF))
    assert spread.objective == pytest.approx(whole.objective, rel=1e-9)
    ocp.save_result(spread, shared_tmp_path / "result")
    states = [ocp.load_result(comm, shared_tmp_path / "result").fields["state"] for comm in (WORLD, SELF)]
    expected, *found = (integral(avg(y) ** 2 * dS) for y in (whole.state, spread.state, *states))
    assert found == pytest.approx([expected] * 3, rel=1e-6)


@pytest.mark.parametrize("build", [with_jumps, interior_penalty])
@pytest.mark.against_serial
def test_a_study_gives_the_serial_errors(build):
    spread, whole = (
        ocp.study(build, mesh.lshape(comm, 1, regions=EAST), [1, 2], reference_level=3)
        for comm in (WORLD, SELF)
    )
    assert whole.errors and spread.errors.keys() == whole.errors.keys()
    for name, errors in whole.errors.items():
        assert spread.errors[name] == pytest.approx(errors, rel=1e-5), name


@pytest.mark.slow
@pytest.mark.against_serial
def test_adaptivity_gives_the_serial_meshes():
    spread, whole = (
        ocp.adapt(with_jumps, mesh.lshape(comm, 1), max_cycles=3).result for comm in (WORLD, SELF)
    )
    assert spread.dofs == whole.dofs
    assert spread.objective == pytest.approx(whole.objective, rel=1e-8)
