"""The progress of a long solve, in a notebook."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ocp_dolfinx._driver.result import Step
from ocp_dolfinx._runtime.reporting import SWEEPS

_QUIET_SECONDS = 2.0  # A shorter solve shows nothing.


class _ProgressLine(logging.Handler):
    """One line of output that is written over. As a handler it gets the reports of long sweeps in time."""

    def __init__(self) -> None:
        super().__init__()
        self._began, self._step = time.monotonic(), "starting"
        self._output: Any = None

    def step(self, step: Step) -> None:
        self._step = (
            f"level {step.level}, step {step.iteration}: objective {step.objective:.6g}, residual "
            f"{step.residual:.1e}"
        )
        self._show(self._step)

    def emit(self, record: logging.LogRecord) -> None:
        self._show(f"{self._step}; {record.getMessage()}")

    def _show(self, text: str) -> None:
        if (seconds := time.monotonic() - self._began) < _QUIET_SECONDS:
            return
        content = {"text/plain": f"[{seconds:.0f} s] {text}"}
        if self._output is None:
            self._output = import_module("IPython.display").display(content, raw=True, display_id=True)
        else:
            self._output.update(content, raw=True)


@contextmanager
def notebook_progress() -> Iterator[Callable[[Step], object]]:
    """What shows a step in a Jupyter kernel, and does nothing elsewhere."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if getattr(shell, "kernel", None) is None:
        yield id
        return
    line, logger = _ProgressLine(), logging.getLogger(SWEEPS)
    level = logger.level
    logger.addHandler(line)
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    try:
        yield line.step
    finally:
        logger.removeHandler(line)
        logger.setLevel(level)
