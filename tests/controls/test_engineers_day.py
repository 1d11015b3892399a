"""Problems as an engineer states them: in SI units, in 3D, and with nonlinear materials."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._linalg.block_system import Block, BlockSystem
from ocp_dolfinx._linalg.plan import factorization

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel
def test_a_block_system_follows_a_change_of_its_pattern():
    """Gauss-Newton's Hessian has fewer blocks than the full one, which is factorized after it."""
    size, none = 3, np.zeros(0, dtype=int)
    system = BlockSystem(WORLD, [size, size], factorization(True, 2, WORLD.size))
    ones, load = np.ones(size), np.arange(size) + 1.0
    for matrix in ([[2, 0], [0, 3]], [[2, 1], [1, 3]], [[0, 1], [1, 3]], [[2, 1], [1, 0]], [[4, 0], [0, 3]]):
        blocks = [Block(i, j, ones, matrix[i][j]) for i, j in ((0, 0), (1, 0), (1, 1)) if matrix[i][j]]
        system.set_up(blocks, [ones, ones], none)
        assert system.solve([load, -load]) == pytest.approx(np.linalg.solve(matrix, [load, -load]))
    system.destroy()


def block():
    """60 x 16 x 40 mm, with a chip in its upper half."""
    chip = {"chip": lambda x: (x[1] > 0.008) & (abs(x[0] - 0.03) < 0.015) & (abs(x[2] - 0.02) < 0.01)}
    return ocp.mesh.box(WORLD, level=2, corners=[[0, 0, 0], [0.06, 0.016, 0.04]], regions=chip)


def radiating(domain):
    """The state, its test function, the residual, and the chip's distance from 800 K."""
    y, v, _ = unknowns(domain)
    y.x.array[:] = 293
    F = (20 + 0.02 * y) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx - 5e6 * v * domain.dx("chip")
    return y, v, F + 5.67e-8 * (y**4 - 293.0**4) * v * ufl.ds, 0.5 * (y - 800) ** 2 * domain.dx("chip")


def heated(unit=1.0):
    """The source is in multiples of `unit`."""
    y, v, F, J = radiating(domain := block())
    source = ocp.DistributedControl(domain, cost=1e-12 * unit**2)
    return ocp.Problem(F - fem.Constant(domain.mesh, unit) * source.function * v * ufl.dx, J, y, source)


@pytest.mark.slow
def test_a_mean_wall_temperature_under_a_bound_on_a_nonlinear_state():
    y, _, F, J = radiating(domain := block())
    wall = ocp.DirichletControl(domain, y.function_space, "bottom", cost=1e-8, prior=293)
    mean = ocp.IntegralBound(wall.function / 2.4e-3 * wall.measure, 760, 760)
    result = ocp.solve(ocp.Problem(F, J, y, wall, state_upper=801, constraints=[mean]))
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(y * wall.measure))) == pytest.approx(760 * 2.4e-3)
    assert result.state_range[1] == pytest.approx(801, abs=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(), (2,)])
def test_the_cost_form_has_the_tangential_gradient(shape):
    """On facets of any shape, and in any place in their cells."""
    control = ocp.BoundaryControl(block(), on=["left", "top"], cost=0, smoothing=2, shape=shape)
    control.function.interpolate(lambda x: np.tile(x[0] + 2 * x[1] + 3 * x[2], (*shape, 1)))
    value = fem.assemble_scalar(fem.form(control.cost_form, entity_maps=control.entity_maps))
    exact = (2**2 + 3**2) * 0.016 * 0.04 + (1 + 3**2) * 0.06 * 0.04
    assert WORLD.allreduce(value) == pytest.approx(np.prod(shape) * exact, rel=1e-10)


def test_a_gradient_along_the_boundary_in_j_is_the_smoothing():
    domain, results = block(), []
    for in_j in (True, False):
        y, v, _ = unknowns(domain)
        flux = ocp.BoundaryControl(
            domain, on="top", cost=1e-8, discretization="linear", smoothing=1e-11 * (not in_j)
        )
        u, ds = flux.function, flux.measure
        F = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + (100 * y - u) * v * ds
        J = 0.5 * (y - 50 * ufl.SpatialCoordinate(domain.mesh)[0]) ** 2 * ufl.dx
        results.append(ocp.solve(ocp.Problem(F, J + 0.5e-11 * ufl.grad(u) ** 2 * ds if in_j else J, y, flux)))
    assert results[1].terms["smoothing"] > 0.01 * results[1].objective
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-8)
    assert np.array_equal(results[0].postprocessed.x.array, results[0].control.x.array)


@pytest.mark.parallel
def test_the_taylor_test_means_the_same_in_any_units():
    tests = []
    for unit in (1.0, 1e12):
        problem = heated(unit)
        problem.control.function.x.array[:] = 4e6 / unit
        tests.append(ocp.taylor_test(problem))
        assert (tests[-1].gradient_order, tests[-1].hessian_order) == pytest.approx((2, 3), abs=0.1)
    assert tests[0].hessian_remainders == pytest.approx(tests[1].hessian_remainders, rel=1e-3)


def test_points_in_millimetres_get_a_word_on_units():
    problem = heated()
    points = np.array([[0.01, 0.01, 0.01], [0.05, 0.01, 0.03], [0.07, 0.01, 0.01]])
    for scale, is_asked in ((1, False), (1e3, True)):
        J = ocp.PointMisfit(problem.y, scale * points, [300, 310, 320])
        with pytest.raises(ocp.InputError, match="outside the mesh") as caught:
            ocp.solve(ocp.Problem(problem.F, J, problem.y, problem.control))
        assert ("other units" in str(caught.value)) == is_asked


def linear_plate():
    y, v, x = unknowns(domain := ocp.mesh.rectangle(WORLD, level=3))
    source = ocp.DistributedControl(domain, cost=1e-2)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - source.function * v * source.measure
    return ocp.Problem(F, 0.5 * (y - 1 - x[0]) ** 2 * ufl.dx, y, source)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("cost", [1e-2, 1e-6])
def test_a_bound_below_the_minimum_of_a_curved_integral_is_named(cost):
    problem = linear_plate()
    problem.control.cost = cost
    losses = ocp.IntegralBound((problem.control.function**2 + 2) * ufl.dx, upper=1, name="losses")
    with pytest.raises(ocp.ConvergenceError, match="'losses' stays at 2, not 1"):
        ocp.solve(replace(problem, constraints=[losses]))


def test_a_budget_in_conflict_with_a_bound_on_the_state_is_named():
    """The mean of the state equals that of the source."""
    problem = linear_plate()
    power = ocp.IntegralBound(problem.control.function * ufl.dx, lower=2, name="power")
    with pytest.raises(ocp.ConvergenceError, match="'power'"):
        ocp.solve(replace(problem, constraints=[power], state_upper=1))
