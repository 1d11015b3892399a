"""A function of space from a file, a result or another mesh, in the coordinates of the mesh at hand."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._io.data._grids import chosen_field, distributed, simplified
from ocp_dolfinx._io.data._measurements import read_points, require_one_time, require_scale
from ocp_dolfinx._io.data._mesh_data import REGION_SLACK, MeshData
from ocp_dolfinx._io.data._scattered import ScatteredData
from ocp_dolfinx._io.data._vtu import read_vtu
from ocp_dolfinx._io.data._xdmf import read_xdmf
from ocp_dolfinx._io.storage.nodal import unmixed
from ocp_dolfinx._io.storage.results import FIELDS, RECORD, fields_file, load_result
from ocp_dolfinx._io.storage.stored import StoredResult
from ocp_dolfinx._pointwise.bounding_boxes import bounding_box
from ocp_dolfinx._pointwise.locator import ARC_SLACK
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx._runtime.parallel import have_same_ranks, on_root, shared_failure
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._runtime.reporting import DATA, about, point_text, report

type Origin = str | PathLike | Result | StoredResult | fem.Function

_GRID_READERS = {".vtu": read_vtu, ".xdmf": read_xdmf, ".xmf": read_xdmf}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".ods")  # The last three get advice.
# Data that are this many times larger than the mesh are most likely in other units, such as cm for m.
_SUSPECT_RATIO = 50
_LEAST_EXTENT = 1e-9  # A coordinate below this share of the data's diameter counts as zero.


@dataclass(frozen=True, eq=False)
class Source:
    """Data that can be evaluated at the points of any mesh.

    `name` is what messages call it. `scale` multiplies the coordinates of `data`. None stands for 1 where the
    user has not said so.
    """

    data: MeshData | ScatteredData
    name: str
    scale: float | None = None
    is_from_file: bool = False

    def shape(self, dimension: int) -> tuple[int, ...]:
        """The shape of the values on a mesh of this dimension. Files pad plane tensors with zeros."""
        count = self.data.components
        if count in (9, dimension**2) and count > 1:
            return (dimension, dimension)
        return () if count == 1 else (dimension,) if count == 3 else (count,)

    def sample(self, mesh: Mesh, x: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The values (n, *shape) at this rank's points `x` (n, gdim) of `mesh`. Collective."""
        with about(self.name):
            self._require_like_units(mesh)
            with shared_failure(mesh.comm):
                own = self._own_coordinates(x)
            with self._explained():
                values = self.data.sample(own)
            with shared_failure(mesh.comm):
                if len(bad := np.flatnonzero(~np.isfinite(values).all(axis=1))):
                    raise InputError(f"the data are not finite at {point_text(x[bad[0]], 4)}")
                return _with_shape(values, shape)

    def _require_like_units(self, mesh: Mesh) -> None:
        low, high = bounding_box(mesh)
        ratio = np.linalg.norm(self.data.high - self.data.low) / np.linalg.norm(high - low)
        if self.scale is None and self.is_from_file and ratio > _SUSPECT_RATIO:
            raise InputError(
                f"the data are {ratio:.4g} times as wide as the mesh. If their coordinates are in other "
                "units, give scale, such as 1e-3 for millimetres; otherwise give scale = 1"
            )

    def _own_coordinates(self, x: np.ndarray) -> np.ndarray:
        """Points of the mesh in the data's units and dimension.

        Plane data serve a plane mesh at any height, and a mesh in space where its x3 is 0.
        """
        x, low, high = x / (self.scale or 1), self.data.low, self.data.high
        dimension, tolerance = x.shape[1], _LEAST_EXTENT * np.linalg.norm(high - low)
        if (np.abs(x[:, len(low) :]) > tolerance).any() or ((high - low)[dimension:] > tolerance).any():
            raise InputError(f"the data have {len(low)} coordinates, but the mesh has {dimension}")
        return np.hstack([x[:, : len(low)], np.tile(low[dimension:], (len(x), 1))])

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Add the data's bounding box to an `InputError`."""
        try:
            yield
        except InputError as error:
            low, high = self.data.low, self.data.high
            units = "" if self.scale in (None, 1) else ", all before scaling"
            extent = " and ".join(point_text(end, 4, np.max(high - low)) for end in (low, high))
            raise InputError(f"{error}. They lie between {extent}{units}") from None


def open_source(
    comm: MPI.Comm, origin: Origin, field: str | None = None, scale: float | None = None
) -> Source:
    """Read a file, or wrap a result or a function. Collective."""
    if scale is not None:
        require_scale(scale)
    if isinstance(origin, str | PathLike):
        with about(str(origin)):
            return Source(_read(comm, origin, field), str(origin), scale, is_from_file=True)
    if isinstance(origin, Result | StoredResult):
        with about(name := "the result"):
            function, slack = _field(origin, field)
    elif isinstance(origin, fem.Function):
        if field is not None:
            raise InputError("field chooses among those of a file or a result; a function has only one")
        name, function, slack = f"the function '{origin.name}'", origin, ARC_SLACK
    else:
        raise InputError(f"data come from a path, a result or a fem.Function, not {type(origin).__name__}")
    if not have_same_ranks(function.function_space.mesh.comm, comm):
        raise InputError("the data must live on the same ranks as the space")
    with about(name):
        return Source(MeshData(function, slack), name, scale)


def _read(comm: MPI.Comm, given: str | PathLike, field: str | None) -> MeshData | ScatteredData:
    path = Path(given).expanduser().absolute()
    suffix = path.suffix.lower()
    exists, is_folder = on_root(comm, lambda: (path.exists(), path.is_dir()))
    if not exists:
        raise InputError("no such file or folder")
    if is_folder or path.name == RECORD or suffix == Path(FIELDS).suffix:
        stored = on_root(comm, lambda: as_input(fields_file(path)))
        return MeshData(*_field(load_result(comm, stored), field))
    if suffix in _GRID_READERS:
        with shared_failure(comm):
            try:
                grid = simplified(_GRID_READERS[suffix](path, field)) if comm.rank == 0 else None
            except OSError as error:
                raise InputError(f"cannot be read: {error.strerror}") from None
        return distributed(comm, grid, str(given))
    if suffix not in _TABLE_SUFFIXES:
        raise InputError("data come from the folder of a result, or from a .vtu, .xdmf or .csv file")
    table = read_points(comm, given, field)
    require_one_time(table)
    if (table.weights != 1).any():
        report(comm, logging.WARNING, f"{given}: the column weight is not used for a function.", DATA)
    return ScatteredData(comm, np.asarray(table.points), np.asarray(table.values)[:, None], str(given))


def _field(result: Result | StoredResult, field: str | None) -> tuple[fem.Function, float]:
    """One field, by default the state, and by how many cells it may be continued."""
    fields = dict(unmixed(result.fields))
    names = list(result.controls if isinstance(result, Result) else result.record.get("controls", ()))
    if len(names) == 1 and "control" in fields:  # A lone control is stored as "control", whatever its name.
        fields.setdefault(names[0], fields["control"])
    function = fields[chosen_field(field or ("state" if "state" in fields else None), fields)]
    is_on_part = not same(function.function_space.mesh, next(iter(fields.values())).function_space.mesh)
    return function, REGION_SLACK if is_on_part else ARC_SLACK


def _with_shape(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Rows of components as values of that shape, without what a plane mesh lacks of 3D tensors."""
    count = values.shape[1]
    if count == np.prod(shape):
        return values.reshape(len(values), *shape)
    if shape == (2,) and count == 3 and not values[:, 2].any():
        return values[:, :2]
    if shape == (2, 2) and count == 9:
        return values.reshape(-1, 3, 3)[:, :2, :2]
    raise InputError(f"the data have {count} component{'s' * (count > 1)}, not {int(np.prod(shape))}")
