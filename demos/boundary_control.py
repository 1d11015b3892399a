"""A problem written in UFL: steer a semilinear equation on the L-shape by its boundary flux.

    minimise ½‖y - x₁x₂‖² + cost/2 ‖u‖²  with  -Δy + y + y³ = 0,  ∂ₙy = u,  |u| ≤ ½

Run it with `mpirun -n 2 python demos/boundary_control.py`.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import ocp_dolfinx as ocp


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    control = ocp.BoundaryControl(domain, cost=1e-2, lower=-0.5, upper=0.5)

    F = (dot(grad(y), grad(v)) + (y + y**3) * v) * dx - control.function * v * control.measure
    J = 0.5 * (y - x[0] * x[1]) ** 2 * dx
    return ocp.Problem(F, J, y, control)


result = ocp.solve(build, ocp.mesh.lshape(MPI.COMM_WORLD, level=6, grading=0.5))
curvature = ocp.second_order_check(result)

if MPI.COMM_WORLD.rank == 0:
    print(f"objective {result.objective:.8f} after {result.iterations['newton']} steps on the finest mesh")
    print(
        f"at a bound on {result.history[-1].active:.0%} of the boundary; smallest curvature {curvature:.3g}"
    )
