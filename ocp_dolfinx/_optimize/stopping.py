"""How far an iterate is from a stationary point, in a measure without units."""

from dataclasses import dataclass

import numpy as np

from ocp_dolfinx._interfaces import ControlSet, Hessian, Projection, Vector
from ocp_dolfinx._optimize.constants import ESTIMATE
from ocp_dolfinx._runtime.exceptions import SolverError

# Where the gradient is below this part of its terms, the rest of it is taken for round-off.
CANCELLATION = 1e-3
NEGLIGIBLE = 1e-8  # No component is measured by less than this part of the largest scale.


@dataclass(frozen=True)
class Magnitude:
    """What sets the gradient's round-off near a `control`, for each component.

    `terms` is the gradient's norm if none of its terms cancelled, and `curvatures` that of the rows of H.
    """

    terms: Vector
    curvatures: Vector
    control: Vector

    @property
    def curvature(self) -> float:
        """About ‖H‖."""
        return float(np.linalg.norm(self.curvatures))


def max_norm(control: ControlSet, values: Vector) -> float:
    return control.max(np.abs(values).max(initial=0))


def row_norms(control: ControlSet, hessian: Hessian, probe: Vector | None = None) -> Vector:
    """For each component the norm of its rows of H, from below, by one step of the power method."""
    probe = control.probe() if probe is None else probe
    action = (hessian.coarse or hessian.apply)(probe, ESTIMATE).gradient
    return control.norms(control.riesz(action)) / control.norm(probe)


def block_norms(control: ControlSet, hessian: Hessian, is_wanted: Vector) -> Vector:
    """The norm of each wanted component's own block of H, by an action for each."""
    norms, probe = np.zeros(len(is_wanted)), control.probe()
    for index in np.flatnonzero(is_wanted):
        own = control.spread(1.0 * (np.arange(len(is_wanted)) == index)) * probe
        norms[index] = row_norms(control, hessian, own)[index]
    return norms


def plain_scales(control: ControlSet, projection: Projection, gradient: Vector) -> Vector:
    """For each component, the larger of the two terms of the normal map."""
    return np.maximum(control.norms(gradient), projection.cost * control.norms(projection.z))


def scales(
    control: ControlSet, projection: Projection, gradient: Vector, value: float, magnitude: Magnitude
) -> Vector:
    """What each component's part of the normal map is measured by, where f has this gradient and value."""
    # Rounding the control moves the gradient too. Each component counts by its share of the Hessian.
    sizes, shares = control.norms(projection.values), magnitude.curvatures / (magnitude.curvature or 1.0)
    rounding = magnitude.curvatures * (shares @ sizes)
    # A control without any effect has a gradient of pure round-off, which moves neither it nor f.
    rounding = CANCELLATION * (rounding + projection.cost * sizes + (projection.cost * abs(value)) ** 0.5)
    terms = np.maximum(magnitude.terms, rounding)
    own = np.maximum(plain_scales(control, projection, gradient), CANCELLATION * terms)
    if not np.isfinite(own).all():  # A NaN would pass every test of the form `>`.
        raise SolverError("the gradient is not finite; the objective may be unbounded below")
    # A symmetry can cancel the terms of one component too, so the others lend it their scale up to these.
    return np.maximum(own, np.clip(terms, NEGLIGIBLE * own.max(), own.max()))
