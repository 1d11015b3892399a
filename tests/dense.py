"""Dense reference solutions, which share no code with the package."""

import numpy as np
import scipy.linalg


def bounded_least_squares(A, b, c, lower, upper, x):
    """The minimum of ½‖A x - b‖² + c·x within bounds, by Lawson and Hanson's active-set method from x.

    It descends and is finite, and works on QR factors, so that a tiny cost does not square the condition.
    """
    x, sizes = np.clip(x, lower, upper), np.linalg.norm(A, axis=0)
    free, refused = (x > lower) & (x < upper), np.zeros(len(x), bool)

    def value(x):
        return np.sum((A @ x - b) ** 2) / 2 + c @ x

    for _ in range(20 * len(x) + 100):
        before = value(x)
        while free.any():
            Q, R = scipy.linalg.qr(A[:, free] / sizes[free], mode="economic")
            pull = Q.T @ (b - A @ x) - scipy.linalg.solve_triangular(R, c[free] / sizes[free], trans="T")
            step = np.zeros(len(x))
            step[free] = scipy.linalg.solve_triangular(R, pull) / sizes[free]
            ends = np.where(step > 0, upper, lower)
            room = np.divide(ends - x, step, out=np.full(len(x), np.inf), where=step != 0)
            x = np.where(room <= min(room.min(), 1), ends, x + min(room.min(), 1) * step)
            if room.min() >= 1:
                break
            free &= room > room.min()
        refused &= not value(x) < before * (1 - 1e-13)
        slope = (A.T @ (A @ x - b) + c) / sizes
        wish = np.where(x <= lower, -slope, slope) * (~free & ~refused & (lower < upper))
        if wish.max() <= 0:
            return x, value(x)
        free[wish.argmax()] = refused[wish.argmax()] = True
    raise AssertionError("the dense solver did not end")


def mean_over_simplices(function, corners, kinks):
    """That of function(s) for s linear on each simplex, if it is quadratic between its `kinks`.

    The values of s are distributed like the B-spline whose knots are those at the `corners`.
    """
    knots = np.sort(corners, axis=1)
    order = knots.shape[1] - 1
    if order == 0:
        return function(knots[:, 0])
    knots = knots + np.arange(order + 1) * (1e-13 * np.abs(knots).max(axis=1, keepdims=True) + 1e-200)
    breaks = np.sort(np.hstack([knots, np.clip(kinks, knots[:, :1], knots[:, -1:])]), axis=1)
    points, weights = np.polynomial.legendre.leggauss(3)
    widths = np.diff(breaks)[..., None] / 2
    s, t = breaks[:, :-1, None] + widths * (points + 1), knots.T[..., None, None]
    middle = breaks[:, :-1, None] + widths
    splines = [((t[i] <= middle) & (middle < t[i + 1])) * np.ones_like(s) for i in range(order)]
    for k in range(1, order):
        splines = [
            (s - t[i]) / (t[i + k] - t[i]) * splines[i]
            + (t[i + k + 1] - s) / (t[i + k + 1] - t[i + 1]) * splines[i + 1]
            for i in range(order - k)
        ]
    density = splines[0] * widths * weights
    return np.sum(function(s) * density, axis=(1, 2)) / density.sum(axis=(1, 2))
