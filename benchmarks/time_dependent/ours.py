"""The yardstick and our solves: `ours.py LEVEL STEPS FILE`. FILE gets the control of the first solve."""

import json
import sys
import time
from functools import partial

from mpi4py import MPI  # noqa: F401  (The DOLFINx wheel needs it loaded first.)

import numpy as np
import problem
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import ocp_dolfinx as ocp


def yardstick(mesh, steps):
    """The seconds of implicit Euler steps in plain DOLFINx, with one factorization."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    y, w, v, step = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(mesh, 1 / steps)
    a = fem.form(w * v * ufl.dx + step * problem.stiffness(w, v))
    L = fem.form(y * v * ufl.dx + step * ufl.SpatialCoordinate(mesh)[0] * v * ufl.ds)
    began = time.process_time()
    matrix = petsc.assemble_matrix(a)
    matrix.assemble()
    ksp, load = PETSc.KSP().create(mesh.comm), matrix.createVecRight()
    ksp.setOperators(matrix)
    ksp.setType(problem.DIRECT["ksp_type"])
    ksp.pc.setType(problem.DIRECT["pc_type"])
    ksp.pc.setFactorSolverType(problem.DIRECT["pc_factor_mat_solver_type"])
    for _ in range(steps):
        load.zeroEntries()
        petsc.assemble_vector(load, L)
        ksp.solve(load, y.x.petsc_vec)
    return time.process_time() - began


def timed_solve(level, steps, **options):
    """On a new mesh, so that it finds nothing that another solve has prepared."""
    domain = problem.lshape(level)
    began = time.process_time()
    result = ocp.solve(partial(problem.build, steps=steps), domain, **options)
    return result, time.process_time() - began


level, steps, file = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
timed_solve(2, 4)  # It compiles the forms.
mesh = problem.lshape(level).mesh
before = yardstick(mesh, steps)
result, seconds = timed_solve(level, steps)
plain = min(before, yardstick(mesh, steps))
loose, loose_seconds = timed_solve(level, steps, tolerance=1e-6)
reference, lengths = result.control.values, problem.facet_lengths(result.control[0].function_space)
np.save(file, reference)
record = {
    "yardstick": plain,
    "seconds": seconds,
    "unknowns": result.dofs["state"],
    "active": result.history[-1].active,
    "loose_seconds": loose_seconds,
    "loose_error": problem.relative_error(loose.control.values, reference, lengths),
}
print(json.dumps(record | result.iterations))
