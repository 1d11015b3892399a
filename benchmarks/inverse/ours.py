"""One timed solve: `ours.py LEVEL TOLERANCE`."""

import json
import sys
import time

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import problem
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp

domain, space, boundary = problem.discretize(int(sys.argv[1]))
values = problem.measurements(space, boundary)

began = time.process_time()
y, measured, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
measured.x.array[:] = values
m = ocp.DistributedControl(
    domain, cost=0, smoothing=problem.SMOOTHING, lower=problem.LOWER, upper=problem.UPPER
)
m.function.x.array[:] = problem.START
F = problem.diffusion(m.function, y, v) - v * ufl.dx
J = 0.5 * (y - measured) ** 2 * ufl.dx
result = ocp.solve(
    ocp.Problem(F, J, y, m, [fem.dirichletbc(0.0, boundary, space)]), tolerance=float(sys.argv[2])
)
record = {"seconds": time.process_time() - began, "objective": result.objective, "unknowns": len(values)}
print(json.dumps(record | {"active": result.history[-1].active} | result.iterations))
