"""Whether the data of a problem are still those that something was computed from."""

from collections.abc import Iterator, Sequence
from hashlib import sha1
from itertools import chain
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from ocp_dolfinx._pointwise.interpolation import interpolate
from ocp_dolfinx._problem.conditions import prescribed_values
from ocp_dolfinx._problem.controls import control_weights, is_python_function
from ocp_dolfinx._problem.losses import LOSSES
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.schemes import SCHEMES
from ocp_dolfinx._problem.statement import (
    dirichlet_expressions,
    final_misfits,
    functions_of_integrals,
    measured_expressions,
    misfits_of,
    named_bounds,
    named_data,
    named_forms,
    symbols_of,
)
from ocp_dolfinx._problem.terms import range_of
from ocp_dolfinx._problem.time_grid import TimeGrid, stages_of
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.blocks import own_values, part_swaps


class Fingerprint:
    """Digests of all that a user can change in some problems, but for the states and the controls."""

    def __init__(self, *problems: Problem) -> None:
        self._problems, self._digests = problems, _digests(problems)

    def change(self) -> str | None:
        """The name of something that has changed since, on any rank. Collective."""
        now, comm = _digests(self._problems), self._problems[0].y.function_space.mesh.comm
        changed = [name for name in self._digests | now if self._digests.get(name) != now.get(name)]
        return min(comm.allreduce(changed)) if anywhere(comm, changed) else None


def _digests(problems: Sequence[Problem]) -> dict[str, bytes]:
    digests: dict[str, Any] = {}
    for name, data in chain(*map(_data, problems)):
        digests.setdefault(name, sha1(usedforsecurity=False)).update(np.ascontiguousarray(data, dtype=float))
    return {name: digest.digest() for name, digest in digests.items()}


def _data(problem: Problem) -> Iterator[tuple[str, Any]]:
    """Each array or number that a user can change, with what a message calls it."""
    own_meshes = [c.function for c in problem.controls.values() if c.layout.has_own_mesh]
    for function in (problem.y, *part_swaps(problem.y), *own_meshes):
        yield "the mesh's coordinates", function.function_space.mesh.geometry.x
    time, changing = problem.time, list(symbols_of(problem).values())
    data = named_bounds(problem) | {"the initial value": problem.initial}
    if time is not None:
        yield "the time grid", [*time.times, list(SCHEMES).index(time.scheme)]
        yield from _python_data(problem, time)
        changing += [time.t, *time.timeline.followers]
        data["a function of time"] = list(time.timeline.followers.values())
    measured = [("a PointMisfit", expression) for expression in measured_expressions(problem)]
    measured += [("a Dirichlet value", expression) for expression in dirichlet_expressions(problem)]
    terms = functions_of_integrals(problem.J, problem.final)
    measured += [("a FunctionOfIntegrals", term.expression) for term in terms]
    for name, form in (*named_forms(problem).items(), *measured):
        for holder in _constants_and_functions(form):
            if not any(holder is variable for variable in changing):
                yield f"a Constant or Function in {name}", _values(holder)
    if problem.bcs:
        steady = [each for each in problem.bcs if time is None or not time.timeline.held_by(each)]
        yield "a Dirichlet value", prescribed_values(problem, steady)
    for misfit in (*misfits_of(problem), *final_misfits(problem)):
        yield "the loss of a PointMisfit", list(LOSSES).index(misfit.loss) if misfit.loss in LOSSES else -1
        yield "the data of a PointMisfit", [] if misfit.times is None else misfit.times
        yield from (
            ("the data of a PointMisfit", part) for part in (misfit.points, misfit.values, misfit.weights)
        )
    for constraint in problem.constraints:
        yield "a bound on an integral", range_of(constraint)
    for control in problem.controls.values():
        yield "the control's cost, smoothing or sparsity", np.hstack(control_weights(control))
        yield "the control's norm", control.norm == "energy"
        yield "the control's attribute steady", control.steady
        yield "the control's covariance", [getattr(control.covariance, key, 0) for key in ("std", "length")]
    for name, given in data.items():
        for bound in given if isinstance(given, list | tuple) else [given]:
            if isinstance(bound, ufl.core.expr.Expr):
                yield name, hash(bound) % 2**52
                yield from (
                    (name, _values(holder))
                    for holder in _constants_and_functions(bound)
                    if not any(holder is other for other in changing)
                )
            else:
                yield name, bound if isinstance(bound, int | float | np.number | np.ndarray) else id(bound)


def _python_data(problem: Problem, time: TimeGrid) -> Iterator[tuple[str, np.ndarray]]:
    """What Python functions give. They may read anything, so only their values tell of a change."""
    timeline, now = time.timeline, float(time.t.value)
    if is_python_function(problem.initial):
        interpolate(initial := problem.y.copy(), problem.initial, "the initial value")
        yield "the initial value", own_values(initial)
    for function in timeline.read_by(list(named_data(problem).values())):
        if not is_python_function(values := timeline.followers[function]):
            continue
        scratch = function.copy()
        try:
            for stage in stages_of(time):
                time.t.value = stage.time
                timeline.fill(scratch, values)
                yield "a function of time", scratch.x.array
        finally:
            time.t.value = now


def _constants_and_functions(expression: Any) -> list[fem.Constant | fem.Function]:
    if isinstance(expression, ufl.Form):
        return [*expression.constants(), *expression.coefficients()]
    return sorted(extract_type(expression, (fem.Constant, fem.Function)), key=id)


def _values(holder: fem.Constant | fem.Function) -> np.ndarray:
    return holder.value if isinstance(holder, fem.Constant) else holder.x.array
