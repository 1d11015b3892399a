"""From a logger's times to the model's."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError


@dataclass(frozen=True)
class TimeWindow:
    """The keywords of `read_points` that begin with time_. Each may be None."""

    origin: float | None
    scale: float | None
    end: float | None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least = -math.inf if name == "origin" else 0
            if value is not None and not (isinstance(value, Real) and least < float(value) < math.inf):
                raise InputError(f"time_{name} must be a {'positive ' * (not least)}number, not {value!r}")

    def apply(self, times: np.ndarray | None, count: int) -> tuple[np.ndarray | None, np.ndarray]:
        """The model's times of `count` readings, and which of them are wanted. A gap counts as wanted."""
        if times is None:
            if any(value is not None for value in vars(self).values()):
                raise InputError("time_origin, time_scale and time_end need a column of times")
            return None, np.ones(count, dtype=bool)
        own = (times - (self.origin or 0)) * (self.scale or 1)
        if self.end is not None:  # 3 * 0.1 > 0.3, and yet that reading is wanted.
            round_off = 4 * np.finfo(float).eps * (np.abs(times) * (self.scale or 1) + self.end)
            own = np.where(np.abs(own - self.end) <= round_off, self.end, own)
        is_outside = (own > (self.end or math.inf)) | ((own < 0) & (self.origin is not None))
        if (is_outside | np.isnan(own)).all():
            span = f"{np.nanmin(own):g} to {np.nanmax(own):g}"
            raise InputError(f"no reading lies between the time 0 and time_end: they have the times {span}")
        return own, ~is_outside
