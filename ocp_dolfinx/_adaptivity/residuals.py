"""The state's and the adjoint's share of the error: residuals, weighted by richer solutions.

Each share is a vector over the richer space's dofs, whose sum is the signed error. The weights are
surpluses over the ordinary interpolant, so that the entries are small where the solution is resolved.
"""

import logging

import numpy as np
from dolfinx import fem

from ocp_dolfinx._adaptivity.enriched import EnrichedAssembler
from ocp_dolfinx._driver.control_run import ControlRun
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.joint import alone
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._driver.settings import Settings
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import Assembled, Variables
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._models.state_equation import NO_CONTROL, Guess, StateEquation
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import report
from ocp_dolfinx._ufl.blocks import as_one
from ocp_dolfinx._ufl.integrals import derivative
from ocp_dolfinx._ufl.system import lagrangian_of

# Far more than an estimate needs, so that the marked cells do not depend on the number of ranks.
_STATE_ACCURACY, _CHANGE_ACCURACY = 1e-11, 1e-7
_QUADRATIC_SHARE = 0.1  # If the quadratic part of the error is larger, the richer problem is optimized.
_MAX_STEPS = 50  # Of that optimization.


def weighted_residuals(
    rich: EnrichedAssembler, result: Result, adjoint: fem.Function
) -> dict[str, np.ndarray]:
    """The state's residual weighted by the adjoint's error, and the adjoint's weighted by the state's."""
    problem, y, p = rich.problem, rich.transfer(as_one(result.state)), rich.transfer(adjoint)
    variables = Variables(rich)
    equation = StateEquation(variables, problem.F)
    slope = Assembled(variables, derivative(lagrangian_of(problem.F, problem.J, rich.adjoint), problem.y))

    def adjoint_residual(state: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        return slope(Point(state, NO_CONTROL, adjoint)) + np.zeros(rich.size)

    def shares(better_y: np.ndarray, better_p: np.ndarray) -> dict[str, np.ndarray]:
        residual = of_adjoint.copy()
        if anywhere(rich.comm, len(rich.fixed_dofs)):
            # The error of the Dirichlet data meets the adjoint's flux, which no equation makes vanish.
            residual[rich.fixed_dofs] += adjoint_residual(better_y, better_p)[rich.fixed_dofs]
        return {
            "state": -of_state * rich.surplus(better_p) / 2,
            "adjoint": residual * rich.surplus(better_y) / 2,
        }

    of_state, of_adjoint = equation.residual(Point(y, NO_CONTROL)), adjoint_residual(y, p)
    better = equation.solve(NO_CONTROL, Guess(y), _STATE_ACCURACY).values
    load = adjoint_residual(better, p)
    change = equation.solve_adjoint(
        Point(better, NO_CONTROL), load, Guess(np.zeros(rich.size)), _CHANGE_ACCURACY
    )
    found = shares(better, p + change.values)
    # So far the control was fixed. But it can make up for the part that is quadratic in the state's error,
    # which dominates on coarse meshes if the target is nearly reached.
    sums = rich.comm.allreduce(np.array([(load - of_adjoint) @ (better - y) / 2, np.sum([*found.values()])]))
    if problem.control is not None and abs(sums[0]) > _QUADRATIC_SHARE * abs(sums[1]):
        try:
            found = shares(*_optimum(rich, result))
        except SolverError as error:
            report(
                rich.comm, logging.INFO, f"the estimate keeps the control fixed, and is less sharp: {error}"
            )
    return found


def _optimum(rich: EnrichedAssembler, result: Result) -> tuple[np.ndarray, np.ndarray]:
    """State and adjoint of the control problem in the richer space."""
    (control,) = (declared.function for declared in rich.problem.controls.values())
    kept = control.x.array.copy()
    settings = Settings(_CHANGE_ACCURACY, max_iterations=_MAX_STEPS, is_final=False)
    try:
        fields = ControlRun(alone(DiscreteProblem(rich)), settings, result.restart).solve().restart.fields
    finally:
        control.x.array[:] = kept
    return rich.read(fields["state"]), rich.read(fields["adjoint"])


def energy_residuals(rich: EnrichedAssembler, state: fem.Function) -> np.ndarray:
    """`F(y; e) - F(state; e)` for the error `e`: the square of its energy norm."""
    y, variables = rich.transfer(state), Variables(rich)
    residual = Assembled(variables, rich.problem.F)
    better = StateEquation(variables, rich.problem.F).solve(NO_CONTROL, Guess(y), _STATE_ACCURACY).values
    return (residual(Point(better, NO_CONTROL)) - residual(Point(y, NO_CONTROL))) * rich.surplus(better)


def adjoint_of(plain: Assembler) -> fem.Function:
    """The adjoint of a boundary value problem with a goal `J`, at the state that the forms hold."""
    problem, variables = plain.problem, Variables(plain)
    point = Point(plain.read(problem.y), NO_CONTROL)
    load = Assembled(variables, derivative(plain.prepare(problem.J), problem.y))(point)
    equation = StateEquation(variables, plain.prepare(problem.F))
    adjoint = equation.solve_adjoint(point, load, Guess(np.zeros(plain.size)), _STATE_ACCURACY)
    return plain.function(adjoint.values, "adjoint")
