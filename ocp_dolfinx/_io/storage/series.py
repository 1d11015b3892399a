"""Functions of time in an archive. They are copied a few times at once, so no series is held twice."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from functools import partial
from itertools import batched
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.series import Series, template_of
from ocp_dolfinx._io.storage.archive import Archive, Table, own_share
from ocp_dolfinx._io.storage.nodal import Lagrange
from ocp_dolfinx._io.storage.places import node_places
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.blocks import set_own_values

_NUMBERS_PER_BATCH = 1 << 20  # The values that a rank writes at once.


class Frames:
    """One part of a series of functions. `show` puts it into `function`, which has Lagrange elements."""

    def __init__(self, series: Series, whole: fem.Function, part: fem.Function) -> None:
        self.series, self._whole, self._part = series, whole, part
        self.element, mesh = Lagrange.holding(part.function_space), part.function_space.mesh
        is_nodal = whole.ufl_element() == self.element.element(mesh)
        self.function = whole if is_nodal else fem.Function(self.element.space(mesh))

    def show(self, index: int) -> np.ndarray:
        """Put the values at a time index into `function`, and return those of the owned nodes. Collective."""
        row, dofmap = self.series.values[index], self.function.function_space.dofmap
        set_own_values(self._whole, row)
        if self.function is not self._whole:
            self.function.interpolate(self._part)
            self.function.x.scatter_forward()
        return self.function.x.array.reshape(-1, dofmap.index_map_bs)[: dofmap.index_map.size_local].copy()


def frames_of(name: str, series: Series) -> dict[str, Frames]:
    """The frames of a series by name; for a mixed one name_0, name_1, ... Collective."""
    if (template := template_of(series)) is None:
        return {}
    whole = template.copy()
    return {key: Frames(series, whole, part) for key, part in _views(name, whole)}


def _views(name: str, function: fem.Function) -> Iterator[tuple[str, fem.Function]]:
    if not function.ufl_element().is_mixed:
        yield name, function
        return
    for index, part in enumerate(function.split()):
        yield from _views(f"{name}_{index}", part)


def thinned(series: Series, count: int) -> np.ndarray:
    """The indices of at most `count` times at even distances, with the first and the last."""
    return np.linspace(0, len(series) - 1, min(len(series), count)).round().astype(int)


def series_tables(comm: MPI.Comm, named: Mapping[str, Series]) -> tuple[dict[str, dict], dict[str, Table]]:
    """The description and the tables of each series. Collective."""
    entries: dict[str, dict] = {}
    tables: dict[str, Table] = {}
    for whole_name, series in named.items():
        parts: Mapping[str, Frames | None] = frames_of(whole_name, series) or {whole_name: None}
        for name, frames in parts.items():
            entries[name] = {"end": series.end, "is_piecewise_constant": series.is_piecewise_constant}
            entries[name]["is_complete"] = series.is_complete
            tables[f"{name}:times"] = own_share(comm, series.times[:, None])
            if frames is None:
                entries[name]["shape"] = series.values.shape[1:]
                tables[f"{name}:values"] = own_share(comm, series.values.reshape(len(series), -1))
                continue
            space = frames.function.function_space
            entries[name]["element"] = asdict(frames.element)
            numbers = np.arange(*space.dofmap.index_map.local_range)
            tables[f"{name}:nodes"] = node_places(space).table(numbers[:, None])
            tables[f"{name}:values"] = partial(_batches, comm, frames)
    return entries, tables


def _batches(comm: MPI.Comm, frames: Frames) -> Iterator[np.ndarray]:
    length = max(_NUMBERS_PER_BATCH // comm.allreduce(len(frames.function.x.array), op=MPI.MAX), 1)
    for indices in batched(range(len(frames.series)), length):
        yield np.vstack([frames.show(index) for index in indices])


def read_series(archive: Archive, name: str, template: fem.Function | None) -> Series:
    """Read a series into the space of `template`, on its own mesh; None is for parameters. Collective."""
    entry: dict[str, Any] = archive.content.get("series", {}).get(name, {})
    if ("shape" if template is None else "element") not in entry:
        raise InputError(f"{archive.path} holds no series '{name}' that fits this problem.")
    times = np.array(archive.table(f"{name}:times")[:, 0])
    if template is None:
        values = np.array(archive.table(f"{name}:values")).reshape(len(times), *entry["shape"])
    else:
        values = _read_rows(archive, name, template, len(times))
    return Series(
        times,
        values,
        entry["end"],
        entry["is_piecewise_constant"],
        template,
        is_complete=entry.get("is_complete", True),
    )


def _read_rows(archive: Archive, name: str, template: fem.Function, count: int) -> np.ndarray:
    """The block of each rank that wrote holds its nodes for one time after the other."""
    nodal = Lagrange.holding(template.function_space).interpolant(template)
    stored = archive.table(f"{name}:values")
    if stored.shape[1] != nodal.function_space.dofmap.index_map_bs:
        raise InputError(f"{archive.path} holds no series '{name}' that fits this problem.")
    numbers = node_places(nodal.function_space).read(archive, f"{name}:nodes")[:, 0].astype(np.int64)
    sizes = np.array(archive.block_sizes(f"{name}:nodes"))
    ends = np.cumsum(sizes)
    blocks = np.searchsorted(ends, numbers, side="right")
    first, stride = numbers + (count - 1) * (ends - sizes)[blocks], sizes[blocks]
    dofmap = template.function_space.dofmap
    rows = np.empty((count, dofmap.index_map.size_local * dofmap.index_map_bs))
    for index, row in enumerate(rows):
        nodal.x.array[:] = stored[first + index * stride].ravel()
        if nodal is not template:
            template.interpolate(nodal)
        row[:] = template.x.array[: len(row)]
    return rows
