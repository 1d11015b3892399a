"""Writes results and checkpoints to NFS and to a local folder, and prints which files differ.

Arguments: the number of rounds, the working folder as the server sees it, and the local folder.
"""

import json
import sys
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import numpy as np

import ocp_dolfinx as ocp
from ocp_dolfinx._io.problem_files import load
from ocp_dolfinx._io.storage.archive import Archive
from ocp_dolfinx._io.storage.checkpoints import write_checkpoint

comm = MPI.COMM_WORLD
rounds, server, local = int(sys.argv[1]), Path(sys.argv[2]), Path(sys.argv[3])
file = load(comm, "tracking-lshape", ["mesh.level=4", "control.cost=1e6"])  # Solves are slow in the guest.
result = ocp.solve(file.build(file.domain()))
compared, damaged = Counter(), []
for number in range(rounds):
    variant = number % 3
    for field in [*result.fields.values(), *result.restart.fields.values()]:
        field.x.array[:] = 1 + np.random.default_rng(variant).random(len(field.x.array))
    folder = Path(f"run-{number // 5}")  # New names, and names that the clients remember.
    copy = local / str(variant)
    for place in (copy, folder) if number == variant else (folder,):
        ocp.save_result(result, place, overwrite=True)
        write_checkpoint(result, place / "checkpoint.ocp", {"variant": variant})
    for path in sorted(copy.iterdir()):
        compared[path.name] += 1
        is_whole = path.read_bytes() == (server / folder / path.name).read_bytes()
        if path.suffix == ".ocp":  # Each client must also read what the server has.
            try:
                stored, expected = Archive(comm, folder / path.name), Archive(comm, path)
                is_whole &= np.array_equal(stored._data, expected._data)
            except ocp.InputError:
                is_whole = False
        if not comm.allreduce(is_whole, op=MPI.LAND):
            damaged.append(f"{number}: {path.name}")
if comm.rank == 0:
    print(json.dumps({"compared": compared, "damaged": damaged}))
