"""What a residual costs, in units of its standard deviation."""

import math
from dataclasses import dataclass

import numpy as np

OUTLIER = 4.0  # A reading this many standard deviations off is marked.
_MOST_OUTLIERS = 0.1  # As a share of the readings.


def is_bad_fit(outliers: int, readings: int) -> bool:
    """Whether there are too many outliers to blame the single readings."""
    return outliers > max(_MOST_OUTLIERS * readings, 1)


@dataclass(frozen=True)
class Loss:
    """Huber's: r²/2 up to the `threshold`, and linear beyond. With an infinite one it is least squares."""

    threshold: float

    @property
    def is_quadratic(self) -> bool:
        return self.threshold == math.inf

    def value(self, residuals: np.ndarray) -> np.ndarray:
        slope = self.slope(residuals)
        return slope * (residuals - slope / 2)

    def slope(self, residuals: np.ndarray) -> np.ndarray:
        return np.clip(residuals, -self.threshold, self.threshold)

    def curvature(self, residuals: np.ndarray) -> np.ndarray:
        return 1.0 * (np.abs(residuals) <= self.threshold)

    def secant(self, residuals: np.ndarray) -> np.ndarray:
        """The slope over the residual: the weight of iteratively reweighted least squares."""
        return 1 / np.maximum(np.abs(residuals) / self.threshold, 1)

    def mean(self, spreads: np.ndarray) -> np.ndarray:
        """The expected value for normal residuals with these standard deviations."""
        if self.is_quadratic:
            return spreads**2 / 2
        from scipy.stats import norm

        k, reach = self.threshold, self.threshold / np.maximum(spreads, 1e-100)
        return spreads**2 * (norm.cdf(reach) - 0.5) + k * spreads * norm.pdf(reach) - k**2 * norm.sf(reach)


# At Huber's threshold a fit keeps 95% of its efficiency under normal noise.
LOSSES = {"squares": Loss(math.inf), "huber": Loss(1.345)}
