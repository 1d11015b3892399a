"""Fixtures for tests that start processes or run on several ranks."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from io import StringIO
from pathlib import Path
from types import SimpleNamespace

# Set before MPI and BLAS load: tests start more ranks than a small machine has cores.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPIR_CVAR_CH4_PROGRESS_THROTTLE="1")
os.environ["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "64"
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

import quick_compiler  # isort: skip

quick_compiler.configure()

import ocp_dolfinx  # noqa: F401  # isort: skip  It starts MPI in the way that DOLFINx needs.

from mpi4py import MPI

import pytest

# A child that sees these takes itself for a rank of its parent's job.
LAUNCHER_PREFIXES = ("PMI_", "PMIX_", "HYDRA_", "HYDI_", "MPI_LOCAL", "OMPI_", "PYTEST_XDIST_")
OPEN_MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_btl": "^tcp",  # All ranks are on this machine.
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
# A shell starts background jobs with Ctrl-C ignored, and the tests' children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption(
        "--first-variants", action="store_true", help="run each test with its first parameters only"
    )


def first_variants(items):
    firsts = {}
    for item in items:
        firsts.setdefault(item.nodeid.partition("[")[0], item)
    return list(firsts.values())


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    firsts = set(first_variants(items))
    for item in items:
        assert item.get_closest_marker("parallel") or not item.get_closest_marker("against_serial"), item
        if item.get_closest_marker("slow_variants") and item not in firsts:
            item.add_marker("slow")
    yield  # pytest selects by marks here.
    if MPI.COMM_WORLD.size == 1:
        items[:] = [item for item in items if not item.get_closest_marker("against_serial")]
    if config.getoption("--first-variants"):
        items[:] = first_variants(items)


def descendants(pid):
    """The processes below `pid`. MPI launchers give each rank its own process group."""
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, listing.read_text().split()):
                found += [child, *descendants(child)]
    return found


class Job(subprocess.Popen):
    """A child process, with the ranks that it starts."""

    def kill(self):
        if self.poll() is None:
            for pid in [*reversed(descendants(self.pid)), self.pid]:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)

    def finish(self, timeout=240):
        try:
            out, err = self.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            self.kill()
            out, err = self.communicate()
            pytest.fail(f"{self.args} did not end within {timeout} s:\n{out}\n{err}")
        finally:
            self.kill()
        return subprocess.CompletedProcess(self.args, self.returncode, out, err)


def ranks_of(job):
    """The Python processes below a launcher, in the order in which they were started."""
    return [pid for pid in descendants(job.pid) if b"python" in Path(f"/proc/{pid}/comm").read_bytes()]


@pytest.fixture(scope="session")
def start():
    """`start(*command, ranks=1, env=None, **popen_options)` gives a running `Job`.

    The commands "python" and "ocp-dolfinx" mean those of the interpreter under test.
    """
    programs = {"python": [sys.executable], "ocp-dolfinx": [sys.executable, "-m", "ocp_dolfinx"]}
    jobs = []

    def start(program, *arguments, ranks=1, env=None, **options):
        launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
        command = [*launcher, *programs.get(program, [program]), *arguments]
        inherited = {key: value for key, value in os.environ.items() if not key.startswith(LAUNCHER_PREFIXES)}
        added = {key: str(value) for key, value in (env or {}).items()}
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        environment = inherited | OPEN_MPI_SETTINGS | added
        jobs.append(Job(list(map(str, command)), env=environment, text=True, **streams | options))
        return jobs[-1]

    yield start
    for job in jobs:
        job.kill()


@pytest.fixture(scope="session")
def run(start):
    """`run(*command, ranks=1, code=0, timeout=240, env=None, cwd=None)` gives a `CompletedProcess`.

    It asserts the exit code `code`, unless that is None.
    """

    def run(*command, code=0, timeout=240, **options):
        done = start(*command, **options).finish(timeout)
        assert code in (None, done.returncode), f"exit code {done.returncode}\n{done.stdout}\n{done.stderr}"
        return done

    return run


@pytest.fixture(scope="session")
def cli():
    """`cli(*arguments, code=0, comm=MPI.COMM_WORLD)` runs a command line in this process, which is quicker.

    All ranks get rank 0's `stdout` and `stderr`, and with --json the parsed `document`.
    """
    from ocp_dolfinx._cli.entry import execute

    def cli(*arguments, code=0, comm=MPI.COMM_WORLD):
        out, log = StringIO(), StringIO()
        returned = execute(comm, list(map(str, arguments)), out, log)
        out, log = comm.bcast((out.getvalue(), log.getvalue()))
        assert code in (None, returned) and "Traceback" not in log, f"exit code {returned}\n{log}"
        document = json.loads(out) if "--json" in arguments else None
        return SimpleNamespace(returncode=returned, stdout=out, stderr=log, document=document)

    return cli


@pytest.fixture
def shared_tmp_path():
    """An empty folder, the same on all ranks."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp(prefix="ocp-test-") if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """End all ranks at the first failure: the others may be waiting for this one."""
    report = yield
    comm = MPI.COMM_WORLD
    if report.failed and comm.size > 1:
        print(f"\nFAILED {report.nodeid} on rank {comm.rank}\n{report.longreprtext}", file=sys.stderr)
        time.sleep(0.5)  # The launcher drops output that it has not yet passed on.
        comm.Abort(1)
    return report


@pytest.fixture
def with_pair_multigrid(monkeypatch):
    """A function after which even the smallest optimality systems are solved by multigrid."""

    def switch():
        monkeypatch.setattr("ocp_dolfinx._models.optimality_system._FASTEST", {1: 0, 2: 0, 3: 0})
        monkeypatch.setattr("ocp_dolfinx._linalg.pair_multigrid._COARSEST", 100)

    return switch
