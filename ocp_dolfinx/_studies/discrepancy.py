"""Morozov's discrepancy principle: the weight at which the misfit is as large as the noise makes it.

The misfit grows with the weight. The next weight to try depends on the runs so far alone, so that a
resumed search takes the same ones.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np

from ocp_dolfinx._problem.experiments import Problems, named_problems
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._studies.noise import expected_misfit
from ocp_dolfinx._studies.weights import proportional, weights_of

type Records = Sequence[Mapping[str, Any]]

_TOLERANCE = 1e-3  # of the misfit, relative to its aim
_DIGITS = 5  # of a weight, so that one can type it
_MOST_DECADES = 16  # beyond the given weights
_MOST_SOLVES = 40
# The misfit has levelled off if a decade of the weight closes less than this share of the gap to its aim.
_LEAST_PROGRESS = 1e-2
_SOLVER_ERROR = 1e-6  # A relative change of the misfit below this may be no real one.
_MARGIN = 0.02  # A new weight keeps this share of the bracket, in logarithms, from each of its ends.


class NoiseMissed(InputError):
    """No weight gives the misfit of the noise. In Python, `sweep` holds what was found."""

    sweep: Any = None


@dataclass(frozen=True)
class Discrepancy:
    """A search for the misfit `aim` that `noise` causes, from the `given` values of the weight `name`."""

    name: str
    given: Sequence[float]
    noise: float
    aim: float

    @classmethod
    def of(cls, name: str, build: Callable[[float], Problems], values: Sequence[Any], noise: float) -> Self:
        """Refuse what the principle does not apply to, before anything is solved. Collective."""
        if isinstance(noise, bool) or not isinstance(noise, Real) or not 0 < float(noise) < math.inf:
            raise InputError(f"the noise must be a positive number, not {noise!r}")
        if any(isinstance(value, str) or value <= 0 for value in values):
            raise InputError(f"with a noise level the values of {name} must be positive numbers")
        probes = [2 * values[0], values[0]]
        doubled = weights_of(named_problems(build(probes[0])))
        problems = named_problems(build(probes[1]))
        if not proportional(probes, [doubled, weights_of(problems)]):
            raise InputError(
                f"a noise level finds the cost or the smoothing of a control, and none of those is "
                f"proportional to {name}"
            )
        return cls(
            name, values, float(noise), sum(expected_misfit(each, float(noise)) for each in problems.values())
        )

    def further_values(self, records: Records) -> Iterator[float]:
        """Weights to try until one meets the aim. Add the record of each to `records` before the next."""
        while self.miss(records[self.best(records)]) > _TOLERANCE:
            weights, misfits = np.array(sorted((run["value"], run["terms"]["misfit"]) for run in records)).T
            above = misfits > self.aim
            value = (
                self._beyond(weights, misfits)
                if above.all() or not above.any()
                else self._between(weights, misfits)
            )
            value = float(f"{value:.{_DIGITS}g}")
            if value in weights or len(records) >= len(self.given) + _MOST_SOLVES:
                raise NoiseMissed(
                    f"{self._failure} It jumps over that near {self.name} = {value:g}. The problem may have "
                    "several local minima, or need a smaller tolerance."
                )
            yield value

    def miss(self, record: Mapping[str, Any]) -> float:
        """How far a run's misfit is from the aim, relative to that."""
        return abs(record["terms"]["misfit"] / self.aim - 1)

    def best(self, records: Records) -> int:
        """The position of the run that comes nearest to the aim."""
        return min(range(len(records)), key=lambda k: self.miss(records[k]))

    def outcome(self, records: Records) -> dict[str, Any]:
        run = self.best(records)
        found = {"value": records[run]["value"], "misfit": records[run]["terms"]["misfit"], "run": run}
        return {"noise": self.noise, "aim": self.aim, **found}

    @property
    def _failure(self) -> str:
        return f"found no {self.name} that gives {self.aim:.4g}, the misfit of the noise {self.noise:g}."

    def _between(self, weights: np.ndarray, misfits: np.ndarray) -> float:
        """The next weight within the last bracket, by monotone cubic interpolation in logarithms."""
        from scipy.interpolate import PchipInterpolator
        from scipy.optimize import brentq

        x, excess = np.log(weights), np.log(np.maximum(misfits / self.aim, np.finfo(float).eps))
        k = np.flatnonzero(np.diff(excess > 0))[-1]
        root, margin = brentq(PchipInterpolator(x, excess), x[k], x[k + 1]), _MARGIN * (x[k + 1] - x[k])
        return math.exp(np.clip(root, x[k] + margin, x[k + 1] - margin))

    def _beyond(self, weights: np.ndarray, misfits: np.ndarray) -> float:
        """The next weight without a bracket: a decade further, or two where it has no effect yet."""
        is_too_large = misfits[0] > self.aim
        if is_too_large:
            weights, misfits = weights[::-1], misfits[::-1]
        slopes = np.abs(np.diff(misfits) / np.diff(np.log10(weights)))
        blur = _SOLVER_ERROR * misfits[-1]
        # The misfit is flat at both ends of its range. Towards the other end its slope grows.
        has_levelled = (
            len(slopes) > 1
            and slopes[-1] < min(slopes[-2], _LEAST_PROGRESS * abs(misfits[-1] - self.aim))
            and slopes[-2] > blur
        )
        last_given = min(self.given) if is_too_large else max(self.given)
        decades = abs(math.log10(weights[-1] / last_given))
        if (has_levelled and decades > 0) or decades >= _MOST_DECADES:
            raise NoiseMissed(self._out_of_reach(weights[-1], misfits[-1]))
        step = 2 if len(slopes) and slopes[-1] <= blur else 1
        return weights[-1] * 10.0 ** (-step if is_too_large else step)

    def _out_of_reach(self, weight: float, misfit: float) -> str:
        cause = "The data lie within the noise of the prior's state, and say nothing about the control."
        if misfit > self.aim:
            cause = (
                "The noise is larger than that, or the model cannot fit the data: check it, its mesh and the "
                "bounds of the control."
            )
        level = self.noise * math.sqrt(max(misfit, 0) / self.aim)
        return (
            f"{self._failure} At {self.name} = {weight:g}, where the search ended, it is still {misfit:.4g}, "
            f"like that of the noise {level:.3g}. {cause}"
        )
