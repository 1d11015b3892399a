"""The reasons why the error bars of a result may not hold."""

from collections.abc import Iterator, Sequence

import numpy as np

from ocp_dolfinx._driver.result import Result, experiments_of
from ocp_dolfinx._driver.settings import largest_diameter
from ocp_dolfinx._driver.unknowns import Unknowns
from ocp_dolfinx._problem.controls import entry_labels
from ocp_dolfinx._problem.losses import LOSSES, is_bad_fit
from ocp_dolfinx._problem.statement import (
    final_misfits,
    has_points_alone,
    misfits_of,
)
from ocp_dolfinx._uncertainty.linearized import Linearized
from ocp_dolfinx._uncertainty.priors import free_dofs

_CHANCE = 1e-3  # A misfit that sigma makes less likely than this is suspect,
_NOISE_MARGIN = 1.15  # if it also puts the noise off by this factor.
_MOST_NAMED = 6


def named(labels: Sequence[str]) -> str:
    return ", ".join(labels[:_MOST_NAMED]) + ", ..." * (len(labels) > _MOST_NAMED)


def marked_entries(program: Unknowns, is_marked: np.ndarray) -> list[str]:
    """The names of the controls' components that have a marked value. Collective."""
    found = []
    for unknown, part in zip(program.unknowns, program.parts, strict=True):
        labels = entry_labels(unknown.name, unknown.declared)
        counts = program.comm.allreduce(is_marked[part].reshape(-1, len(labels)).sum(axis=0))
        found += [label for label, count in zip(labels, counts, strict=True) if count]
    return found


def of_bounds(result: Result, at: Linearized) -> Iterator[str]:
    program, is_active = at.program, []
    for unknown, part in zip(program.unknowns, program.parts, strict=True):
        lower, upper = (
            unknown.joined([getattr(p, end) for p in unknown.pieces]) for end in ("lower", "upper")
        )
        values = at.evaluation.control[part]
        is_active.append(((values <= lower) | (values >= upper)) & free_dofs(unknown))
        if unknown.sparsity:
            yield f"The error bars leave out the sparsity of {unknown.name}, which is no Gaussian prior."
        if unknown.declared.rate is not None and result.history[-1].active:
            yield (
                f"The error bars leave out the bounds on the rate of {unknown.name}, and do not hold where "
                f"those act."
            )
    if labels := marked_entries(program, np.concatenate(is_active)):
        yield f"A bound is active for {named(labels)}. The error bars leave it out, and do not hold."
    if labels := [name for name, found in result.constraints.items() if found.multiplier]:
        yield (
            f"The bound on the integral {named(labels)} is active. The error bars leave it out, and do not "
            f"hold."
        )
    if result.violation:
        yield "A bound on the state is active. The error bars leave it out, and do not hold."


def of_priors(program: Unknowns) -> Iterator[str]:
    for unknown in program.unknowns:
        prior = unknown.declared.covariance
        if prior and prior.length < (size := largest_diameter(unknown.space.space.mesh)):
            yield (
                f"The prior of {unknown.name} has the length {prior.length:g}, but its cells measure up to "
                f"{size:.3g}, so its error bars are too narrow. Take a finer mesh."
            )


def of_misfit(result: Result, eigenvalues: np.ndarray) -> Iterator[str]:
    """Pearson's χ² test. A robust loss leaves its outliers out of it."""
    from scipy.stats import chi2

    residuals, outliers = [np.zeros(0)], 0
    for part in experiments_of(result).values():
        problem, timeless = part.problem, part.problem.time is None
        read = [misfit for misfit in misfits_of(problem) if timeless or misfit.times is not None]
        if len(read) < len(misfits_of(problem)) or not has_points_alone(problem):
            yield (
                "J has integrals, which count as a log-likelihood with the weights that they have. No "
                "sigma checks those."
            )
        for misfit, fit in zip([*read, *final_misfits(problem)], part.fits, strict=True):
            is_robust = not LOSSES[misfit.loss].is_quadratic
            count, marked = np.count_nonzero(fit.weights), int(fit.outliers.sum())
            if is_robust and is_bad_fit(marked, int(count)):
                yield (
                    f"{marked:,} of {count:,} readings lie beyond 4 sigma, so the error bars are too narrow: "
                    "the noise is larger, or the model is wrong."
                )
            if not fit.has_sigma and (fit.weights == 1).all():
                yield "Some measurements have no sigma, so the error bars take their noise to be 1."
            residuals.append(fit.residuals[(fit.weights > 0) & ~(is_robust & fit.outliers)])
            outliers += 0 if is_robust else marked
    counted = np.concatenate(residuals)
    square, freedom = float(counted @ counted), len(counted) - float(np.sum(1 - 1 / (1 + eigenvalues)))
    if freedom < 1 / 2:
        return
    factor, chance = (square / freedom) ** 0.5, min(chi2.cdf(square, freedom), chi2.sf(square, freedom))
    if chance < _CHANCE / 2 and not 1 / _NOISE_MARGIN < factor < _NOISE_MARGIN:
        cause = "too narrow: the noise is larger, or the model is wrong" if factor > 1 else "too wide"
        advice = ""
        if outliers and not is_bad_fit(outliers, len(counted)):
            some = "One reading lies" if outliers == 1 else f"{outliers:,} readings lie"
            advice = f' {some} beyond 4 sigma; against outliers use loss="huber".'
        yield (
            f"The residuals are {factor:.3g} times what sigma allows, so the error bars are {cause}.{advice}"
        )
