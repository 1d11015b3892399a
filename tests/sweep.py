"""A warm-started sweep over the cost, which reports what it has used up."""

import gc
import json
import resource

from mpi4py import MPI

import numpy as np
from problems import lshape, tracking

import ocp_dolfinx as ocp


def free_communicators():
    gc.collect()
    taken = []
    try:
        while len(taken) < 2100:  # MPICH has 2048.
            taken.append(MPI.COMM_WORLD.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


domain = lshape(2)
result, steps, compiling = None, [], 0.0
for index, cost in enumerate(np.geomspace(1, 1e-3, 1000)):
    if index % 10 == 0:  # Users both change the cost in place and build the problem anew.
        problem = tracking(domain, cost=cost)
    problem.control.cost = cost
    result = ocp.solve(problem, start=result)
    steps.append(result.iterations["newton"])
    compiling += result.seconds["compile"] if index else 0
    if index == 99:
        communicators, memory = free_communicators(), megabytes()

report = {
    "compile_seconds": compiling,
    "communicators_lost": communicators - free_communicators(),
    "megabytes_gained": megabytes() - memory,
    "mean_steps": np.mean(steps),
}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(report))
