"""The output folder of a run: who may write to it, and what an earlier run left there."""

import json
import logging
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._driver.record import FORMAT
from ocp_dolfinx._io.storage.archive import Archive, is_archive
from ocp_dolfinx._io.storage.atomic import guarded_by
from ocp_dolfinx._io.storage.ledger import Ledger
from ocp_dolfinx._io.storage.lock import locked
from ocp_dolfinx._io.storage.network import refresh_lookup
from ocp_dolfinx._io.storage.results import FIELDS, RECORD
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import on_root, shared_failure

CHECKPOINT = "checkpoint.ocp"
LEDGER = ".ocp-files"
# The names that `save_result` and the releases without a ledger write beside a result.json.
_UNLISTED_NAMES = re.compile(
    r"result\.(json|ocp)|convergence\.(csv|tex|png)|sweep\.(csv|tex)"
    r"|((state|adjoint)(_\d+)*|(control|postprocessed|active_set)(-[\w-]+)?|multiplier|degree)"
    r"\.(vtu|pvd|frames/\d+\.vtu)"
    r"|(control(-[\w-]+)?|fit(-\d+)?)\.csv"
    r"|(mesh|state|adjoint|control|multiplier|degree|fit|history|l-curve)\.png"
)
_EDITED_BY_USERS = (".csv", ".tex", ".png")
_PLACE = re.compile(r"(level|cycle|value)-\d+|reference-solution")


@contextmanager
def claimed(
    comm: MPI.Comm,
    folder: Path,
    names: Sequence[str],
    inputs: Iterable[Path],
    *,
    resume: bool,
    overwrite: bool,
) -> Iterator[list[Path]]:
    """Make sure that the folder can be written, and that nothing in it is lost unasked. Collective.

    `names` are files that the run is known to write, and `inputs` those that rank 0 has read. Gives the
    folders that hold an earlier run to go on from: this one, or its levels, cycles or values.
    """
    with ExitStack() as held:
        earlier: list[Path] = []
        with shared_failure(comm):
            if comm.rank == 0:
                earlier = _prepare(folder, names, inputs, held, resume, overwrite)
        with shared_failure(comm):
            refresh_lookup(folder)
            if not folder.is_dir():
                raise InputError(f"--output: rank {comm.rank} cannot see {folder}. Use a shared file system.")
        yield comm.bcast(sorted({file.parent for file in earlier if file.name in (RECORD, CHECKPOINT)}))


def _prepare(
    folder: Path, names: Sequence[str], inputs: Iterable[Path], held: ExitStack, resume: bool, overwrite: bool
) -> list[Path]:
    """Lock and guard the folder, and give the files of an earlier run that stay."""
    refresh_lookup(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"?")
        held.enter_context(locked(folder))
        ledger = Ledger(folder / LEDGER, inputs)
        ledger.adopt(unlisted := list(_unlisted(folder, ledger)))
        ledger.require_free(folder / name for name in (RECORD, FIELDS, CHECKPOINT, *names))
        held.enter_context(guarded_by(ledger))
        earlier = ledger.names()
        if earlier and overwrite:
            ledger.require_free(own := list(filter(ledger.has_written, earlier)))
            doubtful = [file for file in unlisted if file in own and file.suffix in _EDITED_BY_USERS]
            held.enter_context(_set_aside(folder, own, doubtful, ledger))
            return []
        if earlier and not resume:
            raise InputError(
                f"--output: {folder} already holds the files of an earlier run ({earlier[0].name}). "
                "Continue it with --resume, replace it with --overwrite, or choose another folder."
            )
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"--output: cannot write to the folder {folder}: {cause}.") from None
    return earlier


def _unlisted(folder: Path, ledger: Ledger) -> Iterator[Path]:
    """The files of results and checkpoints that came there without an entry in the ledger."""
    for place in (folder, *filter(_is_part_of_a_series, folder.iterdir())):
        yield from filter(is_archive, (place / CHECKPOINT, place / FIELDS))
        if not ledger.has_written(place / RECORD) and (record := _record_in(place)):
            files = [*place.iterdir(), *place.glob("*.frames/*")]
            named = (file for file in files if _UNLISTED_NAMES.fullmatch(file.relative_to(place).as_posix()))
            listed = set(ledger.names()) - {place / RECORD}
            yield from (f for f in named if f.is_file() and f not in listed and _belongs_to(record, f))


def _is_part_of_a_series(place: Path) -> bool:
    """A user may give such a name to a run of its own, too."""
    if not (_PLACE.fullmatch(place.name) and place.is_dir()) or (place / LEDGER).exists():
        return False
    record = _record_in(place)
    return record is None or record.get("command") in ("study", "adapt", "sweep")


def _record_in(place: Path) -> dict[str, Any] | None:
    with suppress(OSError, ValueError, TypeError):
        record = json.loads((place / RECORD).read_bytes())
        return record if {"format", "converged"} <= set(record) else None
    return None


def _belongs_to(record: dict[str, Any], file: Path) -> bool:
    """Tables are what users keep under names like ours, so each must fit the record."""
    if file.suffix not in (".csv", ".tex"):
        return True
    if file.stem in ("convergence", "sweep"):
        return ("levels" if file.stem == "convergence" else "runs") in record
    if file.stem.startswith("fit"):
        with file.open("rb") as table:
            return b"fitted" in table.readline()
    return file.stem.removeprefix("control-") in record.get("controls", ())


@contextmanager
def _set_aside(folder: Path, earlier: list[Path], doubtful: list[Path], ledger: Ledger) -> Iterator[None]:
    """Delete the earlier files once the block succeeds. If it fails before writing any, put them back.

    The `doubtful` ones among them may be the user's, and stay aside.
    """
    aside = folder / Path(tempfile.mkdtemp(prefix="overwritten-", dir=folder)).name
    moves = [(path, aside / path.relative_to(folder)) for path in earlier]
    for path, moved in moves:
        _move(path, moved, folder)
    try:
        yield
    except Exception:
        with suppress(OSError):
            if not any(map(ledger.has_written, ledger.names())):
                for path, moved in moves:
                    _move(moved, path, folder)
                aside.rmdir()
        raise
    if not doubtful:
        return shutil.rmtree(aside, ignore_errors=True)
    for path, moved in moves:
        if path not in doubtful:
            moved.unlink()
    logging.getLogger(__name__).warning(
        "%s had no list %s of what its run wrote, so its tables and pictures are kept in %s.",
        folder,
        LEDGER,
        aside,
    )


def _move(source: Path, target: Path, top: Path) -> None:
    """Move a file, and remove the folders below `top` that it leaves empty."""
    target.parent.mkdir(parents=True, exist_ok=True)
    source.rename(target)
    with suppress(OSError):
        for parent in source.relative_to(top).parents[:-1]:
            (top / parent).rmdir()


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


def earlier_records(comm: MPI.Comm, places: list[Path]) -> Iterator[tuple[Path, dict[str, Any]]]:
    """The record of each result and checkpoint in these folders. Collective."""
    for place in places:
        if (record := read_record(comm, place)) is not None:
            yield place / RECORD, record
        if on_root(comm, (place / CHECKPOINT).exists):
            yield place / CHECKPOINT, Archive(comm, place / CHECKPOINT).content["record"]
