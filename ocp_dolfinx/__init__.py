"""Elliptic optimal control with bounds on the control, for FEniCSx."""

from ocp_dolfinx import _launch  # noqa: F401  # isort: skip  It starts MPI before DOLFINx loads.
from ocp_dolfinx import forms, mesh
from ocp_dolfinx._controls.control import BoundaryControl, DistributedControl
from ocp_dolfinx._exceptions import ConvergenceError, InputError, OcpError, SolverError
from ocp_dolfinx._problem import Problem
from ocp_dolfinx._result import Result, Step
from ocp_dolfinx._solve.functional import ReducedFunctional, second_order_check, taylor_test
from ocp_dolfinx._solve.nested import solve
from ocp_dolfinx._studies.norms import errors

__all__ = [
    "BoundaryControl",
    "ConvergenceError",
    "DistributedControl",
    "InputError",
    "OcpError",
    "Problem",
    "ReducedFunctional",
    "Result",
    "SolverError",
    "Step",
    "errors",
    "forms",
    "mesh",
    "second_order_check",
    "solve",
    "taylor_test",
]
