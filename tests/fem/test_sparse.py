"""Our matrices against those that DOLFINx inserts into PETSc."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from problems import lshape, tracking

import ocp_dolfinx as ocp
from ocp_dolfinx._fem.assembler import Assembler, Options
from ocp_dolfinx._linalg.matrices import multiply

pytestmark = pytest.mark.parallel

SCALAR = basix.ufl.element("P", "triangle", 1)
VECTOR = basix.ufl.element("P", "triangle", 2, shape=(2,))
ELEMENTS = {"scalar": SCALAR, "vector": VECTOR, "mixed": basix.ufl.mixed_element([VECTOR, SCALAR])}


def weighted_sum(argument):
    return sum((k + 1) * argument[index] for k, index in enumerate(np.ndindex(argument.ufl_shape)))


def assert_refills_match(problem, form):
    """`form` depends on the state, which changes. Two matrices share a pattern, but not their entries."""
    with Assembler(problem, Options()) as assembler:
        assemble, assemble_twin = assembler.matrix(form), assembler.matrix(form)
        for slope in (1, -3):
            problem.y.interpolate(lambda x, slope=slope: 5 + slope * x[0] + x[1])
            ours, expected = assemble(), assembler.own(petsc.assemble_matrix(assembler.compile(form)))
            expected.assemble()
            problem.y.x.array[:] = 0
            assert assemble_twin().norm() == 0
            assert ours.getSizes() == expected.getSizes() and ours.getBlockSizes() == expected.getBlockSizes()
            norm = expected.norm()
            assert ours.norm() == pytest.approx(norm) and norm > 0
            expected.axpy(-1.0, ours, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            assert expected.norm() < 1e-14 * norm


@pytest.mark.parametrize(
    "rows, columns", [("scalar", "scalar"), ("vector", "vector"), ("vector", "scalar"), ("mixed", "vector")]
)
def test_any_pair_of_spaces(rows, columns):
    problem = tracking(lshape(2))
    cells = problem.y.function_space.mesh
    v = ufl.TestFunction(fem.functionspace(cells, ELEMENTS[rows]))
    w = ufl.TrialFunction(fem.functionspace(cells, ELEMENTS[columns]))
    assert_refills_match(problem, problem.y * weighted_sum(v) * weighted_sum(w).dx(0) * ufl.dx)


@pytest.mark.parametrize("level", [0, 3])
def test_a_control_of_which_some_ranks_hold_nothing(level):
    problem = tracking(lshape(level), on="side2")
    v, w = (
        ufl.TestFunction(problem.y.function_space),
        ufl.TrialFunction(problem.control.function.function_space),
    )
    assert_refills_match(problem, problem.y * v * w * problem.control.measure)


def test_interior_facets_on_a_mesh_with_ghost_cells():
    cells = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3, ghost_mode=mesh.GhostMode.shared_facet)
    problem, space = tracking(ocp.mesh.as_domain(cells)), fem.functionspace(cells, ("DG", 1))
    v, w = ufl.TestFunction(space), ufl.TrialFunction(space)
    assert_refills_match(problem, ufl.avg(problem.y) * ufl.jump(v) * ufl.jump(w) * ufl.dS)


@pytest.mark.parametrize("preconditioner", ["bjacobi", "sor", "jacobi", "lu"])
def test_a_preconditioner_notices_a_refill(preconditioner):
    problem = tracking(lshape(2))
    space = problem.y.function_space
    with Assembler(problem, Options()) as assembler:
        assemble = assembler.matrix(problem.y * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)
        pc, images = assembler.own(PETSc.PC().create(assembler.comm)), []
        pc.setType(preconditioner)
        for weight in (1, 7):
            problem.y.x.array[:] = weight
            pc.setOperators(matrix := assemble())
            image, load = map(assembler.own, matrix.createVecs())
            load.array_w[:] = multiply(matrix, assembler.constant())
            pc.apply(load, image)
            images.append(image.array_r.copy())
    assert images[1] == pytest.approx(images[0]) and images[0].min() > 0
