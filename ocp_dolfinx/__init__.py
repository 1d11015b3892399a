"""Elliptic optimal control with bounds on the control, for FEniCSx."""

from mpi4py import MPI as _MPI  # noqa: F401  The DOLFINx wheel needs MPI loaded first.

from ocp_dolfinx._exceptions import ConvergenceError, InputError, OcpError, SolverError

__all__ = ["ConvergenceError", "InputError", "OcpError", "SolverError"]
