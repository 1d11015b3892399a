"""The minimum of a quadratic program with pointwise bounds, from a guess or without one."""

from ocp_dolfinx._interfaces import Projection, Vector
from ocp_dolfinx._optimize.qp.dual_newton import dual_newton
from ocp_dolfinx._optimize.qp.interior_point import MAX_ITERATIONS
from ocp_dolfinx._optimize.qp.linked import interior_solution
from ocp_dolfinx._optimize.qp.program import WARM_STEPS, QuadraticProgram


class ProgramSolver:
    """Active-set steps from a guess; if they do not end soon, from the interior point method's result."""

    def __init__(self) -> None:
        self._patience = WARM_STEPS

    def __call__(
        self, program: QuadraticProgram, guess: Projection | None, values: Vector, goal: float
    ) -> tuple[Projection, int]:
        """The minimum and the factorizations that it took. The gradient at `values` suits the `guess`."""
        wasted = 0
        if guess is not None:
            found = dual_newton(program, guess, values, program.gradient_at(values), goal, self._patience)
            if found.converged:
                return found.projection, found.steps
            wasted = found.steps
        interior = interior_solution(program)
        start = (interior.projection, interior.values, interior.gradient)
        found = dual_newton(program, *start, goal, 2 * MAX_ITERATIONS)
        # If the samples were no good start either, a guess deserves more time.
        self._patience = max(WARM_STEPS, 3 * found.steps)
        return found.projection, wasted + interior.iterations + found.steps
