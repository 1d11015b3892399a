"""The choice of step solvers, as a pure function of a few facts about a stage."""

from dataclasses import dataclass
from typing import NamedTuple

from ocp_dolfinx._interfaces import Traits
from ocp_dolfinx._optimize.constants import FEW, LOOSE_FORCING, TIGHT_FORCING
from ocp_dolfinx._optimize.krylov import vectors_in_memory
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.steps.all_at_once import AllAtOnce
from ocp_dolfinx._optimize.steps.conjugate_gradients import ConjugateGradients
from ocp_dolfinx._optimize.steps.low_rank import LowRank
from ocp_dolfinx._optimize.steps.model import StepSolver
from ocp_dolfinx._optimize.steps.modes import Modes

LOW_RANK_PAYS = 30  # Above this ‖H‖ / cost, a Hessian of low rank beats CG where its algebra is cheap.
_ILL_CONDITIONED = 1e3  # Above this one, CG is only the last resort.
_MAX_RANK = 400


@dataclass(frozen=True)
class Facts:
    """What the choice depends on."""

    traits: Traits
    condition: float  # About ‖H‖ / cost.
    dimension: int  # Of the controls' region.
    size: int  # The number of the controls' values.
    is_warm: bool = False  # Whether the start comes from a related problem, or is close to the minimum.
    is_exact: bool = True  # Whether the PDE solves are direct.
    has_coarse_hessian: bool = False
    is_factorizable: bool = False
    has_smoothing: bool = False
    has_state_bounds: bool = False
    affordable_rank: int = _MAX_RANK

    @staticmethod
    def of(iterate: Iterate, cost: float, is_warm: bool) -> "Facts":
        control, composite = iterate.problem.control, iterate.problem.composite
        hessian = iterate.evaluation.hessian
        return Facts(
            traits=composite.model.traits,
            condition=iterate.magnitude.curvature / cost,
            dimension=control.dimension,
            size=control.size,
            is_warm=is_warm,
            is_exact=composite.model.is_exact,
            has_coarse_hessian=hessian.coarse is not None,
            is_factorizable=hessian.all_at_once is not None,
            has_smoothing=control.smoothing is not None,
            has_state_bounds=composite.state_bounds is not None,
            affordable_rank=min(_MAX_RANK, vectors_in_memory(control)),
        )


class Choice(NamedTuple):
    """A step solver. With the coarse Hessian a step leaves the share `least_gain`."""

    solver: StepSolver
    least_gain: float = 0.0

    @property
    def is_coarse(self) -> bool:
        return self.least_gain > 0

    @property
    def method(self) -> str:
        return f"coarse {self.solver.method}" if self.is_coarse else self.solver.method


def plan(facts: Facts) -> list[Choice]:
    """The step solvers in the order in which they are tried. Each serves until it gives up or stalls."""
    cg, last = Choice(ConjugateGradients()), Choice(ConjugateGradients(is_last=True))
    if not why_not_cg(facts):
        coarse = Choice(ConjugateGradients(tightest=TIGHT_FORCING), _coarse_error(facts))
        return [coarse] * facts.has_coarse_hessian + [cg, *_model_solvers(facts), last]
    if facts.traits.is_convex:
        return [*_model_solvers(facts), last]
    # CG can follow negative curvature. Where that is slow, the others get a fresh start.
    return [*_model_solvers(facts), cg, *_model_solvers(facts), last]


def why_first(facts: Facts) -> str:
    """Why the first solver of the `plan` comes first."""
    return why_not_cg(facts) or f"the Hessian is only {facts.condition:.2g} times the cost"


def why_not_cg(facts: Facts) -> str | None:
    """Why each model should be minimised within its bounds, and not by a single active-set step."""
    traits, ratio = facts.traits, f"the Hessian is {facts.condition:.2g} times the cost"
    if facts.has_smoothing:  # Only a constant Hessian keeps its modes from step to step.
        return (
            ratio if facts.condition > (LOW_RANK_PAYS if traits.is_quadratic else _ILL_CONDITIONED) else None
        )
    if facts.has_state_bounds and facts.is_factorizable:
        return "the state has bounds"
    if facts.condition > _ILL_CONDITIONED:
        return ratio
    # In a volume the algebra of a low-rank model outweighs its solves.
    is_cheap = (
        traits.is_quadratic and traits.factorization_price and not traits.is_small and facts.dimension < 3
    )
    if is_cheap and not facts.is_warm and (facts.has_coarse_hessian or facts.condition > LOW_RANK_PAYS):
        return "it finds the active set without PDE solves"
    is_dear = not (traits.is_quadratic or facts.is_factorizable or facts.has_coarse_hessian)
    if is_dear and facts.dimension < 3 and facts.condition > LOW_RANK_PAYS:
        return "its actions serve the next steps too"
    return None


def _coarse_error(facts: Facts) -> float:
    """For a control on a curve the coarse Hessian is good to about three digits."""
    return TIGHT_FORCING if facts.dimension < 2 else LOOSE_FORCING


def _model_solvers(facts: Facts) -> list[Choice]:
    """A Hessian of low rank first, up to the price of a factorization."""
    traits, rank = facts.traits, facts.affordable_rank
    if facts.has_smoothing:
        return [Choice(Modes(min(2 * rank, _MAX_RANK)))]
    if facts.is_factorizable:
        rank = 0 if facts.has_state_bounds else min(rank, traits.factorization_price)
    # With few parameters or readings the whole Jacobian is formed, and so is a model that is f itself.
    is_complete = min(facts.size, traits.readings) <= FEW or (traits.is_quadratic and facts.is_exact)
    choices = [Choice(LowRank(rank), _coarse_error(facts))] if rank and facts.has_coarse_hessian else []
    choices += [Choice(LowRank(rank, TIGHT_FORCING**3 if is_complete else TIGHT_FORCING))] if rank else []
    choices += [Choice(AllAtOnce())] if facts.is_factorizable else []
    # Only in a volume may an all-at-once step find neither a multigrid cycle nor a factorization that works.
    if facts.dimension == 3 and rank < facts.affordable_rank:
        choices.append(Choice(LowRank(facts.affordable_rank)))
    return choices
