"""One timed solve: `ours.py CASE LEVEL [FOLDER]`.

The case `reference` stores its control in FOLDER, and `loose` is compared with it.
"""

import json
import resource
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp

case, level, comm = sys.argv[1], int(sys.argv[2]), MPI.COMM_WORLD


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    cost = 1e-2 if case in ("cost-0.01", "cubic", "robin", "distributed") else 1.0
    kind = ocp.DistributedControl if case == "distributed" else ocp.BoundaryControl
    lower, upper = (0.1, 2.0) if case == "robin" else (-0.5, 0.5)
    control = kind(domain, cost=cost, lower=lower, upper=upper)
    u, target = control.function, x[0] * x[1] + ufl.sin(3 * x[0])
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y + y**3 if case == "cubic" else y) * v) * ufl.dx
    if case == "robin":  # The flux 1 gives a positive state, so the target is raised to meet it.
        F, target = F + (u * y - 1) * v * control.measure, target + 1
    else:
        F -= u * v * control.measure
    return ocp.Problem(F, 0.5 * (y - target) ** 2 * ufl.dx, y, control)


began = time.perf_counter()
domain = ocp.mesh.box(comm, level) if "cube" in case else ocp.mesh.lshape(comm, level, grading=0.5)
meshed = time.perf_counter()
if case.startswith("own"):
    options = {"ksp_type": "cg", "pc_type": "gamg"} if "gamg" in case else None
    result = ocp.solve(build(ocp.mesh.as_domain(domain.mesh)), petsc_options=options)
elif case == "no-function":
    result = ocp.solve(build(domain))
else:
    result = ocp.solve(build, domain, tolerance={"reference": 1e-11, "loose": 1e-6}.get(case, 1e-8))
solved = time.perf_counter()
record = {
    "mesh": meshed - began,
    "solve": solved - meshed,
    "mesh_and_solve": solved - began,
    "unknowns": result.dofs["state"],
    "bytes": comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024),
    **result.iterations,
}
if case == "reference":
    np.save(f"{sys.argv[3]}/{level}.npy", result.control.x.array)
elif case == "loose":
    reference, U = np.load(f"{sys.argv[3]}/{level}.npy"), result.control.function_space
    lengths = fem.assemble_vector(fem.form(ufl.TestFunction(U) * ufl.dx)).array
    record["error"] = np.sqrt(lengths @ (result.control.x.array - reference) ** 2 / (lengths @ reference**2))
if comm.rank == 0:
    print(json.dumps(record))
