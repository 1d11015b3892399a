"""The output folder of a run: who may write to it, and what an earlier run left there."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._driver.record import FORMAT
from ocp_dolfinx._io.storage.archive import Archive
from ocp_dolfinx._io.storage.lock import locked
from ocp_dolfinx._io.storage.network import refresh_lookup
from ocp_dolfinx._io.storage.results import FIELDS, RECORD
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import on_root, shared_failure

CHECKPOINT = "checkpoint.ocp"
# The names that runs write. Everything else in the folder is the user's, and is never touched.
SOLVE_NAMES = (
    r"result\.(json|ocp)|checkpoint\.ocp"
    r"|((state|adjoint)(_\d+)*|(control|postprocessed|active_set)(-[\w-]+)?|multiplier|degree)"
    r"\.(vtu|pvd|frames)"
    r"|(control(-[\w-]+)?|fit(-\d+)?)\.csv"
    r"|(mesh|state|adjoint|control|multiplier|degree|fit|history)\.png"
)
SERIES_NAMES = SOLVE_NAMES + r"|convergence\.(csv|tex|png)|(level|cycle)-\d+|reference-solution"


@contextmanager
def claimed(comm: MPI.Comm, folder: Path, names: str, *, resume: bool, overwrite: bool) -> Iterator[None]:
    """Make sure that the folder can be written, and that nothing in it is lost unasked. Collective."""
    with ExitStack() as held:
        with shared_failure(comm):
            if comm.rank == 0:
                _prepare(folder, names, held, resume, overwrite)
        with shared_failure(comm):
            refresh_lookup(folder)
            if not folder.is_dir():
                raise InputError(f"--output: rank {comm.rank} cannot see {folder}. Use a shared file system.")
        yield


def _prepare(folder: Path, names: str, held: ExitStack, resume: bool, overwrite: bool) -> None:
    refresh_lookup(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"?")
        held.enter_context(locked(folder))
        earlier = _written(folder, names)
        if earlier and overwrite:
            held.enter_context(_set_aside(folder, names))
        elif earlier and not resume:
            raise InputError(
                f"--output: {folder} already holds the files of an earlier run ({earlier[0].name}). "
                "Continue it with --resume, replace it with --overwrite, or choose another folder."
            )
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"--output: cannot write to the folder {folder}: {cause}.") from None


def _written(folder: Path, names: str) -> list[Path]:
    ours = sorted(path for path in folder.iterdir() if re.fullmatch(names, path.name))
    return [path for path in ours if not path.is_dir() or any(path.iterdir())]


@contextmanager
def _set_aside(folder: Path, names: str) -> Iterator[None]:
    """Delete the earlier files once the block succeeds. If it fails before writing any, put them back."""
    earlier = _written(folder, names)
    aside = Path(tempfile.mkdtemp(prefix="overwritten-", dir=folder))
    for path in earlier:
        path.rename(aside / path.name)
    try:
        yield
    except Exception:
        with suppress(OSError):
            if not _written(folder, names):
                for path in earlier:
                    (aside / path.name).rename(path)
                aside.rmdir()
        raise
    shutil.rmtree(aside, ignore_errors=True)


def read_record(comm: MPI.Comm, folder: Path) -> dict[str, Any] | None:
    """The folder's result.json, if there is one. Collective."""
    path = folder / RECORD

    def read() -> dict[str, Any] | None:
        try:
            record = json.loads(path.read_bytes())
            newer = record["format"] > FORMAT
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged, or is not a result of ocp_dolfinx.") from None
        if newer:
            raise InputError(f"{path} has format {record['format']}, which needs a newer ocp_dolfinx.")
        return record

    return on_root(comm, read)


def restart_file(comm: MPI.Comm, folder: Path) -> Path | None:
    """The latest archive in the folder that a solve can go on from. Collective."""
    return on_root(comm, lambda: next(filter(Path.exists, (folder / CHECKPOINT, folder / FIELDS)), None))


def earlier_records(comm: MPI.Comm, folder: Path, names: str) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The record of each result and checkpoint in the folder and in its levels or cycles. Collective."""
    inner = on_root(comm, lambda: list(filter(Path.is_dir, _written(folder, names))))
    for place in [folder, *inner]:
        if (record := read_record(comm, place)) is not None:
            yield place / RECORD, record
        if on_root(comm, (place / CHECKPOINT).exists):
            yield place / CHECKPOINT, Archive(comm, place / CHECKPOINT).content["record"]
