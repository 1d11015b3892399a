"""What the optimizer needs to go on, in an archive. A stored result holds it too."""

from pathlib import Path
from typing import Any

import numpy as np

from ocp_dolfinx._driver.record import plain
from ocp_dolfinx._driver.result import Result, Start
from ocp_dolfinx._io.storage.archive import Archive, write_archive
from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._io.storage.fields import field_tables, read_field


def cell_count(mesh: Any) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def restart_tables(
    result: Result, record: dict[str, Any], more: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The content and the tables of an archive from which a solve can go on, with `more` functions."""
    start = result.restart
    elements, tables = field_tables({f"restart/{name}": field for name, field in start.fields.items()} | more)
    cells = cell_count(result.state.function_space.mesh)
    content = {"record": record, "cells": cells, "scalars": dict(start.scalars)}
    return plain(content | {"fields": {name: elements[name] for name in more}}), tables


def write_checkpoint(result: Result, path: Path, record: dict[str, Any]) -> None:
    """Store an iterate without its mesh, which the problem describes. Collective."""
    with staged(result.state.function_space.mesh.comm) as staging:
        write_archive(staging, path, *restart_tables(result, record, {}))


def read_start(archive: Archive, blank: Start) -> Start:
    """Fill a blank start, made on the mesh that the archive was written from. Collective."""
    for name, function in blank.fields.items():
        read_field(archive, f"restart/{name}", function)
    scalars = {name: value for name, value in archive.content["scalars"].items() if value is not None}
    return Start(blank.fields, scalars, is_resumed=True)
