"""A sweep that keeps a thousand results, and then one more solve when MPI has no communicators left."""

import json
from contextlib import suppress

from mpi4py import MPI

import ufl
from problems import lshape, unknowns

import ocp_dolfinx as ocp

domain = lshape(1)
y, v, _ = unknowns(domain)
results, taken, message = [], [], ""
while len(results) < 1000:
    control = ocp.BoundaryControl(domain, cost=1 + len(results))
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - control.function * v * control.measure
    results.append(ocp.solve(ocp.Problem(F, (y - 1) ** 2 * ufl.dx, y, control)))

with suppress(MPI.Exception):
    while len(taken) < 70_000:  # MPICH has 2,048, and Open MPI 65,536.
        taken.append(MPI.COMM_WORLD.Dup())
try:
    ocp.solve(results[0].problem)
except ocp.SolverError as error:
    message = str(error)
for comm in taken:
    comm.Free()
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps({"kept": len(results), "error": message}))
