"""The features, and the quick cases that cover them. A new row of a table is a feature by itself."""

import numpy as np

from combinations import drawing, terms
from combinations.starts import STARTS, start_of


def _each(title, options, values_of):
    """A feature for each option, which a case has if the option is among its values."""
    return {f"{title}: {option}": lambda case, option=option: option in values_of(case) for option in options}


def _in_a_control(has_it):
    return lambda case: any(map(has_it, case.controls))


FEATURES = {
    **_each("dimension", (2, 3), lambda case: [case.structure.dimension]),
    **_each("controls", (1, 2, 3), lambda case: [len(case.controls)]),
    **_each("control", terms.CONTROL_KINDS, lambda case: [each.name for each in case.controls]),
    **_each("discretization", terms.DISCRETIZATIONS, lambda case: [c.discretization for c in case.controls]),
    **_each("state equation", terms.STATE_LOADS, lambda case: [case.structure.state_load]),
    **_each("objective", terms.OBJECTIVES, lambda case: [case.misfit_weight and case.structure.objective]),
    **_each("integrand", terms.INTEGRANDS, lambda case: case.relations),
    **_each("relation", drawing.RELATIONS, lambda case: case.relations.values()),
    **_each("bound on the state", ("lower", "upper"), lambda case: case.state_bounds),
    **_each("scheme", drawing.SCHEMES, lambda case: [case.time and case.time.scheme]),
    **_each("start", STARTS, lambda case: [start_of(case)]),
    "no cost": _in_a_control(lambda control: not control.cost),
    "lower bound": _in_a_control(lambda control: np.isfinite(control.lower)),
    "upper bound": _in_a_control(lambda control: np.isfinite(control.upper)),
    "sparsity": _in_a_control(lambda control: control.sparsity),
    "prior": _in_a_control(lambda control: control.prior),
    "smoothing": _in_a_control(lambda control: control.smoothing),
    "time smoothing": _in_a_control(lambda control: control.time_smoothing),
    "rate": _in_a_control(lambda control: control.rate),
    "rate from a previous value": _in_a_control(
        lambda control: control.rate and control.previous is not None
    ),
    "rate with smoothing": _in_a_control(lambda c: c.rate and (c.smoothing or c.time_smoothing)),
    "time smoothing from a previous value": _in_a_control(
        lambda c: c.time_smoothing and c.previous is not None
    ),
    "uneven steps": lambda case: case.time and np.ptp(np.diff(case.time.ends)) > 1e-6,
    "bound on the state in time": lambda case: case.time and case.state_bounds,
    "shifted in time": lambda case: case.time and start_of(case) == "shifted",
    "a unit for each parameter": _in_a_control(lambda control: len(set(control.units)) > 1),
    "units": lambda case: case.units != drawing.Units(),
    "Dirichlet condition": lambda case: case.fixed_value is not None,
    "measurements": lambda case: case.measurements,
    "final term": lambda case: case.structure.has_final_term,
    "a full midpoint step": lambda case: case.time and case.time.scheme == "midpoint" and case.time.steps > 3,
    "nonconvex bound on an integral": lambda case: (
        case.relations.get("squared_state") in ("at least", "equal")
    ),
}


def features_of(case):
    return {name for name, has_it in FEATURES.items() if has_it(case)}


# Few structures, because compiling one takes longer than a solve. A test holds them to all features.
QUICK_CASES = ("44:3", "55:12", "55:43", "55:52", "58:0", "70:5", "70:6", "70:16")
