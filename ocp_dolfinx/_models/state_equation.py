"""Solving the state equation and its adjoint."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._linalg.matrices import Values, multiply
from ocp_dolfinx._linalg.refinement import FAST_CONTRACTION, ROUND_OFF, Equation, Solution, refine
from ocp_dolfinx._models.net_flux import require_no_net_flux
from ocp_dolfinx._models.nonlinear import NonlinearState
from ocp_dolfinx._models.state_operator import StateOperator

NO_CONTROL = np.zeros(0)


@dataclass(frozen=True)
class Guess:
    """Values to start from. For a linear equation, `residual` may be theirs by an update of an earlier one.

    A residual that is computed anew has new round-off, which an ill-conditioned operator turns into a
    visible change of the solution. An updated one keeps the solution a smooth function of the load.
    """

    values: np.ndarray
    residual: np.ndarray | None = None


class StateEquation(StateOperator):
    """`F(y, u) = 0`, and its adjoint."""

    _contraction: float = FAST_CONTRACTION  # As in an `Equation`.

    def solve(self, control: np.ndarray, guess: Guess, accuracy: float, is_first: bool = True) -> Solution:
        """The state to a relative accuracy. The first solve tries harder, and blames the data for a NaN."""
        system, state = NonlinearState(self, control), guess.values.copy()
        state[self.assembler.fixed_dofs] = self.dirichlet_values(control)
        start = Solution(state, system.residual(state))
        if self._is_linear:
            system.require_finite(start.residual, is_first)
            equation = Equation("state", system.residual, product=partial(multiply, system.linearize(state)))
        else:
            start = self._approach(system, guess.values, start, is_first)
            equation = Equation(
                "state", system.residual, relinearize=system.linearize, contraction=self._contraction
            )
        solution = self._refine(equation, start, guess.residual, accuracy)
        if is_first and self.solver.constants:
            point = Point(solution.values, control)
            require_no_net_flux(self, point, self._all_rows(point), is_final=False)
        return solution

    def _approach(
        self, system: NonlinearState, guess: np.ndarray, start: Solution, is_first: bool
    ) -> Solution:
        """The operator changes little from one control or time step to the next, so its factors may do."""
        has_factors = self.is_linearized and self.solver.is_direct and not is_first
        return (has_factors and system.chord_steps(start)) or system.approach(guess, start, is_first)

    def solve_adjoint(self, point: Point, load: Values, guess: Guess | None, accuracy: float) -> Solution:
        """Without a `guess` it starts from zero, whose residual takes no product."""
        apply = partial(multiply, self.linearize(point), transpose=True)
        equation = Equation("adjoint", lambda values: self.balanced(apply(values) - load), True, apply)
        if guess is None:
            start = Solution(np.zeros(self.assembler.size), self.balanced(-load))
            return refine(self.solver, equation, start, accuracy)
        adjoint = self.constrained(guess.values)
        return self._refine(equation, Solution(adjoint, equation.residual(adjoint)), guess.residual, accuracy)

    def _refine(
        self, equation: Equation, start: Solution, updated: np.ndarray | None, accuracy: float
    ) -> Solution:
        """Iterative refinement, from the `updated` residual if that is the true one but for round-off."""
        constants = self.solver.constants
        start = Solution(constants.centered(start.values), constants.balanced(start.residual))
        if updated is not None:
            updated = constants.balanced(updated)
            drift = self.solver.row_sums(equation.transpose).backward_errors(
                updated - start.residual, start.values
            )
            start = Solution(start.values, updated) if drift.max() <= ROUND_OFF / 10 else start
        return refine(self.solver, equation, start, accuracy)
