"""The first iterate: from the functions in the forms, or from an earlier result on any mesh."""

import numpy as np

from ocp_dolfinx._driver.discrete import DiscreteProblem, unknown_space
from ocp_dolfinx._driver.result import Start
from ocp_dolfinx._fem.assembler import Assembler, Options, assembler_for
from ocp_dolfinx._fem.transfer import same_dofs
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._models.steady import FirstGuess
from ocp_dolfinx._optimize.continuation import cost_with_resolved_bands
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.parallel import anywhere

# On another mesh the state touches its bounds elsewhere, which a stiff penalty finds slowly.
_PENALTY_RELIEF = 1e3


def blank_start(problem: Problem) -> Start:
    """Zeroed functions to read a checkpoint into."""
    with assembler_for(problem, Options()) as assembler:
        fields = {name: assembler.function(np.zeros(assembler.size), name) for name in ("state", "adjoint")}
    if problem.control is None:
        return Start({"state": fields["state"]})
    return Start(fields | {"unprojected": unknown_space(problem).function(name="unprojected")})


def first_state(assembler: Assembler, start: Start | None) -> np.ndarray:
    has_state = start is not None and "state" in start.fields
    state = (
        assembler.transfer(start.fields["state"])
        if start and has_state
        else assembler.read(assembler.problem.y)
    )
    _require_finite(assembler, state)
    return state


def _require_finite(assembler: Assembler, values: np.ndarray) -> None:
    if anywhere(assembler.comm, not np.isfinite(values).all()):
        raise InputError("the starting values of the control or the state are not finite")


def _has_control(discrete: DiscreteProblem, start: Start) -> bool:
    """Whether the start holds the optimizer's unknown, on this very mesh."""
    given = start.fields.get("unprojected")
    return given is not None and same_dofs(given.function_space, discrete.space.space)


def first_penalty(discrete: DiscreteProblem, start: Start) -> float:
    return start.scalars.get("penalty", 0.0) / (1 if _has_control(discrete, start) else _PENALTY_RELIEF)


def first_iterate(discrete: DiscreteProblem, problem: NormalMap, start: Start) -> Iterate:
    """Its cost may exceed the problem's, as a stage of the continuation."""
    assembler, control = discrete.assembler, discrete.control
    cost = max(discrete.cost, start.scalars.get("cost", 0.0))
    state, values = first_state(assembler, start), assembler.read(discrete.u)
    adjoint = assembler.transfer(start.fields["adjoint"]) if "adjoint" in start.fields else None
    if _has_control(discrete, start):
        z = assembler.read(start.fields["unprojected"])
        projection = control.project(z, start.scalars.get("cost", cost))
        projection = projection if projection.cost == cost else projection.with_cost(cost)
    elif adjoint is not None:
        gradient = control.riesz(discrete.model.gradient_at(Point(state, values, adjoint)))
        cost = cost_with_resolved_bands(control, gradient, cost)
        projection = control.project(-gradient / cost, cost)
    else:
        _require_finite(assembler, values)
        projection = control.nearest(values, cost)
    _require_finite(assembler, projection.z)
    guess = FirstGuess(state, np.zeros(assembler.size) if adjoint is None else adjoint)
    try:
        return problem.complete(projection, problem.evaluate(projection.values, guess))
    except SolverError as error:
        if discrete.model.equation.is_affine:
            raise
        advice = "This is at the starting control; other values in control.function may help"
        raise SolverError(f"{error}. {advice}") from error
