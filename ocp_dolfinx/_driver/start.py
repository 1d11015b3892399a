"""The first iterate: from the functions in the forms, or from an earlier result on any mesh."""

import numpy as np

from ocp_dolfinx._driver.discrete import DiscreteProblem, unknown_space
from ocp_dolfinx._driver.result import Start
from ocp_dolfinx._fem.assembler import Assembler, Options, assembler_for
from ocp_dolfinx._fem.transfer import same_dofs
from ocp_dolfinx._optimize.continuation import begin_cold, widened
from ocp_dolfinx._optimize.reduced import Iterate, ReducedProblem
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError


def blank_start(problem: Problem) -> Start:
    """Zeroed functions to read a checkpoint into."""
    with assembler_for(problem, Options()) as assembler:
        fields = {name: assembler.function(np.zeros(assembler.size), name) for name in ("state", "adjoint")}
    if problem.control is None:
        return Start({"state": fields["state"]})
    return Start(fields | {"unprojected": unknown_space(problem).function(name="unprojected")})


def state_guess(assembler: Assembler, start: Start | None, name: str) -> np.ndarray | None:
    if start is None or name not in start.fields:
        return None
    return assembler.transfer(start.fields[name])


def first_iterate(discrete: DiscreteProblem, reduced: ReducedProblem, start: Start | None) -> Iterate:
    assembler, control, model = discrete.assembler, discrete.control, discrete.model
    scalars = start.scalars if start else {}
    cost = max(discrete.cost, scalars.get("cost", 0.0))
    state, adjoint = (state_guess(assembler, start, name) for name in ("state", "adjoint"))
    values, given = assembler.read(discrete.u), start.fields.get("unprojected") if start else None
    state = model.state if state is None else state
    if adjoint is not None:
        model.adjoint = adjoint
    is_same_mesh = given is not None and same_dofs(given.function_space, control.space.space)
    if discrete.state_bounds:
        # On another mesh the state touches its bounds elsewhere, which a stiff penalty finds slowly.
        weight = scalars.get("penalty", 0.0)
        discrete.state_bounds.weight = max(discrete.cost, weight if is_same_mesh else weight / 1e3)
    if given is not None and is_same_mesh:
        z = control.rethreshold(assembler.read(given), scalars.get("cost", cost), cost)
    elif adjoint is not None:
        gradient = control.riesz(model.gradient_at(state, adjoint, values))
        cost = widened(control, gradient, cost)
        z = -gradient / cost
    else:
        z = control.preimage(values, cost)
    if not np.isfinite(control.norm(z) + model.equation.solver.norm(state)):
        raise InputError("the starting values of the control or the state are not finite")
    iterate = reduced.complete(reduced.trial(z, cost, state))
    is_warm = "resumed" in scalars or (
        adjoint is not None and (iterate.residual < 0.9 or discrete.state_bounds)
    )
    return iterate if is_warm else begin_cold(reduced, iterate)
