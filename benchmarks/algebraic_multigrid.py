"""GAMG against hypre's BoomerAMG, on meshes without a hierarchy. It needs a PETSc with hypre.

    OMP_NUM_THREADS=1 python benchmarks/algebraic_multigrid.py

Each entry gives the Krylov iterations and the processor seconds of a whole solve, after a small one that
compiles the forms. hypre runs with its defaults, and with the settings that its manual advises in 3D.
"""

import time

import ocp_dolfinx as ocp  # isort: skip  It starts MPI before DOLFINx loads.

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner, sym

WORLD = MPI.COMM_WORLD
TUNED = {"strong_threshold": 0.5, "coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
SOLVERS = {
    "GAMG": {"pc_type": "gamg"},
    "hypre": {"pc_type": "hypre"},
    "hypre, tuned": {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{key}": TUNED[key] for key in TUNED},
}


def heating(cells, diffusion=1.0, wind=0.0):
    domain, V = ocp.mesh.as_domain(cells), fem.functionspace(cells, ("Lagrange", 1))
    y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(cells)
    u = ocp.DistributedControl(domain, cost=1e-3, lower=0, upper=5)
    F = (diffusion * dot(grad(y), grad(v)) + (wind * y.dx(0) - u.function) * v) * dx
    walls = fem.locate_dofs_topological(V, cells.topology.dim - 1, domain.facets("boundary"))
    return ocp.Problem(F, 0.5 * (y - x[0] * x[1]) ** 2 * dx, y, u, [fem.dirichletbc(0.0, walls, V)])


def beam(count):
    cells = mesh.create_box(WORLD, [[0, 0, 0], [10, 1, 1]], [10 * count, count, count])
    V = fem.functionspace(cells, ("Lagrange", 1, (3,)))
    y, v = fem.Function(V), ufl.TestFunction(V)
    F = (2 * inner(sym(grad(y)), sym(grad(v))) + 1.5 * div(y) * div(v) + 1e-6 * v[2]) * dx
    clamp = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    return ocp.Problem(F, None, y, bcs=[clamp])


# How to build each problem for a number of cells along a side, and that number.
CASES = {
    "Poisson control, 2D": (lambda n: heating(mesh.create_unit_square(WORLD, n, n)), 400),
    "Poisson control, 3D": (lambda n: heating(mesh.create_unit_cube(WORLD, n, n, n)), 40),
    "Convection control, 3D": (lambda n: heating(mesh.create_unit_cube(WORLD, n, n, n), 0.05, 1.0), 40),
    "Elastic beam, 3D": (beam, 12),
}


def measured(problem, options):
    started = time.process_time()
    result = ocp.solve(problem, petsc_options=options)
    seconds = WORLD.allreduce(time.process_time() - started, op=MPI.MAX)
    return f"{result.iterations['linear']}, {seconds:.1f} s"


def show(*entries):
    if WORLD.rank == 0:
        print("|", " | ".join(entries), "|", flush=True)


if __name__ == "__main__":
    show("Problem", "Unknowns", *SOLVERS)
    for name, (build, count) in CASES.items():
        ocp.solve(build(3))
        dofmap = build(count).y.function_space.dofmap
        unknowns = f"{dofmap.index_map.size_global * dofmap.index_map_bs:,}"
        show(name, unknowns, *(measured(build(count), options) for options in SOLVERS.values()))
