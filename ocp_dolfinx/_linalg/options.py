"""A user's PETSc options, and keeping ours apart from everyone else's."""

import itertools
import operator
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from ocp_dolfinx._runtime.exceptions import OutOfMemoryError, SolverError

# Options that only print. MUMPS's first four controls are its output streams and their level.
_WATCHING = re.compile(r"(^|_)(monitor|view|converged_reason|converged_rate)(_|$)|mumps_icntl_[1-4]$")
_PETSC_ERR_MEM = 55
MEMORY_ADVICE = (
    "Run on more nodes or with a higher memory limit, take a coarser mesh, or replace a factorization of "
    'the state operator by multigrid: petsc_options = {"pc_type": "gamg"}'
)
_numbers = itertools.count()
_read: ContextVar[set[str]] = ContextVar("options_read")


@dataclass(frozen=True)
class UserOptions:
    """What a user set under `prefix`: `monitors` only print, and `choices` change the method."""

    prefix: str
    choices: dict[str, Any]
    monitors: dict[str, Any]


def read_options(comm: MPI.Comm, prefix: str | None, given: Mapping[str, Any] | None) -> UserOptions:
    """The user's options under a prefix. PETSc's database wins over `given`, and ignores case."""
    prefix = prefix or f"ocp{next(_numbers)}_"
    found = {_plain(key): value for key, value in (given or {}).items()}
    for key, value in PETSc.Options().getAll().items():
        if key.lower().startswith(prefix.lower()):
            found[key[len(prefix) :].lower()] = value
    # Ranks that disagree on whether options are set would take different paths, and wait for each other.
    found = comm.allreduce(found, op=operator.or_) | found
    monitors = {key: value for key, value in found.items() if _WATCHING.search(key)}
    # PETSc would take true and false for the names of viewers.
    shown = {key: None if value is True else value for key, value in monitors.items() if value is not False}
    return UserOptions(prefix, {key: found[key] for key in found if key not in monitors}, shown)


@contextmanager
def unread_among(given: Mapping[str, Any] | None) -> Iterator[list[str]]:
    """After the block, the list has the `given` options that no PETSc object on this rank has asked for."""
    unread, token = list[str](), _read.set(read := set[str]())
    try:
        yield unread
    finally:
        _read.reset(token)
    for key, value in (given or {}).items():
        if _plain(key) not in read and not (value is False and _WATCHING.search(_plain(key))):
            unread.append(key)


def mark_as_read(keys: Iterable[str]) -> None:
    """Tell the enclosing `unread_among`, if there is one."""
    _read.get(set()).update(keys)


def _plain(key: str) -> str:
    return key.lstrip("-").lower()


@contextmanager
def in_database(prefix: str, options: Mapping[str, Any]) -> Iterator[None]:
    """Put options into PETSc's global database for the block, and turn its errors into ours."""
    database = PETSc.Options(prefix)
    added = [key for key in options if not database.hasName(key)]
    for key in added:
        database[key] = options[key]
    try:
        yield
    except PETSc.Error as error:
        cause = error.__cause__
        while isinstance(cause, PETSc.Error):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt | SystemExit):  # It has struck in a callback of ours.
            raise cause from None
        if error.ierr == _PETSC_ERR_MEM:  # The other ranks may have got theirs, and cannot know of this.
            kind = OutOfMemoryError if MPI.COMM_WORLD.size == 1 else MemoryError
            raise kind(f"PETSc ran out of memory. {MEMORY_ADVICE}") from error
        cause = " ".join(str(error).splitlines()[-2:])
        raise SolverError(
            f"PETSc could not set up or run its solver; check petsc_options: {cause}"
        ) from error
    finally:
        # Unlike the other methods, `used` does not add the prefix.
        mark_as_read(key for key in options if key not in added or database.used(prefix + key))
        for key in added:
            del database[key]
