"""The one sequence of stages, in which cost, proximal terms, penalties and multipliers change.

A stage that ends above the start's value in its problem is done again from there (Lu and Zhang's safeguard).
So a solve from a start that meets all bounds ends neither above it, nor says that they cannot be met.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ocp_dolfinx._interfaces import Program, Vector
from ocp_dolfinx._optimize.composite import Composite
from ocp_dolfinx._optimize.constants import LOOSE_FORCING
from ocp_dolfinx._optimize.continuations.cost import FallingCost, LeastCost
from ocp_dolfinx._optimize.continuations.multipliers import AugmentedLagrangian, Multipliers
from ocp_dolfinx._optimize.continuations.proximal import ProximalTerms
from ocp_dolfinx._optimize.continuations.stage import Continuation, Infeasible, Stage
from ocp_dolfinx._optimize.continuations.state_penalty import PredictedContact, StatePenalty
from ocp_dolfinx._optimize.continuations.weak_means import WeakMeans
from ocp_dolfinx._optimize.monitoring import Trust
from ocp_dolfinx._optimize.newton import Newton, Progress, Stalled, Steps
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap
from ocp_dolfinx._optimize.plan import Facts, plan, why_first
from ocp_dolfinx._runtime.exceptions import SolverError

_MAX_STAGES = 60


def first_problem(program: Program, centre: Vector, tolerance: float, memory: float = np.inf) -> NormalMap:
    """The problem in which a start is evaluated: without penalties, and with provisional proximal terms."""
    control, none = program.control_set(first_weights(program), centre), np.zeros(len(program.constraints))
    if not program.weights.all():  # The terms must vanish at the start, which may have to be clipped.
        control = program.control_set(first_weights(program), control.nearest(centre, program.cost).values)
    outer = AugmentedLagrangian(program.constraints, none, none)
    return NormalMap(
        Composite(program.model, outer, program.state_bounds, control.sum), control, tolerance, memory
    )


def first_weights(program: Program) -> Vector:
    return np.where(program.weights > 0, program.weights, 1.0)


@dataclass(frozen=True)
class Origin:
    """What a start knows besides its control. It `is_warm` if it comes from a related problem.

    `curvature` is as in a `Step`. `contact` has the multipliers of the bounds on the state, or is empty.
    """

    multipliers: Vector
    penalty: float = 0.0
    is_warm: bool = False
    is_resumed: bool = False
    curvature: np.ndarray | None = None
    contact: Vector = field(default_factory=lambda: np.zeros(0))


class Schedule:
    """The stages of a `program`. `log` gets each choice of method."""

    def __init__(
        self, program: Program, origin: Origin, state_tolerance: float | None, log: Callable[[str], None]
    ) -> None:
        self._program, self._origin, self._state_tolerance, self._log = program, origin, state_tolerance, log
        self._continuations: list[Continuation] = []
        self._weights = first_weights(program)
        self._start: Iterate | None = None
        self._newton: Newton | None = None
        self._rejects_coarse = False
        self._multipliers = Multipliers(
            AugmentedLagrangian(program.constraints, origin.multipliers, 0 * origin.multipliers)
        )

    @property
    def multipliers(self) -> Vector:
        """Those of the present stage."""
        return self._multipliers.outer.multipliers

    @property
    def curvature(self) -> np.ndarray | None:
        """What the steps have learned of the Hessian."""
        return (self._newton or self._origin).curvature

    def steps(self, start: Iterate) -> Steps:
        """Yield the start, an iterate of the `first_problem`, and each step. Raises `SolverError`."""
        start = replace(start, problem=replace(start.problem, log=self._log))
        is_warm = self._origin.is_warm or (bool(self._program.weights.all()) and start.is_close)
        self._continuations = self._needed(start, is_warm)
        self._start = None if start.problem.composite.is_convex else start
        stage = Stage(start.problem, start.projection, self._weights)
        for continuation in self._continuations:
            stage = continuation.begin(stage, start)
        self._weights, start = stage.weights, start.under(stage.problem, stage.projection)
        yield Progress(start)
        steps = self.resumed(start, is_warm)
        del start, stage  # Each step has its own iterate in memory, and should have no other.
        return (yield from steps)

    def _needed(self, start: Iterate, is_warm: bool) -> list[Continuation]:
        """In this order: the later ones measure in the norm that the earlier ones set."""
        program, origin, has_cost = self._program, self._origin, self._program.weights > 0
        has_contact = start.problem.control.sum(np.count_nonzero(origin.contact)) > 0
        candidates = [
            (True, FallingCost(program.cost, is_warm, bool(has_cost.all()))),
            (has_cost.any(), LeastCost(program)),
            (not has_cost.all(), ProximalTerms(program)),
            (
                program.state_bounds,
                StatePenalty(self._state_tolerance, origin.penalty, origin.is_resumed or has_contact),
            ),
            (has_contact, PredictedContact(origin.contact)),
            (program.constraints, self._multipliers),
            (start.problem.control.smoothing, WeakMeans(start.problem.tolerance)),
        ]
        return [continuation for is_needed, continuation in candidates if is_needed]

    def resumed(self, iterate: Iterate, is_warm: bool = True) -> Steps:
        """Yield the steps from an iterate of the present stage on."""
        for _ in range(_MAX_STAGES):
            self._newton = self._planned(iterate, is_warm)
            steps = self._newton.steps(iterate, self._is_enough)
            del iterate
            try:
                iterate, is_warm = (yield from steps), True
            except Stalled as stall:
                if easier := self._retreat(stall.iterate):
                    self._log(f"the stages begin again, as {stall}")
                    iterate = stall.iterate.under(easier.problem, easier.projection)
                    continue
                causes = [str(stall), *self._shortfalls(stall.iterate)]
                raise SolverError(", and ".join(causes)) from stall
            if self._start is not None and _is_lower(self._start, iterate):
                iterate = self._from_start(self._start, iterate)
            elif self._shortfalls(iterate):
                iterate = self._next_stage(iterate)
            else:
                return iterate
        raise SolverError(", and ".join(self._shortfalls(iterate)) or "the stages do not end")

    def _planned(self, iterate: Iterate, is_warm: bool) -> Newton:
        facts = Facts.of(iterate, iterate.cost, is_warm)
        # Later stages are stiffer, and would trust it in vain.
        self._rejects_coarse |= bool(self._newton and self._newton.rejects_coarse)
        facts = replace(facts, has_coarse_hessian=False) if self._rejects_coarse else facts
        choices = plan(facts)
        methods = [choice.method for choice in choices]
        if not self._newton or methods != self._newton.methods:
            self._log(f"plan: {', then '.join(methods)}; the first because {why_first(facts)}")
        return Newton(
            choices,
            Trust(1.0, False) if is_warm else Trust(None, True, self._first_damping(iterate)),
            self._log,
            self.curvature,
        )

    def _first_damping(self, iterate: Iterate) -> float:
        """Where little or no cost holds a nonlinear fit, a full step may leap to a plateau."""
        control = iterate.problem.control
        if iterate.problem.composite.is_piecewise_quadratic or (
            control.dimension and self._program.weights.all()
        ):
            return 0.0
        size = control.norm(iterate.projection.values)
        curvature = max(iterate.magnitude.curvature, 2 * abs(iterate.objective) / size**2 if size else 0.0)
        return max(LOOSE_FORCING * curvature - iterate.cost, 0.0)

    def _shortfalls(self, iterate: Iterate) -> list[str]:
        return [cause for continuation in self._continuations if (cause := continuation.shortfall(iterate))]

    def _is_enough(self, iterate: Iterate) -> bool:
        """Whether another stage must follow, and this one is solved well enough for that."""
        unfinished = [each for each in self._continuations if each.shortfall(iterate)]
        return bool(unfinished) and all(each.is_ready(iterate) for each in unfinished)

    def _next_stage(self, iterate: Iterate) -> Iterate:
        stage = Stage(iterate.problem, iterate.projection, self._weights)
        for continuation in self._continuations:
            try:
                stage = continuation.advance(stage, iterate)
            except Infeasible as verdict:
                others = [each.shortfall(iterate) for each in self._continuations if each is not continuation]
                raise SolverError(". Besides, ".join(filter(None, [str(verdict), *others]))) from verdict
        self._weights = stage.weights
        return iterate.under(stage.problem, stage.projection)

    def _retreat(self, iterate: Iterate) -> Stage | None:
        stage = Stage(iterate.problem, iterate.projection, self._weights)
        return next(filter(None, (each.retreat(stage) for each in self._continuations)), None)

    def _from_start(self, start: Iterate, last: Iterate) -> Iterate:
        """The start in the stage of the `last` iterate, with a penalty that no step may change."""
        self._log("this stage is done again from the start, which is lower than its end")
        stage = Stage(replace(last.problem, allowed_violation=None), start.projection, self._weights)
        stage = stage.reweighted(self._program, self._weights, last.cost)
        return start.under(stage.problem, stage.projection)


def _is_lower(start: Iterate, last: Iterate) -> bool:
    """Whether the start has a lower objective than the last iterate, in the problem of that."""
    own = start.evaluation.under(last.problem.composite).value + start.projection.control_term(last.cost)
    return own + start.noise + last.noise < last.objective - last.problem.tolerance * abs(last.objective)
