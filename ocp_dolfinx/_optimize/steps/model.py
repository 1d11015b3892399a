"""What a step solver gets, and what it returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ocp_dolfinx._interfaces import ControlSet, Hessian, Projection, Vector
from ocp_dolfinx._optimize.constants import SAFETY
from ocp_dolfinx._optimize.krylov import Direction
from ocp_dolfinx._optimize.line_search import Path, Segment
from ocp_dolfinx._optimize.normal_map import Iterate


@dataclass(frozen=True)
class QuadraticModel:
    """f at the `iterate` with this `hessian`, plus the control's own term and `damping/2 ‖u - iterate‖²`.

    Levenberg-Marquardt damping just raises the cost and changes the gradient, so no solver sees it.
    A `shift` is added to the gradient too. If the model `has_fallback`, a solver may give up on
    negative curvature, and gets a more convex one next. `last_length` is as in `Trust`.
    `curvature` is that of an earlier `Step`.
    """

    iterate: Iterate
    hessian: Hessian
    damping: float = 0.0
    has_fallback: bool = False
    last_length: float | None = None
    shift: Vector | None = None
    curvature: np.ndarray | None = None

    @property
    def _is_plain(self) -> bool:
        return not self.damping and self.shift is None

    @property
    def control(self) -> ControlSet:
        return self.iterate.problem.control

    @property
    def cost(self) -> float:
        return self.iterate.cost + self.damping

    @property
    def anchor(self) -> Vector:
        """The control at which the model has its `gradient`."""
        return self.iterate.evaluation.control

    @cached_property
    def gradient(self) -> Vector:
        return self.iterate.gradient if self._is_plain else self.changed(self.iterate.gradient)

    def changed(self, gradient: Vector) -> Vector:
        """A gradient with what the damping and the shift add."""
        return (
            gradient
            - self.damping * self.iterate.projection.deviation
            + (0 if self.shift is None else self.shift)
        )

    @cached_property
    def projection(self) -> Projection:
        """The iterate's control under the model's cost."""
        own = self.iterate.projection
        return own if self._is_plain else own.with_cost(self.cost).aligned_with(self.gradient)

    @property
    def defect(self) -> Vector:
        return self.iterate.defect if self._is_plain else self.cost * self.projection.z + self.gradient

    @property
    def enough(self) -> float:
        """The share of the defect that would end the solve."""
        return SAFETY * self.iterate.problem.tolerance / self.iterate.residual

    @cached_property
    def goal(self) -> float:
        """The norm of a defect that would end the solve."""
        return self.enough * self.control.norm(self.iterate.defect)

    def segment_to(self, minimum: Projection) -> Segment:
        return Segment(self.iterate, minimum.with_cost(self.iterate.cost) if self.damping else minimum)


@dataclass(frozen=True)
class Step:
    """The `path` to a model's minimum, and the Hessian actions or factorizations that it took.

    It should leave the share `expected_gain` of the residual. `guess` may start the solves at its end.
    `curvature` is what it has learned of the Hessian: rows R, of which RᵀR is a guess for later steps.
    """

    path: Path
    iterations: int
    expected_gain: float = 0.0
    guess: Any = None
    curvature: np.ndarray | None = None


@dataclass(frozen=True)
class GaveUp:
    """Why a solver has no step. If the model `is_indefinite`, the solver may serve for another one.

    `lacking` is then the size of the negative curvature that it has met, if that is known.
    """

    reason: str
    is_indefinite: bool = False
    lacking: float = 0.0


def indefinite(model: QuadraticModel, found: Direction | None = None) -> GaveUp:
    """`found` is the result of CG, with any preconditioner."""
    lacking = (
        0.0
        if found is None or found.downhill is None
        else -found.curvature / model.control.norm(found.downhill) ** 2
    )
    return GaveUp("the Hessian is not positive definite", True, lacking)


class StepSolver(Protocol):
    """Minimises the models of one stage. It may keep what one model tells of the next."""

    @property
    def method(self) -> str:
        """Its name in the history."""

    def step(self, model: QuadraticModel) -> Step | GaveUp: ...
