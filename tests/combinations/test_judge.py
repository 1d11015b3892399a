"""The judge of the random combinations can fail, and its reference has the right derivatives."""

from dataclasses import replace

import numpy as np
import pytest

from combinations.drawing import draw_case
from combinations.features import QUICK_CASES
from combinations.judging import CHECKS, answer_to, complaints_about, rate_bounds
from combinations.trial import Trial


@pytest.fixture(scope="module")
def right_answer():
    answer = answer_to(draw_case("44:0"))
    assert answer.trial.case.state_bounds and answer.integrals and not complaints_about(answer)
    return answer


def towards_the_feasible_control(answer):
    return answer.controls + 0.01 * (answer.trial.feasible_control - answer.controls)


def shifted(answer, by):
    return replace(answer, controls=answer.controls + by)


# For each check, wrong answers of which it must reject one. A bound may lie on either side.
FORGERIES = {
    "control_bounds": lambda right: [shifted(right, -10), shifted(right, 10)],
    "state_bounds": lambda right: [shifted(right, -10), shifted(right, 10)],
    "integral_bounds": lambda right: [shifted(right, -10), shifted(right, 10)],
    "reported_state": lambda right: [replace(right, state=1.0001 * right.state)],
    "reported_objective": lambda right: [replace(right, objective=1.0001 * right.objective)],
    "reported_integrals": lambda right: [
        replace(right, integrals={name: value + 1e-3 for name, value in right.integrals.items()})
    ],
    "local_descent": lambda right: [replace(right, controls=towards_the_feasible_control(right))],
    "rise_from_feasible_start": lambda right: [
        replace(right, controls=right.trial.feasible_control, start=towards_the_feasible_control(right))
    ],
}


@pytest.mark.slow
def test_a_control_that_jumps_is_rejected():
    right = answer_to(draw_case("55:43"))
    jumps = np.random.default_rng(0).normal(size=len(right.controls))
    assert "rate_bounds" in complaints_about(shifted(right, jumps))


@pytest.mark.parametrize("check", [check.__name__ for check in CHECKS if check is not rate_bounds])
def test_each_check_rejects_a_perturbed_result(right_answer, check):
    assert any(check in complaints_about(forgery) for forgery in FORGERIES[check](right_answer))


@pytest.mark.parametrize("case_id", QUICK_CASES)
def test_the_derivatives_of_the_reference_match_differences(case_id):
    """With wrong ones the search would find no descent, and every result would pass."""
    trial, step = Trial(draw_case(case_id)), 1e-5
    direction = np.random.default_rng(0).normal(size=trial.reference.size)
    evaluations = [trial.reference.evaluate(trial.feasible_control + t * direction) for t in (-step, 0, step)]
    quantities = [
        [each.smooth_objective, each.states, each.rates, *each.integrals.values()] for each in evaluations
    ]
    for before, here, after in zip(*quantities, strict=True):
        difference = (after.value - before.value) / (2 * step)
        assert here.derivative @ direction == pytest.approx(difference, rel=1e-6, abs=1e-8)
