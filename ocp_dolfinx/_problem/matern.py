"""The Gaussian prior of a control that is a function."""

import math
from dataclasses import dataclass
from numbers import Real

from ocp_dolfinx._runtime.exceptions import InputError

_ROBIN = 1.42  # Roininen's factor, with which the variance hardly changes towards the boundary.


@dataclass(frozen=True)
class Matern:
    """A Gaussian field, for the keyword `covariance` of a control. It is centred on the control's `prior`.

    Its precision is `A M⁻¹ A`, with the mass matrix M, and A that of `-γΔ + δ` with a Robin condition. That
    is a Matérn field of smoothness 2 - d/2 in d dimensions, if the region is larger than `length`.

    Args:
        std: The standard deviation at a point, in the units of the control.
        length: The distance at which the correlation has fallen to about 0.14.

    Raises:
        InputError: One of them is not a positive number.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> ocp.DistributedControl(domain, prior=1, covariance=ocp.Matern(std=0.5, length=0.3)).cost
        0.0
    """

    std: float
    length: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
                raise InputError(f"the {name} of a Matern prior must be a positive number, not {value!r}")


def matern_coefficients(prior: Matern, dimension: int) -> tuple[float, float, float]:
    """γ, δ and the Robin coefficient (Lindgren, Rue and Lindström 2011)."""
    smoothness = 2 - dimension / 2
    kappa = (8 * smoothness) ** 0.5 / prior.length
    gamma = (math.gamma(smoothness) / (4 * math.pi) ** (dimension / 2)) ** 0.5 / kappa**smoothness / prior.std
    return gamma, gamma * kappa**2, gamma * kappa / _ROBIN
