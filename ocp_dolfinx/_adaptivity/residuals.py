"""The state's and the adjoint's share of the error: residuals, weighted by richer solutions.

Each share is a vector over the richer space's dofs, whose sum is the signed error. The weights are
surpluses over the ordinary interpolant, so that the entries are small where the solution is resolved.
"""

import numpy as np
from dolfinx import fem

from ocp_dolfinx import forms
from ocp_dolfinx._adaptivity.enriched import Enriched
from ocp_dolfinx._integrals import derivative
from ocp_dolfinx._parallel import anywhere
from ocp_dolfinx._solvers.assembler import Assembler
from ocp_dolfinx._solvers.operators import Vector
from ocp_dolfinx._solvers.state import StateEquation

# Far more than an estimate needs, so that the marked cells do not depend on the number of ranks.
_STATE_ACCURACY, _CHANGE_ACCURACY = 1e-11, 1e-7
_NO_CONTROL = np.zeros(0)


def weighted_residuals(rich: Enriched, state: fem.Function, adjoint: fem.Function) -> dict[str, np.ndarray]:
    """The two halves of `J(y(u), u) - J(state, u)` for the discrete control `u`."""
    problem, y, p = rich.problem, rich.embed(state), rich.embed(adjoint)
    equation = StateEquation(rich, problem.F, None)
    slope = Vector(rich, derivative(forms.lagrangian(problem.F, problem.J, rich.adjoint), problem.y))

    def adjoint_residual(state: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        rich.write(problem.y, state)
        rich.write(rich.adjoint, adjoint)
        return slope() + np.zeros(rich.size)

    better = equation.solve(_NO_CONTROL, y, _STATE_ACCURACY)
    change = equation.solve_adjoint(adjoint_residual(better, p), np.zeros(rich.size), _CHANGE_ACCURACY)
    residual = adjoint_residual(y, p)
    if anywhere(rich.comm, len(rich.fixed_dofs)):
        # The error of the Dirichlet data meets the adjoint's flux, which no equation makes vanish.
        residual[rich.fixed_dofs] += adjoint_residual(better, p + change)[rich.fixed_dofs]
    return {
        "state": -equation.residual(y) * rich.surplus(change) / 2,
        "adjoint": residual * rich.surplus(better) / 2,
    }


def energy_residuals(rich: Enriched, state: fem.Function) -> np.ndarray:
    """`F(y; e) - F(state; e)` for the error `e`: the square of its energy norm."""
    y, residual = rich.embed(state), Vector(rich, rich.problem.F)
    better = StateEquation(rich, rich.problem.F, None).solve(_NO_CONTROL, y, _STATE_ACCURACY)
    at_better = residual()
    rich.write(rich.problem.y, y)
    return (at_better - residual()) * rich.surplus(better)


def adjoint_of(plain: Assembler) -> fem.Function:
    """The adjoint of a boundary value problem with a goal `J`, at the state that the forms hold."""
    problem = plain.problem
    load = Vector(plain, derivative(plain.prepare(problem.J), problem.y))()
    equation = StateEquation(plain, plain.prepare(problem.F), None)
    return plain.function(equation.solve_adjoint(load, np.zeros(plain.size), _STATE_ACCURACY), "adjoint")
