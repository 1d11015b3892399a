"""The columns of a table of measurements, which carry its times and sensors to a `PointMisfit`."""

from typing import Any

import numpy as np


class Column(np.ndarray):
    """An array that knows the `sensors` of its table: the point of each name."""

    sensors: dict[str, tuple[float, ...]] | None = None

    def __array_finalize__(self, source: Any) -> None:
        self.sensors = getattr(source, "sensors", None)


class TimedArray(Column):
    """An array with the time of each row as `times`.

    Indexing and arithmetic keep them. After any other operation they are None, which means lost.
    """

    times: np.ndarray | None = None
    __array_priority__ = 1.0  # So that arrays joined with it are of this class too.

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(value, TimedArray) and not _agree(value.times, self[key].times):
            self.times = None
        super().__setitem__(key, value)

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


def with_sensors(points: np.ndarray, sensors: dict[str, tuple[float, ...]]) -> Column:
    column = points if isinstance(points, Column) else points.view(Column)
    column.sensors = sensors
    return column


def timed(array: np.ndarray, times: np.ndarray | None) -> TimedArray:
    view = array.view(TimedArray)
    view.times = times
    return view


def carried_times(*columns: Any) -> tuple[bool, np.ndarray | None]:
    """Whether any column is from a table with times, and the times, if they are known and agree."""
    carriers = [column for column in columns if isinstance(column, TimedArray)]
    first = carriers[0].times if carriers else None
    do_agree = all(_agree(column.times, first) for column in carriers)
    return bool(carriers), first if do_agree else None


def _agree(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is not None and second is not None and np.array_equal(first, second)
