"""Mesh files."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Unpack

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import point_text
from ocp_dolfinx.mesh._build import MeshOptions, Source, build
from ocp_dolfinx.mesh._coarse import Coarse
from ocp_dolfinx.mesh._domain import Domain
from ocp_dolfinx.mesh._formats.contacts import separate_bodies, unglued_contact
from ocp_dolfinx.mesh._formats.elements import assembled
from ocp_dolfinx.mesh._formats.suffixes import MESH_READERS, MESHERS, NAMED_MESH_READERS, SUFFIXES, suffix_of
from ocp_dolfinx.mesh._formats.tag_files import TAG_ENDINGS, read_tags
from ocp_dolfinx.mesh._grading.grading import Corner

_log = logging.getLogger("ocp_dolfinx.mesh")


def read(
    comm: MPI.Comm,
    path: str | PathLike,
    level: int = 0,
    *,
    tags: str | PathLike | Iterable[str | PathLike] | None = None,
    scale: float = 1.0,
    name: str | None = None,
    **options: Unpack[MeshOptions],
) -> Domain:
    """A mesh file or a geometry as level 0, refined and graded like a shape. Collective.

    Physical groups, tags and sets become parts, by name and by number. gmsh runs a .geo file as a script,
    which can start programs: read only those that you trust.

    Args:
        comm: The ranks that share the mesh. Rank 0 reads the file.
        path: A mesh (.msh, .xdmf, .vtu, .vtk, .inp, .med, .exo, .mesh, .xml), or a geometry for gmsh to
            mesh (.geo, .step).
        level: How often to halve the mesh size.
        tags: For an .xdmf or .xml mesh, the files that hold more tags of its cells or facets. By default
            those beside it with names such as NAME_facets.xdmf and NAME_facet_region.xml.
        scale: Multiplies the file's coordinates: 1e-3 for millimetres. All other arguments, such as
            `radius` and the conditions of `regions`, mean the scaled coordinates.
        name: Which mesh of a .med file to read, if it has several.
        options: `grading`, `radius`, `method`, `regions`, `dirichlet` and `norm`, as for the shapes.

    Returns:
        The domain on `level`.

    Raises:
        InputError: If a file is missing, damaged or holds no usable mesh, or an option is wrong.

    Example:
        >>> import tempfile
        >>> with tempfile.NamedTemporaryFile("w", suffix=".geo") as file:
        ...     print('SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 40, 10};', file=file)
        ...     print('Physical Curve("base") = {1};', file=file, flush=True)
        ...     plate = ocp.mesh.read(MPI.COMM_WORLD, file.name, scale=1e-3)
        >>> plate.parts["base"]
        1
    """
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 1e-30 <= scale <= 1e30:
        raise InputError(f"The scale must be a positive number between 1e-30 and 1e30, not {scale!r}.")
    file, listed = Path(path).absolute(), [tags] if isinstance(tags, str | PathLike) else tags
    tag_files = None if listed is None else [Path(each).absolute() for each in listed]
    load = _MeshFile(file, str(path), tag_files, name, float(scale)).load
    return build(comm, Source(load, load if suffix_of(file) in MESHERS else None), level, **options)


@dataclass(frozen=True)
class _MeshFile:
    """A file with the arguments of `read`. Messages show its path as it was `typed`."""

    path: Path
    typed: str
    tags: list[Path] | None
    name: str | None
    scale: float

    def load(self, h: float | None = None, corners: tuple[Corner, ...] = ()) -> Coarse:
        """Level 0 or, with h, a geometry's mesh of that size. gmsh and messages use the file's own units."""
        scale = self.scale
        corners = tuple(
            replace(c, position=tuple(np.divide(c.position, scale)), radius=c.radius / scale) for c in corners
        )
        try:
            coarse = self._parse(None if h is None else h / scale, corners)
        except OSError as error:
            raise InputError(f"Mesh file {self.typed}: {error.strerror}.") from error
        except InputError as error:
            raise InputError(f"Mesh file {self.typed}: {error}") from error
        if h is None:
            _warn_of_contact(self.typed, coarse)
        return replace(coarse, x=coarse.x * scale)

    def _parse(self, h: float | None, corners: tuple[Corner, ...]) -> Coarse:
        path, suffix = self.path, suffix_of(self.path)
        if not path.is_file():
            raise InputError("This is a folder." if path.is_dir() else "The file does not exist.")
        if suffix not in SUFFIXES:
            raise InputError(f"A mesh file must end in {', '.join(SUFFIXES)}.")
        if self.tags and suffix not in TAG_ENDINGS:
            raise InputError("Only an .xdmf mesh, or an .xml mesh of DOLFIN, takes tags from other files.")
        if self.name is not None and suffix not in NAMED_MESH_READERS:
            raise InputError("Only a .med file has meshes to choose by name.")
        if suffix in MESHERS:
            return MESHERS[suffix](path, h, corners)
        x, blocks = (
            MESH_READERS[suffix](path) if self.name is None else NAMED_MESH_READERS[suffix](path, self.name)
        )
        return assembled(path, x, blocks + read_tags(path, self.tags, x, blocks))


def _warn_of_contact(name: str, coarse: Coarse) -> None:
    if (place := unglued_contact(coarse)) is not None:
        kind = "Surface" if len(place) == 2 else "Volume"
        _log.warning(
            "Mesh file %s: two bodies touch or overlap at %s without sharing nodes, so nothing flows between "
            "them. To glue them in gmsh, add 'Coherence;' or, with OpenCASCADE, "
            "'BooleanFragments{ %s{:}; Delete; }{}' before the physical groups. In ParaView, "
            "use Clean to Grid.",
            *(name, point_text(place), kind),
        )
    elif len(places := separate_bodies(coarse)) > 1:
        _log.warning(
            "Mesh file %s: it has %d bodies with a gap between them, as at %s and %s, so nothing flows from "
            "one to another.",
            *(name, len(places), point_text(places[0]), point_text(places[1])),
        )
