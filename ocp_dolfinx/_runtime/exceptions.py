"""The package's exceptions. Each is raised on all ranks of the communicator."""

from typing import Any


class OcpError(Exception):
    """Base of every error that this package raises on purpose.

    It is raised on all ranks of the communicator, so a handler may go on with collective calls.

    Example:
        >>> issubclass(ocp.InputError, ocp.OcpError), issubclass(ocp.SolverError, ocp.OcpError)
        (True, True)
    """


class InputError(OcpError, ValueError):
    """The problem, mesh or setting is wrong; the message names the cause.

    Example:
        >>> try:
        ...     ocp.mesh.rectangle(MPI.COMM_WORLD, level=-1)
        ... except ocp.InputError as error:
        ...     print(error)
        The level must be a whole number, 0 or more, not -1.
    """


class SolverError(OcpError, RuntimeError):
    """An equation is singular or could not be solved, or a result failed its last check.

    Example:
        >>> issubclass(ocp.ConvergenceError, ocp.SolverError), issubclass(ocp.SolverError, RuntimeError)
        (True, True)
    """


class StopSolve(Exception):
    """A callback raises this, on any rank, to make `solve` return the present iterate as not converged.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y + y**3 - u.function) * v) * ufl.dx
        >>> def good_enough(step, snapshot):
        ...     if step.objective < 0.3:
        ...         raise ocp.StopSolve
        >>> result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u), callback=good_enough)
        >>> result.converged, result.iterations["newton"]
        (False, 1)
    """


class OutOfMemoryError(SolverError, MemoryError):
    """A solver could not get its memory. No other start or shorter step helps, so no retry hides this."""


class SingularOperatorError(SolverError):
    """The linearized state equation has no inverse."""


class NonFiniteOperatorError(SolverError):
    """The linearized state equation has an entry that is NaN or infinite."""


class ConvergenceError(SolverError):
    """The optimizer did not converge, or the bounds on the state or on integrals cannot be met.

    Args:
        message: What went wrong.
        result: The last iterate, as a `Result`. It is kept as the attribute `result`.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> problem = ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u)
        >>> try:
        ...     result = ocp.solve(problem, max_iterations=0)
        ... except ocp.ConvergenceError as error:
        ...     result = error.result
        >>> result.converged
        False
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
