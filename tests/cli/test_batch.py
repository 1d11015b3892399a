"""Runs that are stopped, killed, resumed and short of disk space."""

import errno
import fcntl
import json
import os
import re
import shutil
import signal
import sys
import sysconfig
import time
from pathlib import Path

from mpi4py import MPI

import pytest
from conftest import ranks_of

from ocp_dolfinx import InputError
from ocp_dolfinx._io.storage import load_result
from ocp_dolfinx._io.storage.lock import locked
from ocp_dolfinx._runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
SAMPLES = Path(__file__).parents[1] / "stored"
SLURM = Path(__file__).parents[2] / "demos" / "slurm"
COMPILER = sysconfig.get_config_var("CC").split()[0]
SMALL = ("solve", "tracking-lshape", "--set", "mesh.level=2", "--json")
NESTED = ("solve", "neumann-lshape", "--set", "mesh.level=6", "--json")


def patched(change):
    """The command line in a process that first runs `change`."""
    imports = "import os, resource, sys, time; from ocp_dolfinx._cli import main, wording"
    return "python", "-c", f"{imports}\n{change}\nsys.exit(main())"


# So that the run cannot end before the test has acted.
SLOWED = patched("line = wording.step; wording.step = lambda step: time.sleep(0.3) or line(step)")


@pytest.fixture(scope="module")
def optimum(cli):
    return pytest.approx(cli(*SMALL, comm=MPI.COMM_SELF).document["objective"], rel=1e-8)


def contents(folder):
    def read():
        files = [path for path in folder.iterdir() if path.is_file() and path.name != ".ocp-files"]
        return {path.name: path.read_bytes() for path in files}

    return on_root(WORLD, read)


def signalled_at_import(folder, name, module):
    """The environment in which Python sends itself a signal when it comes to a module."""
    (folder / "sitecustomize.py").write_text(
        "import os, signal, sys\n"
        f"sys.addaudithook(lambda event, about: event == 'import' and about[0].startswith('{module}')"
        f" and os.kill(os.getpid(), signal.{name}))"
    )
    return {"PYTHONPATH": f"{folder}{os.pathsep}{os.environ.get('PYTHONPATH', '')}"}


def wait_for(job, condition):
    while not condition():
        assert job.poll() is None, job.finish().stderr
        time.sleep(0.01)


@pytest.mark.parallel
def test_a_run_that_gets_one_step_at_a_time_on_changing_ranks_finishes(cli, optimum, shared_tmp_path):
    command = (*SMALL, "--output", shared_tmp_path, "--resume", "--time-limit", 0)
    for runs in range(40):
        if runs % 2:
            done = on_root(WORLD, lambda: cli(*command, code=None, comm=MPI.COMM_SELF))
        else:
            done = cli(*command, code=None)
        if done.returncode != 3:
            break
        assert "time limit" in done.document["stopped"] and list(contents(shared_tmp_path)) == [
            "checkpoint.ocp"
        ]
    assert done.returncode == 0 and runs > 3 and done.document["objective"] == optimum
    before = contents(shared_tmp_path)
    again = cli(*command)
    assert again.document == done.document and "step" not in again.stderr
    assert contents(shared_tmp_path) == before and "checkpoint.ocp" not in before


@pytest.mark.slow
def test_a_run_resumes_from_a_coarse_level(run, cli, tmp_path):
    run("ocp-dolfinx", *NESTED, "--output", tmp_path, "--time-limit", 0, ranks=2, code=3)
    resumed = cli(*NESTED, "--output", tmp_path, "--resume")
    assert "resuming on level 4" in resumed.stderr
    assert resumed.document["objective"] == pytest.approx(cli(*NESTED).document["objective"], rel=1e-8)


@pytest.mark.parametrize(
    ("name", "ranks", "receiver"),
    [
        ("SIGTERM", 1, "job"),
        ("SIGINT", 1, "job"),
        ("SIGTERM", 2, "all ranks"),  # as from Slurm
        ("SIGUSR1", 2, "job"),
        ("SIGUSR1", 3, "one rank"),
    ],
)
@pytest.mark.slow_variants
def test_a_signal_leaves_a_checkpoint_and_exit_code_3(start, cli, optimum, tmp_path, name, ranks, receiver):
    job = start(*SLOWED, *SMALL, "--output", tmp_path, ranks=ranks)
    wait_for(job, (tmp_path / "checkpoint.ocp").exists)
    for pid in {"job": [job.pid], "all ranks": ranks_of(job), "one rank": ranks_of(job)[-1:]}[receiver]:
        os.kill(pid, signal.Signals[name])
    done = job.finish()
    assert done.returncode == 3 and name in json.loads(done.stdout)["stopped"], done.stderr
    resumed = cli(*SMALL, "--output", tmp_path, "--resume")
    assert "resuming" in resumed.stderr and resumed.document["objective"] == optimum


def test_a_run_resumes_after_its_launcher_was_terminated(start, cli, optimum, tmp_path):
    """MPICH's mpirun passes SIGTERM on and waits. Open MPI's soon kills the ranks, and exits with 1."""
    job = start(*SLOWED, *SMALL, "--output", tmp_path, ranks=2)
    wait_for(job, (tmp_path / "checkpoint.ocp").exists)
    job.terminate()
    assert job.finish().returncode != 0
    resumed = cli(*SMALL, "--output", tmp_path, "--resume")
    assert "resuming" in resumed.stderr and resumed.document["objective"] == optimum


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("program", "name", "ranks", "module"),
    [
        (("ocp-dolfinx",), "SIGUSR1", 2, "mpi4py"),
        (("ocp-dolfinx",), "SIGTERM", 1, "dolfinx.fem"),  # PETSc's handlers are in place by then.
        (("env", "ocp-dolfinx"), "SIGUSR1", 1, "dolfinx.fem"),  # the installed script
        (("env", "ocp-dolfinx"), "SIGTERM", 2, "mpi4py"),
    ],
)
def test_a_signal_during_the_import_is_kept(run, tmp_path, program, name, ranks, module):
    env = signalled_at_import(tmp_path, name, module)
    done = run(*program, *SMALL, "--output", tmp_path, ranks=ranks, env=env, code=3)
    assert name in json.loads(done.stdout)["stopped"] and (tmp_path / "checkpoint.ocp").exists()


def test_ctrl_c_during_the_import_ends_quietly(run, tmp_path):
    env = signalled_at_import(tmp_path, "SIGINT", "dolfinx.fem")
    assert run("ocp-dolfinx", *SMALL, env=env, code=-signal.SIGINT).stderr == ""


def test_a_users_program_keeps_its_signals(run, tmp_path):
    (tmp_path / "program.py").write_text("import ocp_dolfinx")
    env = signalled_at_import(tmp_path, "SIGUSR1", "mpi4py")
    run("python", "-m", "program", "ocp_dolfinx", env=env, cwd=tmp_path, code=-signal.SIGUSR1)


@pytest.mark.slow_variants
@pytest.mark.parametrize("name", ["USR1", "TERM"])
def test_a_signal_that_reaches_the_c_compiler_too_gives_exit_code_3(run, tmp_path, name):
    compiler = tmp_path / "cc"
    compiler.write_text(
        f"#!{sys.executable}\nimport os, signal, sys\nos.killpg(0, signal.SIG{name})\n"
        f"os.execvp('{COMPILER}', ['{COMPILER}', *sys.argv[1:]])"
    )
    compiler.chmod(0o755)
    env = {"CC": compiler, "XDG_CACHE_HOME": tmp_path}
    done = run("ocp-dolfinx", *SMALL, "--output", tmp_path, env=env, start_new_session=True, code=3)
    assert name in done.stderr and (tmp_path / "checkpoint.ocp").exists() == (name == "USR1")


@pytest.mark.parametrize(
    "arguments", [SMALL, ("examples",), ("--help",), ("solve", "no-such-problem")], ids=str
)
@pytest.mark.parametrize("closed", [("stdout",), ("stdout", "stderr")], ids=str)
@pytest.mark.slow_variants
def test_a_closed_pipe_changes_nothing_else(run, arguments, closed):
    reader, writer = os.pipe()
    os.close(reader)
    code = 2 * ("no-such-problem" in arguments)
    done = run("ocp-dolfinx", *arguments, code=code, **dict.fromkeys(closed, writer))
    os.close(writer)
    assert not re.search("PETSC|Abort|Traceback|pipe", done.stderr or "")


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("writing", "ranks"),
    [("checkpoint.ocp", 2), ("adjoint.vtu", 1), ("result.json", 1)],
)
def test_a_kill_in_the_midst_of_writing_damages_nothing(start, cli, optimum, tmp_path, writing, ranks):
    cli(*SMALL, "--output", tmp_path, "--set", "solver.tolerance=1e-2")
    earlier = load_result(WORLD, tmp_path).record
    partial = f"{writing}.*.partial"
    stuck = patched(
        f"import glob; os.fsync = lambda _: time.sleep(300 * len(glob.glob('{tmp_path / partial}')))"
    )
    job = start(*stuck, *SMALL, "--output", tmp_path, "--resume", ranks=ranks)
    wait_for(job, lambda: any(tmp_path.glob(partial)))
    job.kill()
    assert job.finish().returncode != 0
    assert (
        load_result(WORLD, tmp_path).record == json.loads((tmp_path / "result.json").read_text()) == earlier
    )
    assert cli(*SMALL, "--output", tmp_path, "--resume").document["objective"] == optimum
    assert not any(tmp_path.glob("*.partial"))


@pytest.mark.slow_variants
@pytest.mark.parametrize("room", [1000, 20_000])  # for no checkpoint; for a checkpoint but no result
def test_a_full_disk_keeps_the_earlier_files(run, cli, tmp_path, room):
    command = (
        "solve",
        "tracking-lshape",
        "--set",
        "mesh.level=3",
        "--json",
        "--output",
        tmp_path,
        "--resume",
    )
    cli(*command, "--set", "solver.tolerance=1e-2")
    before = contents(tmp_path)
    limited = patched(f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))")
    done = run(*limited, *command, ranks=2, code=1)
    report = json.loads(done.stdout)
    assert "Cannot write" in report["error"] and "Traceback" not in done.stderr
    after = contents(tmp_path)
    assert (after.pop("checkpoint.ocp", None) is not None) == ("objective" in report) == (room > 1000)
    assert after == before
    assert cli(*command).document["converged"]


@pytest.mark.parallel
@pytest.mark.parametrize("ending", [(), ("--time-limit", "0")])
def test_earlier_files_are_kept_unless_told_otherwise(cli, shared_tmp_path, ending):
    command = (*SMALL, "--output", shared_tmp_path)
    on_root(WORLD, lambda: (shared_tmp_path / "convergence.csv").write_text("the user's own"))
    cli(*command, *ending, code=3 if ending else 0)
    before = contents(shared_tmp_path)
    assert "--overwrite" in cli(*command, code=2).stderr
    for change, words in [
        ("control.cost=0.5", "control.cost was 0.01"),
        ("mesh.level=3", "mesh.level was 2"),
    ]:
        assert words in cli(*command, "--resume", "--set", change, code=2).stderr
    assert contents(shared_tmp_path) == before
    cli("solve", "poisson-corner", "--set", "mesh.level=2", "--output", shared_tmp_path, "--overwrite")
    names = on_root(WORLD, lambda: {path.name for path in shared_tmp_path.iterdir()})
    assert names == {".ocp-files", "convergence.csv", "result.json", "result.ocp", "state.vtu"}


def test_a_failed_overwrite_loses_nothing(cli, tmp_path):
    earlier = cli(*SMALL, "--output", tmp_path).document
    done = cli(*SMALL, "--output", tmp_path, "--overwrite", "--set", "control.lower=x1", code=2)
    assert "cross" in done.stderr and load_result(WORLD, tmp_path).record == earlier


def test_a_changed_mesh_file_is_another_problem(cli, tmp_path):
    def solve(height, code):
        mesh = (
            f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 {height} 0\n$EndNodes\n"
        )
        (tmp_path / "one.msh").write_text(mesh + "$Elements\n1\n1 2 0 1 2 3\n$EndElements\n")
        return cli("solve", tmp_path / "problem.toml", "--output", tmp_path, "--resume", code=code).stderr

    (tmp_path / "problem.toml").write_text('mesh.file = "one.msh"\nstate = {reaction = "y", source = 1}\n')
    solve(1, code=0)
    assert "finished" in solve(1, code=0)
    assert "the mesh file has changed" in solve(2, code=2)


@pytest.mark.slow
def test_a_second_job_is_kept_out_of_a_folder(start, cli, tmp_path):
    job = start(*SLOWED, *SMALL, "--output", tmp_path)
    wait_for(job, (tmp_path / "checkpoint.ocp").exists)
    job.send_signal(signal.SIGSTOP)
    assert "another job" in cli(*SMALL, "--output", tmp_path, "--resume", code=2).stderr
    job.kill()
    assert cli(*SMALL, "--output", tmp_path, "--resume").document["converged"]


def test_a_lock_on_a_file_that_was_deleted_meanwhile_does_not_count(tmp_path, monkeypatch):
    first, third, flock = locked(tmp_path), locked(tmp_path), fcntl.flock

    def after_a_change_of_holders(*arguments):
        monkeypatch.undo()
        first.__exit__(None, None, None)
        third.__enter__()
        flock(*arguments)

    first.__enter__()
    monkeypatch.setattr(fcntl, "flock", after_a_change_of_holders)
    with pytest.raises(InputError, match="another job"), locked(tmp_path):
        pass


def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, caplog):
    def refuse(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked(tmp_path):
        assert "cannot be locked" in caplog.text


@pytest.mark.parallel
def test_files_of_format_1_still_load_and_resume(cli, shared_tmp_path):
    """The samples come from SMALL on two ranks, with --time-limit for the checkpoint."""
    stored = load_result(WORLD, SAMPLES / "result-1")
    assert stored.objective == pytest.approx(cli(*SMALL).document["objective"], rel=1e-7)
    assert WORLD.allreduce(stored.control.x.array.max(initial=0), op=MPI.MAX) == 0.5
    for sample, words in (("checkpoint-1", "resuming"), ("result-1", "finished")):
        folder = shared_tmp_path / sample
        on_root(WORLD, lambda sample=sample, folder=folder: shutil.copytree(SAMPLES / sample, folder))
        done = cli(*SMALL, "--output", folder, "--resume")
        assert words in done.stderr and done.document["objective"] == pytest.approx(
            stored.objective, rel=1e-7
        )


@pytest.mark.parametrize("script", ["native.sbatch", "apptainer.sbatch"])
@pytest.mark.slow
def test_the_slurm_scripts_requeue_until_the_run_is_done(run, tmp_path, script):
    plugin = "pmix" if MPI.get_vendor()[0] == "Open MPI" and script == "native.sbatch" else "pmi2"
    stand_ins = {
        "srun": f'[ $1 = --mpi={plugin} ] && shift 2 && exec "$@"',
        "sleep": "PATH=${PATH#*:} exec sleep 0.1",
        "apptainer": 'shift 4; exec "$@"',
        "scontrol": 'echo "$@" >> requeued',
    }
    for name, body in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": 7}
    run("bash", SLURM / script, *SMALL, "--time-limit", 0, env=env, cwd=tmp_path, code=3)
    done = run("bash", SLURM / script, *SMALL, env=env | {"SLURM_RESTART_COUNT": 1}, cwd=tmp_path)
    assert "resuming" in done.stderr and (tmp_path / "ocp-7" / "result.json").exists()
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
