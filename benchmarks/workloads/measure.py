"""One timed solve on one rank: `measure.py WORKLOAD SIZE [--plain] [--yardstick]`."""

import argparse
import json
import resource
import time

from mpi4py import MPI  # noqa: F401  (The DOLFINx wheel needs it loaded first.)

import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, assemble_matrix, assemble_vector
from petsc4py import PETSc
from problems import WORKLOADS, operator
from ufl import dx, sin

import ocp_dolfinx as ocp


def simulation(V, steps):
    """The seconds of implicit Euler steps for the linear heat equation, in plain DOLFINx."""
    y, w, v, x = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    rate = fem.Constant(V.mesh, float(steps))
    a, load = fem.form([operator(w, v) + rate * w * v * dx, (rate * y + sin(3 * x[0])) * v * dx(degree=3)])
    began = time.perf_counter()
    matrix = assemble_matrix(a)
    matrix.assemble()
    solver = PETSc.KSP().create(V.mesh.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType("mumps")
    for _ in range(steps):
        solver.solve(assemble_vector(load), y.x.petsc_vec)
    return time.perf_counter() - began


def yardstick(problem):
    """The seconds of one linear state solve on the problem's space, in plain DOLFINx."""
    V = problem.y.function_space
    if problem.time:
        return simulation(V, problem.time.steps)
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    a, load = operator(ufl.TrialFunction(V), v), sin(3 * x[0]) * (v[2] if v.ufl_shape else v) * dx(degree=3)
    fem.form([a, load])
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8, "ksp_error_if_not_converged": True}
    began = time.perf_counter()
    LinearProblem(
        a, load, bcs=list(problem.bcs), petsc_options_prefix="yardstick_", petsc_options=options
    ).solve()
    return time.perf_counter() - began


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("workload", choices=WORKLOADS)
parser.add_argument("size", type=int)
parser.add_argument("--plain", action="store_true", help="call solve(build(domain))")
parser.add_argument("--yardstick", action="store_true", help="time the yardstick after the solve")
options = parser.parse_args()

import_bytes = peak_bytes()
build, make_domain = WORKLOADS[options.workload]
domain = make_domain(options.size)
result = ocp.solve(build(domain)) if options.plain else ocp.solve(build, domain)
record = {
    "seconds": result.seconds["solve"],
    "unknowns": result.dofs["state"] * (result.problem.time.steps if result.problem.time else 1),
    "pde_solves": result.iterations["pde_solves"],
    "peak_bytes": peak_bytes(),
    "import_bytes": import_bytes,
}
if options.yardstick:
    record["yardstick"] = yardstick(result.problem)
print(json.dumps(record))
