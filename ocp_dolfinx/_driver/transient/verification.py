"""The last check of a problem with time.

The sweeps have checked the residual of each stage with their matrices. Here each is assembled afresh from
the user's forms, which tests those matrices and what is remembered of the data. That takes no solve.
"""

from typing import cast

import numpy as np
import ufl

from ocp_dolfinx import forms
from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._fem.operators import Assembled, ControlGradient
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._linalg.matrices import multiply_sum, total
from ocp_dolfinx._models.transient.model import TransientEvaluation
from ocp_dolfinx._models.transient.stepping import model_of
from ocp_dolfinx._models.verification import VerificationError, verify_adjoint, verify_state
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._ufl.integrals import derivative


def sweeps_of(iterate: Iterate) -> TransientEvaluation:
    """The model's own evaluation, with the iterate's multipliers."""
    return cast(TransientEvaluation, iterate.evaluation.lagrangian)


def lagrangians_of(discrete: TransientProblem, iterate: Iterate) -> dict[bool, ufl.Form]:
    """The Lagrangian of a stage, by whether that has a weight in the objective."""
    found = {True: discrete.lagrangian(iterate.evaluation.outer.slope)}
    if not all(stage.weight for stage in discrete.stages.solved):
        found[False] = forms.lagrangian(discrete.F, ufl.Form([]), discrete.variables.p)
    return found


def verify_optimum_in_time(discrete: TransientProblem, iterate: Iterate, tolerance: float) -> None:
    """Raises `VerificationError` unless the equations hold to the tolerance."""
    model, variables, control = discrete.model, discrete.variables, iterate.problem.control
    evaluation, error, F = sweeps_of(iterate), np.zeros(discrete.size), Assembled(variables, discrete.F)
    derivatives = {
        is_weighted: (Assembled(variables, derivative(form, variables.y)), ControlGradient(variables, form))
        for is_weighted, form in lagrangians_of(discrete, iterate).items()
    }

    def largest(values: Vector) -> float:
        return model.comm.allreduce(float(np.abs(values).max(initial=0)), op=max)

    for index, (point, load, later, slope), _ in evaluation.adjoint_stages():
        stage = model.stages[index]
        point_terms = discrete.point_terms if stage.weight else []
        by_state, by_control = derivatives[bool(stage.weight)]
        model.equation.linearize(point)
        verify_state(F, model.equation, point, tolerance)
        rows = verify_adjoint(
            by_state, model_of(stage, evaluation.stage_model), point_terms, point, tolerance, later
        )
        lifted = multiply_sum(variables.liftings, rows + np.zeros(len(load)), transpose=True)
        fresh = total([by_control(point), lifted, *(term.by_control(point) for term in point_terms)])
        passed_back = model.layout.add(stage.step, error, stage.length * (fresh - slope))
        on_inputs = slope[len(slope) - len(passed_back) :]
        if not largest(passed_back) <= tolerance * stage.length * largest(on_inputs):
            raise VerificationError("the mass form, assembled afresh, passes another adjoint back in time")
    residual = ratio(control.norms(control.riesz(error)), iterate.scales).max()
    if not residual <= tolerance:
        raise VerificationError(f"the gradient, assembled afresh, differs by {residual:.1e}")
