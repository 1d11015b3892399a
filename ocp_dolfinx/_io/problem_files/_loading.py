"""From the name of a problem file to its settings, and to the files that it names."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

from mpi4py import MPI

from ocp_dolfinx._io.data._csv import bytes_of
from ocp_dolfinx._io.data._wide import nodes_and_values
from ocp_dolfinx._io.problem_files._clocks import warn_of_clocks
from ocp_dolfinx._io.problem_files._decoding import MAX_BYTES, decode, parse_toml
from ocp_dolfinx._io.problem_files._doubts import warn_of_settings
from ocp_dolfinx._io.problem_files._examples import example_name, example_text
from ocp_dolfinx._io.problem_files._experiments import Documents, documents_of, shared_controls
from ocp_dolfinx._io.problem_files._file import ProblemFile
from ocp_dolfinx._io.problem_files._inputs import data_files, read_inputs
from ocp_dolfinx._io.problem_files._joint_file import JointFile
from ocp_dolfinx._io.problem_files._lookup import Settings, controls_of
from ocp_dolfinx._io.problem_files._settings import check_used, normal_section, normalise
from ocp_dolfinx._io.problem_files._syntax import DataFile
from ocp_dolfinx._problem.experiments import LONE
from ocp_dolfinx._problem.problem import require_real_scalars
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx._runtime.parallel import on_root
from ocp_dolfinx._runtime.reporting import about
from ocp_dolfinx.mesh._formats.suffixes import SUFFIXES, suffix_of


class _Found(NamedTuple):
    """The settings of one problem, the names that they have `used`, and the paths of its files.

    `epochs` has the earliest timestamp, if any, of each table from a file.
    """

    settings: Settings
    used: set[str]
    mesh_file: Path | None
    tag_files: list[Path] | None
    paths: dict[DataFile, Path]
    epochs: dict[str, float | None]


def load(
    comm: MPI.Comm, name_or_path: str | os.PathLike, overrides: Sequence[str] = ()
) -> ProblemFile | JointFile:
    """Read a problem file or a packaged example, and apply overrides of the form KEY=VALUE. Collective."""
    require_real_scalars()
    source, files = os.fspath(name_or_path), dict[str, ProblemFile]()
    with about(source):
        name, found, shared = on_root(comm, lambda: _read(source, overrides))
        common: dict[str, Any] = {
            "inputs": {},
            "input_folder": next((own.mesh_file.parent for own in found.values() if own.mesh_file), Path()),
            "with_overrides": partial(load, comm, source),
            "_times": WeakValueDictionary(),
        }
        for where, (settings, _, mesh_file, tag_files, paths, epochs) in found.items():
            with _about_experiment(where):
                data = read_inputs(comm, settings, paths)
            if comm.rank == 0:
                warn_of_clocks(settings, epochs, data.measurements)
            place = f"{source}: experiments.{where}" if where else source
            files[where] = ProblemFile(comm, name, place, settings, mesh_file, tag_files, data, **common)
    return files.get(LONE) or JointFile(source, files, shared)


def _about_experiment(name: str) -> AbstractContextManager[None]:
    return about(f"experiments.{name}") if name else nullcontext()


def _read(source: str, overrides: Sequence[str]) -> tuple[str, dict[str, _Found], dict[str, list[str]]]:
    """The name, and for each experiment what was found and the controls that it shares."""
    path = Path(os.path.expanduser(source))
    # A folder with an example's name is most likely the output of an earlier run.
    if os.path.exists(path) and not os.path.isdir(path):
        name, text = path.stem, _text_of(path)
    elif path.name != source:
        raise InputError("this is a folder, not a problem file" if os.path.isdir(path) else "no such file")
    else:
        with about("this is no file"):
            name = example_name(source)
        text = example_text(name)
    documents, found = documents_of(parse_toml(text), overrides), {}
    for where, each in documents.items():
        with _about_experiment(where):
            found[where] = _found(path.parent, each, is_lone=where == LONE)
    first, changed, _ = next(iter(documents.values()))
    parameters = {name: None for each in found.values() for name in each.settings.get("parameters", {})}
    check_used(parameters, set().union(*(each.used for each in found.values())), changed)
    for control in first.get("controls", ()):
        if not any(control in controls_of(each.settings) for each in found.values()):
            raise InputError(f"controls.{control}: no expression of any experiment uses it")
    shared = shared_controls({where: each.settings for where, each in found.items()}, documents)
    return name, found, shared


def _found(folder: Path, given: Documents, is_lone: bool) -> _Found:
    document, changed, own = given

    def located(key: str, name: str, exists: Callable[[Path], bool] = os.path.isfile) -> Path:
        typed = Path(os.path.expanduser(name.replace("\\", "/")))
        file = folder / typed
        is_changed = any(f"{key}.file.".startswith(f"{each}.") for each in changed)
        if is_changed and not os.path.exists(file) and os.path.exists(typed):
            file = typed
        if not exists(file):
            raise InputError(f"{key}: no such file: {file}")
        return file.absolute()

    epochs = {}
    for name, table in document.get("tables", {}).items():
        if "file" in table:
            keys = normal_section(f"tables.{name}", table)
            document["tables"][name], epochs[name] = _table_in(
                located(f"tables.{name}.file", keys["file"]), name, keys
            )
    optional = [
        name for name in document.get("controls", ()) if not is_lone and given.shares(f"controls.{name}")
    ]
    settings, used = normalise(document, optional)
    check_used(settings.get("parameters", {}), used, own)
    warn_of_settings(settings)
    mesh = settings["mesh"]
    mesh_file = located("mesh.file", mesh["file"]) if "file" in mesh else None
    tag_files = [located("mesh.tags", name) for name in mesh["tags"]] if "tags" in mesh else None
    paths = {file: located(key, file.file, os.path.exists) for key, file in data_files(settings)}
    return _Found(settings, used, mesh_file, tag_files, paths, epochs)


def _table_in(path: Path, name: str, keys: dict[str, Any]) -> tuple[dict[str, Any], float | None]:
    """The keys of a table with the content of its file, which thus joins the settings; and its epoch."""
    with about(f"tables.{name}"):
        if keys.keys() & {"nodes", "values"}:
            raise InputError("give either nodes and values, or a file")
        if len(keys.get("columns", "xy")) != 2:
            raise InputError("columns: needs two names, that of the nodes and that of the values")
        with about(str(path)):
            nodes, values, epoch = nodes_and_values(bytes_of(path), keys.get("columns"))
    return {"nodes": nodes, "values": values}, epoch


def _text_of(path: Path) -> str:
    if suffix_of(path) in SUFFIXES:
        raise InputError("this is a mesh; name it as mesh.file in a problem file")
    try:
        with as_input(path).open("rb") as file:
            return decode(file.read(MAX_BYTES + 1))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
