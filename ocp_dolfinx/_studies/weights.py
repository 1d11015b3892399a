"""Which terms of the objective a varied value weighs, and the norm that it multiplies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ocp_dolfinx._driver.result import Result, problems_of
from ocp_dolfinx._problem.controls import control_weights
from ocp_dolfinx._problem.experiments import Named, declared_controls

_KINDS = ("cost", "smoothing")


def weights_of(problems: Named) -> dict[str, float]:
    """Each control's cost and smoothing, as NAME.cost and NAME.smoothing.

    The smoothings in space and in time share one term, and so their sum stands for both. So does that
    of the components' costs.
    """
    weights: dict[str, float] = {}
    for name, (_, control) in declared_controls(problems).items():
        own = control_weights(control)
        weights |= {
            f"{name}.cost": float(np.sum(own.cost)),
            f"{name}.smoothing": own.smoothing + own.time_smoothing,
        }
    return weights


def weighted_terms(result: Result) -> dict[str, dict[str, float]]:
    """The entries of a sweep's record: the `weights`, and the `weighted_terms` of the objective."""
    terms = {f"{name}.{kind}": own.terms[kind] for name, own in result.controls.items() for kind in _KINDS}
    return {"weights": weights_of(problems_of(result)), "weighted_terms": terms}


def proportional(values: Sequence[Any], weights: Sequence[Mapping[str, float]]) -> list[str]:
    """The weights that are a fixed positive multiple of the values, of which it takes two to tell."""
    if len(values) < 2 or any(isinstance(value, str) or value < 0 for value in values):
        return []
    largest, at_largest = max(zip(values, weights, strict=True), key=lambda pair: pair[0])
    return [
        name
        for name, weight in at_largest.items()
        if weight > 0
        and all(
            math.isclose(own.get(name, math.nan) * largest, weight * value)
            for value, own in zip(values, weights, strict=True)
        )
    ]


def with_norms(records: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Copies with the `norm` for which value/2 norm² are the terms that the value weighs, or else None."""
    varied = proportional(*([record[key] for record in records] for key in ("value", "weights")))

    def norm(record: Mapping[str, Any]) -> float | None:
        if not varied or record["value"] == 0:
            return None
        return math.sqrt(max(2 * sum(record["weighted_terms"][name] for name in varied), 0) / record["value"])

    return [{**record, "norm": norm(record)} for record in records]
