"""Calibrations with random features agree with a finite element code of their own."""

import pytest

import ocp_dolfinx as ocp
from combinations.calibration import FEATURES, Case, judge

pytestmark = pytest.mark.parallel


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "features", [FEATURES, ["wall", "reading", "huber", "matern"]], ids=["all", "steady"]
)
def test_minimum_and_error_bars(features):
    judge(Case(0, features))


@pytest.mark.parametrize("scheme", ["crank-nicolson", "bdf2"])
@pytest.mark.slow_variants
def test_parameters_in_walls_initial_values_and_readings_have_exact_hessians(scheme):
    (problem,) = Case(1, ["time", "wall", "initial", "reading", "u(t)"]).problems()
    problem.time.scheme = scheme
    test = ocp.taylor_test(problem, step=0.02)
    assert test.gradient_order == pytest.approx(2, abs=0.1) and test.hessian_order == pytest.approx(
        3, abs=0.15
    )
