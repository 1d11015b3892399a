"""The optimality condition as an equation: Robinson's normal map `N(z) = cost z + ∇f(Π z)` vanishes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp_dolfinx._interfaces import ControlSet, Evaluation, Model, Projection, Vector
from ocp_dolfinx._optimize.krylov import NewtonSystem
from ocp_dolfinx._runtime.exceptions import SolverError

BEST_ACCURACY = 1e-14  # No PDE solve is asked for a smaller relative error.
_WORST_ACCURACY = 1e-4  # Nor is a rough evaluation allowed a larger one.
_RESIDUAL_ERROR = 0.02  # The part of a residual that inexact solves may cause.
# Where the gradient is below this part of its terms, the rest of it is taken for round-off.
_CANCELLATION = 1e-3
# Rounding the control moves the gradient by up to 1e-16 ‖H‖ ‖u‖: this part of ‖H‖ ‖u‖ counts as a term.
_CONTROL_ROUNDING = 1e-3
# Up to this condition number, Hessian actions need no more accuracy than the Newton step does.
_WELL_CONDITIONED = 100
_NEGLIGIBLE = 1e-8  # No control is measured by less than this part of the scale of all.
_TERM_ROUND_OFF = 1e-13  # The relative error of the control's term in the objective.
_FIRST_ACCURACY = 0.03  # The accuracy of the PDE solves at the start, over the tolerance.
_SAFETY = 0.3  # The gradient's error is kept to this share of the tolerance.
_CURVATURE_ACCURACY = 0.1  # Of a Hessian action that only estimates ‖H‖.
_WORTH_ROUGH = 10  # A rough evaluation pays if it may be this many times less accurate than the usual one.
BEST_HESSIAN_ACCURACY = 100 * BEST_ACCURACY  # No Hessian action is asked for more.


@dataclass(frozen=True)
class Magnitude:
    """What sets the gradient's round-off at a `control`.

    For each control, `norms` has that of the gradient if none of its terms cancelled. `curvatures` has that
    of its rows of H, or is zero as long as no method has asked for it.
    """

    norms: Vector
    curvatures: Vector | float
    control: Vector

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.norms))


@dataclass(frozen=True)
class Iterate:
    """An admissible control with its gradient. `defect` is N(z).

    `residual` is the largest norm of a control's part of it over that control's entry in `scales`. It is
    also the norm of the whole over `scale`. If a step with the coarse Hessian alone has led here,
    `coarse_gain` is the part of the residual that it left.
    """

    projection: Projection
    evaluation: Evaluation
    gradient: Vector
    defect: Vector
    magnitude: Magnitude
    scales: Vector
    scale: float
    residual: float
    coarse_gain: float = np.inf

    @property
    def cost(self) -> float:
        return self.projection.cost

    @property
    def objective(self) -> float:
        return self.evaluation.value + self.projection.control_term(self.cost)

    @property
    def noise(self) -> float:
        """Changes of the objective below this cannot be told from the error of the solves."""
        return self.evaluation.value_error() + _TERM_ROUND_OFF * self.projection.control_term(self.cost)


@dataclass(frozen=True)
class Progress:
    """An iterate, and the step that led to it. The length zero marks the start of a stage."""

    iterate: Iterate
    step_length: float = 0.0
    inner_iterations: int = 0


class NormalMap:
    """Evaluates iterates, and asks the model for the accuracy that `tolerance` needs.

    `memory` is that of its Newton systems.
    """

    def __init__(self, model: Model, control: ControlSet, tolerance: float, memory: float = np.inf) -> None:
        self.model, self.control, self.tolerance, self._memory = model, control, tolerance, memory
        self.accuracy = max(_FIRST_ACCURACY * tolerance, BEST_ACCURACY)
        self._uses_curvature = False
        self._constant_curvatures: Vector | None = None

    def change(self, model: Model, control: ControlSet, tolerance: float) -> None:
        """Go on with the next problem of a sequence."""
        self.model, self.control, self.tolerance = model, control, tolerance
        self._constant_curvatures = None

    def evaluate(self, values: Vector, near: Any) -> Evaluation:
        return self.model.at(values, self.accuracy, near)

    def attempt(self, values: Vector, near: Evaluation) -> Evaluation | None:
        """The evaluation at a control, or None if that has no state."""
        try:
            return self.evaluate(values, near)
        except MemoryError:
            raise
        except SolverError:
            return None

    def at(self, projection: Projection, near: Iterate) -> Iterate:
        return self.complete(projection, self.evaluate(projection.values, near.evaluation), near.magnitude)

    def roughly_at(self, projection: Projection, near: Iterate, expected: float) -> Iterate:
        """The iterate, by solves just accurate enough for the `expected` residual or the one found."""
        while True:
            accuracy = _RESIDUAL_ERROR * expected * near.scale / (near.magnitude.norm or np.inf)
            if self.model.is_exact or not _WORTH_ROUGH * self.accuracy < accuracy:
                return self.at(projection, near)
            near = self.inexactly_at(
                projection, near.evaluation, min(accuracy, _WORST_ACCURACY), near.magnitude
            )
            if near.residual > max(expected / 10, self.tolerance):
                return near
            expected = 0.0 if near.residual <= self.tolerance else near.residual / 10

    def inexactly_at(
        self, projection: Projection, near: Any, accuracy: float, magnitude: Magnitude | None = None
    ) -> Iterate:
        """The iterate by solves of that accuracy, so that its residual proves no convergence."""
        evaluation = self.model.at(projection.values, accuracy, near)
        gradient = self.control.riesz(evaluation.gradient())
        return self._iterate(projection, evaluation, gradient, self._magnitude(evaluation, magnitude))

    def _magnitude(self, evaluation: Evaluation, earlier: Magnitude | None) -> Magnitude:
        """The `Magnitude` at an evaluation. An `earlier` one is kept if its control is similar."""
        control, values = self.control, evaluation.control
        if earlier is not None and control.norm(values - earlier.control) <= control.norm(values) / 2:
            return earlier
        norms = control.norms(control.riesz(evaluation.gradient_magnitude()))
        return Magnitude(norms, self._curvatures(evaluation) if self._uses_curvature else 0.0, values)

    def complete(
        self, projection: Projection, evaluation: Evaluation, magnitude: Magnitude | None = None
    ) -> Iterate:
        """Add the gradient to an evaluation."""
        gradient = self.control.riesz(evaluation.gradient())
        magnitude = self._magnitude(evaluation, magnitude)
        iterate = self._iterate(projection, evaluation, gradient, magnitude)
        if magnitude.norm and not self.model.is_exact:
            needed = max(
                _SAFETY * self.tolerance / float(np.max(magnitude.norms / iterate.scales)), BEST_ACCURACY
            )
            if needed < self.accuracy:
                self.accuracy = needed / 2
                return self.at(projection, iterate)
        return self._confirmed(iterate)

    def _confirmed(self, iterate: Iterate) -> Iterate:
        """Round-off may excuse a defect only if it was measured at this very control."""
        if iterate.residual > self.tolerance or iterate.magnitude.control is iterate.evaluation.control:
            return iterate
        plain = self._plain_scales(iterate.projection, iterate.gradient)
        if (self.control.norms(iterate.defect) <= self.tolerance * plain).all():
            return iterate
        return self.complete(iterate.projection, iterate.evaluation)

    def _plain_scales(self, projection: Projection, gradient: Vector) -> Vector:
        return np.maximum(self.control.norms(gradient), projection.cost * self.control.norms(projection.z))

    def _iterate(
        self, projection: Projection, evaluation: Evaluation, gradient: Vector, magnitude: Magnitude
    ) -> Iterate:
        projection = projection.aligned_with(gradient)
        defect = projection.cost * projection.z + gradient
        rounding = _CONTROL_ROUNDING * magnitude.curvatures * self.control.norm(projection.values)
        terms, defects = np.maximum(magnitude.norms, rounding), self.control.norms(defect)
        scales = np.maximum(self._plain_scales(projection, gradient), _CANCELLATION * terms)
        if not np.isfinite([defects, scales]).all():  # A NaN would pass every test of the form `>`.
            raise SolverError("the gradient is not finite; the objective may be unbounded below")
        scales = np.maximum(scales, _NEGLIGIBLE * scales.max())
        residual = float(np.max(defects / scales)) if scales.all() else 0.0
        scale = float(np.linalg.norm(defects) / residual if residual else scales.max())
        return Iterate(projection, evaluation, gradient, defect, magnitude, scales, scale, residual)

    def with_cost(self, iterate: Iterate, cost: float) -> Iterate:
        """The same control under another cost."""
        projection = iterate.projection.with_cost(cost)
        if self.control.norm(projection.values - iterate.projection.values):
            return self.at(projection, iterate)
        return self._confirmed(
            self._iterate(projection, iterate.evaluation, iterate.gradient, iterate.magnitude)
        )

    def with_penalty(self, iterate: Iterate, penalty: float) -> Iterate:
        """Go on with another penalty on the state, from the same control."""
        self.model = self.model.with_penalty(penalty)
        return self.complete(iterate.projection, self.evaluate(iterate.projection.values, iterate.evaluation))

    def hessian_norm(self, evaluation: Evaluation) -> float:
        """An estimate of ‖H‖ from below, by one step of the power method."""
        return float(np.linalg.norm(self._curvatures(evaluation)))

    def _curvatures(self, evaluation: Evaluation) -> Vector:
        is_constant = self.model.is_quadratic and not (evaluation.bounded and evaluation.bounded.penalty)
        if is_constant and self._constant_curvatures is not None:
            return self._constant_curvatures
        control, probe = self.control, self.control.probe()
        action = evaluation.hessian(probe, _CURVATURE_ACCURACY, self.model.has_coarse_hessian)
        curvatures = control.norms(control.riesz(action)) / control.norm(probe)
        self._constant_curvatures = curvatures if is_constant else self._constant_curvatures
        return curvatures

    def unpenalized_curvature(self, evaluation: Evaluation) -> float:
        if self._constant_curvatures is not None:
            return float(np.linalg.norm(self._constant_curvatures))
        if evaluation.bounded and evaluation.bounded.penalty:
            evaluation = self.model.with_penalty(0.0).at(evaluation.control, self.accuracy, evaluation)
        return self.hessian_norm(evaluation)

    def with_curvature(self, iterate: Iterate) -> Iterate:
        """From now on, count the rounding of the control as round-off too. That takes a Hessian action."""
        if self._uses_curvature:
            return iterate
        self._uses_curvature = True
        magnitude = replace(iterate.magnitude, curvatures=self._curvatures(iterate.evaluation))
        return self.complete(iterate.projection, iterate.evaluation, magnitude)

    def condition(self, iterate: Iterate) -> float:
        """An estimate of ‖H‖ / cost that takes no solve; zero if the control is."""
        size = iterate.cost * self.control.norm(iterate.projection.values)
        return iterate.magnitude.norm / size if size else 0.0

    def newton_system(self, iterate: Iterate, accuracy: float, coarse: bool = False) -> NewtonSystem:
        """The Newton system at an iterate. Its Hessian actions are more accurate if it is ill-conditioned."""
        # The Hessian's error must stay small beside the cost, however much larger the Hessian is.
        if (condition := self.condition(iterate)) > _WELL_CONDITIONED:
            accuracy = max(accuracy * _WELL_CONDITIONED / condition, BEST_HESSIAN_ACCURACY)

        def hessian(direction: Vector) -> Vector:
            return self.control.riesz(iterate.evaluation.hessian(direction, accuracy, coarse))

        return NewtonSystem(
            iterate.cost, hessian, iterate.projection.derivative, self.control, memory=self._memory
        )
