"""Refusing a mesh that is too large before it is made."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError

BYTES_PER_VERTEX = 1000  # of a whole solve with linear elements, not of the mesh alone
COUNTABLE_LEVELS = 200  # Estimates of a mesh's size stop at this level, so that they do not overflow.
_CELLS_PER_VERTEX = {1: 1, 2: 2, 3: 6}
_ALWAYS_FITS = 1e4  # vertices


def memory_limit(root: Path = Path("/")) -> int:
    """The bytes that this node's ranks may use: its memory, or the limit of a container or batch job."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int((root / "sys/fs/cgroup" / file).read_text()))
    return min(limits)


def require_room(comm: MPI.Comm, cells: float, dim: int, level: int) -> None:
    """Raise unless a solve on this many cells in all fits into the memory and the index types."""
    vertices = cells / _CELLS_PER_VERTEX[dim]
    if vertices < _ALWAYS_FITS:
        return
    from petsc4py import PETSc

    size = f"Level {level} is too fine: the mesh would have {vertices:.2g} vertices or more"
    hosts = comm.allgather((MPI.Get_processor_name(), memory_limit()))
    names, first, ranks = np.unique([name for name, _ in hosts], return_index=True, return_counts=True)
    available = comm.size * min(hosts[at][1] / count for at, count in zip(first, ranks, strict=True))
    causes = []
    if vertices * BYTES_PER_VERTEX > available:
        causes.append(
            f"a solve needs about {vertices * BYTES_PER_VERTEX / 1e9:.3g} GB of memory, and the "
            f"{len(names)} node(s) of this run offer {available / 1e9:.3g} GB"
        )
    if vertices > np.iinfo(PETSc.IntType).max:
        causes.append(f"this PETSc's {np.iinfo(PETSc.IntType).bits}-bit indices cannot count them")
    elif cells / comm.size * (dim + 1) * (dim + 2) / 2 > np.iinfo(np.int32).max:
        causes.append(f"DOLFINx's 32-bit local indices need more than {comm.size} rank(s) for them")
    if causes:
        raise InputError(f"{size}; {'; '.join(causes)}. Lower the level, or run on a larger machine.")
