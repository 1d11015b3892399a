"""The one way to a user's file, so that a run knows all that it depends on."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

type Digests = dict[Path, str | None]  # None for a file that cannot be read.

_records: ContextVar[tuple[Digests, ...]] = ContextVar("records", default=())


def as_input(path: Path) -> Path:
    """The path, for opening. Each block of `recorded_inputs` keeps the digest of the file as it is now."""
    file = path.absolute()
    if lacking := [record for record in _records.get() if file not in record]:
        found = digest([file])
        for record in lacking:
            record[file] = found
    return path


@contextmanager
def recorded_inputs() -> Iterator[Digests]:
    """The files that this rank reads within the block."""
    record: Digests = {}
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


def digest(files: Iterable[Path]) -> str | None:
    """The SHA-256 of the files' contents in a row, or None if one cannot be read."""
    whole = hashlib.sha256()
    try:
        for path in files:
            with path.open("rb") as file:
                hashlib.file_digest(file, lambda: whole)
    except OSError:
        return None
    return whole.hexdigest()


def named_from(folder: Path, digests: Digests) -> dict[str, str | None]:
    """The digests by names that stay valid when the folder moves."""
    return {
        str(file.relative_to(folder) if file.is_relative_to(folder) else file): found
        for file, found in sorted(digests.items())
    }


def first_changed(folder: Path, digests: Mapping[str, str | None]) -> str | None:
    """A name, of those that `named_from` gave, whose file is no longer what it was."""
    return next((name for name, found in digests.items() if digest([folder / name]) != found), None)
