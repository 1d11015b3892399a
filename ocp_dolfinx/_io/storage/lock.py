"""Keeping a second job out of an output folder, on whichever node it runs."""

import errno
import fcntl
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ocp_dolfinx._io.storage.network import refresh_lookup
from ocp_dolfinx._runtime.exceptions import InputError

# NFS and Lustre share locks on regular files between nodes, but not those on folders.
LOCK = ".ocp-lock"
_ATTEMPTS = 20  # To take the lock.
_RETRY_INTERVAL = 0.1  # Seconds between them.


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The system frees it when the process dies, so a leftover file does no harm."""
    path = folder / LOCK
    for _ in range(_ATTEMPTS):  # A job that was just killed may take a moment to go.
        with path.open("ab") as file:
            if _acquire(file.fileno(), path):
                try:
                    yield
                finally:
                    with suppress(OSError):
                        path.unlink()
                return
        time.sleep(_RETRY_INTERVAL)
    raise InputError(f"--output: another job is writing to {folder}. Give each job a folder of its own.")


def _acquire(descriptor: int, path: Path) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        refresh_lookup(path)
        # The last holder may have deleted the file since it was opened here.
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES, errno.ENOENT, errno.ESTALE):
            return False
        logging.getLogger(__name__).warning(
            "%s cannot be locked (%s), so nothing keeps a second job out of it.", path.parent, error.strerror
        )
        return True
