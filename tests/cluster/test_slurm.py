"""The shipped scripts and the launch defaults under a real Slurm."""

import json
import os
import sys

import pytest
from slurm import running_slurm

PROBLEM = ("solve", "tracking-lshape", "--set", "state.reaction=y+y^3", "--set", "mesh.level=5")
TWO_NODES = ("srun", "--nodes=2", "--ntasks-per-node=1")
# Python runs this before anything else. In the first run, tasks pause where the test wants its signal.
PAUSE = """
import os, signal, sys, time

def pause(event, arguments):
    if event == "{event}" and "{name}" in str(arguments[:2]):
        open("paused-" + os.environ["SLURM_PROCID"], "w").close()
        while signal.SIGUSR1 not in signal.sigpending():
            time.sleep(0.01)

if "SLURM_STEP_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ:
    sys.addaudithook(pause)
"""
MOMENTS = {
    "start of Python": ("import", "ocp_dolfinx"),
    "start of MPI": ("import", "mpi4py"),
    "import of DOLFINx": ("import", "dolfinx.fem"),
    "first checkpoint": ("os.rename", "checkpoint.ocp"),
}


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with running_slurm(tmp_path_factory.mktemp("slurm")) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def empty_queue(slurm):
    yield
    slurm("scancel", "--user=root")


@pytest.fixture(scope="module")
def optimum(cli):
    return pytest.approx(cli(*PROBLEM, "--json").document["objective"], rel=1e-8)


def program(folder, name, text):
    """The environment in which a script comes first on the PATH."""
    (folder / name).write_text(text)
    (folder / name).chmod(0o755)
    return {"PATH": f"{folder}:{os.environ['PATH']}"}


def paused_at(moment, folder):
    event, name = MOMENTS[moment]
    (folder / "sitecustomize.py").write_text(PAUSE.format(event=event, name=name))
    return {"PYTHONPATH": f"{folder}:{os.environ.get('PYTHONPATH', '')}"}


def assert_finished(job, restarts, objective):
    status = job.finish()
    assert (status["JobState"], int(status["Restarts"])) == ("COMPLETED", restarts), job.log()
    record = json.loads((job.output / "result.json").read_text())
    assert record["ranks"] == 2 and record["converged"] and record["objective"] == objective


@pytest.mark.parametrize(
    ("moment", "receivers"),
    [*((moment, ["--batch"]) for moment in MOMENTS), ("first checkpoint", []), ("start of MPI", ["--full"])],
    ids=str,
)
def test_signal_requeue_and_resume_reach_the_optimum(slurm, optimum, tmp_path, moment, receivers):
    job = slurm.submit(tmp_path, *PROBLEM, env=paused_at(moment, tmp_path))
    pausing = 1 if moment == "first checkpoint" else 2  # Only rank 0 renames.
    job.wait_for(lambda: len(list(tmp_path.glob("paused-*"))) == pausing)
    slurm("scancel", "--signal=USR1", *receivers, job.number)
    assert_finished(job, 1, optimum)
    assert ("resuming" in job.log()) == (moment != "start of Python")


def test_a_job_requeues_if_the_signal_ends_only_its_slowest_task(slurm, optimum, tmp_path):
    slow = (
        '[ "$SLURM_PROCID$SLURM_RESTART_COUNT" = 1 ] && kill -USR1 $$\nPATH=${PATH#*:} exec ocp-dolfinx "$@"'
    )
    env = program(tmp_path, "ocp-dolfinx", f"#!/bin/sh\n{slow}\n")
    assert_finished(slurm.submit(tmp_path, *PROBLEM, env=env), 1, optimum)


def test_slurms_own_warning_is_kept_until_the_tasks_have_started(slurm, optimum, tmp_path):
    """With five minutes to go, Slurm warns at its next check. Until then the script is held before srun."""
    held = '#!/bin/sh\nuntil [ -e go ]; do sleep 0.1; done\nPATH=${PATH#*:} exec ocp-dolfinx "$@"\n'
    env = paused_at("first checkpoint", tmp_path) | program(tmp_path, "ocp-dolfinx", held)
    job = slurm.submit(tmp_path, *PROBLEM, options=["--time=5"], env=env)
    job.wait_for(lambda: "warning signal" in (slurm.folder / "controller.log").read_text())
    slurm("scontrol", "update", f"job={job.number}", "TimeLimit=60")
    (tmp_path / "go").touch()
    assert_finished(job, 1, optimum)


def test_the_apptainer_script_with_a_stand_in_for_apptainer(slurm, optimum, tmp_path):
    env = paused_at("first checkpoint", tmp_path) | program(
        tmp_path, "apptainer", '#!/bin/sh\nshift 4\nexec "$@"'
    )
    job = slurm.submit(tmp_path, *PROBLEM, script="apptainer.sbatch", env=env)
    job.wait_for((tmp_path / "paused-0").exists)
    slurm("scancel", "--signal=USR1", "--batch", job.number)
    assert_finished(job, 1, optimum)


def test_a_cancelled_job_is_not_requeued(slurm, tmp_path):
    job = slurm.submit(tmp_path, *PROBLEM, "--set", "mesh.level=8")
    job.wait_for((job.output / "checkpoint.ocp").exists)
    slurm("scancel", job.number)
    status = job.finish()
    assert (status["JobState"], status["Restarts"]) == ("CANCELLED", "0") and "received SIGTERM" in job.log()


def test_bad_input_is_not_requeued(slurm, tmp_path):
    status = slurm.submit(tmp_path, *PROBLEM, "--set", "control.cost=-1").finish()
    assert (status["JobState"], status["ExitCode"], status["Restarts"]) == ("FAILED", "2:0", "0")


def test_mumps_ends_between_nodes(slurm):
    large = ("solve", "neumann-lshape", "--set", "mesh.level=8", "--json")
    record = json.loads(slurm(*TWO_NODES, "--mpi=pmi2", "ocp-dolfinx", *large).stdout)
    assert record["converged"] and record["ranks"] == 2


def test_lone_tasks_are_refused_unless_they_are_a_farm(slurm, tmp_path):
    small = ("ocp-dolfinx", "solve", "poisson-corner", "--set", "mesh.level=2")
    assert "srun --mpi=pmi2" in slurm(*TWO_NODES, *small, "--output", tmp_path / "out", code=2).stderr
    assert "srun --mpi=pmi2" in slurm(*TWO_NODES, "--mpi=pmix", *small, code=2).stderr
    assert not (tmp_path / "out").exists()
    assert slurm(*TWO_NODES, *small, env={"OCP_DOLFINX_TASK_FARM": "1"}).stderr.count("on 1 rank") == 2
    assert "on 1 rank" in slurm("salloc", "--nodes=2", "--ntasks=4", *small).stderr


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--nodes=1 --ntasks=2", "1 None None"),
        ("--nodes=2 --ntasks=4", "1 None ofi"),
        ("--nodes=2 --ntasks=2 --cpus-per-task=2", "2 None ofi"),
        ("--nodes=1 --ntasks=3 --overcommit", "1 1 None"),
    ],
)
def test_defaults_under_srun(slurm, options, expected):
    names = ["OMP_NUM_THREADS", "MPIR_CVAR_CH4_PROGRESS_THROTTLE", "MPIR_CVAR_CH4_NETMOD"]
    show = f"import os, ocp_dolfinx; print(*map(os.environ.get, {names}))"
    done = slurm("srun", "--mpi=pmi2", *options.split(), sys.executable, "-c", show)
    assert set(done.stdout.splitlines()) == {expected}


def test_open_mpi_starts_as_one_job_and_requeues(slurm, optimum, tmp_path):
    env = paused_at("first checkpoint", tmp_path) | {
        "PATH": f"{os.environ['OPEN_MPI_VENV']}/bin:{os.environ['PATH']}",
        "OMPI_MCA_btl": "self,tcp",
        "OMPI_MCA_btl_tcp_if_include": "lo",
    }
    assert "srun --mpi=pmix" in slurm(*TWO_NODES, "ocp-dolfinx", *PROBLEM, env=env, code=2).stderr
    job = slurm.submit(tmp_path, *PROBLEM, env=env)
    job.wait_for((tmp_path / "paused-0").exists)
    slurm("scancel", "--signal=USR1", "--batch", job.number)
    assert_finished(job, 1, optimum)
    assert "resuming" in job.log()
