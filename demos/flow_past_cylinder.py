"""Suction on a cylinder lowers the energy that a Stokes flow dissipates.

    minimise ½‖∇v‖² + cost/2 ‖u‖²  with  -Δv + ∇p = 0,  div v = 0,  v = u on the cylinder

The flow enters a channel with a parabolic profile, sticks to its walls, and leaves it freely. The data are
those of dolfin-adjoint's example "Dirichlet BC control of the Stokes equations".
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import div, dx, grad, inner

import ocp_dolfinx as ocp

angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
cylinder = np.column_stack([10 + 2.5 * np.cos(angles), 5 + 2.5 * np.sin(angles)])
corners = [(0, 0), (30, 0), (30, 10), (0, 10)]
channel = ocp.mesh.polygon(MPI.COMM_WORLD, corners, [cylinder], level=5, method="gmsh")

taylor_hood = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
W = fem.functionspace(channel.mesh, basix.ufl.mixed_element(taylor_hood))
y = fem.Function(W)
(v, p), (w, q) = ufl.split(y), ufl.TestFunctions(W)

inflow = fem.Function(W.sub(0).collapse()[0])  # It vanishes on the walls.
inflow.interpolate(lambda x: [x[1] * (10 - x[1]) / 25, 0 * x[0]])
facets = channel.facets(["left", "bottom", "top"])
dofs = fem.locate_dofs_topological((W.sub(0), inflow.function_space), 1, facets)

control = ocp.DirichletControl(channel, W.sub(0), on="hole1", cost=10)
F = (inner(grad(v), grad(w)) - p * div(w) - div(v) * q) * dx
J = 0.5 * inner(grad(v), grad(v)) * dx
result = ocp.solve(ocp.Problem(F, J, y, control, [fem.dirichletbc(inflow, dofs, W.sub(0))]))
ocp.plot.field(result.state, "flow_past_cylinder.png", names=["velocity", "pressure"])

if MPI.COMM_WORLD.rank == 0:
    print(f"objective {result.objective:.3f}; without the control {result.history[0].objective:.3f}")
