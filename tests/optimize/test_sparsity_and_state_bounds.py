"""The critical sparsity weight, and bounds on the state."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import lshape, tracking, unknowns

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD


def largest(function):
    return WORLD.allreduce(np.abs(function.x.array).max(initial=0), MPI.MAX)


@pytest.mark.parallel
@pytest.mark.parametrize("discretization", ["constant", "linear", "variational"])
def test_the_control_is_exactly_zero_above_the_critical_weight(discretization):
    domain, options = lshape(3), {"cost": 1e-3, "discretization": discretization}
    at_zero = ocp.solve(tracking(domain, "distributed", lower=0, upper=0, **options))
    critical = largest(at_zero.adjoint)
    above = ocp.solve(tracking(domain, "distributed", sparsity=1.001 * critical, **options))
    below = ocp.solve(tracking(domain, "distributed", sparsity=0.9 * critical, **options))
    assert largest(above.control) == largest(above.postprocessed) == 0
    assert largest(below.control) > 0.1 and below.objective < above.objective


def bounded_from_above(level):
    """y = min(bump, plateau) is smooth, touches the bound 1 in a disc, and has a known multiplier there."""
    domain = ocp.mesh.rectangle(WORLD, level=level)
    y, v, x = unknowns(domain)
    radius = (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2
    state = 1 - 30 * ufl.max_value(radius - 0.06, 0) ** 3
    adjoint = -ufl.cos(ufl.pi * x[0])
    multiplier = 3000 * ufl.max_value(0.06 - radius, 0) ** 2
    control = ocp.DistributedControl(domain, cost=1, lower=-0.8, upper=0.8)
    exact = ufl.min_value(ufl.max_value(-adjoint, -0.8), 0.8)
    dx = ufl.dx(degree=6)
    F = (
        ufl.dot(ufl.grad(y - state), ufl.grad(v)) + (y - state + exact) * v
    ) * dx - control.function * v * control.measure
    J = 0.5 * (y - state - multiplier + (1 + ufl.pi**2) * adjoint) ** 2 * dx
    return ocp.Problem(F, J, y, control, state_upper=1), {"state": state, "control": exact}, multiplier


@pytest.mark.parallel
def test_state_bounds_converge_to_a_manufactured_solution():
    errors = []
    for level in (3, 5):
        problem, exact, multiplier = bounded_from_above(level)
        result = ocp.solve(problem, state_tolerance=1e-4)
        errors.append(ocp.errors(result, **exact, names=["state_l2", "control_l2"]))
        assert result.violation == pytest.approx(WORLD.allreduce(result.state.x.array.max(), MPI.MAX) - 1)
        assert 0 < result.violation <= 1e-4
    assert errors[1]["state_l2"] < errors[0]["state_l2"] / 8
    assert errors[1]["control_l2"] < errors[0]["control_l2"] / 3
    forms = (fem.form(part * ufl.dx(degree=6)) for part in (result.multiplier, multiplier))
    found, expected = (WORLD.allreduce(fem.assemble_scalar(form)) for form in forms)
    assert found == pytest.approx(expected, rel=0.05)


def test_both_state_bounds_hold_with_boundary_control_on_a_hierarchy():
    def build(domain):
        return replace(tracking(domain, cost=0.1, lower=-1, upper=1), state_lower=-0.3, state_upper=0.3)

    result = ocp.solve(build, lshape(6), state_tolerance=1e-3)
    assert result.state.x.array.min() == pytest.approx(-0.3, abs=1e-3)
    assert result.state.x.array.max() == pytest.approx(0.3, abs=1e-3)
    assert result.multiplier.x.array.min() < 0 < result.multiplier.x.array.max()


@pytest.mark.parallel
def test_bounds_that_cannot_be_met_are_reported():
    # With u ≥ -0.5 the state is at least -0.5.
    with pytest.raises(ocp.ConvergenceError, match="cannot be met") as caught:
        ocp.solve(replace(tracking(lshape(2), "distributed"), state_upper=-2))
    assert caught.value.result.violation == pytest.approx(1.5)
