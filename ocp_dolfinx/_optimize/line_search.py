"""The search along a step, for a control at which the objective has fallen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from ocp_dolfinx._interfaces import Projection, Vector
from ocp_dolfinx._optimize.composite import CompositeEvaluation
from ocp_dolfinx._optimize.constants import SHORT_STEP, TIGHT_FORCING
from ocp_dolfinx._optimize.normal_map import Iterate

_ARMIJO = 1e-4  # The share of the slope's decrease that is demanded.
_BISECTIONS = 40  # They resolve a step length to twelve digits.


class Trial(NamedTuple):
    """A control on a path. The `slope` of the objective along the chord to it is an upper bound."""

    projection: Projection
    evaluation: CompositeEvaluation
    length: float
    slope: float

    @property
    def objective(self) -> float:
        return self.evaluation.value + self.projection.control_term(self.projection.cost)


class Path(Protocol):
    """Admissible controls from an `origin`, at the length 0, to the end of a step, at the length 1."""

    @property
    def origin(self) -> Iterate: ...

    def at(self, length: float) -> Projection: ...

    def shrinking(self, rejected: Trial) -> float:
        """The next length over that of a rejected trial. Zero ends the search."""


@dataclass(frozen=True)
class ProjectedPath:
    """`Π(z + length step)`, for the z of `start`: the origin's control, perhaps under a damped cost."""

    origin: Iterate
    start: Projection
    step: Vector

    def at(self, length: float) -> Projection:
        moved = self.start.moved(length * self.step)
        return moved if moved.cost == self.origin.cost else moved.with_cost(self.origin.cost)

    def shrinking(self, rejected: Trial) -> float:
        return 0.5


@dataclass(frozen=True)
class Segment:
    """The straight line to `end`. The objective is convex on it if f is."""

    origin: Iterate
    end: Projection

    def at(self, length: float) -> Projection:
        return self.end if length == 1 else self.origin.projection.towards(self.end, length)

    def shrinking(self, rejected: Trial) -> float:
        """The minimum of a parabola plus the penalties, as if their arguments changed linearly."""
        if rejected.slope >= 0:
            return 0.0
        first, last = self.origin.evaluation, rejected.evaluation
        slope = rejected.slope - first.penalty_slope(last, 0.0)
        rise = rejected.objective - last.penalties - (self.origin.objective - first.penalties) - slope
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_falling = slope + 2 * rise * middle + first.penalty_slope(last, middle) < 0
            low, high = (middle, high) if is_falling else (low, middle)
        # Where f grows like an exponential, a parabola gives nearly 0.
        return min(high if first.composite.is_piecewise_quadratic else max(high, SHORT_STEP), 0.5)


def chord_slope(origin: Iterate, end: Projection) -> float:
    """An upper bound of the objective's slope on the straight line to a control."""
    change = end.values - origin.projection.values
    own = end.control_term(origin.cost) - origin.projection.control_term(origin.cost)
    return origin.problem.control.inner(origin.gradient, change) + own


def trial_at(path: Path, length: float, guess: Any = None, expected: float = 0.0) -> Trial | None:
    """None if the control there has no state. The solves begin at `guess` and suit an `expected` residual."""
    origin, projection = path.origin, path.at(length)
    guess = guess or (origin.evaluation.inner.guess_at(projection.values) if length == 1 else None)
    evaluation = origin.attempt(projection.values, guess, expected)
    if evaluation is None:
        return None
    return Trial(projection, evaluation, length, chord_slope(origin, projection))


def _is_lower_by_convexity(origin: Iterate, trial: Trial) -> bool:
    """Whether a convex objective still falls at the trial. An ill-conditioned state blurs its values more."""
    if not origin.problem.composite.is_convex or trial.objective > origin.objective + TIGHT_FORCING * abs(
        origin.objective
    ):
        return False
    control, change = origin.problem.control, trial.projection.values - origin.projection.values
    rise = control.sum(float(trial.evaluation.lagrangian.gradient() @ change)) - control.inner(
        origin.gradient, change
    )
    return trial.slope + (rise / 2 if origin.problem.composite.is_quadratic else rise) < 0


def search(
    path: Path,
    guess: Any = None,
    expected: float = 0.0,
    correct: Callable[[Trial], Trial | None] | None = None,
    is_strict: bool = False,
) -> Trial | None:
    """Backtrack until Armijo's condition holds, but for the noise; if it `is_strict`, beyond the noise.

    `guess` and `expected` are for the full step. If that fails, `correct` may offer another in its place.
    """
    origin = path.origin

    def is_acceptable(trial: Trial) -> bool:
        roughness = max(trial.evaluation.accuracy / origin.evaluation.accuracy, 1)
        slack = -origin.noise if is_strict else roughness * origin.noise
        return trial.objective <= origin.objective + _ARMIJO * min(trial.slope, 0) + slack

    idle, too_long, length = 0.0, 1.0, 1.0
    for _ in range(_BISECTIONS):
        trial = trial_at(path, length, guess, expected)
        if (
            trial
            and length < 1
            and not origin.problem.control.norm(trial.projection.values - origin.projection.values)
        ):
            # No value has left its bound yet: look further out.
            idle, length = length, (length + too_long) / 2
            continue
        if trial and (is_acceptable(trial) or (length == 1 and _is_lower_by_convexity(origin, trial))):
            return trial
        if trial and correct and (corrected := correct(trial)) and is_acceptable(corrected):
            return corrected
        if not (share := path.shrinking(trial) if trial else SHORT_STEP):
            break
        too_long, length = length, idle + share * (length - idle)
        guess, expected, correct = None, 0.0, None
    return None
