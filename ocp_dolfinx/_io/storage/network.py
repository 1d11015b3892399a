"""Opening a file that other nodes write to as well, whatever this node's NFS client has cached."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


def refresh_lookup(path: Path) -> None:
    """Make `path` mean what it means on the other nodes.

    For up to a minute, a client remembers which file a name stood for, or that there was none.
    Opening a folder makes it ask the server whether the folder has changed.
    """
    for folder in reversed(path.absolute().parents):
        with suppress(OSError):
            os.close(os.open(folder, os.O_RDONLY))
    with suppress(OSError):  # NFS 4 opens the remembered file regardless, unless the name is looked up first.
        path.stat()


@contextmanager
def open_beside_other_writers(path: Path) -> Iterator[BinaryIO]:
    """Open an existing file, to write some of its bytes while other nodes write the rest.

    Without O_DSYNC, Linux's NFS client sends whole pages, with zeros in place of the others' bytes.
    MPI-IO prevents that with byte-range locks, which not every file system has.
    """
    refresh_lookup(path)
    with open(os.open(path, os.O_WRONLY | os.O_DSYNC), "wb") as file:
        yield file
        file.flush()
        if hasattr(os, "posix_fadvise"):  # The cached pages still hold those zeros.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
