"""Continuation in the data, for an equation that Newton's method does not solve from its start.

Newton's homotopy `F(y) = (1 - t) F(origin)` leads from the origin at t = 0 to a solution at t = 1, while the
Dirichlet values move linearly from the origin's to the true ones. From zero, this turns up all loads and
boundary values together: in a flow, the Reynolds number.
"""

import numpy as np

from ocp_dolfinx._linalg.snes import NonlinearSystem
from ocp_dolfinx._runtime.exceptions import SolverError

_FIRST_STEP = 0.25  # In the homotopy parameter t.
_SHORTEST_STEP = 1e-4  # The continuation fails if it needs a shorter step.
_MAX_LINEARIZATIONS = 150  # Along the whole path.
_MAX_CORRECTIONS = 6  # Newton steps for one value of t.
_QUICK = 3  # After no more corrections than this, the next step is twice as long.
_ON_PATH = 3e-3  # The relative error of the points on the way.
_STEP_ACCURACY = 1e-3  # Of the linear solve in a Newton step.
_SHORTENING = 3  # A step that fails is divided by this.


def follow_homotopy(
    system: NonlinearSystem, origin: np.ndarray, start: np.ndarray, tangent: np.ndarray
) -> np.ndarray:
    """A state near the solution, by a secant predictor and full Newton steps, or `SolverError`.

    `start` has the true Dirichlet values, and `tangent` is the path's derivative at the `origin`.
    """
    fixed, defect = system.solver.structure.fixed_dofs, system.residual(origin)
    state, reached, step, work = origin, 0.0, _FIRST_STEP, 0
    while reached < 1:
        if step < _SHORTEST_STEP or work > _MAX_LINEARIZATIONS:
            raise SolverError(f"continuation in the data ends at {reached:.1%} of them")
        goal = min(reached + step, 1.0)
        found, corrections = _correct(system, state + (goal - reached) * tangent, (1 - goal) * defect)
        work += corrections
        if found is None:
            step = (goal - reached) / _SHORTENING
            continue
        state, tangent, reached = found, (found - state) / (goal - reached), goal
        step *= 2 if corrections <= _QUICK else 1
    state[fixed] = start[fixed]
    return state


def _correct(system: NonlinearSystem, state: np.ndarray, load: np.ndarray) -> tuple[np.ndarray | None, int]:
    """Solve `F = load`, and count the steps. It gives up when they fail Deuflhard's monotonicity test."""
    solver, residual = system.solver, system.residual(state) - load
    for count in range(1, _MAX_CORRECTIONS + 1):
        try:
            system.linearize(state)
            step = solver.solve(residual, _STEP_ACCURACY)
            state = state - step
            residual = system.residual(state) - load
            if not np.isfinite(solver.norm(residual)):
                break
            simplified = solver.solve(residual, _STEP_ACCURACY)
        except MemoryError:
            raise
        except SolverError:
            break
        error = solver.scaled_norm(simplified)
        if error <= _ON_PATH * solver.scaled_norm(state):
            return state - simplified, count
        if not error < solver.scaled_norm(step):
            break
    return None, count
