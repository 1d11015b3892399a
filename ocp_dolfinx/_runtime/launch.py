"""Start MPI before DOLFINx, whose wheel finds its MPI library only then, and with safe defaults.

Each default yields to the user's environment, and has no effect if MPI or NumPy is already loaded.
"""

import os
from collections.abc import Mapping
from importlib import import_module
from importlib.util import find_spec


def default_environment(environment: Mapping[str, str], cores: int, wheel: bool) -> dict[str, str]:
    """The variables to set for a process that was started with `environment`."""
    ranks_here = int(environment.get("MPI_LOCALNRANKS") or environment.get("OMPI_COMM_WORLD_LOCAL_SIZE") or 1)
    one_node = int(environment.get("PMI_SIZE") or environment.get("SLURM_NTASKS") or 1) == ranks_here
    defaults = {"UCX_LOG_FILE": "stderr"}  # Its warnings would go to standard output, amid the JSON.
    if ranks_here > 1:  # Otherwise BLAS starts a thread for each core in each rank.
        defaults["OMP_NUM_THREADS"] = "1"
    if ranks_here > cores:  # Otherwise waiting ranks spin, and starve the one they wait for.
        defaults["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
    if wheel and one_node:  # The wheel's UCX dies on the network devices of some cloud hosts.
        defaults["UCX_TLS"] = "self,sm,tcp"
    return {name: value for name, value in defaults.items() if name not in environment}


_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_defaults = default_environment(os.environ, _cores, find_spec("dolfinx_solver") is not None)
if find_spec("dolfinx") is None:
    raise ModuleNotFoundError(
        "ocp_dolfinx needs DOLFINx 0.11. Install it with conda, Spack or Docker, "
        'or install this package with its extra "wheels": pip install ".[wheels]"',
        name="dolfinx",
    )
os.environ.update(_defaults)
import_module("mpi4py.MPI")
if "UCX_TLS" in _defaults:  # A job that this process submits may span nodes, and want the fast network.
    del os.environ["UCX_TLS"]
import_module("ocp_dolfinx._runtime.parallel").end_all_ranks_on_uncaught_errors()
