"""The smallest eigenvalue of the reduced Hessian at a result."""

from dataclasses import replace

from ocp_dolfinx._interfaces import Program
from ocp_dolfinx._optimize.constants import FEW, TIGHT_FORCING
from ocp_dolfinx._optimize.continuations.multipliers import AugmentedLagrangian, Multipliers
from ocp_dolfinx._optimize.continuations.proximal import ProximalTerms
from ocp_dolfinx._optimize.continuations.stage import Stage
from ocp_dolfinx._optimize.krylov import smallest_eigenvalue
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.schedule import Origin, first_weights
from ocp_dolfinx._optimize.steps.conjugate_gradients import newton_system

_PENALTY_RATIO = 1e5  # Such a penalty keeps the directions from changing an active integral.


def lowest_curvature(
    program: Program, start: Iterate, origin: Origin, tolerance: float
) -> tuple[float, float]:
    """The eigenvalue on the inactive set in the optimizer's norm, and the largest weight of that norm.

    `start` is an iterate of the `first_problem`. A component without a cost is measured by its curvature.
    """
    stage, has_cost = Stage(start.problem, start.projection, first_weights(program)), program.weights > 0
    stage = stage.with_composite(start.problem.composite.with_penalty(origin.penalty))
    if not has_cost.all():
        stage = ProximalTerms(program, share=1.0).begin(stage, start)
    if program.constraints:
        outer = AugmentedLagrangian(program.constraints, origin.multipliers, 0 * origin.multipliers)
        stage = Multipliers(outer, _PENALTY_RATIO).begin(stage, start)
    iterate, control = start.under(stage.problem, stage.projection), stage.problem.control
    system = newton_system(iterate, iterate.projection, iterate.evaluation.hessian.apply, TIGHT_FORCING**3)
    added = control.spread(iterate.cost - has_cost * program.cost)  # By proximal terms or a raised cost.
    exact = replace(system, hessian=lambda direction: system.hessian(direction) - added * direction)
    return smallest_eigenvalue(exact, control.probe(), tolerance, FEW), float(stage.weights.max())
