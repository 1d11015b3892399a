"""The test of a stationary point for negative curvature."""

import numpy as np

from ocp_dolfinx._interfaces import Projection
from ocp_dolfinx._optimize.constants import FEW, ROUND_OFF, TIGHT_FORCING
from ocp_dolfinx._optimize.krylov import conjugate_gradients
from ocp_dolfinx._optimize.line_search import ProjectedPath, Trial, search
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.steps.conjugate_gradients import downhill_step, newton_system

_ITERATIONS = 12  # Of CG, unless the control has few values.


def downhill_trial(iterate: Iterate) -> tuple[Trial, int] | None:
    """A lower control along negative curvature, with the iterations that have found it.

    CG cannot reduce the part of its right-hand side on which the Hessian is negative. So on one with a part
    in every mode, it either converges or meets such a direction, the stronger ones first.
    """
    control, accuracy = iterate.problem.control, TIGHT_FORCING / 10
    limit = control.size if control.size <= FEW else _ITERATIONS
    for projection in _loosened(iterate):
        system = newton_system(iterate, projection, iterate.evaluation.hessian.apply, accuracy)
        found = conjugate_gradients(system, control.probe(), accuracy, accuracy, limit)
        if found.downhill is None:
            continue
        step = downhill_step(iterate, found)
        for sign in (1, -1):
            if trial := search(ProjectedPath(iterate, iterate.projection, sign * step), is_strict=True):
                return trial, found.iterations
    return None


def _loosened(iterate: Iterate) -> list[Projection]:
    """A value that rests on a bound without a multiplier may leave it, so z is nudged each way."""
    control, own = iterate.problem.control, iterate.projection
    sizes = iterate.problem.tolerance * iterate.scales / iterate.cost / control.norms(np.ones(len(own.z)))
    nudge = control.spread(np.maximum(sizes, np.finfo(float).tiny ** 0.25))
    nudged = [own.moved(sign * nudge) for sign in (1, -1)]
    return [other for other in nudged if other.active < own.active - ROUND_OFF] or [own]
