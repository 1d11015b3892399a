"""dolfinx-adjoint on the same discrete problem: `peer.py scaled|tao LEVEL FILE ERROR SECONDS`.

It runs until its control is within ERROR of the one in FILE, relative in L², or until SECONDS are over.
One `LinearProblem` serves all midpoint steps and one the half steps, and each keeps its factors; the peer
still assembles the matrix in each solve. The target is projected beforehand, which changes the objective
by a constant and spares its fine quadrature.

- `scaled` is SciPy's L-BFGS-B, in variables whose Euclidean product is that of L².
- `tao` is TAO's BLMVM with the L² Riesz map. With so many active bounds it takes far more iterations.
"""

import json
import sys
import time

from mpi4py import MPI  # noqa: F401  (The DOLFINx wheel needs it loaded first.)

import dolfinx_adjoint
import numpy as np
import problem
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import ocp_dolfinx as ocp
from benchmarks.shared.peer_optimizers import minimize_with_scipy, minimize_with_tao
from ocp_dolfinx._problem.time_grid import stages_of

variant, level, reference = sys.argv[1], int(sys.argv[2]), np.load(sys.argv[3])
accuracy, limit = map(float, sys.argv[4:])
domain = problem.lshape(level)
stages = stages_of(ocp.TimeGrid(domain, 1.0, len(reference)))
began = time.process_time()
boundary = ocp.BoundaryControl(domain)  # For its submesh alone.
U, V = boundary.function.function_space, fem.functionspace(domain.mesh, ("P", 1))
lengths = problem.facet_lengths(U)
masses = lengths / len(reference)
unknowns = [dolfinx_adjoint.Function(U) for _ in reference]
current, scale, lower, upper = (dolfinx_adjoint.Function(U) for _ in range(4))
scale.x.array[:] = masses**-0.5 if variant == "scaled" else 1
lower.x.array[:], upper.x.array[:] = -problem.BOUND / scale.x.array, problem.BOUND / scale.x.array

y, last, target = (dolfinx_adjoint.Function(V) for _ in range(3))
u, w, v = scale * current, ufl.TrialFunction(V), ufl.TestFunction(V)
LinearProblem(
    w * v * ufl.dx,
    problem.target(domain.mesh) * v * problem.FINE_DX,
    u=target,
    petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
    petsc_options_prefix="projection_",
).solve()
direct = problem.DIRECT | {"ksp_reuse_preconditioner": True}
rate = fem.Constant(domain.mesh, 1 / stages[0].reach)


def stage(extrapolation):
    """The problem for the state after a stage, and the misfit of the stage's value.

    That value is no unknown here, as the peer's derivative of `assign(2 * value - last)` is wrong.
    """
    load = rate * last * v * ufl.dx + extrapolation * u * v * boundary.measure
    equation = dolfinx_adjoint.LinearProblem(
        rate * w * v * ufl.dx + problem.stiffness(w, v),
        load if extrapolation == 1 else load - problem.stiffness(last, v),
        u=y,
        entity_maps=boundary.entity_maps,
        petsc_options=direct,
        adjoint_petsc_options=direct,
    )
    value = y if extrapolation == 1 else (y + last) / 2
    return equation, 0.5 * (value - target) ** 2 * ufl.dx


kinds, cost, J = {1: stage(1), 2: stage(2)}, 0.5 * problem.COST * u**2 * ufl.dx(U.mesh), 0.0
for step, length, extrapolation in ((each.step, each.weight, each.extrapolation) for each in stages):
    equation, misfit = kinds[extrapolation]
    dolfinx_adjoint.assign(unknowns[step], current)
    equation.solve()
    J += length * (dolfinx_adjoint.assemble_scalar(misfit) + dolfinx_adjoint.assemble_scalar(cost))
    dolfinx_adjoint.assign(y, last)
errors = []


def is_done(values):
    rows = scale.x.array * values.reshape(reference.shape)
    errors.append(problem.relative_error(rows, reference, lengths))
    return errors[-1] < accuracy or time.process_time() - began > limit


arguments = J, unknowns, (lower, upper), is_done
iterations = minimize_with_tao(*arguments, masses) if variant == "tao" else minimize_with_scipy(*arguments)
record = {"seconds": time.process_time() - began, "iterations": iterations, "error": errors[-1]}
print(json.dumps(record | {"is_accurate": errors[-1] < accuracy}))
