"""What the levels of a study refine: the mesh, the time steps or both."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from ocp_dolfinx._driver.nested import Build
from ocp_dolfinx._problem.experiments import Problems, named_problems
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.time_grid import TimeGrid, check_grid
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._domain import Domain

CHOICES = ("space", "time", "both")
_MOST_DOUBLINGS = 64  # The grid refuses far fewer steps.


@dataclass(frozen=True)
class Refinement:
    """`asked` is None for all that the problem has. `base_level` gives that of the mesh as it was given.

    With "both" that level has the problem's own steps. With "time" level 0 has them.
    """

    asked: str | None = None
    base_level: Callable[[], int] = int
    _own_steps: WeakKeyDictionary[TimeGrid, int] = field(default_factory=WeakKeyDictionary)

    def __post_init__(self) -> None:
        if self.asked is not None and self.asked not in CHOICES:
            raise InputError(f"refine must be one of {', '.join(CHOICES)}, not {self.asked!r}")

    @property
    def keeps_mesh(self) -> bool:
        return self.asked == "time"

    def on_level(self, build: Build, level: int) -> Build:
        """Builds the problem with the steps of a level."""

        def with_steps(domain: Domain) -> Problems:
            built = build(domain)
            grids = [problem.time for problem in named_problems(built).values() if problem.time is not None]
            for grid in grids:
                own = self._own_steps.setdefault(grid, grid.steps)  # Several builds may share a grid.
                grid.steps = math.ceil(own * 2.0 ** min(self._doublings(level), _MOST_DOUBLINGS))
                check_grid(grid)
            if not grids and self.asked in ("time", "both"):
                raise InputError(f"the problem has no time, so a study cannot refine '{self.asked}'")
            return built

        return with_steps

    def _doublings(self, level: int) -> int:
        if self.asked == "space":
            return 0
        return level if self.keeps_mesh else level - self.base_level()

    def entries(self, problem: Problem) -> dict[str, Any]:
        """What the record of a level that has just been solved says about its time steps."""
        if (grid := problem.time) is None:
            return {}
        return {
            "refine": self.asked or "both",
            "steps": grid.steps,
            "step_length": float(grid.end) / grid.steps,
        }
