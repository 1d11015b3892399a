"""Problems as an engineer states them: in SI units, in 3D, and with nonlinear materials."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._linalg.block_system import BlockSystem
from ocp_dolfinx._linalg.plan import factorization

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel
def test_a_block_system_follows_a_change_of_its_pattern():
    """Gauss-Newton's Hessian has fewer blocks than the full one, which is factorized after it."""
    size, none = 3, np.zeros(0, dtype=int)
    system = BlockSystem(WORLD, [size, size], factorization(True, 2, WORLD.size))
    ones, load = np.ones(size), np.arange(size) + 1.0
    for matrix in ([[2, 0], [0, 3]], [[2, 1], [1, 3]], [[0, 1], [1, 3]], [[2, 1], [1, 0]], [[4, 0], [0, 3]]):
        diagonal = system.diagonal(0, ones)
        places = [(i, j) for i, j in ((0, 0), (1, 0), (1, 1)) if matrix[i][j]]
        blocks = [(i, j, diagonal._replace(values=matrix[i][j] * ones)) for i, j in places]
        system.factorize(blocks, [ones, ones], none)
        assert system.solve([load, -load]) == pytest.approx(np.linalg.solve(matrix, [load, -load]))
    system.destroy()


def radiating_block(kind, cost, unit=1.0):
    """Steel of 60 x 40 x 16 mm, whose top should be at 800 K. The control is in multiples of `unit`."""
    domain = ocp.mesh.box(WORLD, level=2, corners=[[0, 0, 0], [0.06, 0.04, 0.016]])
    y, v, x = unknowns(domain)
    y.x.array[:] = 293
    F = (20 + 0.02 * y) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + 5.67e-8 * (
        y**4 - 293.0**4
    ) * v * ufl.ds
    if kind == "dirichlet":
        control = ocp.DirichletControl(
            domain, y.function_space, "front", cost=cost, prior=293, lower=300, upper=820
        )
    else:
        control = ocp.DistributedControl(domain, cost=cost * unit**2, lower=0)
        F -= fem.Constant(domain.mesh, unit) * control.function * v * control.measure
    return ocp.Problem(F, 0.5 * (y - 800) ** 2 * domain.ds("back"), y, control)


def test_a_bounded_wall_temperature_of_a_radiating_block_at_a_small_cost():
    problem = radiating_block("dirichlet", cost=1e-6)
    wall = ocp.solve(problem).control.x.array.copy()
    with ocp.ReducedFunctional(problem) as j:
        slopes = j.gradient(wall) / abs(j.gradient(np.full(j.size, 300.0))).max()
    is_low, is_high = np.isclose(wall, 300), np.isclose(wall, 820)
    assert is_high.any() and (slopes[is_high] < 0).all() and (slopes[is_low] > 0).all()
    assert abs(slopes[~is_low & ~is_high]).max() < 1e-9


@pytest.mark.parallel
def test_the_taylor_test_means_the_same_in_any_units():
    tests = []
    for unit in (1.0, 1e12):
        problem = radiating_block("source", cost=1e-12, unit=unit)
        problem.control.function.x.array[:] = 4e6 / unit
        tests.append(ocp.taylor_test(problem))
        assert (tests[-1].gradient_order, tests[-1].hessian_order) == pytest.approx((2, 3), abs=0.1)
    assert tests[0].hessian_remainders == pytest.approx(tests[1].hessian_remainders, rel=1e-3)


def test_points_in_millimetres_get_a_word_on_units():
    problem = radiating_block("source", cost=1.0)
    points = np.array([[0.01, 0.01, 0.01], [0.05, 0.03, 0.01], [0.07, 0.01, 0.01]])
    for scale, is_asked in ((1, False), (1e3, True)):
        J = ocp.PointMisfit(problem.y, scale * points, [300, 310, 320])
        with pytest.raises(ocp.InputError, match="outside the mesh") as caught:
            ocp.solve(ocp.Problem(problem.F, J, problem.y, problem.control))
        assert ("other units" in str(caught.value)) == is_asked
