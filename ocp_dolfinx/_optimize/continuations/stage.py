"""A stage of the schedule, and the interface of what changes it."""

from dataclasses import dataclass, replace

from ocp_dolfinx._interfaces import Program, Projection, Vector
from ocp_dolfinx._optimize.composite import Composite
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap
from ocp_dolfinx._runtime.exceptions import SolverError


@dataclass(frozen=True)
class Stage:
    """A `problem` with its start, which has the cost. The norm has `weights` for the components."""

    problem: NormalMap
    projection: Projection
    weights: Vector

    def with_composite(self, composite: Composite) -> "Stage":
        return replace(self, problem=replace(self.problem, composite=composite))

    def reweighted(self, program: Program, weights: Vector, cost: float) -> "Stage":
        """The same start in another control set, whose proximal terms are centred on it."""
        control = program.control_set(weights, self.projection.values)
        return Stage(
            replace(self.problem, control=control), control.nearest(self.projection.shrunk, cost), weights
        )


class Infeasible(SolverError):
    """A stage has been solved to the tolerance, and shows that no stronger penalty will meet the bounds."""


def cannot_be_met(bounds: str, evidence: str, is_convex: bool) -> Infeasible:
    """Without convexity the evidence holds only near the iterate."""
    advice = "widen them or the bounds on the controls and their rates"
    if is_convex:
        return Infeasible(f"{bounds} cannot be met: {evidence}, however strongly that is penalized; {advice}")
    return Infeasible(
        f"{bounds} cannot be met near this control: {evidence}, however strongly that is penalized. "
        f"They are not convex in the control, so another start may meet them; or else {advice}"
    )


class Continuation:
    """Leads some parameters of the stages to those of the given problem. This base changes nothing.

    The `iterate` that its methods get is the last one of the stage before.
    """

    def begin(self, stage: Stage, iterate: Iterate) -> Stage:
        """Its part of the first stage."""
        return stage

    def shortfall(self, iterate: Iterate) -> str | None:
        """Why this iterate is no result even if it has converged; None if this continuation is at its end."""
        return None

    def is_ready(self, iterate: Iterate) -> bool:
        """Whether an iterate with a shortfall is near enough to the stage's minimum to go on from."""
        return False

    def advance(self, stage: Stage, iterate: Iterate) -> Stage:
        """Its part of the next stage, which follows if any continuation has a shortfall."""
        return stage

    def retreat(self, stage: Stage) -> Stage | None:
        """An easier stage to go on with after this one has stalled, if it has skipped one."""
        return None
