"""The subproblem of a proximal Newton step: a quadratic model of f, with the true cost and bounds."""

from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._interfaces import ControlSet, FactorizableHessian, Vector

WARM_STEPS = 10  # Active-set steps from a guess, before the interior point method takes over.
STEP_ACCURACY = 1e-3  # Of a solve whose error the next one makes up for.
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


def left_after(unsolved: np.ndarray | None, defect: np.ndarray | None, length: float) -> np.ndarray | None:
    """What the next solve must make up for, after a step of that `length` whose own solve left the `defect`.

    That solve made up for `unsolved`. So errors do not add up, and no solve need be accurate.
    """
    if defect is None:
        return None
    return length * defect + (0.0 if unsolved is None else (1 - length) * unsolved)
