"""What the Newton loop learns from a step: how far to trust the next model, and whether it still gains."""

from dataclasses import dataclass

from ocp_dolfinx._interfaces import Action
from ocp_dolfinx._optimize.constants import ESTIMATE, PATIENCE, SAFETY, TIGHT_FORCING
from ocp_dolfinx._optimize.line_search import Trial
from ocp_dolfinx._optimize.normal_map import Iterate

_FAST_FALL = 0.2  # A share of the objective, and of the damping, that a good step takes off or leaves.


@dataclass(frozen=True)
class Trust:
    """The next model has this `damping`, and if the minimum `is_far` the Gauss-Newton Hessian.

    `last_length` is that of the step before, or None if nothing says that the iterate is near the minimum.
    """

    last_length: float | None
    is_far: bool
    damping: float = 0.0

    def after(self, before: Iterate, trial: Trial, after: Iterate) -> "Trust":
        """Fletcher and Xu's rule: after a short step, Gauss-Newton serves while the objective falls fast."""
        falls_fast = before.objective - after.objective > _FAST_FALL * abs(before.objective)
        is_far = falls_fast and (self.is_far or trial.length < 1)
        return Trust(trial.length, is_far, self._next_damping(before, trial, after))

    def _next_damping(self, before: Iterate, trial: Trial, after: Iterate) -> float:
        """A short step adds the curvature that the model has lacked along it, as in Fletcher's method."""
        composite, norm = before.problem.composite, before.problem.control.norm
        if trial.length == 1:
            if not self.damping:
                return 0.0
            # The objective's own curvature along the step, over that of the damped model.
            share = 2 * (1 + (before.objective - after.objective) / min(trial.slope, -before.noise or -1.0))
            factor = min(_FAST_FALL, max(share, ESTIMATE**2), norm(after.defect) / norm(before.defect))
            return factor * self.damping if factor * self.damping > ESTIMATE * after.cost else 0.0
        if (composite.is_piecewise_quadratic and composite.is_convex) or _has_new_contact(before, after):
            return self.damping
        distance = norm(after.projection.values - before.projection.values)
        curvature = max(-trial.slope / distance**2, (before.cost + self.damping) / trial.length)
        return self.damping + (1 - trial.length) * curvature


@dataclass(frozen=True)
class Gains:
    """The `stalls` are the last steps in a row that have lowered neither the objective nor the residual."""

    stalls: int = 0
    least_residual: float = float("inf")
    fall: float = 0.0  # Of the objective, in all steps.

    def after(self, before: Iterate, after: Iterate, length: float, is_damped: bool) -> "Gains":
        fall, least = before.objective - after.objective, min(self.least_residual, before.residual)
        # At a kink ever shorter steps gain ever less, but for long more than the noise.
        is_restrained = length < 1 or is_damped
        negligible = max(
            after.noise / ESTIMATE,
            is_restrained * before.problem.tolerance * min(self.fall, abs(after.objective)),
        )
        has_gained = (
            after.residual < least / 2
            or fall > negligible
            or (length < 1 and _has_new_contact(before, after))
        )
        return Gains(
            0 if has_gained else self.stalls + 1, min(least, after.residual), self.fall + max(fall, 0)
        )

    @property
    def cause_of_stall(self) -> str | None:
        """Why the loop should end, once several solvers have had their chance."""
        if self.stalls < PATIENCE**2:
            return None
        if self.least_residual < TIGHT_FORCING**2:
            return "the residual has stopped falling, probably at the level of round-off"
        return f"the last {self.stalls} steps have gained nothing"


def _has_new_contact(before: Iterate, after: Iterate) -> bool:
    """Whether other bounds on the state or on integrals are passed, so that the next model is another one."""
    return not before.evaluation.has_same_contact(after.evaluation)


def is_to_blame(coarse: Action, before: Iterate, after: Iterate) -> bool:
    """Whether a step has gained little because the coarse Hessian has missed the gradient's change."""
    if after.residual <= max(SAFETY * before.residual, before.problem.tolerance):
        return False
    control, change = before.problem.control, after.projection.values - before.projection.values
    missed = after.gradient - before.gradient - control.riesz(coarse(change, TIGHT_FORCING).gradient)
    return control.norm(missed) > SAFETY * control.norm(before.defect)
