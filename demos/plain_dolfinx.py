"""A plain DOLFINx script that takes only the forms from this package.

    minimise ½‖y - 1 - x₁‖² + ½‖u‖²  with  -Δy + y = u,  ∂ₙy = 0,  u ≤ 0.75

It iterates u ← min(u - (u + p)/2, 0.75), with `LinearProblem` for the state y and the adjoint p.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dot, dx, grad

from ocp_dolfinx import forms

square = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
V, U = fem.functionspace(square, ("Lagrange", 1)), fem.functionspace(square, ("DG", 0))
y, p, u = fem.Function(V), fem.Function(V), fem.Function(U)
v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(square)

F = (dot(grad(y), grad(v)) + (y - u) * v) * dx
J = 0.5 * ((y - 1 - x[0]) ** 2 + u**2) * dx
mass = ufl.TrialFunction(U) * ufl.TestFunction(U) * dx

direct = {"petsc_options": {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}}
state = LinearProblem(*forms.state(F, y), u=y, petsc_options_prefix="state_", **direct)
adjoint = LinearProblem(*forms.adjoint(F, J, y), u=p, petsc_options_prefix="adjoint_", **direct)
gradient = LinearProblem(mass, forms.gradient(F, J, u, p), petsc_options_prefix="gradient_", **direct)

for _ in range(30):
    state.solve()
    adjoint.solve()
    u.x.array[:] = np.minimum(u.x.array - gradient.solve().x.array / 2, 0.75)

objective = square.comm.allreduce(fem.assemble_scalar(fem.form(J)))
if square.comm.rank == 0:
    print(f"objective {objective:.10f}")
