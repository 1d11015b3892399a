"""Storing a result in a folder, and loading it back."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.record import describe, to_json
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._io.storage.archive import Archive, write_archive
from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._io.storage.checkpoints import restart_tables
from ocp_dolfinx._io.storage.fields import read_field
from ocp_dolfinx._io.storage.meshes import cell_table, mesh_tables, read_entities, read_mesh
from ocp_dolfinx._io.storage.network import refresh_lookup
from ocp_dolfinx._io.storage.nodal import Lagrange, unmixed
from ocp_dolfinx._io.storage.paraview import write_vtu
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import on_root

RECORD, FIELDS = "result.json", "result.ocp"


@dataclass(frozen=True)
class StoredResult:
    """A result as it was stored. Fields and entries of the record are attributes too: `.state`, `.objective`.

    Attributes:
        record: The content of result.json.
        mesh: The mesh of the state.
        fields: The functions by name. Those of the control live on a submesh.
        entity_maps: For forms over `mesh` that hold functions on the submesh.
    """

    record: dict[str, Any]
    mesh: dolfinx.mesh.Mesh
    fields: dict[str, fem.Function]
    entity_maps: list[dolfinx.mesh.EntityMap]

    def __getattr__(self, name: str) -> Any:
        for entries in (vars(self).get("fields", {}), vars(self).get("record", {})):
            if name in entries:
                return entries[name]
        raise AttributeError(f"The stored result has no '{name}'.")


def save_result(result: Result, folder: str | PathLike, *, overwrite: bool = False) -> None:
    """Write result.json, a ParaView file for each field, and result.ocp for `load_result`. Collective."""
    comm, folder = result.state.function_space.mesh.comm, Path(folder)
    names = [RECORD, FIELDS, *(f"{name}.vtu" for name in result.fields)]
    refresh_lookup(folder / RECORD)
    taken = on_root(comm, lambda: [name for name in names if (folder / name).exists()])
    if taken and not overwrite:
        raise InputError(f"{folder} already holds {taken[0]}. Choose another folder, or pass overwrite=True.")
    write_result(result, folder, describe(result))


def write_result(
    result: Result, folder: Path, record: dict[str, Any], marked: np.ndarray | None = None
) -> None:
    """Write all files of a result, result.json last. `marked` are the cells to refine next. Collective."""
    mesh = result.state.function_space.mesh
    functions = dict(unmixed(result.fields))
    content, tables = restart_tables(result, record, functions)
    content["mesh"], geometry = mesh_tables(mesh)
    tables |= geometry
    if marked is not None:
        tables["mesh/marked"] = cell_table(mesh, marked)
    content["submeshes"], content["located"] = {}, {}
    submeshes: dict[int, str] = {}
    for name, function in functions.items():
        if (part := function.function_space.mesh) is not mesh:
            table = content["located"][name] = submeshes.setdefault(id(part), f"submesh/{len(submeshes)}")
            content["submeshes"][table], tables[table] = part.topology.dim, cell_table(part)

    with staged(mesh.comm) as staging:
        for name, function in functions.items():
            write_vtu(staging, folder / f"{name}.vtu", name, function)
        write_archive(staging, folder / FIELDS, content, tables)
        staging.write_text(folder / RECORD, to_json(record))


def load_result(comm: MPI.Comm, path: str | PathLike) -> StoredResult:
    """Load a result on any number of ranks, without its problem file. Collective.

    `path` is its folder, result.json or result.ocp. Of a study or an adaptive run it gives the finest mesh.
    """
    archive = Archive(comm, on_root(comm, lambda: fields_file(Path(path))))
    content = archive.content
    if "mesh" not in content:
        raise InputError(f"{path} is a checkpoint, not a result. Finish its run with --resume.")
    mesh = read_mesh(archive)
    meshes, entity_maps = {None: mesh}, []
    for table, dim in content["submeshes"].items():
        entities = read_entities(archive, table, mesh, dim)
        meshes[table], entity_map = dolfinx.mesh.create_submesh(mesh, dim, entities)[:2]
        entity_maps.append(entity_map)
    fields = {}
    for name, element in content["fields"].items():
        fields[name] = fem.Function(
            Lagrange(**element).space(meshes[content["located"].get(name)]), name=name
        )
        read_field(archive, name, fields[name])
    return StoredResult(content["record"], mesh, fields, entity_maps)


def fields_file(path: Path) -> Path:
    folder = path.parent if path.name == RECORD else path
    refresh_lookup(folder / FIELDS)
    if not folder.is_dir():
        return path
    numbered = [file for kind in ("level", "cycle") for file in folder.glob(f"{kind}-[0-9]*/{FIELDS}")]
    if not numbered or (folder / FIELDS).exists():
        return folder / FIELDS
    return max(numbered, key=lambda file: (len(file.parent.name), file.parent.name))


def read_marked(folder: Path, mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The local cells that were stored as marked, with a result on this mesh. Collective."""
    archive = Archive(mesh.comm, folder / FIELDS)
    if "mesh/marked" not in archive:
        raise InputError(f"{archive.path} ends its run, and yet a later cycle is there.")
    return read_entities(archive, "mesh/marked", mesh, mesh.topology.dim)
