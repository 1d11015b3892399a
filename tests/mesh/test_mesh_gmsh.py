"""gmsh at work: its progress, and the ways to end it."""

import os
import signal
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from conftest import descendants, ranks_of

from ocp_dolfinx import InputError, mesh

SQUARE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n'
PROBLEM = '[mesh]\nfile = "a.geo"\n[state]\nreaction = "y"\n[control]\nkind = "neumann"\ncost = 1\n'


@pytest.fixture
def endless(tmp_path):
    (tmp_path / "a.geo").write_text(SQUARE + "Sleep 1000;\n")
    (tmp_path / "a.toml").write_text(PROBLEM)
    (tmp_path / "temporary").mkdir()
    return {"cwd": tmp_path, "env": {"TMPDIR": tmp_path / "temporary"}}


def meshing(job):
    """The process of gmsh, once the job has reported its progress."""
    assert any("gmsh, after" in line for line in job.stderr)
    (gmsh,) = (
        pid for pid in descendants(job.pid) if b"gmsh_pro" in Path(f"/proc/{pid}/cmdline").read_bytes()
    )
    return gmsh


@pytest.mark.parametrize(
    ("name", "ranks", "receiver"),
    [("SIGINT", 1, "all"), ("SIGTERM", 1, "job"), ("SIGINT", 2, "ranks"), ("SIGTERM", 2, "last rank")],
)
@pytest.mark.slow_variants
def test_a_signal_ends_the_command_line_while_it_meshes(start, endless, name, ranks, receiver):
    job = start("ocp-dolfinx", "solve", "a.toml", ranks=ranks, **endless)
    gmsh = meshing(job)
    others = [pid for pid in ranks_of(job) if pid != gmsh]
    receivers = {"job": [job.pid], "all": [job.pid, gmsh], "ranks": others, "last rank": others[-1:]}
    for pid in receivers[receiver]:
        os.kill(pid, signal.Signals[name])
    done = job.finish()
    assert done.returncode == 3 and f"{name} while gmsh was meshing" in done.stderr
    assert not Path(f"/proc/{gmsh}").exists() and not any(endless["env"]["TMPDIR"].glob("*gmsh*"))


def is_running(pid):
    """An orphan that has ended stays a zombie where nothing reaps it, as in a container."""
    try:
        return "State:\tZ" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


@pytest.mark.slow_variants
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_gmsh_ends_with_a_script(start, endless, name):
    script = "import logging, ocp_dolfinx as ocp; from mpi4py import MPI; logging.basicConfig(level='INFO')"
    job = start("python", "-c", f"{script}; ocp.mesh.read(MPI.COMM_WORLD, 'a.geo')", **endless)
    gmsh = meshing(job)
    job.send_signal(signal.Signals[name])
    assert job.finish().returncode != 0
    while is_running(gmsh):  # The test's time limit ends this if gmsh does not.
        time.sleep(0.01)
    assert not any(endless["env"]["TMPDIR"].glob("*gmsh*"))


def test_a_gmsh_that_is_killed_gets_a_message(start, endless):
    job = start("ocp-dolfinx", "solve", "a.toml", **endless)
    os.kill(meshing(job), signal.SIGKILL)
    done = job.finish()
    assert done.returncode == 2 and "run out of memory" in done.stderr


def test_the_time_limit_lets_gmsh_finish(cli, tmp_path):
    (tmp_path / "a.geo").write_text(SQUARE + "Sleep 0.3;\n")
    (tmp_path / "a.toml").write_text(PROBLEM + "[objective]\ntarget = 1\n")
    cli("solve", tmp_path / "a.toml", "--time-limit", 0, "--output", tmp_path / "run", code=3)
    assert (tmp_path / "run" / "checkpoint.ocp").exists()


def test_a_gmsh_that_does_not_load_gets_advice(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1 is missing')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(InputError, match=r"does not load \(libGLU.so.1 is missing\). Install"):
        mesh.polygon(MPI.COMM_SELF, [(0, 0), (1, 0), (0, 1)])
