"""Scaled mesh files, and tagged curves and surfaces inside the domain."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from mesh_checks import assert_graded, assert_sound, facets, simplices
from test_mesh_files import TAGGED, write

from ocp_dolfinx import InputError, mesh

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


def integral(form):
    return WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


def halved(cube, ghost_mode=dolfinx.mesh.GhostMode.shared_facet):
    """A unit square or cube, with part 1 at x1 = 1/2 and all its facets in part 2 or 1."""
    make, counts = (dolfinx.mesh.create_unit_cube, 3) if cube else (dolfinx.mesh.create_unit_square, 2)
    made = make(WORLD, *[4] * counts, ghost_mode=ghost_mode)
    dim = made.topology.dim - 1
    every = dolfinx.mesh.locate_entities(made, dim, lambda x: x[0] > -1)
    middle = dolfinx.mesh.locate_entities(made, dim, lambda x: np.isclose(x[0], 0.5))
    tags = dolfinx.mesh.meshtags(made, dim, every, 2 - np.isin(every, middle).astype(np.int32))
    return mesh.as_domain(dolfinx.io.gmsh.MeshData(made, None, tags, None, None, {}))


def test_an_inner_curve_is_measured_and_fixed_on_every_refinement(shared_tmp_path):
    coarse = mesh.read(WORLD, write(shared_tmp_path / "l.geo", TAGGED))
    for domain in (coarse, coarse.refine().refine(), coarse.refine_marked(coarse.cells()[::3])):
        space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        y = fem.Function(space)
        y.interpolate(lambda x: x[0] + 3 * x[1])
        # The seam runs from (-1/2, -1) to (-1/2, 1). The inlet, on the boundary, adds its length.
        assert integral(y("+") * y("-") * domain.dS("seam") + 1 * domain.ds("inlet")) == pytest.approx(7.5)
        fixed = fem.locate_dofs_topological(space, 1, domain.facets("seam"))
        on_seam = np.flatnonzero(np.isclose(space.tabulate_dof_coordinates()[:, 0], -0.5))
        assert set(fixed) <= set(on_seam) and len(facets(domain, "seam")) + 1 == WORLD.allreduce(
            (fixed < space.dofmap.index_map.size_local).sum()
        )
    with pytest.raises(InputError, match="'inlet' has no facets inside"):
        coarse.dS(["seam", "inlet"])


def test_inner_surfaces_add_up_to_all_interior_facets():
    domain = halved(cube=True).refine()
    middle, rest, both, every = (domain.dS(on) for on in (1, 2, [1, 2], None))
    area = [integral(ufl.avg(ufl.SpatialCoordinate(domain.mesh)[0]) * dS) for dS in (middle, rest, both)]
    assert area[0] == pytest.approx(0.5) and area[0] + area[1] == pytest.approx(area[2])
    assert every.subdomain_id() == "everywhere"


def test_an_inner_part_between_ranks_needs_ghost_cells():
    domain = halved(cube=False, ghost_mode=dolfinx.mesh.GhostMode.none)
    if WORLD.size == 1:
        assert len(domain.dS([1, 2]).subdomain_data()[0][1]) == 4 * 40
    else:
        with pytest.raises(InputError, match="no ghost cells"):
            domain.dS([1, 2])


@pytest.mark.parametrize("method", ["transform", "gmsh"])
def test_options_mean_the_scaled_coordinates(shared_tmp_path, method):
    shifted = TAGGED.replace("xs[i - 1], ys[i - 1]", "xs[i - 1] + 2, ys[i - 1]")
    options = {"grading": {(2e-3, 0): 0.5}, "radius": 4e-4, "regions": {"low": lambda x: x[0] < 1.5e-3}}
    path = write(shared_tmp_path / "l.geo", shifted)
    domain = mesh.read(WORLD, path, 1, scale=1e-3, method=method, **options).refine()
    assert_sound(domain, 3e-6, 8e-3)
    assert_graded(domain, 1e-4, 0.2, 3.5)
    assert domain.corners[0].position == pytest.approx((2e-3, 0)) and domain.corners[0].radius == 4e-4
    assert np.array_equal(
        simplices(domain, entities=domain.cells("low")), simplices(domain, entities=domain.cells("strip"))
    )


@pytest.mark.parametrize("scale", [0, -1, np.nan, np.inf, "mm", True, (1, 2)])
def test_a_scale_is_a_positive_number(scale):
    with pytest.raises(InputError, match="scale must be a positive number"):
        mesh.read(WORLD, "any.msh", scale=scale)
