"""Error bars, by the Laplace approximation at a result.

The model is evaluated there (linearized), the controls' terms become a Gaussian (priors, white_noise), and
the Hessian of the misfit is explored against it (posterior, variance). Then come the checks (validity,
refined).
"""

from ocp_dolfinx._uncertainty.laplace import Uncertainty, uncertainty

__all__ = ["Uncertainty", "uncertainty"]
