"""Prints two objectives and iteration counts, none of which may depend on the number of ranks."""

import json
from functools import partial

from mpi4py import MPI

from problems import lshape, state_iterations, tracking

import ocp_dolfinx as ocp

domain = lshape(6)
whole = ocp.solve(partial(tracking, cost=1), domain)
one_side = ocp.solve(tracking(lshape(3), on="side2", cost=1, upper=2))  # Some ranks own none of its facets.
row = [whole.objective, one_side.objective, whole.iterations["pde_solves"]]
row += map(state_iterations, [domain, lshape(6, 0.3), ocp.mesh.box(MPI.COMM_WORLD, 5)])
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(row))
