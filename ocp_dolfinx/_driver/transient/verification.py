"""The last check of a problem with time.

The sweeps have checked the residual of each stage with their matrices. Here a few stages, from the first to
the last, are assembled afresh from the user's forms, which tests those matrices and what is remembered of the
data.
"""

from typing import cast

import numpy as np

from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._fem.operators import ControlGradient
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._linalg.matrices import multiply_sum, total
from ocp_dolfinx._models.transient.model import TransientEvaluation
from ocp_dolfinx._models.verification import VerificationError, verify_adjoint, verify_state
from ocp_dolfinx._optimize.normal_map import Iterate


def sweeps_of(iterate: Iterate) -> TransientEvaluation:
    """The model's own evaluation, with the iterate's multipliers."""
    return cast(TransientEvaluation, iterate.evaluation.lagrangian)


def verify_optimum_in_time(discrete: TransientProblem, iterate: Iterate, tolerance: float) -> None:
    """Raises `VerificationError` unless the equations hold to the tolerance."""
    model, variables, control = discrete.model, discrete.variables, iterate.problem.control
    evaluation, lagrangian = sweeps_of(iterate), discrete.lagrangian(iterate.evaluation.outer.slope)
    by_control, error = ControlGradient(variables, lagrangian), np.zeros(discrete.size)

    def largest(values: Vector) -> float:
        return model.comm.allreduce(float(np.abs(values).max(initial=0)), op=max)

    for stage, (point, load, later, slope) in evaluation.samples().items():
        model.enter(stage, "verifying")
        model.equation.linearize(point)
        verify_state(variables, discrete.F, model.equation, point, tolerance)
        by_state = verify_adjoint(
            variables, lagrangian, evaluation.stage_model, discrete.point_terms, point, tolerance, later
        )
        lifted = multiply_sum(variables.liftings, by_state + np.zeros(len(load)), transpose=True)
        fresh = total([by_control(point), lifted, *(term.by_control(point) for term in discrete.point_terms)])
        passed_back = model.layout.add(
            model.stages.steps[stage], error, model.stages.lengths[stage] * (fresh - slope)
        )
        if not largest(passed_back) <= tolerance * model.stages.lengths[stage] * largest(
            slope[len(slope) - len(load) :]
        ):
            raise VerificationError("the mass form, assembled afresh, passes another adjoint back in time")
    residual = ratio(control.norms(control.riesz(error)), iterate.scales).max()
    if not residual <= tolerance:
        raise VerificationError(f"the gradient, assembled afresh, differs by {residual:.1e}")
