"""Progress on standard error, and the result on standard output."""

import shutil
import threading
import time
from contextlib import suppress
from typing import Any, TextIO

from ocp_dolfinx._io.storage.atomic import WriteError

_ERASE_LINE = "\r\x1b[K"
_TICK = 0.2  # Seconds between updates of the live line.


class Console:
    """Writes plain lines. On a terminal a live line below them shows the current task and the time."""

    def __init__(self, out: TextIO, log: TextIO) -> None:
        self.reached: dict[str, Any] = {}  # what --json reports if the run ends early
        self._out, self._log = out, log
        self._started = time.monotonic()
        self._task, self._live = "", False
        self._lock, self._finished = threading.Lock(), threading.Event()

    def __enter__(self) -> None:
        self._live = self._log.isatty()
        if self._live:
            threading.Thread(target=self._tick, daemon=True).start()

    def __exit__(self, *error: object) -> None:
        self._finished.set()
        self.doing("")

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def say(self, line: str) -> None:
        self._write(line + "\n")

    def progress(self, line: str) -> None:
        self.say(f"[{self.elapsed:7.1f} s] {line}")

    def doing(self, task: str) -> None:
        """Name the current task in the live line; "" clears it."""
        shown, self._task = self._task, task
        if shown or task:
            self._write("")

    def result(self, text: str) -> None:
        self.doing("")
        try:
            self._out.write(text)
            self._out.flush()
        except BrokenPipeError:  # The reader, such as `head`, has seen enough.
            pass
        except OSError as error:
            raise WriteError(f"Cannot write to standard output: {error.strerror}.") from None

    def _tick(self) -> None:
        while not self._finished.wait(_TICK):
            if self._task:
                self._write("")

    def _write(self, text: str) -> None:
        # A log that cannot be written must not cost the result.
        with self._lock, suppress(OSError):
            if self._live:
                status = f"[{self.elapsed:7.1f} s] {self._task} ..." if self._task else ""
                text = _ERASE_LINE + text + status[: shutil.get_terminal_size().columns - 1]
            self._log.write(text)
            self._log.flush()
