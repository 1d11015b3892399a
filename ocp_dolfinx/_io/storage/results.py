"""Storing a result in a folder, and loading it back."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.overview import figures_of
from ocp_dolfinx._driver.record import describe, plain, to_json
from ocp_dolfinx._driver.result import Experiments, Result, joint_start, mesh_of, problems_of
from ocp_dolfinx._driver.series import NamedSeries
from ocp_dolfinx._io.storage.archive import Archive, Contents, with_experiments, write_archive
from ocp_dolfinx._io.storage.atomic import staged
from ocp_dolfinx._io.storage.checkpoints import RESTART, loaded_start, restart_tables
from ocp_dolfinx._io.storage.exports import Writer, exports
from ocp_dolfinx._io.storage.fields import read_field
from ocp_dolfinx._io.storage.meshes import cell_table, mesh_tables, read_entities, read_mesh
from ocp_dolfinx._io.storage.network import refresh_lookup
from ocp_dolfinx._io.storage.nodal import Lagrange, unmixed
from ocp_dolfinx._io.storage.series import frames_of, read_series, series_tables
from ocp_dolfinx._io.storage.stored import (
    SERIES,
    StoredResult,
    control_entries,
    fit_tables,
    named_series,
    read_controls,
    read_fits,
)
from ocp_dolfinx._problem.experiments import joint_controls
from ocp_dolfinx._problem.submeshes import all_entity_maps, map_to_parent
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import on_root
from ocp_dolfinx._runtime.private_api import identity, same
from ocp_dolfinx._ufl.blocks import as_shown
from ocp_dolfinx._ufl.stacking import stacked_function

RECORD, FIELDS = "result.json", "result.ocp"


def save_result(result: Result, folder: str | PathLike, *, overwrite: bool = False) -> None:
    """Write a result into a folder, for `load_result`, ParaView and spreadsheets. Collective.

    The files are result.json, result.ocp, the fields for ParaView, and the controls and fits as CSV.

    Args:
        result: What `solve` has returned.
        folder: Where to write; it is created if need be.
        overwrite: Whether files of the same names may be replaced.

    Raises:
        InputError: The folder already holds such a file.
        OcpError: A file cannot be written.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u))
        >>> ocp.save_result(result, "heater", overwrite=True)
    """
    comm, folder = mesh_of(result).comm, Path(folder).expanduser()
    names = file_names(result)
    refresh_lookup(folder / RECORD)
    taken = on_root(comm, lambda: [name for name in names if (folder / name).exists()])
    if taken and not overwrite:
        raise InputError(f"{folder} already holds {taken[0]}. Choose another folder, or pass overwrite=True.")
    write_result(result, folder, describe(result))


def file_names(result: Result) -> list[str]:
    """The files that a result is stored in. Collective."""
    return [RECORD, FIELDS, *exports(result)]


def write_result(
    result: Result,
    folder: Path,
    record: dict[str, Any],
    marked: np.ndarray | None = None,
    more: Mapping[str, Writer] | None = None,
) -> None:
    """Write all files of a result, and `more`, result.json last. Collective.

    `marked` are the cells to refine next.
    """
    parts = {
        name: _contents(part, plain(figures_of(part)), None) for name, part in result.experiments.items()
    }
    content, tables = with_experiments(record, parts) if parts else _contents(result, record, marked)
    if parts:
        content["owners"] = {name: uses[0] for name, uses in joint_controls(problems_of(result)).items()}
    with staged(mesh_of(result).comm) as staging:
        for name, write in (exports(result) | dict(more or {})).items():
            write(staging, folder / name)
        write_archive(staging, folder / FIELDS, content, tables)
        staging.write_text(folder / RECORD, to_json(record))


def _contents(result: Result, record: dict[str, Any], marked: np.ndarray | None) -> Contents:
    mesh = mesh_of(result)
    functions = dict(unmixed(result.fields))
    content, tables = restart_tables(result, record, functions)
    content["mesh"], geometry = mesh_tables(mesh)
    if isinstance(result.state, list):
        content["functions"] = len(result.state)
    content["controls"] = plain(control_entries(result))
    content["fits"] = plain([{"sensors": fit.sensors, "has_sigma": fit.has_sigma} for fit in result.fits])
    tables |= geometry | fit_tables(result)
    if marked is not None:
        tables["mesh/marked"] = cell_table(mesh, marked)
    content["submeshes"], content["located"] = {}, {}
    located = dict(functions)
    if series := named_series(result):
        entries, in_time = series_tables(mesh.comm, series)
        content["series"] |= plain(entries)
        tables |= in_time
        located |= {
            name: frames.function
            for whole, own in series.items()
            for name, frames in frames_of(whole, own).items()
        }
    names: dict[Any, str] = {}
    for name, function in located.items():
        if same(other := function.function_space.mesh, mesh):
            continue
        is_part = map_to_parent(all_entity_maps(result.problem), other, mesh) is not None
        table = names.setdefault(identity(other), f"{'submesh' if is_part else 'mesh'}/{len(names)}")
        content["located"][name] = table
        if is_part:
            content["submeshes"][table], tables[table] = other.topology.dim, cell_table(other)
        else:
            content.setdefault("meshes", {})[table], geometry = mesh_tables(other, table)
            tables |= geometry
    return content, tables


def load_result(comm: MPI.Comm, path: str | PathLike) -> StoredResult:
    """Load a result on any number of ranks, without its problem. Collective.

    Args:
        comm: The ranks that share the loaded mesh.
        path: The result's folder, its result.json or its result.ocp. The folder of a study or of an adaptive
            run gives the finest mesh.

    Returns:
        The mesh, the functions and the record. Their names are attributes too, as for a `Result`.

    Raises:
        InputError: The file is missing or damaged, or is a checkpoint.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u))
        >>> ocp.save_result(result, "heater", overwrite=True)
        >>> stored = ocp.load_result(MPI.COMM_WORLD, "heater")
        >>> round(stored.objective, 6), np.allclose(stored.state.x.array, 0.5)
        (0.25, True)
    """
    archive = Archive(comm, on_root(comm, lambda: fields_file(Path(path).expanduser())))
    if not archive.content.keys() & {"mesh", "owners"}:
        raise InputError(f"{path} is a checkpoint, not a result. Finish its run with --resume.")
    if not (parts := {name: _loaded(part) for name, part in archive.experiments().items()}):
        return _loaded(archive)
    record, owners = archive.content["record"], archive.content["owners"]
    return replace(
        next(iter(parts.values())),
        record=record,
        controls={
            k: replace(parts[where].controls[own], summary=record["controls"][k])
            for k, (where, own) in owners.items()
        },
        fits=tuple(fit for part in parts.values() for fit in part.fits),
        restart=joint_start({name: part.restart for name, part in parts.items()}),
        experiments=Experiments.of(parts),
    )


def _loaded(archive: Archive) -> StoredResult:
    content = archive.content
    mesh = read_mesh(archive)
    meshes = {None: mesh} | {name: read_mesh(archive, name) for name in content.get("meshes", ())}
    entity_maps = []
    for table, dim in content["submeshes"].items():
        entities = read_entities(archive, table, mesh, dim)
        meshes[table], entity_map = dolfinx.mesh.create_submesh(mesh, dim, entities)[:2]
        entity_maps.append(entity_map)

    def function(name: str, element: dict[str, Any]) -> fem.Function:
        space = Lagrange(**element).space(meshes[content["located"].get(name)])
        return fem.Function(space, name=name.removeprefix(SERIES))

    fields = {name: function(name, element) for name, element in content["fields"].items()}
    for name, field in fields.items():
        read_field(archive, name, field)
    series = {
        name: read_series(archive, name, function(name, entry["element"]) if "element" in entry else None)
        for name, entry in content.get("series", {}).items()
        if not name.startswith(RESTART)
    }
    controls, fits = read_controls(archive, fields | series), read_fits(archive)
    states = NamedSeries(
        (name.removeprefix(SERIES), own) for name, own in series.items() if name.startswith(SERIES)
    )
    lists = _lists(content.get("functions", 0), fields, mesh)
    restart = loaded_start(
        archive, fields | lists, {name: control.values for name, control in controls.items()}
    )
    restart = replace(restart, multiplier=states.get("multiplier"))
    return StoredResult(
        content["record"],
        mesh,
        fields,
        entity_maps,
        controls,
        fits,
        states,
        restart,
        _lists={name: as_shown(whole) for name, whole in lists.items()},
    )


def _lists(count: int, fields: Mapping[str, fem.Function], mesh: dolfinx.mesh.Mesh) -> dict[str, Any]:
    """For a state of `count` functions: it, the adjoint and the multiplier as one function each."""
    names = [name for name in ("state", "adjoint", "multiplier") if count and f"{name}_0" in fields]
    return {name: stacked_function([fields[f"{name}_{k}"] for k in range(count)], mesh) for name in names}


def fields_file(path: Path) -> Path:
    """The archive that a path means. For a study or an adaptive run, that of the last level or cycle."""
    folder = path.parent if path.name == RECORD else path
    refresh_lookup(folder / FIELDS)
    if not folder.is_dir():
        return path
    numbered = [file for kind in ("level", "cycle") for file in folder.glob(f"{kind}-[0-9]*/{FIELDS}")]
    if (folder / FIELDS).exists():
        return folder / FIELDS
    if not numbered:
        raise InputError(
            f"{folder} holds no result. Finish a stopped run with --resume; of a sweep name a folder value-N."
        )
    return max(numbered, key=lambda file: (len(file.parent.name), file.parent.name))


def read_marked(folder: Path, mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """The local cells that were stored as marked, with a result on this mesh. Collective."""
    archive = Archive(mesh.comm, folder / FIELDS)
    if "mesh/marked" not in archive:
        raise InputError(
            f"--resume: {folder} holds the last cycle of its run, so the later ones are those of another. "
            "Remove them, or start afresh with --overwrite."
        )
    return read_entities(archive, "mesh/marked", mesh, mesh.topology.dim)
