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
from contextlib import suppress

from mpi4py import MPI

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from dolfinx import fem
from petsc4py import PETSc

import ocp_dolfinx as ocp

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


def minimize_with_scipy():
    def stop_when_accurate(values):
        if is_accurate(values):
            raise StopIteration

    functional = pyadjoint.ReducedFunctional(J, pyadjoint.Control(unknown))
    limits = {"ftol": 0, "gtol": 0, "maxiter": 1000, "maxcor": 30}
    # It takes the callback's stop for a failure.
    with suppress(pyadjoint.optimization.optimization.SciPyConvergenceError):
        pyadjoint.minimize(
            functional, method="L-BFGS-B", bounds=(lower, upper), options=limits, callback=stop_when_accurate
        )
    return len(errors)


def add_methods_for_tao():
    """pyadjoint's TAOSolver calls three methods that dolfinx-adjoint 0.4.0 lacks. These serve one rank."""

    def to_petsc(function, vec=None):
        return function.x.petsc_vec.copy(vec)

    def from_petsc(function, vec):
        function.x.array[:] = vec.array_r

    dolfinx_adjoint.Function._ad_to_petsc = to_petsc
    dolfinx_adjoint.Function._ad_from_petsc = from_petsc
    dolfinx_adjoint.Function._ad_init_zero = lambda function, dual=False: function._ad_new_like()


def riesz_map(derivative):
    """The mass matrix is diagonal. The peer's own "L2" would assemble it and solve in each call."""
    gradient = dolfinx_adjoint.Function(U)
    gradient.x.array[:] = derivative.x.array / lengths
    return gradient


def minimize_with_tao():
    def stop_when_accurate(tao):
        if is_accurate(tao.getSolution().array_r):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    add_methods_for_tao()
    control = pyadjoint.Control(unknown, riesz_map={"riesz_representation": riesz_map})
    problem = pyadjoint.MinimizationProblem(pyadjoint.ReducedFunctional(J, control), bounds=[(lower, upper)])
    parameters = {
        "tao_type": "blmvm",
        "tao_gatol": 0,
        "tao_grtol": 0,
        # Tuned for the peer: a longer memory and a stricter line search each save an evaluation.
        "tao_blmvm_mat_lmvm_hist_size": 30,
        "tao_ls_gtol": 0.5,
    }
    solver = pyadjoint.TAOSolver(problem, parameters)
    solver.tao.setMonitor(stop_when_accurate)
    solver.solve()
    return solver.tao.getIterationNumber()


iterations = minimize_with_tao() if sys.argv[1] == "tao" else minimize_with_scipy()
print(json.dumps({"solve": time.perf_counter() - began, "iterations": iterations, "error": errors[-1]}))
