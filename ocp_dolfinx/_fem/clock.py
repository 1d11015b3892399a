"""The time at which forms are assembled."""

from collections.abc import Callable, Hashable
from typing import Any

from dolfinx import fem

from ocp_dolfinx._problem.time_grid import TimeGrid


class Clock:
    """Holds the time `now`. The user's `t` and its functions are brought to it just before they are read.

    `weights` is the constant with which forms weigh the states of the present stage. If there is memory to
    keep that stage's matrices, `slot` names it.

    It also remembers what depends on the time alone, up to `room` long vectors.
    """

    def __init__(self, grid: TimeGrid) -> None:
        self.grid, self.now, self.room = grid, 0.0, 0
        self.weights: fem.Constant | None = None
        self.slot: Hashable = None
        self._shown: dict[Any, float] = {}
        self._known: dict[tuple[Hashable, float], Any] = {}

    def show(self, holders: list[Any]) -> None:
        """Bring `t`, and the functions of time that `Timeline.held_by` has found, to the time `now`."""
        if self.grid.timeline.shown_by is not self._shown:  # Another experiment has the same grid.
            self._shown = self.grid.timeline.shown_by = {}
        stale = [f for f in holders if f is not self.grid.t and self._shown.get(f) != self.now]
        self.grid.timeline.set(self.now, stale)
        self._shown.update(dict.fromkeys(stale, self.now))

    def forget_shown(self) -> None:
        """Let `show` interpolate all functions again, as others may have set the time."""
        self._shown.clear()

    def remembered[T](self, key: Hashable, compute: Callable[[], T], is_long: bool = False) -> T:
        """The cached value of `compute` at the present time. A long one is kept only if there is room."""
        if (key, self.now) in self._known:
            return self._known[key, self.now]
        value = compute()
        if not is_long or self.room > 0:
            self._known[key, self.now] = value
            self.room -= is_long
        return value
