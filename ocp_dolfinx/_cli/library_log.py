"""The library's log records, as lines of the command line."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from ocp_dolfinx._cli.console import Console

_MESH = "ocp_dolfinx.mesh"


class _Lines(logging.Handler):
    """Each warning once, though every level repeats it, and the progress of meshing."""

    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            if message not in self._warned:
                self._warned.add(message)
                self._console.say(f"warning: {message}")
        elif record.name == _MESH:  # The solver's steps are printed by its callback.
            self._console.progress(message)


@contextmanager
def log_shown(console: Console) -> Iterator[None]:
    """Show the library's records on `console` alone while the block runs."""
    library, mesh, lines = logging.getLogger("ocp_dolfinx"), logging.getLogger(_MESH), _Lines(console)
    propagate, level = library.propagate, mesh.level
    library.addHandler(lines)
    library.propagate = False
    mesh.setLevel(logging.INFO)
    try:
        yield
    finally:
        library.removeHandler(lines)
        library.propagate = propagate
        mesh.setLevel(level)
