"""dolfinx-adjoint on the benchmark problem with cost 1: `peer.py plain|scaled|tao LEVEL FILE`.

It runs until its control is within 1e-6 of the one in FILE, relative in L². It keeps one Cholesky
factorization for the state and one for the adjoint, with the fastest ordering.

- `plain` is SciPy's L-BFGS-B.
- `scaled` also changes variables so that the optimizer's Euclidean product is that of L².
- `tao` is TAO's quasi-Newton method with bounds, BLMVM, with the L² Riesz map. TAO's Newton methods
  (BNLS, BNTR, TRON) take fewer steps but more PDE solves, and pyadjoint gives BQNLS no Riesz map.
"""

import json
import sys
import time

from mpi4py import MPI

import dolfinx_adjoint
import numpy as np
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp
from benchmarks.shared.peer_optimizers import minimize_with_scipy, minimize_with_tao

ACCURACY = 1e-6

domain = ocp.mesh.lshape(MPI.COMM_WORLD, int(sys.argv[2]), grading=0.5)
reference = np.load(sys.argv[3])
began = time.perf_counter()
boundary = ocp.BoundaryControl(domain)  # For its submesh alone.
U, V, maps = boundary.function.function_space, fem.functionspace(domain.mesh, ("P", 1)), boundary.entity_maps
lengths = fem.assemble_vector(fem.form(ufl.TestFunction(U) * ufl.dx)).array
unknown, scale, lower, upper = (dolfinx_adjoint.Function(U) for _ in range(4))
scale.x.array[:] = lengths**-0.5 if sys.argv[1] == "scaled" else 1
lower.x.array[:], upper.x.array[:] = -0.5 / scale.x.array, 0.5 / scale.x.array

y, w, v, x = (
    dolfinx_adjoint.Function(V),
    ufl.TrialFunction(V),
    ufl.TestFunction(V),
    ufl.SpatialCoordinate(domain.mesh),
)
u, ds = scale * unknown, boundary.measure
direct = {
    "ksp_type": "preonly",
    "ksp_reuse_preconditioner": True,
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}
a = (ufl.dot(ufl.grad(w), ufl.grad(v)) + w * v) * ufl.dx
state = dolfinx_adjoint.LinearProblem(
    a, u * v * ds, u=y, entity_maps=maps, petsc_options=direct, adjoint_petsc_options=direct
)
state.solve()
J = dolfinx_adjoint.assemble_scalar(0.5 * (y - x[0] * x[1] - ufl.sin(3 * x[0])) ** 2 * ufl.dx)
J += dolfinx_adjoint.assemble_scalar(0.5 * u**2 * ufl.dx(U.mesh))
errors = []


def is_accurate(values):
    errors.append(np.sqrt(lengths @ (scale.x.array * values - reference) ** 2 / (lengths @ reference**2)))
    return errors[-1] < ACCURACY


arguments = J, [unknown], (lower, upper), is_accurate
iterations = (
    minimize_with_tao(*arguments, lengths) if sys.argv[1] == "tao" else minimize_with_scipy(*arguments)
)
print(json.dumps({"solve": time.perf_counter() - began, "iterations": iterations, "error": errors[-1]}))
