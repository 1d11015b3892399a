"""The package's exceptions. Each is raised on all ranks of the communicator."""

from typing import Any


class OcpError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(OcpError, ValueError):
    """The problem, mesh or setting is wrong; the message names the cause."""


class SolverError(OcpError, RuntimeError):
    """An equation could not be solved."""


class ConvergenceError(SolverError):
    """The optimizer did not converge. `result` holds its last iterate."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
