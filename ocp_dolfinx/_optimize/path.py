"""Path following for bounds on the state: the Newton loop, for growing weights of the penalty."""

from collections.abc import Iterator

from ocp_dolfinx._objectives.state_bounds import StateBounds
from ocp_dolfinx._optimize.newton import Progress, newton_steps
from ocp_dolfinx._optimize.reduced import Iterate, ReducedProblem
from ocp_dolfinx._runtime.exceptions import SolverError

_GROWTH = 10.0
_MAX_STAGES = 30


def follow_path(
    problem: ReducedProblem, bounds: StateBounds, iterate: Iterate, cost: float, allowed: float
) -> Iterator[Progress]:
    """Yield each stage's start and Newton steps, until the bounds are violated by at most `allowed`."""
    rough, squares = True, []
    for _ in range(_MAX_STAGES):
        for progress in newton_steps(problem, iterate, cost, rough=rough):
            iterate = progress.iterate
            yield progress
        violation, penalty = bounds.violation(iterate.state), bounds.value(iterate.state)
        if violation <= allowed:
            if not rough:
                return
            rough = False
            continue
        squares.append(penalty / bounds.weight)
        if penalty > 1e4 * abs(iterate.objective - penalty) and _has_levelled_off(squares):
            break
        bounds.weight *= _GROWTH
        iterate = problem.with_penalty(iterate)
    raise SolverError(
        f"the bounds on the state cannot be met: their violation stays at {violation:.3g} however "
        "strongly it is penalized; widen them or the bounds on the control"
    )


def _has_levelled_off(squares: list[float]) -> bool:
    """A weak penalty gains little too, but more with each stage."""
    if len(squares) < 4:
        return False
    gains = [before - after for before, after in zip(squares[-4:], squares[-3:], strict=False)]
    return gains[0] < 0.02 * squares[-1] and max(gains[1:]) <= max(gains[0], 0)
