"""The data of six problems on the unit square. Both sides discretize them alike, so their minima agree."""

from typing import NamedTuple

import numpy as np
from numpy import pi


class Case(NamedTuple):
    """The mesh has `coarse * 2**levels` squares along a side."""

    cost: float
    bounds: tuple[float, float] | None = None
    coarse: int = 4
    levels: int = 6


CASES = {
    "box": Case(1e-4, (-20, 30)),
    "small": Case(1e-6, (-60, 70)),
    "cubic": Case(1e-4),
    "stokes": Case(1e-5, coarse=11, levels=3),
    "heat": Case(1e-5, coarse=5, levels=4),
    "coef": Case(1e-10),
}
CUBIC, STEPS, SMOOTHING, PRIOR = 100, 10, 1e-8, np.log(4)


def waves(x):
    return np.sin(2 * pi * x[0]) * np.sin(2 * pi * x[1])


def lid(x):
    return np.array([4 * x[0] * (1 - x[0]) * (x[1] > 1 - 1e-9), 0 * x[0]])


def swirl(x):
    return np.hypot(x[0], x[1]) * np.array([np.cos(2 * pi * x[1]), -np.sin(2 * pi * x[0])])


def circling_spot(x, t):
    angle = 2 * pi * np.ceil(STEPS * t - 1e-9) / STEPS
    return np.exp(-20 * ((x[0] - 0.5 - np.cos(angle) / 4) ** 2 + (x[1] - 0.5 - np.sin(angle) / 4) ** 2))


def noisy_hill(x):
    bump = 0.3 * np.exp(-25 * ((x[0] - 0.5) ** 2 + (x[1] - 0.45) ** 2))
    noise = 1e-4 * np.sin(311 * x[0] + 7) * np.sin(273 * x[1] + 1)
    return 0.16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) * (1 + bump) + noise


# The Bayesian inversion of a flow's coefficient, with the prior's operator -GAMMA Δ + DELTA.
BAYES_SQUARES, GAMMA, DELTA, SIGMA, VARIANCE_ERROR = 256, 0.1, 0.5, 0.02, 0.01
SENSORS = np.array([(0.11 + 0.19 * i, 0.13 + 0.18 * j) for i in range(5) for j in range(5)])


def readings():
    x1, x2 = SENSORS.T
    return x2 + 0.1 * np.sin(pi * x2) * np.cos(pi * x1) + 0.03 * np.sin(2 * pi * x2)
