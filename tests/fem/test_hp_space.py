"""The hp space and its assembly, against polynomials and against DOLFINx's own kernels."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._fem.assembler import Options, assembler_for
from ocp_dolfinx._fem.hp import basis
from ocp_dolfinx._fem.hp.space import HpSpace
from ocp_dolfinx._linalg.matrices import multiply

WORLD = MPI.COMM_WORLD


def scattered(lowest, highest, comm=WORLD):
    """Degrees that jump from cell to cell, on a mesh that has ghost cells on several ranks."""
    mesh = dolfinx.mesh.create_unit_square(comm, 4, 3, diagonal=dolfinx.mesh.DiagonalType.crossed)
    x = dolfinx.mesh.compute_midpoints(mesh, 2, np.arange(mesh.topology.index_map(2).size_local))
    degrees = lowest + (1e4 * np.sin(x @ [7, 3, 0]) ** 2).astype(int) % (highest - lowest + 1)
    return HpSpace(fem.functionspace(mesh, ("Lagrange", 1)), degrees)


def sampled(space, vector, reference):
    """For the cells of all ranks, each on its own: the degree, and positions and values at the points."""
    local, geometry, rows = space.with_ghosts(vector), space.mesh.geometry, []
    for group in space.groups:
        corners = geometry.x[geometry.dofmaps[0][group.cells], :2]
        x = np.column_stack([1 - reference.sum(axis=1), reference]) @ corners
        values = group.coefficients(local) @ basis.tabulate(group.degree, reference)[0].T
        rows += [(group.degree, *pair) for pair in zip(x, values, strict=True)]
    return [row for part in space.mesh.comm.allgather(rows) for row in part]


def random_vector(size, seed=0):
    return np.random.default_rng([seed, WORLD.rank]).normal(size=size)


@pytest.mark.parallel
def test_traces_agree_and_have_the_smaller_degree():
    space, t, sides = scattered(1, 7), np.linspace(0, 1, 12), {}
    vector = random_vector(space.size)
    for start, end in np.array([(0, 0), (1, 0), (0, 1.0)])[basis.EDGES]:
        for degree, x, values in sampled(space, vector, start + t[:, None] * (end - start)):
            ends = [tuple(point) for point in x[[0, -1]].round(9)]
            sides.setdefault(frozenset(ends), []).append((degree, values[:: 1 if ends[0] < ends[1] else -1]))
    inner = [pair for pair in sides.values() if len(pair) == 2]
    assert len(inner) == 65 and sum(first[0] != second[0] for first, second in inner) > 40
    for (one, values), (other, across) in inner:
        assert values == pytest.approx(across, abs=1e-12)
        series = np.polynomial.legendre.legfit(2 * t - 1, values, 9)
        assert np.flatnonzero(abs(series) > 1e-9).max() == min(one, other)
    on_edges = sum(min(degree for degree, _ in pair) - 1 for pair in sides.values())
    inside = sum((degree - 1) * (degree - 2) // 2 for pair in sides.values() for degree, _ in pair) // 3
    assert WORLD.allreduce(space.size) == 32 + on_edges + inside


@pytest.mark.parametrize("lowest", [1, 2, 4])
def test_polynomials_of_the_lowest_degree_are_reproduced(lowest):
    space, points = scattered(lowest, lowest + 2, MPI.COMM_SELF), basis.quadrature(1, 14)[0]
    columns = [np.ravel([row[2] for row in sampled(space, unit, points)]) for unit in np.eye(space.size)]
    x, y = np.concatenate([row[1] for row in sampled(space, np.zeros(space.size), points)]).T
    monomials = [x**k * y ** (total - k) for total in range(lowest + 2) for k in range(total + 1)]
    _, squares, rank, _ = np.linalg.lstsq(np.transpose(columns), np.transpose(monomials))
    assert rank == space.size
    assert squares[: -lowest - 2].max() < 1e-22 and squares[-lowest - 2 :].min() > 1e-14


@pytest.mark.parallel
def test_the_lagrange_function_is_the_same_function():
    space, points = scattered(1, 6), basis.quadrature(1, 8)[0]
    vector = random_vector(space.size)
    function, local = space.function(vector, "f"), space.with_ghosts(vector)
    for group in space.groups:
        corners = space.mesh.geometry.x[space.mesh.geometry.dofmaps[0][group.cells]]
        x = np.column_stack([1 - points.sum(axis=1), points]) @ corners
        found = function.eval(x.reshape(-1, 3), group.cells.repeat(len(points)).astype(np.int32))
        own = group.coefficients(local) @ basis.tabulate(group.degree, points)[0].T
        assert found.ravel() == pytest.approx(own.ravel(), abs=1e-11)


@pytest.mark.parallel
def test_assembly_agrees_with_compiled_kernels():
    regions = {"half": lambda x: x[0] < 0}
    domain = ocp.mesh.concentrated(ocp.mesh.lshape(WORLD, regions=regions), 4)
    y, v, x = unknowns(domain)
    wind = fem.Function(fem.functionspace(domain.mesh, ("DG", 1, (2,))))
    wind.interpolate(lambda x: [x[1] - 2, x[0]])
    diffusion = ufl.as_matrix([[2, 0.3], [fem.Constant(domain.mesh, -0.4), 1]])

    def residual(y, v):
        inside = ufl.dot(diffusion * ufl.grad(y), ufl.grad(v)) * ufl.dx + (y**3 - x[0]) * v * ufl.dx
        return inside + ufl.dot(wind, ufl.grad(y)) * v * domain.dx("half") + y**2 * v.dx(0) * domain.ds("top")

    problem = ocp.Problem(residual(y, v), None, y, elements=ocp.HpElements())
    with assembler_for(problem, Options()) as assembler:
        vectors = [random_vector(assembler.size, seed) for seed in range(3)]
        state, test, change = (assembler.solution(vector, "f") for vector in vectors)
        assert state.ufl_element().degree == 3
        assembler.write(y, vectors[0])
        F = assembler.prepare(problem.F)
        jacobian = assembler.matrix(ufl.algorithms.expand_derivatives(ufl.derivative(F, y)))()
        ours = [
            WORLD.allreduce(assembler.vector(F)() @ vectors[1]),
            WORLD.allreduce(multiply(jacobian, vectors[2]) @ vectors[1]),
            assembler.scalar(assembler.prepare(y**4 * ufl.dx))(),
        ]
        forms = [
            residual(state, test),
            ufl.derivative(residual(state, test), state, change),
            state**4 * ufl.dx,
        ]
        theirs = [WORLD.allreduce(fem.assemble_scalar(assembler.compile(form))) for form in forms]
    assert ours == pytest.approx(theirs, rel=1e-11)
