"""Writing files so that a kill or a full disk leaves the earlier version whole."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import reduce
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._io.storage.ledger import Ledger
from ocp_dolfinx._io.storage.network import open_beside_other_writers
from ocp_dolfinx._io.storage.stamps import Stamp, stamp_of_piece
from ocp_dolfinx._runtime.exceptions import OcpError
from ocp_dolfinx._runtime.parallel import shared_failure

type Piece = tuple[int, bytes | np.ndarray]  # position in the file, content

_ledger: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


class WriteError(OcpError):
    """A file could not be written. Its earlier version, if any, is whole."""


def as_bytes(content: bytes | np.ndarray) -> memoryview:
    return memoryview(content if isinstance(content, bytes) else content.ravel().view(np.uint8).data)


class Staging:
    """Files that are written under temporary names. Use it through `staged`."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.partials: dict[Path, Path] = {}  # by final name
        self.stamps: dict[Path, Stamp] = {}  # of this rank's pieces
        # Other nodes may remember an earlier file under a name that is used again.
        self._token = comm.bcast(os.urandom(4).hex())

    def write(self, path: Path, pieces: Iterable[Piece]) -> None:
        """Write one file, each rank its own pieces. Collective."""
        partial = self.partials[path] = path.with_name(f"{path.name}.{self._token}.partial")
        self.stamps[path] = Stamp()
        with writing(self.comm, path):
            if self.comm.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                _remove_leftovers(path)
                partial.touch()
        self.extend(path, pieces)

    def extend(self, path: Path, pieces: Iterable[Piece]) -> None:
        """Add pieces to a file that `write` has begun. Collective."""
        partial = self.partials[path]
        with (
            writing(self.comm, path),
            open_beside_other_writers(partial) if self.comm.size > 1 else partial.open("r+b") as file,
        ):
            for position, content in pieces:
                file.seek(position)
                file.write(data := as_bytes(content))
                self.stamps[path] = self.stamps[path].joined(stamp_of_piece(position, data))
            file.flush()
            os.fsync(file.fileno())

    def write_text(self, path: Path, text: str) -> None:
        """Write rank 0's text. Collective."""
        self.write(path, [(0, text.encode())] if self.comm.rank == 0 else [])


@contextmanager
def staged(comm: MPI.Comm) -> Iterator[Staging]:
    """Give the files their names, in the order written, only once all of them are complete."""
    staging = Staging(comm)
    try:
        yield staging
        _enter_into_ledger(staging)
        for path, partial in staging.partials.items():
            with writing(comm, path):
                if comm.rank == 0:
                    partial.replace(path)
                    _sync_folder(path.parent)
    finally:
        for partial in staging.partials.values() if comm.rank == 0 else ():
            with suppress(OSError):
                partial.unlink()


@contextmanager
def guarded_by(ledger: Ledger | None) -> Iterator[None]:
    """Within the block, only files in rank 0's ledger are replaced, and all that are written enter it."""
    token = _ledger.set(ledger)
    try:
        yield
    finally:
        _ledger.reset(token)


def require_free(comm: MPI.Comm, paths: Iterable[Path]) -> None:
    """Refuse now the files that `staged` would refuse to replace. Collective."""
    with shared_failure(comm):
        if (ledger := _ledger.get()) is not None:
            ledger.require_free(paths)


def _enter_into_ledger(staging: Staging) -> None:
    of_ranks, ledger = staging.comm.gather(staging.stamps) or [], _ledger.get()
    with shared_failure(staging.comm):
        if ledger is not None and of_ranks and (paths := list(filter(ledger.covers, staging.stamps))):
            stamps = {path: reduce(Stamp.joined, (own[path] for own in of_ranks)) for path in paths}
            with writing(MPI.COMM_SELF, ledger.path), staged(MPI.COMM_SELF) as alone:
                ledger.require_free(paths)
                alone.write(ledger.path, [(0, ledger.enter(stamps))])


@contextmanager
def writing(comm: MPI.Comm, path: Path) -> Iterator[None]:
    """Turn an error of the file system on any rank into a `WriteError` on all."""
    with shared_failure(comm):
        try:
            yield
        except OSError as error:
            raise WriteError(f"Cannot write {path}: {error.strerror or error}.") from error


def _remove_leftovers(path: Path) -> None:
    """Delete what killed jobs had written of this file."""
    leftover = re.compile(re.escape(path.name) + r"\.[0-9a-f]{8}\.partial")
    with suppress(OSError):
        for name in filter(leftover.fullmatch, os.listdir(path.parent)):
            path.with_name(name).unlink()


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on file systems that can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
