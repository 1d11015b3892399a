"""The choice of step solvers, as a table."""

import logging
from dataclasses import replace

import pytest
from problems import lshape, tracking

import ocp_dolfinx as ocp
from ocp_dolfinx._interfaces import Traits
from ocp_dolfinx._optimize.plan import Facts, plan, why_first

LINEAR = Traits(is_quadratic=True, is_convex=True, is_state_affine=True, factorization_price=80)
NONLINEAR = LINEAR._replace(is_quadratic=False, is_convex=False, is_state_affine=False)
BOUNDARY = Facts(LINEAR, condition=10, dimension=1, size=1000, is_factorizable=True)
DISTRIBUTED = replace(BOUNDARY, traits=LINEAR._replace(factorization_price=0), dimension=2)
IN_TIME = replace(DISTRIBUTED, is_factorizable=False)


@pytest.mark.parametrize(
    ("facts", "changes", "methods"),
    [
        (BOUNDARY, {}, "cg, low-rank, all-at-once, cg"),
        (BOUNDARY, {"condition": 100}, "low-rank, all-at-once, cg"),
        (BOUNDARY, {"condition": 100, "is_warm": True}, "cg, low-rank, all-at-once, cg"),
        (BOUNDARY, {"has_coarse_hessian": True}, "coarse low-rank, low-rank, all-at-once, cg"),
        (
            BOUNDARY,
            {"has_coarse_hessian": True, "is_warm": True},
            "coarse cg, cg, coarse low-rank, low-rank, all-at-once, cg",
        ),
        (BOUNDARY, {"has_state_bounds": True}, "all-at-once, cg"),
        (BOUNDARY, {"traits": NONLINEAR, "condition": 100}, "cg, low-rank, all-at-once, cg"),
        (
            BOUNDARY,
            {"traits": NONLINEAR, "condition": 1e6},
            "low-rank, all-at-once, cg, low-rank, all-at-once, cg",
        ),
        (DISTRIBUTED, {"condition": 100}, "cg, all-at-once, cg"),
        (DISTRIBUTED, {"condition": 1e6}, "all-at-once, cg"),
        (DISTRIBUTED, {"condition": 100, "has_smoothing": True}, "low-rank, cg"),
        (DISTRIBUTED, {"condition": 100, "has_smoothing": True, "traits": NONLINEAR}, "cg, low-rank, cg"),
        (DISTRIBUTED, {"condition": 1e6, "dimension": 3}, "all-at-once, low-rank, cg"),
        (IN_TIME, {"condition": 1e6}, "low-rank, cg"),
        (IN_TIME, {"has_state_bounds": True}, "cg, low-rank, cg"),
    ],
)
def test_the_order_of_the_methods(facts, changes, methods):
    facts = replace(facts, **changes)
    assert ", ".join(choice.method for choice in plan(facts)) == methods
    assert ("is only" in why_first(facts)) == methods.startswith(("cg", "coarse cg"))


@pytest.mark.parametrize(("cost", "method"), [(1.0, "cg"), (1e-8, "low-rank")])
def test_the_plan_shows_in_the_log_and_the_history(caplog, cost, method):
    with caplog.at_level(logging.INFO, "ocp_dolfinx.solver"):
        result = ocp.solve(tracking(lshape(3), cost=cost))
    assert f"plan: {method}, then" in caplog.text and "times the cost" in caplog.text
    assert [step.method for step in result.history] == ["", *[method] * result.iterations["newton"]]


def test_the_progress_line_names_the_method(cli):
    assert "  by cg\n" in cli("solve", "neumann-lshape", "--set", "mesh.level=2").stderr
