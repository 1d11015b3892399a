"""Bounds on the state, by a Moreau-Yosida penalty that grows until the violation is small.

All-at-once steps find that penalty by themselves. The stages take over if those fail, or fall short.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ocp_dolfinx._interfaces import BoundedValues, ControlSet, Vector
from ocp_dolfinx._optimize.constants import ESTIMATE, GROWTH, LOOSE_FORCING, PATIENCE
from ocp_dolfinx._optimize.continuations.stage import Continuation, Stage, cannot_be_met
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.stopping import max_norm

_RELATIVE_VIOLATION = 1e-5  # The default `state_tolerance`, over the state's range.
_STIFF = 1e3  # A penalty with this many times the curvature of all the rest counts as that.
_DOMINANT = 1e4  # The bounds may be impossible if the penalty's term is this many times the objective.


class StatePenalty(Continuation):
    """`tolerance` is the violation allowed, by default a relative one. The start has the `penalty`.

    It `knows_contact` if it is resumed, or has multipliers.
    """

    def __init__(self, tolerance: float | None, penalty: float, knows_contact: bool = False) -> None:
        self._knows_contact = knows_contact
        self._tolerance, self._start_penalty, self._least_size = tolerance, penalty, 0.0
        self._skipped: float | None = None  # The first penalty of a cold start, if this one is higher.
        self._squares: list[float] = []  # Of the violation in the L² norm, after each stage.

    def begin(self, stage: Stage, iterate: Iterate) -> Stage:
        control, bounded = stage.problem.control, _bounded(iterate)
        probe = control.probe()
        response = iterate.evaluation.hessian.apply(probe / control.norm(probe), ESTIMATE**3)
        curvature = control.norm(control.riesz(response.gradient)) + stage.projection.cost
        # With this penalty, the violation weighs as much in the Hessian as all the rest.
        first = curvature / (control.sum(float(bounded.weights @ response.state**2)) or 1.0)

        # A state near zero has no size of its own. Take the bounds', or that of a gradient step's effect.
        ends = np.abs(np.concatenate([bounded.lower, bounded.upper]))
        smallest_bound = -control.max(-ends[ends > 0].min(initial=np.inf))
        slope = (
            control.riesz(iterate.evaluation.lagrangian.gradient())
            + stage.projection.cost * stage.projection.values
        )
        reach = control.norm(slope) / curvature * max_norm(control, response.state)
        reach += max_norm(control, bounded.excess)
        self._least_size = ESTIMATE * min(smallest_bound, ESTIMATE * reach) or np.finfo(float).tiny ** 0.5
        is_sought = iterate.evaluation.hessian.all_at_once is not None and control.smoothing is None
        # Along a curved bound, a stiff penalty allows only short steps.
        is_free = is_sought or self._knows_contact or stage.problem.composite.model.traits.is_state_affine
        inherited = self._start_penalty if is_free else min(self._start_penalty, _STIFF * first)
        composite = stage.problem.composite.with_penalty(max(inherited, first))
        self._skipped = first if inherited > first else None
        return replace(
            stage,
            problem=replace(
                stage.problem,
                composite=composite,
                allowed_violation=partial(self._allowed, control, bounded) if is_sought else None,
            ),
        )

    def _allowed(self, control: ControlSet, bounds: BoundedValues, values: Vector) -> float:
        """The user's tolerance, or the largest violation at which each part would keep its default one."""
        if self._tolerance is not None:
            return self._tolerance
        parts = np.where(bounds.weights > 0, bounds.parts, -1)
        members = [parts == number for number in range(int(control.max(parts.max(initial=0))) + 1)]
        defaults = np.array([self._default(control, values[own]) for own in members])
        if len(members) == 1:
            return float(defaults[0])
        excess = replace(bounds, values=values).excess
        violations = np.array([max_norm(control, excess[own]) for own in members])
        worst = (violations / defaults).max()
        return float(violations.max() / worst if worst else defaults.max())

    def _default(self, control: ControlSet, values: Vector) -> float:
        """A share of the range of the values, which ignores an offset such as 273 K."""
        high, low = control.max(values.max(initial=-np.inf)), -control.max(-values.min(initial=np.inf))
        return _RELATIVE_VIOLATION * max(high - low, ESTIMATE * max(high, -low), self._least_size)

    def shortfall(self, iterate: Iterate) -> str | None:
        bounded = _bounded(iterate)
        violation = max_norm(iterate.problem.control, bounded.excess)
        return (
            None
            if violation <= self._allowed(iterate.problem.control, bounded, bounded.values)
            else f"the state passes its bounds by {violation:.3g}"
        )

    def is_ready(self, iterate: Iterate) -> bool:
        # A violation that has stopped falling is evidence only if its stage is solved.
        is_waiting = iterate.problem.allowed_violation or _has_levelled_off(self._squares)
        return not is_waiting and iterate.is_close

    def advance(self, stage: Stage, iterate: Iterate) -> Stage:
        if not self.shortfall(iterate):
            return stage
        bounded = _bounded(iterate)
        term = iterate.evaluation.penalty_term
        composite = iterate.problem.composite
        self._squares.append(term / bounded.penalty)
        is_dominant = term > _DOMINANT * abs(iterate.objective - iterate.evaluation.penalties)
        if iterate.is_converged and is_dominant and _has_levelled_off(self._squares):
            evidence = f"their violation stays at {max_norm(iterate.problem.control, bounded.excess):.3g}"
            raise cannot_be_met("the bounds on the state", evidence, composite.has_convex_constraints)
        raised = stage.problem.composite.with_penalty(GROWTH * bounded.penalty)
        return replace(stage, problem=replace(stage.problem, composite=raised, allowed_violation=None))

    def retreat(self, stage: Stage) -> Stage | None:
        """A start's penalty may be too stiff for the distance to the minimum."""
        penalty, self._skipped = self._skipped, None
        if penalty is None:
            return None
        self._squares.clear()
        return stage.with_composite(stage.problem.composite.with_penalty(penalty))


class PredictedContact(Continuation):
    """The first step holds the state on its bounds wherever the `multipliers` of a start say so.

    A start that only just misses them would have to find them again one by one.
    """

    def __init__(self, multipliers: Vector) -> None:
        self._multipliers = multipliers
        self._given: BoundedValues | None = None

    def begin(self, stage: Stage, iterate: Iterate) -> Stage:
        composite = stage.problem.composite
        self._given = given = composite.state_bounds
        assert given is not None
        lower = np.where((self._multipliers > 0) & np.isfinite(given.upper), given.upper, given.lower)
        upper = np.where((self._multipliers < 0) & np.isfinite(given.lower), given.lower, given.upper)
        return stage.with_composite(replace(composite, state_bounds=replace(given, lower=lower, upper=upper)))

    def shortfall(self, iterate: Iterate) -> str | None:
        return "the state is still held on its bounds" if self._given else None

    def is_ready(self, iterate: Iterate) -> bool:
        return True

    def advance(self, stage: Stage, iterate: Iterate) -> Stage:
        given, self._given = self._given, None
        if given is None:
            return stage
        composite, control = replace(stage.problem.composite, state_bounds=given), iterate.problem.control
        # The penalty must not magnify what a nonlinear state has added to the step.
        growth = max_norm(control, replace(given, values=_bounded(iterate).values).excess) * given.penalty
        growth /= GROWTH * max_norm(control, self._multipliers)
        relief = 1.0 if composite.model.traits.is_state_affine else float(np.clip(growth, 1, _STIFF))
        return stage.with_composite(composite.with_penalty(given.penalty / relief))


def _bounded(iterate: Iterate) -> BoundedValues:
    assert iterate.evaluation.bounded is not None
    return iterate.evaluation.bounded


def _has_levelled_off(squares: list[float]) -> bool:
    """Whether the violation has stopped falling. A weak penalty gains little too, but more each stage."""
    if len(squares) <= PATIENCE:
        return False
    first, *later = (before - after for before, after in pairwise(squares[-PATIENCE - 1 :]))
    return first < LOOSE_FORCING * squares[-1] and max(later) <= max(first, 0)
