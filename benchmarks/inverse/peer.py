"""dolfinx-adjoint on the same problem: `peer.py VARIANT LEVEL OBJECTIVE SECONDS`, until one is reached.

It uses TAO's quasi-Newton method with bounds, BLMVM, and Cholesky factorizations with the fastest ordering.

- `sobolev` has an H¹ Riesz map, which is factorized once.
- `inactive` restricts that map to the inactive set, and factorizes it again in each step. That is not in
  dolfinx-adjoint, but takes a few lines.

On 4,225 unknowns SciPy's L-BFGS-B was much slower, and on 1,089 so was TAO's Newton method, BNLS.
"""

import json
import sys
import time

from mpi4py import MPI  # noqa: F401  It must be loaded before DOLFINx.

import dolfinx_adjoint
import numpy as np
import problem
import pyadjoint
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from benchmarks.shared.peer_optimizers import add_methods_for_tao

MASS = {"sobolev": 1e4, "inactive": 1e3}  # Its weight in the Riesz map: the best power of ten on level 6.
DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_7": 2,
}

variant, level, goal, limit = sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), float(sys.argv[4])
domain, space, boundary = problem.discretize(level)
values = problem.measurements(space, boundary)

began = time.process_time()
m, y, measured, lower, upper = (dolfinx_adjoint.Function(space) for _ in range(5))
m.x.array[:], lower.x.array[:], upper.x.array[:] = problem.START, problem.LOWER, problem.UPPER
measured.x.array[:] = values
w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
state = dolfinx_adjoint.LinearProblem(
    problem.diffusion(m, w, v),
    v * ufl.dx,
    u=y,
    bcs=[fem.dirichletbc(0.0, boundary, space)],
    petsc_options=DIRECT,
    adjoint_petsc_options=DIRECT,
)
state.solve()
# Divided by the smoothing, so that the Riesz map has the right scale.
J = dolfinx_adjoint.assemble_scalar(
    0.5 * ((y - measured) ** 2 / problem.SMOOTHING + ufl.dot(ufl.grad(m), ufl.grad(m))) * ufl.dx
)

mass = fem.Constant(domain.mesh, MASS[variant])
metric = assemble_matrix(fem.form((ufl.dot(ufl.grad(w), ufl.grad(v)) + mass * w * v) * ufl.dx))
metric.assemble()
restricted, ksp = metric.copy(), PETSc.KSP().create()
restricted.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
ksp.setOptionsPrefix("riesz_")
for key, value in DIRECT.items():
    PETSc.Options("riesz_")[key] = value
ksp.setOperators(restricted)
ksp.setFromOptions()
is_active, objectives = np.zeros(len(values), bool), []


def riesz_map(derivative):
    gradient, load = dolfinx_adjoint.Function(space), metric.createVecLeft()
    load.array[:] = np.where(is_active, 0, derivative.x.array)
    ksp.solve(load, gradient.x.petsc_vec)
    return gradient


def after_each_step(tao):
    if min(objectives) <= goal or time.process_time() - began > limit:
        tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)
    elif variant == "inactive":
        control, projected = tao.getSolution().array_r, tao.getGradient()[0].array_r
        is_active[:] = ((control <= problem.LOWER) | (control >= problem.UPPER)) & (projected == 0)
        metric.copy(restricted)
        restricted.zeroRowsColumns(np.flatnonzero(is_active).astype(PETSc.IntType), 1.0)


add_methods_for_tao()
functional = pyadjoint.ReducedFunctional(
    J,
    pyadjoint.Control(m, riesz_map={"riesz_representation": riesz_map}),
    eval_cb_post=lambda value, _: objectives.append(problem.SMOOTHING * float(value)),
)
solver = pyadjoint.TAOSolver(
    pyadjoint.MinimizationProblem(functional, bounds=[(lower, upper)]),
    {"tao_type": "blmvm", "tao_gatol": 0, "tao_grtol": 0, "tao_blmvm_mat_lmvm_hist_size": 30},
)
solver.tao.setMonitor(after_each_step)
solver.solve()
seconds = time.process_time() - began
print(json.dumps({"seconds": seconds, "objective": min(objectives), "evaluations": len(objectives)}))
