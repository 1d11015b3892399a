"""The library's log records, as lines of the command line."""

import logging
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._runtime.reporting import SOLVER, SWEEPS

_PROGRESS = ("ocp_dolfinx.mesh", SWEEPS)  # The solver's steps are printed by its callback.


class _Lines(logging.Handler):
    """Each warning once, though every level repeats it, and as progress the records of the `shown` logs."""

    def __init__(self, console: Console, shown: Collection[str]) -> None:
        super().__init__()
        self._console, self._shown = console, shown
        self._warned: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        if record.levelno >= logging.WARNING:
            if message not in self._warned:
                self._warned.add(message)
                self._console.say(f"warning: {message}")
        elif record.name in self._shown:
            self._console.progress(message)


@contextmanager
def log_shown(console: Console, verbose: bool = False) -> Iterator[None]:
    """Show the library's records on `console` alone while the block runs; if `verbose`, the solver's too."""
    shown = dict.fromkeys(_PROGRESS, logging.INFO) | ({SOLVER: logging.DEBUG} if verbose else {})
    library, lines = logging.getLogger("ocp_dolfinx"), _Lines(console, shown)
    propagate, levels = library.propagate, {log: log.level for log in map(logging.getLogger, shown)}
    library.addHandler(lines)
    library.propagate = False
    for log in levels:
        log.setLevel(shown[log.name])
    try:
        yield
    finally:
        library.removeHandler(lines)
        library.propagate = propagate
        for log, level in levels.items():
            log.setLevel(level)
