"""The library's log records, as lines of the command line."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._runtime.reporting import SWEEPS

_PROGRESS = ("ocp_dolfinx.mesh", SWEEPS)  # The solver's steps are printed by its callback.


class _Lines(logging.Handler):
    """Each warning once, though every level repeats it, and the progress of meshing and of sweeps."""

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
        elif record.name in _PROGRESS:
            self._console.progress(message)


@contextmanager
def log_shown(console: Console) -> Iterator[None]:
    """Show the library's records on `console` alone while the block runs."""
    library, lines = logging.getLogger("ocp_dolfinx"), _Lines(console)
    propagate, levels = library.propagate, {log: log.level for log in map(logging.getLogger, _PROGRESS)}
    library.addHandler(lines)
    library.propagate = False
    for log in levels:
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        library.removeHandler(lines)
        library.propagate = propagate
        for log, level in levels.items():
            log.setLevel(level)
