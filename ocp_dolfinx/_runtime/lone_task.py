"""Noticing that a launcher started several tasks, and MPI did not join them into one job."""

import os

from mpi4py import MPI

from ocp_dolfinx._runtime.launcher import read_launch

TASK_FARM = "OCP_DOLFINX_TASK_FARM"
_PARENT_TASK = "OCP_DOLFINX_PARENT_TASK"
_TASK_VARIABLES = ("SLURM_JOB_ID", "SLURM_STEP_ID", "SLURM_PROCID")

# A program that a task runs inherits the task's variables, and is rightly alone. If it calls srun,
# the new tasks inherit the mark too, so the mark says whose it is.
_task = ".".join(os.environ.get(name, "") for name in _TASK_VARIABLES)
_is_child_of_task = os.environ.get(_PARENT_TASK) == _task
if "SLURM_PROCID" in os.environ:
    os.environ[_PARENT_TASK] = _task


def launch_mistake() -> str | None:
    """What went wrong and how to launch instead, if this process is alone and was not meant to be."""
    launch = read_launch(os.environ)
    if launch.tasks == 1 or MPI.COMM_WORLD.size > 1 or os.environ.get(TASK_FARM, "0") not in ("", "0"):
        return None
    library = MPI.get_vendor()[0]
    if launch.launcher != "srun":
        advice = f"Use the mpirun of {library}, the MPI library that DOLFINx has loaded."
    elif _is_child_of_task or os.isatty(0):  # A terminal means the shell of `srun --pty`.
        return None
    else:
        plugin = "pmix" if library == "Open MPI" else "pmi2"
        advice = f"For {library}, launch with `srun --mpi={plugin}`; `srun --mpi=list` shows the choices."
    return (
        f"{launch.launcher} started {launch.tasks} tasks, but MPI has not joined them: each would solve the "
        f"whole problem alone. {advice} If the tasks are meant to be independent, set {TASK_FARM}=1."
    )
