"""The columns of a table of measurements, which carry its times to a `PointMisfit`."""

from typing import Any

import numpy as np


class TimedArray(np.ndarray):
    """An array with the time of each row as `times`.

    Indexing and arithmetic keep them. After any other operation they are None, which means lost.
    """

    times: np.ndarray | None = None

    def __getitem__(self, key: Any) -> Any:
        taken = super().__getitem__(key)
        if isinstance(taken, TimedArray) and taken.ndim and self.times is not None:
            each = np.broadcast_to(self.times.reshape(-1, *[1] * (self.ndim - 1)), self.shape)[key]
            rows = each.reshape(len(each), each[:1].size)
            taken.times = rows[:, 0] if rows.size and (rows == rows[:, :1]).all() else None
        return taken

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if not array.ndim:
            return np.asarray(array)[()]
        is_elementwise = context is not None and array.shape == self.shape
        return timed(array, self.times) if is_elementwise else array.view(TimedArray)


def timed(array: np.ndarray, times: np.ndarray | None) -> TimedArray:
    view = array.view(TimedArray)
    view.times = times
    return view


def carried_times(*columns: Any) -> tuple[bool, np.ndarray | None]:
    """Whether any column is from a table with times, and the times, if they are known and agree."""
    carriers = [column for column in columns if isinstance(column, TimedArray)]
    known = [column.times for column in carriers if column.times is not None]
    do_agree = known and all(np.array_equal(times, known[0]) for times in known)
    return bool(carriers), known[0] if do_agree else None
