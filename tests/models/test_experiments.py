"""Experiments that share controls, against one problem that has the sum of their objectives."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import unknowns

import ocp_dolfinx as ocp


def tracking(domain, control, target, weight=1.0, is_bounded=False):
    y, v, x = unknowns(domain)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - control.function) * v) * domain.dx()
    bounds = {
        "state_upper": 1.1,
        "constraints": [ocp.IntegralBound(x[0] * y * ufl.dx, upper=0.52, name="moment")],
    }
    J = 0.5 * weight * (y - target * x[0]) ** 2 * ufl.dx
    return ocp.Problem(F, J, y, control, **bounds if is_bounded else {})


@pytest.mark.parallel
@pytest.mark.parametrize("is_bounded", [True, False])
@pytest.mark.slow_variants
def test_two_targets_act_like_their_mean(is_bounded):
    domain = ocp.mesh.rectangle(MPI.COMM_WORLD, 3)
    u = ocp.DistributedControl(domain, cost=1e-2, lower=-1, upper=4)
    lone = ocp.solve(tracking(domain, u, 3, 2.0, is_bounded))
    expected, u.function.x.array[:] = lone.control.x.array.copy(), 0
    joint = ocp.solve([tracking(domain, u, 2), tracking(domain, u, 4, is_bounded=is_bounded)])
    assert joint.objective == pytest.approx(lone.objective + 1 / 3, rel=1e-4 if is_bounded else 1e-8)
    assert joint.control.x.array == pytest.approx(expected, abs=1e-2 if is_bounded else 1e-6)
    assert joint.terms["misfit"] == pytest.approx(sum(each.terms["misfit"] for each in joint.experiments))
    assert list(joint.constraints) == list(lone.constraints)


def test_the_work_grows_in_proportion_to_their_number():
    domain, solves = ocp.mesh.rectangle(MPI.COMM_WORLD, 3), []
    for count in (2, 8):
        u = ocp.DistributedControl(domain, cost=1e-2 * count, upper=4)
        solves.append(ocp.solve([tracking(domain, u, 3) for _ in range(count)]).iterations["pde_solves"])
    assert solves[1] == pytest.approx(4 * solves[0], rel=0.1)


def test_mistakes_are_refused():
    domain, other = (ocp.mesh.rectangle(MPI.COMM_WORLD, level) for level in (1, 2))
    u = ocp.DistributedControl(domain)
    first = tracking(domain, u, 1)
    second = tracking(domain, u, 1)
    coupled = ocp.Problem(second.F, (second.y - first.y) ** 2 * ufl.dx, second.y, u)
    for call, cause in [
        (lambda: ocp.solve([]), "a list or a dictionary"),
        (lambda: ocp.solve([first, coupled]), "holds .* of the experiment 1 as data"),
        (lambda: ocp.solve({"a": first, "A": second}), "a name of its own"),
        (lambda: tracking(other, u, 1), "mesh"),
        (lambda: ocp.adapt(lambda domain: [first, second], domain), "several experiments"),
    ]:
        with pytest.raises(ocp.InputError, match=cause):
            call()
    assert not np.any(u.function.x.array)
