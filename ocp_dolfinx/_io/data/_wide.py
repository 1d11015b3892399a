"""Tables whose columns are known by name: a logger's export with one for each sensor, and material data."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from ocp_dolfinx._io.data._columns import Dialect, read_columns
from ocp_dolfinx._io.data._csv import (
    described,
    header_with,
    likely_header,
    lines_of,
    position_of,
    time_columns,
)
from ocp_dolfinx._io.data._tables import COORDINATES, Table
from ocp_dolfinx._runtime.exceptions import InputError


def sensor_table(data: bytes, sensors: Mapping[str, Sequence[float]], dialect: Dialect) -> Table:
    """A row for each reading, with the number of its `sensor`."""
    lines = lines_of(data)
    header = header_with(lines, list(sensors))
    positions = [position_of(header, name) for name in sensors]
    others = [k for k in range(len(header.names)) if k not in positions]
    at_time = [position_of(header, name) for name in dialect.time] or time_columns(header.names, others)[:1]
    if len({*positions, *at_time}) < len(positions) + len(at_time):
        raise InputError(f"row {header.row}: two of the sensors, or one and the time, name the same column")
    found = read_columns(lines, header, [], positions, at_time, dialect)
    sensor = np.tile(np.arange(len(positions)), len(found.rows))
    columns = dict(zip(COORDINATES, np.array(list(sensors.values()))[sensor].T, strict=False))
    columns |= {"value": np.column_stack(list(found.numbers.values())).ravel(), "sensor": sensor}
    columns |= {} if found.times is None else {"t": found.times.repeat(len(positions))}
    return Table(columns, found.rows.repeat(len(positions)), [], found.epoch)


def nodes_and_values(
    data: bytes, names: Sequence[str] | None
) -> tuple[list[float], list[float], float | None]:
    """The two columns of a table of material data, by rising nodes, and the epoch of its timestamps.

    If there are more columns, their `names` choose.
    """
    lines = lines_of(data)
    header = likely_header(lines) if names is None else header_with(lines, names)
    if header is None:
        raise InputError("no row names the columns; put a header such as T,k on top")
    if names is None and len(header.names) != 2:
        raise InputError(f"{described(header)}; choose the nodes and the values with the key columns")
    positions = [0, 1] if names is None else [position_of(header, name) for name in names]
    # As times, the nodes may be timestamps. Their unit is the user's affair.
    found = read_columns(lines, header, positions[1:], [], positions[:1], Dialect(has_time_scale=True))
    nodes = cast(np.ndarray, found.times)
    order = np.argsort(nodes, kind="stable")
    return nodes[order].tolist(), found.numbers[positions[1]][order].tolist(), found.epoch
