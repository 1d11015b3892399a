"""Mesh files."""

from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from mpi4py import MPI

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._build import Options, Source, build
from ocp_dolfinx.mesh._coarse import Coarse, assemble
from ocp_dolfinx.mesh._domain import Domain
from ocp_dolfinx.mesh._gmsh import mesh_script
from ocp_dolfinx.mesh._msh import parse_msh
from ocp_dolfinx.mesh._xdmf import parse_xdmf

_READERS: dict[str, Callable[..., Coarse]] = {
    ".msh": lambda path: assemble(*parse_msh(path.read_bytes())),
    ".xdmf": lambda path: assemble(*parse_xdmf(path)),
    ".geo": mesh_script,
}


def read(comm: MPI.Comm, path: str | PathLike, level: int = 0, **options: Unpack[Options]) -> Domain:
    """A .msh, .xdmf or .geo file as level 0, refined and graded like a shape.

    Physical groups become parts, by name and by number. gmsh runs a .geo file as a script, which can
    start programs: read only those that you trust.
    """
    load = partial(_load, Path(path).absolute(), str(path))
    return build(comm, Source(load, load if Path(path).suffix.lower() == ".geo" else None), level, **options)


def _load(path: Path, name: str, *size: Any) -> Coarse:
    try:
        if not path.is_file():
            raise InputError("This is a folder." if path.is_dir() else "The file does not exist.")
        if path.suffix.lower() not in _READERS:
            raise InputError(f"A mesh file must end in {', '.join(_READERS)}.")
        return _READERS[path.suffix.lower()](path, *size)
    except OSError as error:
        raise InputError(f"Mesh file {name}: {error.strerror}.") from error
    except InputError as error:
        raise InputError(f"Mesh file {name}: {error}") from error
