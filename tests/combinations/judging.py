"""The verdict on a result. Of the package's answer it takes the controls, and recomputes all else."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

import ocp_dolfinx as ocp
from combinations.descent import FEASIBLE, descent_near
from combinations.gathering import gather_controls, gather_state
from combinations.starts import STARTS, start_of
from combinations.trial import Trial, excess

TOLERANCE = 1e-6  # A hundred times that of `solve`.
STATE_TOLERANCE = 1.1e-5  # The default of `solve` for bounds on the state, and a tenth.


@dataclass(frozen=True)
class Answer:
    """What the package says, without units."""

    trial: Trial
    controls: np.ndarray
    state: np.ndarray
    objective: float
    integrals: dict[str, float]
    start: np.ndarray | None = None

    @classmethod
    def of(cls, trial, result, start=None):
        units = trial.case.units
        return cls(
            trial,
            controls=gather_controls(result, trial.reference),
            state=gather_state(result, trial.reference),
            objective=result.objective / units.objective,
            integrals={name: each.value / units.integral for name, each in result.constraints.items()},
            start=start,
        )

    @cached_property
    def truth(self):
        """The reference's values for these controls."""
        return self.trial.reference.evaluate(self.controls)

    @property
    def state_size(self):
        state = self.truth.states.value
        return max(abs(state).max(), np.ptp(state), 1e-2)

    @property
    def objective_tolerance(self):
        return TOLERANCE * self.truth.objective + 1e-10

    def integral_tolerance(self, name):
        """Relative to the integral, or to what a relative change of the controls does to it."""
        integral = self.truth.integrals[name]
        sensitivity = abs(integral.derivative).sum() * abs(self.controls).max()
        return TOLERANCE * max(abs(integral.value), sensitivity, 1e-2)


# Each check yields pairs of an error and its tolerance.


def control_bounds(answer):
    reference = answer.trial.reference
    yield excess(answer.controls, reference.lower, reference.upper), 1e-12


def rate_bounds(answer):
    yield excess(answer.truth.rates.value, *answer.trial.limits.rates), 1e-10


def state_bounds(answer):
    yield excess(answer.truth.states.value, *answer.trial.limits.state), STATE_TOLERANCE * answer.state_size


def integral_bounds(answer):
    for name, bounds in answer.trial.limits.integrals.items():
        yield excess(answer.truth.integrals[name].value, *bounds), answer.integral_tolerance(name)


def reported_state(answer):
    yield abs(answer.state - answer.truth.state.value).max(), TOLERANCE * answer.state_size


def reported_objective(answer):
    yield abs(answer.objective - answer.truth.objective), answer.objective_tolerance


def reported_integrals(answer):
    for name, integral in answer.truth.integrals.items():
        yield abs(answer.integrals[name] - integral.value), answer.integral_tolerance(name)


def local_descent(answer):
    """A lower point may belong to another valley. It counts only if the way down also begins close by."""
    descent = partial(descent_near, answer.trial.reference, answer.trial.limits, answer.controls)
    tolerance, gain = answer.objective_tolerance, descent(radius=0.1)
    if gain > tolerance and descent(radius=0.01) > tolerance / 100:  # At a saddle the gain is quadratic.
        yield gain, tolerance


def rise_from_feasible_start(answer):
    if answer.start is not None:
        start = answer.trial.reference.evaluate(answer.start)
        if answer.trial.limits.violation(start) <= FEASIBLE:
            yield answer.truth.objective - start.objective, answer.objective_tolerance


CHECKS = (
    control_bounds,
    rate_bounds,
    state_bounds,
    integral_bounds,
    reported_state,
    reported_objective,
    reported_integrals,
    local_descent,
    rise_from_feasible_start,
)


def complaints_about(answer):
    """A message for each check that fails, by its name."""
    return {
        check.__name__: f"{error:.3g}, where {tolerance:.3g} is allowed"
        for check in CHECKS
        for error, tolerance in check(answer)
        if not error <= tolerance  # NaN fails too.
    }


def answer_to(case, callback=None):
    """Solve a case from its start. Collective."""
    trial = Trial(case)
    result, start = STARTS[start_of(case)](trial, partial(ocp.solve, callback=callback))
    assert result.converged
    return Answer.of(trial, result, start)
