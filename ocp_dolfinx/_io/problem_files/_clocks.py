"""Warnings about tables of the time from files, which may not fit the run or the other files."""

import logging
import math
import re
from collections.abc import Mapping

import numpy as np

from ocp_dolfinx._io.data import Measurements
from ocp_dolfinx._io.data._timestamps import DAY
from ocp_dolfinx._io.problem_files._keys import POINTS
from ocp_dolfinx._io.problem_files._lookup import Settings, data_keys, entry, pieces
from ocp_dolfinx._runtime.reporting import PROBLEM_FILES

_SAME_INSTANT = 1e-3  # Seconds. Timestamps have no finer digits that count here.

_log = logging.getLogger(PROBLEM_FILES)


def warn_of_clocks(
    settings: Settings, epochs: Mapping[str, float | None], measured: Measurements | None
) -> None:
    """`epochs` has the earliest timestamp, if any, of each table from a file. Call it on one rank."""
    if "time" not in settings:
        return
    # A user who writes air(t + 240) has thought of this.
    names = [name for name in epochs if _is_called_with_t(settings, name)]
    for name in names:
        _warn_of_coverage(settings, name)
    stamped = {name: epoch for name in names if (epoch := epochs[name]) is not None}
    if not stamped:
        return
    leader, zero, scale = f"tables.{next(iter(stamped))}", next(iter(stamped.values())), 1.0
    if measured is not None and measured.epoch is not None:
        keys = entry(settings, POINTS)
        leader, zero, scale = POINTS, measured.epoch + keys.get("time_origin", 0), keys.get("time_scale", 1.0)
    for name, epoch in stamped.items():
        has_dates = min(zero, epoch) > 2 * DAY
        lead = zero - epoch if has_dates else math.remainder(zero - epoch, DAY)
        if abs(lead) > _SAME_INSTANT or scale != 1:
            seconds = "t" if scale == 1 else f"t*{1 / scale:.12g}"
            _log.warning(
                f"tables.{name}: each file counts its seconds from its own earliest timestamp, so {name}(t) "
                f"is not on the clock of {leader}. Write {name}({seconds} {'+-'[lead < 0]} "
                f"{round(abs(lead), 3):.12g})."
            )


def _is_called_with_t(settings: Settings, name: str) -> bool:
    texts = [text for key in data_keys(settings) for _, _, text in pieces(settings, key)]
    texts += settings.get("parameters", {}).values()
    return any(re.search(rf"(?i:\b{re.escape(name)})\s*\(\s*t\s*\)", str(text)) for text in texts)


def _warn_of_coverage(settings: Settings, name: str) -> None:
    nodes, time = settings["tables"][name]["nodes"], settings["time"]
    end = time["times"][-1] if "times" in time else time["end"]
    if max(nodes[0], end - nodes[-1]) > np.diff(nodes).max():
        _log.warning(
            f"tables.{name}: its file covers the times {nodes[0]:g} to {nodes[-1]:g}, but the run lasts from "
            f"0 to {end:g}; beyond them it is constant. For a file in hours write {name}(t/3600)."
        )
