"""Plain DOLFINx refines the graded L-shape and solves one state equation: `yardstick.py yardstick LEVEL`."""

import json
import sys
import time

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

began = time.perf_counter()
points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [-1, 1], [-1, 0], [-1, -1], [0, -1]], dtype=float)
fan = np.array([[0, k, k + 1] for k in range(1, 7)])
cells = mesh.create_mesh(
    MPI.COMM_SELF, fan, ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(2,))), points
)
for _ in range(int(sys.argv[2])):
    cells.topology.create_entities(1)
    cells = mesh.refine(cells)[0]
cells.geometry.x[:] *= np.minimum(np.linalg.norm(cells.geometry.x, axis=1, keepdims=True) / 0.4, 1)
meshed = time.perf_counter()

V = fem.functionspace(cells, ("Lagrange", 1))
y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(cells)
a, L = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx, (x[0] * x[1] + ufl.sin(3 * x[0])) * v * ufl.dx
options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8, "ksp_error_if_not_converged": True}
LinearProblem(a, L, petsc_options=options, petsc_options_prefix="yardstick_").solve()
print(json.dumps({"mesh": meshed - began, "solve": time.perf_counter() - meshed}))
