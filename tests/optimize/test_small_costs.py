"""Convex problems converge at any cost, with work that hardly grows."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import lshape, tracking, unknowns
from random_problems import RandomProblem

import ocp_dolfinx as ocp
from ocp_dolfinx._driver.result import Start
from ocp_dolfinx._io.problem_files import load

INPUTS = Path(__file__).parents[1] / "inputs"


@pytest.mark.parametrize("seed", [*range(40), 134])
@pytest.mark.slow_variants
def test_a_random_problem_has_the_dense_minimum(seed):
    assert abs(RandomProblem(seed).error()) < 1e-6


@pytest.fixture(scope="module")
def heat_sink():
    file = load(MPI.COMM_WORLD, INPUTS / "heat-sink.toml")
    return file.build, file.domain()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cost", "upper", "objective"),
    [
        *((10.0**-exponent, 2e4, None) for exponent in (10, 11, 13, 15, 16)),
        (1e-16, None, None),
        # From a dense bounded least-squares solve, on the mesh of gmsh 4.15.2.
        (1e-12, 2e4, 1.034761960e-6),
        (1e-13, None, 9.616908375e-7),
        (1e-14, 2e4, 9.573290227e-7),
    ],
)
def test_a_heat_sink_in_si_units_takes_few_solves(heat_sink, cost, upper, objective):
    import gmsh

    build, domain = heat_sink
    problem = build(domain)
    problem.control.cost, problem.control.upper = cost, upper
    result = ocp.solve(problem)
    assert result.iterations["pde_solves"] <= 200
    if objective:
        assert result.objective == pytest.approx(
            objective, rel=2e-9 if gmsh.__version__ == "4.15.2" else 1e-2
        )


@pytest.mark.slow
def test_a_nearly_reached_target_takes_as_many_factorizations_on_each_level():
    file = load(MPI.COMM_WORLD, INPUTS / "nearly-reached.toml")
    results = [ocp.solve(file.build(file.domain(level)), start=Start({})) for level in (5, 6, 7)]
    # From an independent interior point code.
    assert [result.objective for result in results[1:]] == pytest.approx(
        [1.744815448e-3, 1.734365645e-3], rel=2e-9
    )
    counts = [sum(step.cg_iterations for step in result.history) for result in results]
    assert max(result.iterations["newton"] for result in results) <= 2
    assert max(counts) <= min(counts[0] + 3, 22)


@pytest.mark.parallel
@pytest.mark.parametrize("discretization", ["constant", "linear", "variational"])
@pytest.mark.parametrize(
    ("kind", "state_upper"), [("neumann", None), ("distributed", None), ("distributed", 0.3)]
)
@pytest.mark.against_serial
def test_ranks_change_nothing_at_a_tiny_cost(kind, state_upper, discretization):
    def objective(comm):
        options = {
            "cost": 1e-9,
            "sparsity": 1e-5,
            "lower": -20,
            "upper": 20,
            "discretization": discretization,
        }
        problem = replace(tracking(lshape(2, comm=comm), kind, **options), state_upper=state_upper)
        return ocp.solve(problem, state_tolerance=1e-7).objective

    assert objective(MPI.COMM_WORLD) == pytest.approx(
        objective(MPI.COMM_SELF), rel=1e-6 if state_upper else 1e-9
    )


@pytest.mark.slow_variants
@pytest.mark.parallel
@pytest.mark.parametrize("term", ["prior", "mixed", "quartic"])
def test_other_convex_terms_converge_beside_a_negligible_cost(term):
    """Each objective is zero for u = y = 0.3, but for the cost."""
    domain = lshape(3)
    y, v, x = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=1e-14, lower=0, upper=0.3 + x[0] ** 2)
    u = control.function
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u) * v) * ufl.dx
    other = {"prior": 1e-4 * (u - 0.3) ** 2, "mixed": (u - y) ** 2, "quartic": 100 * (y - 0.3) ** 4}[term]
    result = ocp.solve(ocp.Problem(F, ((y - 0.3) ** 2 + other) * ufl.dx, y, control))
    assert result.state.x.array == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize("reaction", [1e-6, 1e-9])
def test_an_ill_conditioned_state_equation_does_not_stall_the_optimizer(reaction):
    domain = ocp.mesh.rectangle(MPI.COMM_SELF, 4)
    y, v, _ = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=reaction**-2, upper=10.0)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (reaction * y - control.function) * v) * ufl.dx
    result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, control))
    assert np.allclose(result.state.x.array, 0.5, rtol=1e-12 / reaction)
