"""A case on its mesh: the reference, and bounds on the state and on integrals that can be met."""

from dataclasses import dataclass

import numpy as np

from combinations.building import build_problem, make_domain
from combinations.gathering import gather_mesh
from combinations.reference import Reference

ROOM = 0.02  # Between the feasible control's values and the inequalities, so that these have an interior.


@dataclass(frozen=True)
class Limits:
    """Pairs of a lower and an upper bound, which may be infinite."""

    state: tuple[float, float]
    integrals: dict[str, tuple[float, float]]
    rates: np.ndarray

    def pairs(self, evaluation):
        """Each bounded quantity, with its two bounds."""
        integrals = [(evaluation.integrals[name], *bounds) for name, bounds in self.integrals.items()]
        return [(evaluation.states, *self.state), (evaluation.rates, *self.rates), *integrals]

    def violation(self, evaluation):
        return max(excess(quantity.value, *bounds) for quantity, *bounds in self.pairs(evaluation))


def excess(values, lower, upper):
    """By how much the values leave their bounds."""
    return np.max(np.maximum(lower - values, values - upper), initial=0.0)


def limits_around(case, evaluation, rates):
    state, integrals = evaluation.states.value, {}
    lower = state.min() - ROOM if "lower" in case.state_bounds else -np.inf
    upper = state.max() + ROOM if "upper" in case.state_bounds else np.inf
    for name, relation in case.relations.items():
        value = evaluation.integrals[name].value
        room = ROOM * abs(value)
        bounds = {
            "at most": (-np.inf, value + room),
            "at least": (value - room, np.inf),
            "equal": (value, value),
        }
        integrals[name] = bounds[relation]
    return Limits((lower, upper), integrals, rates)


class Trial:
    """Collective. Each rank holds the whole reference."""

    def __init__(self, case):
        self.case, self.domain = case, make_domain(case)
        self.reference = Reference(case, *gather_mesh(self.domain.mesh, case.units.length))
        self.feasible_control = self.reference.spread("feasible_value")
        self.limits = limits_around(
            case, self.reference.evaluate(self.feasible_control), self.reference.rate_bounds
        )

    def problem(self, domain=None):
        """A new problem, by default on the finest level."""
        return build_problem(self.case, self.limits, domain or self.domain)
