"""The last check of a problem with time.

The sweeps have checked the residual of each stage with their matrices. Here each is assembled afresh from
the user's forms, which tests those matrices and what is remembered of the data. That takes no solve.

Stages with the same matrices are checked together: a mean of their solutions, with random weights, must solve
the equation with the mean of their data (Freivalds's test). Only data that vary are assembled for each.
"""

from collections.abc import Callable, Iterator
from itertools import groupby
from typing import cast

import numpy as np
import ufl

from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._driver.unknowns import Outcome
from ocp_dolfinx._driver.verification import require_fixed_bounds, require_small_error
from ocp_dolfinx._fem.operators import Assembled, ControlGradient, Variables
from ocp_dolfinx._interfaces import Point, Vector
from ocp_dolfinx._linalg.matrices import Values, multiply_sum, total
from ocp_dolfinx._models.transient.model import TransientEvaluation, TransientModel
from ocp_dolfinx._models.transient.stepping import model_of
from ocp_dolfinx._models.transient.sweeps import AdjointStage
from ocp_dolfinx._models.verification import (
    Fresh,
    VerificationError,
    verify_adjoint,
    verify_dirichlet_values,
    verify_residual,
)
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._problem.experiments import LONE
from ocp_dolfinx._ufl.integrals import derivative
from ocp_dolfinx._ufl.system import lagrangian_of


def lagrangians_of(discrete: TransientProblem, outcome: Outcome) -> dict[bool, ufl.Form]:
    """The Lagrangian of a stage, by whether that has a weight in the objective."""
    found = {True: discrete.lagrangian(outcome.multipliers)}
    if not all(stage.weight for stage in discrete.stages.solved):
        found[False] = lagrangian_of(discrete.F, ufl.Form([]), discrete.variables.p)
    return found


class _MeanForm:
    """A form with the mean of its data over some stages. `kind` assembles it, or its derivatives."""

    def __init__(self, variables: Variables, form: ufl.Form, kind: Callable[..., Fresh] = Assembled) -> None:
        self._whole, self._variables, self._kind = kind(variables, form), variables, kind
        self._in_time = ufl.Form(
            [part for part in form.integrals() if variables.assembler.held_in_time(ufl.Form([part]))]
        )
        self._varying: Fresh | None = None
        self._share, self._data = 0.0, cast(Values, 0.0)

    def _present_data(self) -> Values:
        self._varying = self._varying or self._kind(self._variables, self._in_time)
        state = np.zeros(self._variables.assembler.size)
        return self._varying(Point(state, np.zeros(self._variables.control_size), state))

    def add(self, share: float) -> None:
        """Take in the data of the present stage."""
        self._share, self._data = self._share + share, self._data + share * self._present_data()

    def __call__(self, point: Point) -> Values:
        """The present stage has the share that the others leave. Afterwards a new mean begins."""
        others = self._data - self._share * self._present_data() if self._share else 0.0
        self._share, self._data = 0.0, 0.0
        return total([self._whole(point), others])


def _batches(evaluation: TransientEvaluation) -> Iterator[list[int]]:
    """The stages that are checked together, from the last to the first."""
    model, terms = evaluation.model, evaluation.stage_model.terms
    are_alike = model.equation.nonlinear_form.empty() and all(term.has_constant_matrices for term in terms)
    are_alike &= model.equation.liftings.has_constant_matrices

    def key(index: int) -> object:
        stage = model.stages[index]
        return (model.equation.rate.weights(stage), bool(stage.weight)) if are_alike else index

    return (list(batch) for _, batch in groupby(reversed(range(len(model.stages))), key))


def _mean_stage(
    stages: Iterator[AdjointStage], count: int, model: TransientModel, forms: list[_MeanForm]
) -> AdjointStage:
    """That of the next `count` of the `stages`. The `forms` get their data."""
    shares = 1 + np.random.default_rng(0).random(count)
    sums: list[Values] = [0.0] * 6
    for number, (share, stage) in enumerate(zip(shares / shares.sum(), stages, strict=False), 1):
        verify_dirichlet_values(model.equation, point := stage.point)
        if count == 1:
            return stage
        for form in forms if number < count else ():
            form.add(share)
        parts = point.state, point.control, point.adjoint, *stage[1:]
        sums = [so_far + share * part for so_far, part in zip(sums, parts, strict=True)]
    return AdjointStage(Point(*sums[:3]), *sums[3:])


def verify_optimum_in_time(discrete: TransientProblem, iterate: Iterate, tolerance: float) -> None:
    """Raises `VerificationError` unless the equations hold to the tolerance."""
    error = gradient_error_in_time(discrete, discrete.outcomes(iterate)[LONE], tolerance)
    require_small_error(iterate, error, tolerance)


def gradient_error_in_time(discrete: TransientProblem, outcome: Outcome, tolerance: float) -> Vector:
    """Check states and adjoints, and give what the model's gradient misses of a freshly assembled one."""
    model, variables = discrete.model, discrete.variables
    evaluation, error, F = outcome.evaluation, np.zeros(discrete.size), _MeanForm(variables, discrete.F)
    derivatives = {
        is_weighted: (
            _MeanForm(variables, derivative(form, variables.y)),
            _MeanForm(variables, form, ControlGradient),
        )
        for is_weighted, form in lagrangians_of(discrete, outcome).items()
    }

    def largest(values: Vector) -> float:
        return model.comm.allreduce(float(np.abs(values).max(initial=0)), op=max)

    solved = (stage for _, stage, _ in evaluation.adjoint_stages())
    for batch in _batches(evaluation):
        stage = model.stages[batch[-1]]
        direct_terms = discrete.direct_terms if stage.weight else []
        by_state, by_control = derivatives[bool(stage.weight)]
        point, load, later, slope = _mean_stage(solved, len(batch), model, [F, by_state, by_control])
        model.equation.linearize(point)
        verify_residual(F, model.equation, point, tolerance)
        rows = verify_adjoint(
            by_state, model_of(stage, evaluation.stage_model), direct_terms, point, tolerance, later
        )
        lifted = multiply_sum(
            variables.liftings.at(point.control), rows + np.zeros(len(load)), transpose=True
        )
        fresh = total([by_control(point), lifted, *(term.by_control(point) for term in direct_terms)])
        missed, controls = fresh - slope, sum(model.layout.sizes)
        if not largest(missed[controls:]) <= tolerance * largest(slope[controls:]):
            raise VerificationError("the mass form, assembled afresh, passes another adjoint back in time")
        for index in batch:
            model.layout.add(model.stages[index].step, error, model.stages[index].length * missed[:controls])
    require_fixed_bounds(discrete, outcome)
    return error
