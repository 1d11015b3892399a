"""The form cache under the conditions of batch jobs."""

import posix
import time
from pathlib import Path

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, mesh

from ocp_dolfinx import InputError, SolverError
from ocp_dolfinx._runtime.compilation import compile_form, compile_seconds

AREA = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from ocp_dolfinx._runtime.compilation import compile_form, compile_seconds
square = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
area = square.comm.allreduce(fem.assemble_scalar(compile_form(1 * ufl.dx(square), comm=square.comm)))
assert abs(area - 1) < 1e-12
print("compiled" if compile_seconds() else "cached")
"""


@pytest.fixture
def square():
    return mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)


def integral(square, **options):
    form = compile_form(ufl.SpatialCoordinate(square)[0] * ufl.dx, comm=square.comm, **options)
    return square.comm.allreduce(fem.assemble_scalar(form))


@pytest.mark.parallel
def test_a_form_is_compiled_once_and_a_stale_lock_is_replaced(square, shared_tmp_path):
    options = {"jit_options": {"cache_dir": shared_tmp_path}, "form_compiler_options": {}}
    before = compile_seconds()
    assert integral(square, **options) == pytest.approx(0.5)
    once = compile_seconds()
    assert integral(square, **options) == pytest.approx(0.5)
    assert before < once == compile_seconds()
    assert options == {"jit_options": {"cache_dir": shared_tmp_path}, "form_compiler_options": {}}
    if square.comm.rank == 0:
        (ready,) = shared_tmp_path.glob("*/*.c.cached")
        ready.unlink()
    square.comm.barrier()
    assert integral(square, **options) == pytest.approx(0.5)
    assert compile_seconds() > once


def test_loading_a_form_does_not_list_the_whole_cache(square, tmp_path, monkeypatch):
    integral(square, jit_options={"cache_dir": tmp_path})
    listed, listdir = [], posix.listdir
    monkeypatch.setattr(posix, "listdir", lambda folder: listed.append(Path(folder)) or listdir(folder))
    assert integral(square, jit_options={"cache_dir": tmp_path}) == pytest.approx(0.5)
    assert [folder.parent for folder in listed] == [tmp_path]


@pytest.mark.parallel
def test_ranks_need_not_share_a_cache(square, shared_tmp_path):
    cache = shared_tmp_path / str(min(square.comm.rank, 1))
    assert integral(square, jit_options={"cache_dir": cache}) == pytest.approx(0.5)


@pytest.mark.parallel
def test_errors_reach_all_ranks(square):
    v = ufl.TestFunction(fem.functionspace(square, ("Lagrange", 1)))
    with pytest.raises(InputError, match="cannot be compiled"):
        compile_form(ufl.sin(v) * ufl.dx, comm=square.comm)
    with pytest.raises(SolverError, match="C compiler"):
        integral(square, jit_options={"cffi_extra_compile_args": ["--no-such-flag"]})


@pytest.mark.slow
def test_jobs_start_together_on_the_cache_of_a_killed_one(start, run, tmp_path):
    env = {"XDG_CACHE_HOME": tmp_path}
    killed = start("python", "-c", AREA, env=env)
    while not any(tmp_path.rglob("*.c")) and killed.poll() is None:
        time.sleep(0.005)
    killed.kill()
    assert killed.finish().returncode == -9
    together = [start("python", "-c", AREA, env=env) for _ in range(3)]
    assert [job.finish().returncode for job in together] == [0, 0, 0]
    assert run("python", "-c", AREA, env=env).stdout == "cached\n"


def test_an_unwritable_cache_gives_way_to_a_private_temporary_one(run, tmp_path):
    (tmp_path / "file").touch()  # Permissions would not stop root, but a file in place of a folder does.
    run("python", "-c", AREA, env={"XDG_CACHE_HOME": tmp_path / "file", "TMPDIR": tmp_path}, ranks=2)
    (ready,) = tmp_path.glob("*/*/*.c.cached")
    assert ready.parents[1].stat().st_mode & 0o077 == 0
