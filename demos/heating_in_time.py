"""Heating the L-shape in time: warm one arm, and then the other, by the heat flux u through the boundary.

    minimise ½ ∫∫ (y - target)² + cost/2 ∫∫ u²  with  ∂y/∂t - Δy = 0,  ∂ₙy = u,  y(0) = 0,  -1 ≤ u ≤ 2

The target is a warm spot that travels around the re-entrant corner. The demo writes the pictures
heating-state.png and heating-control.png.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import cos, dot, dx, exp, grad, pi, sin

import ocp_dolfinx as ocp

END, STEPS = 2.0, 40


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    time = ocp.TimeGrid(domain, END, STEPS)
    flux = ocp.BoundaryControl(domain, cost=1e-2, lower=-1, upper=2)
    t, u = time.t, flux.function

    angle = 3 * pi / 2 * t / END
    distance = x - 0.8 * ufl.as_vector([cos(angle), sin(angle)])
    target = 2 * exp(-dot(distance, distance))

    F = dot(grad(y), grad(v)) * dx - u * v * flux.measure
    J = 0.5 * (y - target) ** 2 * dx(degree=4)
    return ocp.Problem(F, J, y, flux, time=time, mass=y * v * dx, initial=0)


result = ocp.solve(build, ocp.mesh.lshape(MPI.COMM_WORLD, level=4, grading=0.5))

ocp.plot.field(result.series["state"], "heating-state.png", times=[0.4, 1.0, 1.8])
ocp.plot.control(result, "heating-control.png")
if MPI.COMM_WORLD.rank == 0:
    print(f"objective {result.objective:.5f} after {result.iterations['newton']} Newton steps")
    print(f"the flux is at a bound on {result.history[-1].active:.0%} of the boundary and the time")
