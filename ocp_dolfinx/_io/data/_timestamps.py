"""A column of timestamps as seconds from the earliest."""

import datetime
import logging
import re
from collections.abc import Callable, Sequence

import numpy as np

from ocp_dolfinx._io.messages import shown
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import DATA

_CLOCK = re.compile(
    r"(?<![\d:])(?P<first>\d+):(?P<second>[0-5]?\d)(?::(?P<third>[0-5]?\d|60))?(?:[.,](?P<fraction>\d+)|:(?P<milli>\d{3}))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:(?P<utc>z|utc|gmt)?(?:(?P<hours>[-+]\d\d):?(?P<minutes>\d\d)?)?)$",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d+([-/.])\w+\1\d+\.?$|\d+\W*[a-z]{3}|[a-z]{3}\w*\W+\d+\W+\d", re.IGNORECASE)
_YEAR_FIRST, _DAY_FIRST, _MONTH_FIRST = "%Y %m %d", ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_WITH_WORDS = [f"{order} {year}" for order in ("%d %b", "%d %B", "%b %d", "%B %d") for year in ("%Y", "%y")]
_HOUR, DAY = 3600, 86_400
_UNIX_DAY = datetime.date(1970, 1, 1).toordinal()


def is_timestamp(cell: str) -> bool:
    return bool(_CLOCK.search(cell := cell.strip()) or _DATE.match(cell))


def seconds(cells: Sequence[str], places: Callable[[int], str]) -> tuple[np.ndarray, float]:
    """The seconds from the earliest, and the `epoch` of that. `places` tells messages where a cell stands."""
    dates, clocks, has_zone = zip(
        *(_split(cell.strip(), places, k) for k, cell in enumerate(cells)), strict=True
    )
    if len(set(has_zone)) > 1:
        raise InputError(
            f"{places(has_zone.index(not has_zone[0]))}: only some timestamps name their time zone"
        )
    readings = [_from_earliest(days, clocks) for days in _readings_of_days(dates, clocks, places)]
    ordered = [reading for reading in readings if _is_ordered(reading[0])]
    if not ordered:
        steps = np.diff(readings[0][0])
        first = 1 + int(np.argmax(steps * np.sign(np.median(np.sign(steps)) or 1) < 0))
        raise InputError(
            f"{places(first)}: the time {shown(cells[first])} is out of order. If the clock was set, as at "
            f"the end of summer time, give seconds or the time zone"
        )
    # A clock that runs on over midnight shows which number is the day.
    ordered = [each for each in ordered if np.abs(np.diff(each[0])).max(initial=0) < DAY / 2] or ordered
    times, epoch = ordered[0]
    if any(np.abs(other - times).max() > 1 for other, _ in ordered):
        raise InputError(
            f"{places(0)}: the date {shown(cells[0])} is ambiguous, as the day or the month may come first. "
            f"Write the dates as 2026-12-24"
        )
    if not has_zone[0]:
        _report_skipped_hour(times, places)
    return times.round(9), epoch


def _from_earliest(days: np.ndarray, clocks: Sequence[float]) -> tuple[np.ndarray, float]:
    """The days are taken off first, so that fractions of a second keep their digits."""
    times = (days - days.min()) * DAY + np.array(clocks)
    return times - times.min(), float(days.min() * DAY + times.min())


def _report_skipped_hour(times: np.ndarray, places: Callable[[int], str]) -> None:
    pauses = np.abs(np.diff(times))
    is_long = pauses > _HOUR
    usual = pauses[~is_long].max(initial=0)
    if is_long.sum() == 1 and pauses.max() - _HOUR <= usual < _HOUR / 2:
        logging.getLogger(DATA).warning(
            "%s: the time jumps by an hour. If summer time has begun, give the time zone.",
            places(int(pauses.argmax()) + 1),
        )


def _is_ordered(times: np.ndarray) -> bool:
    """Some loggers put the newest row first."""
    return bool((np.diff(times) >= 0).all() or (np.diff(times) <= 0).all())


def _split(cell: str, places: Callable[[int], str], index: int) -> tuple[str, float, bool]:
    """The text of the date, the seconds on the clock, and whether it names a time zone."""
    if not (clock := _CLOCK.search(cell)):
        return cell, 0.0, False
    date, parts = cell[: clock.start()].rstrip("Tt_,- "), clock.groupdict("")
    hours, fraction = int(parts["first"]), float(f"0.{parts['fraction'] or parts['milli'] or 0}")
    if parts["half"]:
        hours = hours % 12 + 12 * (parts["half"] in "pP")
    if not parts["third"] and parts["fraction"]:  # Spreadsheets show minutes and seconds so.
        return date, 60 * hours + int(parts["second"]) + fraction, False
    if date and hours > 24:
        raise InputError(f"{places(index)}: {shown(cell)} is not a time")
    zone = int(parts["hours"] or 0) * 3600 + int(parts["hours"][:1] + (parts["minutes"] or "0")) * 60
    on_clock = 3600 * hours + 60 * int(parts["second"]) + int(parts["third"] or 0) + fraction
    return date, on_clock - zone, bool(parts["utc"] or parts["hours"])


def _readings_of_days(
    dates: Sequence[str], clocks: Sequence[float], places: Callable[[int], str]
) -> list[np.ndarray]:
    """The number of each row's day, in each way that all dates can be read."""
    if not any(dates):  # A clock alone begins again at midnight.
        return [np.append(0, np.cumsum(np.diff(clocks) < -DAY / 2))]
    distinct, first_rows, numbers = np.unique(dates, return_index=True, return_inverse=True)
    words = [" ".join(re.findall(r"\d+|[^\W\d]+", date)) for date in distinct]
    numeric = _DAY_FIRST if "." in distinct[-1] else (*_DAY_FIRST, *_MONTH_FIRST, "%y %m %d")
    tried = [
        [_day(text, form) for text in words]
        for form in (_YEAR_FIRST, *numeric, *_WITH_WORDS, "%Y %b %d", "%Y%m%d")
    ]
    if found := [np.array(days)[numbers] for days in tried if None not in days]:
        return found
    best = min(tried, key=lambda days: days.count(None))
    row = int(min(row for row, day in zip(first_rows, best, strict=True) if day is None))
    raise InputError(
        f"{places(row)}: {shown(dates[row])} is not a date like the others; write it as 2026-12-24"
    )


def _day(text: str, form: str) -> int | None:
    try:
        return datetime.datetime.strptime(text, form).toordinal() - _UNIX_DAY
    except ValueError:
        return None
