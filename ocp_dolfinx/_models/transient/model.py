"""The `Model` of a problem with time."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

from ocp_dolfinx._interfaces import Hessian, Point, Response, Vector
from ocp_dolfinx._linalg.matrices import multiply_sum, total
from ocp_dolfinx._models.steady import SteadyModel
from ocp_dolfinx._models.transient.all_stages import AllStages, AllStagesHessian
from ocp_dolfinx._models.transient.evaluation import Sweeps
from ocp_dolfinx._models.transient.hessian import hessian_action
from ocp_dolfinx._models.transient.stepping import TimeStepping


class TransientModel(TimeStepping):
    all_stages: AllStages | None = None  # If the problem can be solved all at once.

    def at(self, control: Vector, accuracy: float, near: Any) -> "TransientEvaluation":
        return TransientEvaluation(self, control, accuracy, near.is_first)


class TransientEvaluation(Sweeps):
    """The `Evaluation` of a `TransientModel`."""

    model: TransientModel
    is_first = False

    def guess_at(self, control: Vector) -> Self:
        """Each stage begins at the one before, so no other control's states would help."""
        return self

    @property
    def hessian(self) -> Hessian:
        action = partial(self._response, self.stage_model)
        coarse = partial(action, coarse=True) if self.model.has_coarse_stages else None
        return self._with_all_stages(Hessian(action, coarse), self.stage_model)

    @property
    def gauss_newton(self) -> Hessian | None:
        if not self.model.has_gauss_newton:
            return None
        stage_model = self.stage_model.gauss_newton()
        return self._with_all_stages(Hessian(partial(self._response, stage_model)), stage_model)

    def _with_all_stages(self, plain: Hessian, stage_model: SteadyModel) -> Hessian:
        stages = self.model.all_stages
        if stages is None or not stages.serves(self):
            return plain
        return replace(plain, all_at_once=AllStagesHessian(stages, self, stage_model, plain))

    def integral_hessian(self, index: int) -> Hessian:
        return Hessian(self.of_integral(index).hessian.apply)

    def _response(
        self, stage_model: SteadyModel, direction: Vector, accuracy: float, coarse: bool = False
    ) -> Response:
        self.gradient()
        whole = Point(self.final.state, self.control)
        corrections = (term.second_derivatives(whole).uu for term in self.model.terms.corrections)
        action, changes = hessian_action(self, stage_model, direction, accuracy, coarse)
        action = total([action, *(multiply_sum(matrices, direction) for matrices in corrections)])
        return Response(direction, action, changes)
