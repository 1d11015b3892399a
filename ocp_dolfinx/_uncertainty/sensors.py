"""What a further sensor would gain: Bayesian D-optimal design, one candidate at a time."""

from functools import cache
from typing import Any

import numpy as np

from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._uncertainty.linearized import Linearized
from ocp_dolfinx._uncertainty.posterior import EXACT_ENERGY, EXPLORING, Explorer, Posterior
from ocp_dolfinx._uncertainty.priors import Prior


def candidate_readings(expression: Any, points: Any, sigma: Any, times: Any) -> tuple[PointMisfit, int]:
    """The readings of all candidates, those of one after the other, and the number of candidates."""
    try:
        count, places = len(points), np.asarray(points, dtype=float)
        moments = None if times is None else np.array(times, dtype=float).ravel()
    except (TypeError, ValueError):
        raise InputError("points must list the candidates' coordinates, and times must be numbers") from None
    each = PointMisfit(expression, places, np.zeros(count), sigma=sigma)
    if moments is None:
        return each, count
    rows = np.arange(count).repeat(len(moments))
    return PointMisfit(
        expression,
        each.points[rows],
        np.zeros(len(rows)),
        each.weights[rows],
        times=np.tile(moments, count),
        _describe_row=lambda row: f"candidate {rows[row]}, counted from 0",
    ), count


def sensor_gains(posterior: Posterior, at: Linearized, prior: Prior, where: str, count: int) -> np.ndarray:
    """`log det(I + Σ H)` for the Hessian H of each candidate. The experiment `where` has their readings."""
    (term,) = at.program.members[where].all_point_terms
    weights, gains = term.misfit.weights, []
    readings = len(weights) // count

    @cache
    def sample(number: int) -> Vector:
        return posterior.draw(prior, (EXPLORING, number))

    for candidate in range(count):
        term.weigh(weights * (np.arange(len(weights)) // readings == candidate))
        explorer = Explorer(prior, at.curvature)
        for number in range(readings):
            if explorer.explore(sample(number), EXACT_ENERGY) <= EXACT_ENERGY:
                break
        rows = explorer.rows
        images = np.reshape([posterior.apply(prior, row) for row in rows], rows.shape)
        gains.append(np.linalg.slogdet(np.eye(len(rows)) + prior.comm.allreduce(rows @ images.T))[1])
    return np.array(gains)
