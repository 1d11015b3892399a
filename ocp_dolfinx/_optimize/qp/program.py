"""The subproblem of a proximal Newton step: a quadratic model of f, with the true cost and bounds."""

from dataclasses import dataclass

from ocp_dolfinx._interfaces import ControlSet, FactorizableHessian, Vector

WARM_STEPS = 10  # Active-set steps from a guess, before the interior point method takes over.
_CANCELLATION = 1e7  # Beyond this ‖H‖ / cost, Newton steps get iterative refinement.


@dataclass(frozen=True)
class QuadraticProgram:
    """The model has the `gradient` (no dual vector) at the control `anchor`. `curvature` is about ‖H‖."""

    control: ControlSet
    cost: float
    anchor: Vector
    gradient: Vector
    hessian: FactorizableHessian
    curvature: float

    def gradient_at(self, values: Vector) -> Vector:
        if not self.control.norm(values - self.anchor):
            return self.gradient
        return self.gradient + self.control.riesz(self.hessian.apply(values - self.anchor).gradient)

    @property
    def needs_refinement(self) -> bool:
        """Whether a change of the control, which is a small difference over the cost, loses many digits.

        Its error would move the state. A step of iterative refinement leaves it in the gradient instead.
        """
        return self.curvature > _CANCELLATION * self.cost
