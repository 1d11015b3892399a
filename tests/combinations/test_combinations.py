"""Random combinations of the features. `python tests/combinations ID` shows a failing case's steps."""

from dataclasses import replace

import pytest
from hypothesis import Phase, given, reject, settings
from hypothesis import strategies as st

import ocp_dolfinx as ocp
from combinations.drawing import case_ids, draw_case
from combinations.features import FEATURES, QUICK_CASES, features_of
from combinations.judging import answer_to, complaints_about
from combinations.trial import Trial

PARALLEL_CASES = ("55:12", "44:3", "70:6")  # The first one also runs on 3 ranks.
QUICK_STRUCTURES = sorted({case_id.partition(":")[0] for case_id in QUICK_CASES})


def test_the_quick_cases_cover_every_feature():
    covered = set().union(*(features_of(draw_case(case_id)) for case_id in QUICK_CASES))
    assert covered == set(FEATURES)


@pytest.mark.parametrize(
    "case_id",
    [pytest.param(case_id, marks=pytest.mark.parallel) for case_id in PARALLEL_CASES]
    + [case_id for case_id in QUICK_CASES if case_id not in PARALLEL_CASES]
    + [pytest.param(case_id, marks=pytest.mark.slow) for case_id in case_ids(range(17), range(2))],
)
def test_the_result_is_a_feasible_local_minimum(case_id):
    assert complaints_about(answer_to(draw_case(case_id))) == {}


@pytest.mark.slow_variants
@pytest.mark.parametrize("case_id", ["2:4", "11:1", "32:2", "39:2", "46:4", "58:2"])
def test_so_it_is_with_multigrid_for_the_optimality_system(case_id, with_pair_multigrid):
    with_pair_multigrid()
    assert complaints_about(answer_to(draw_case(case_id))) == {}


@pytest.mark.slow
def test_a_shifted_start_whose_penalty_is_too_stiff_still_converges():
    assert complaints_about(answer_to(draw_case("70:3"))) == {}


class Stopped(Exception):
    """Carries the iterate out of a solve, as a checkpoint does out of a killed job."""


def snapshot_after(problem, steps):
    def stop(step, snapshot):
        if step.iteration == steps:
            raise Stopped(snapshot())

    with pytest.raises(Stopped) as stopped:
        ocp.solve(problem, callback=stop)
    return stopped.value.args[0]


# Shrinking would take minutes, and a smaller id is no simpler case.
@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=6, database=None, phases=[Phase.generate])
@given(st.sampled_from(case_ids(QUICK_STRUCTURES, range(50))), st.data())
def test_a_resumed_solve_ends_like_an_uninterrupted_one(case_id, data):
    trial = Trial(draw_case(case_id))
    try:
        whole = ocp.solve(trial.problem())
    except ocp.ConvergenceError:
        reject()  # There is nothing to compare with. Convergence is the subject of the test above.
    steps = data.draw(st.sampled_from([step.iteration for step in whole.history]), label="steps")
    snapshot = snapshot_after(trial.problem(), steps)
    resumed = ocp.solve(trial.problem(), start=replace(snapshot.restart, is_resumed=True))
    # The two may use the tolerance of the state's bounds differently, which the multiplier turns into a gain.
    tolerance = 1e-3 if trial.case.state_bounds else 1e-6
    floor = 1e-10 * trial.case.units.objective
    assert resumed.objective == pytest.approx(whole.objective, rel=tolerance, abs=floor)
