"""Newton steps from the default start, without coarser levels: `newton_steps.py [y | y+y^3]`."""

import sys

from mpi4py import MPI

import ocp_dolfinx as ocp
from ocp_dolfinx._driver.result import Start
from ocp_dolfinx._io.problem_files import load

COSTS = (1, 1e-1, 1e-2, 1e-4, 1e-6, 1e-8)
NO_COARSE_LEVELS = Start({})

for reaction in sys.argv[1:] or ["y", "y+y^3"]:
    file = load(MPI.COMM_WORLD, "tracking-lshape", [f"state.reaction={reaction}"])
    for level in range(4, 9):
        domain, steps = file.domain(level), []
        for cost in COSTS:
            problem = file.build(domain)
            problem.control.cost = cost
            steps.append(ocp.solve(problem, start=NO_COARSE_LEVELS).iterations["newton"])
        if MPI.COMM_WORLD.rank == 0:
            print("|", " | ".join(map(str, [reaction, level, *steps])), "|", flush=True)
