"""Start MPI before DOLFINx, whose wheel finds its MPI library only then, and with safe defaults.

Each default yields to the user's environment, and has no effect if MPI or NumPy is already loaded.
"""

import ctypes
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from importlib import import_module
from importlib.util import find_spec

from ocp_dolfinx._runtime import signals
from ocp_dolfinx._runtime.launcher import count, read_launch

_NETWORK_MODULE = "MPIR_CVAR_CH4_NETMOD"
# A waiting rank gives way after so many polls. With 4096, three ranks on two cores take 1.7 times as long.
_THROTTLE = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "64",
}
_VERSION_LENGTH = 8192  # MPI_MAX_LIBRARY_VERSION_STRING in MPICH; other libraries need less.


def default_environment(
    environment: Mapping[str, str], cores: int, node_cores: int, wheel: bool, library: str
) -> dict[str, str]:
    """The variables to set for a process that was started with `environment`, and may run on `cores`.

    `library` is how the MPI library describes itself.
    """
    launch = read_launch(environment)
    # A bound rank sees its own cores only, not those of all the ranks on its node.
    shared_cores = node_cores if "HYDRA_USER_PROVIDED_BINDING" in environment else cores
    cores_per_task = 0
    if launch.launcher == "srun":
        shared_cores = min(count(environment, "SLURM_CPUS_ON_NODE") or node_cores, node_cores)
        cores_per_task = min(count(environment, "SLURM_CPUS_PER_TASK"), cores)

    defaults = {}
    if cores_per_task or launch.tasks_here > 1:  # Otherwise BLAS starts a thread for each core in each rank.
        defaults["OMP_NUM_THREADS"] = str(cores_per_task or 1)
    # Otherwise waiting ranks spin, and starve the one they wait for. Open MPI sees to that itself.
    if launch.tasks_here > shared_cores and "OMPI_COMM_WORLD_SIZE" not in environment:
        defaults |= _THROTTLE
    if may_hang_between_nodes(environment, library) and "ofi" in _network_modules(library):
        defaults[_NETWORK_MODULE] = "ofi"
    if wheel and not _spans_nodes(environment):  # The wheel's UCX dies on the devices of some cloud hosts.
        defaults["UCX_TLS"] = "self,sm,tcp"
    return {name: value for name, value in defaults.items() if name not in environment}


def may_hang_between_nodes(environment: Mapping[str, str], library: str) -> bool:
    """With UCX, MPICH 5.0 can lose a message from another node to MPI_ANY_SOURCE, and MUMPS then hangs."""
    is_affected = bool(re.search(r"MPICH Version:\s*5\.0\b", library))
    takes_ucx = _network_modules(library)[:1] == ["ucx"] and _NETWORK_MODULE not in environment
    return is_affected and takes_ucx and _spans_nodes(environment)


def lacks_pmix(library: str) -> bool:
    """Whether this is an MPICH that was configured without PMIx, as conda-forge's is."""
    options = re.search(r"MPICH configure:(.*)", library)
    return options is not None and not re.search(r"--with-pmi\S*pmix|--with-pmix(?!=no)", options[1])


def _spans_nodes(environment: Mapping[str, str]) -> bool:
    launch = read_launch(environment)
    return launch.tasks > launch.tasks_here or count(environment, "MPIR_CVAR_NOLOCAL") > 0


def _network_modules(library: str) -> list[str]:
    """Those that MPICH was built with. The first is its default."""
    device = re.search(r"MPICH Device:\s*ch4:(.*)", library)
    return re.findall(r"\w+", device[1]) if device else []


def _library_version() -> str:
    """MPI_Get_library_version of the library that mpi4py links to. Importing mpi4py.MPI would start MPI."""
    module, text = find_spec("mpi4py.MPI"), ctypes.create_string_buffer(_VERSION_LENGTH)
    with suppress(OSError, AttributeError):  # The import will say why it cannot be loaded.
        ctypes.CDLL(module.origin if module else None).MPI_Get_library_version(
            text, ctypes.byref(ctypes.c_int())
        )
    return text.value.decode(errors="replace")


@contextmanager
def _pmix_hidden() -> Iterator[None]:
    """An MPICH that lacks PMIx aborts if it sees it. Started alone, the task can say what is wrong."""
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith(("PMIX_", "PRTE_"))}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _start_mpi() -> None:
    node_cores = os.cpu_count() or 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else node_cores
    wheel = find_spec("dolfinx_solver") is not None
    # Before UCX is loaded. Its warnings would go to standard output, amid the JSON.
    os.environ.setdefault("UCX_LOG_FILE", "stderr")
    sees_pmix = any(name.startswith("PMIX_") for name in os.environ)
    library = _library_version() if sees_pmix or _spans_nodes(os.environ) else ""
    defaults = default_environment(os.environ, cores, node_cores, wheel, library)
    too_late = "mpi4py.MPI" in sys.modules and sys.modules["mpi4py.MPI"].Is_initialized()
    may_hang = may_hang_between_nodes(os.environ, library) and (too_late or _NETWORK_MODULE not in defaults)
    os.environ.update(defaults)
    would_abort = (wheel or lacks_pmix(library)) and "MPIR_CVAR_PMI_VERSION" not in os.environ
    with _pmix_hidden() if would_abort else nullcontext():
        mpi = import_module("mpi4py.MPI")
    if "UCX_TLS" in defaults:  # A job that this process submits may span nodes, and want the fast network.
        del os.environ["UCX_TLS"]
    import_module("ocp_dolfinx._runtime.parallel").end_all_ranks_on_uncaught_errors()
    if not mpi.Is_initialized():
        return

    # The command line refuses to solve. A user's program may have its reasons, and is only warned.
    mistake = import_module("ocp_dolfinx._runtime.lone_task").launch_mistake()
    if mistake and not signals.is_command_line():
        warnings.warn(mistake, RuntimeWarning, stacklevel=1)
    if may_hang and mpi.COMM_WORLD.size > 1 and mpi.COMM_WORLD.rank == 0:
        remedy = f"Import ocp_dolfinx before mpi4py.MPI, or set {_NETWORK_MODULE}=ofi."
        warnings.warn(
            "MPI was started with the UCX module of MPICH 5.0, with which MUMPS can hang between nodes. "
            + (remedy if _NETWORK_MODULE in defaults else "Use an MPICH with the OFI module, or Open MPI."),
            RuntimeWarning,
            stacklevel=1,
        )


if signals.is_command_line():
    signals.hold_stop_signals()
if find_spec("dolfinx") is None:
    raise ModuleNotFoundError(
        "ocp_dolfinx needs DOLFINx 0.11. Install it with conda, Spack or Docker, "
        'or install this package with its extra "wheels": pip install ".[wheels]"',
        name="dolfinx",
    )
_start_mpi()
