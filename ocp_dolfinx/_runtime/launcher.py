"""What mpirun or srun says about this process in its environment, which is known before MPI starts."""

import re
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Launch:
    """The tasks that were started together with this one, in all and on this node."""

    launcher: str | None = None
    tasks: int = 1
    tasks_here: int = 1


def read_launch(environment: Mapping[str, str]) -> Launch:
    """Read the launcher and its numbers of tasks from the variables of MPICH, Open MPI or Slurm."""
    # mpirun comes first: in a Slurm job it starts its helpers with srun, and the ranks inherit from them.
    for in_all, here in (
        ("PMI_SIZE", "MPI_LOCALNRANKS"),
        ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ):
        if count(environment, here):
            return Launch("mpirun", count(environment, in_all) or 1, count(environment, here))
    # SLURM_NTASKS would not do: a batch script has it too, and its own commands are single processes.
    if tasks := count(environment, "SLURM_STEP_NUM_TASKS"):
        return Launch("srun", tasks, _slurm_tasks_here(environment))
    if tasks := count(environment, "PMI_SIZE"):
        return Launch("mpirun", tasks)
    return Launch()


def count(environment: Mapping[str, str], name: str) -> int:
    """The variable's number, or 0 if it holds none."""
    text = environment.get(name, "")
    return int(text) if text.isdecimal() else 0


def _slurm_tasks_here(environment: Mapping[str, str]) -> int:
    node = count(environment, "SLURM_NODEID")
    # "4(x2),3" means four tasks on each of two nodes, and three on the next.
    for tasks, nodes in re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", "")):
        node -= int(nodes or 1)
        if node < 0:
            return int(tasks)
    return 1
