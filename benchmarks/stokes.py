"""Control of a Stokes flow in a cube, against one plain DOLFINx state solve with the same preconditioner.

    python benchmarks/stokes.py [--small]

    minimise ½‖v - target‖² + cost/2 ‖u‖²
    with  -ν Δv + ∇p = u,  div v = 0,  v = 0 on the walls,  |uᵢ| ≤ bound

Taylor-Hood elements, and a control that is constant on each cell. The viscosity makes the largest
eigenvalue of the tracking term's Hessian about one, so the cost of 1e-2 is relative to that.
Times are those of the processor on the slowest rank, after a small run that compiles the forms. They
include spaces, assembly and the set-up of solvers, but not the mesh.
The full size fails if the ratio exceeds 8.
"""

import argparse
import sys
import time

import ocp_dolfinx as ocp  # isort: skip  It starts MPI before DOLFINx loads.

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import div, dot, dx, grad, inner

from ocp_dolfinx._fem.assembler import Assembler, Options
from ocp_dolfinx._linalg.field_split import SplitKsp
from ocp_dolfinx._linalg.plan import plan, without_needless_levels
from ocp_dolfinx._linalg.schur import SchurInverse
from ocp_dolfinx._linalg.thinning import without_zeros

WORLD = MPI.COMM_WORLD
VISCOSITY, COST, BOUND, TOLERANCE = 1 / 62, 1e-2, 1.0, 1e-8
PRESSURE = 3  # Its number among the fields.
LIMIT = 8


def cube(cells, refinements):
    domain = ocp.mesh.as_domain(mesh.create_unit_cube(WORLD, cells, cells, cells))
    for _ in range(refinements):
        domain = domain.refine()
    return domain


def stokes(domain):
    """The state, its form without a load, the velocity's test function, and the walls."""
    elements = [
        basix.ufl.element("P", "tetrahedron", 2, shape=(3,)),
        basix.ufl.element("P", "tetrahedron", 1),
    ]
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element(elements))
    y = fem.Function(space)
    (v, p), (w, q) = ufl.split(y), ufl.TestFunctions(space)
    rest = fem.Function(space.sub(0).collapse()[0])
    dofs = fem.locate_dofs_topological((space.sub(0), rest.function_space), 2, domain.facets())
    F = (VISCOSITY * inner(grad(v), grad(w)) - p * div(w) - div(v) * q) * dx
    return y, F, w, fem.dirichletbc(rest, dofs, space.sub(0))


def swirl(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    return ufl.as_vector([1 - 2 * x[1], 2 * x[0] - 1, x[0] * x[1] - x[2] / 2])


def build(domain):
    y, F, w, walls = stokes(domain)
    control = ocp.DistributedControl(domain, shape=(3,), cost=COST, lower=-BOUND, upper=BOUND)
    misfit = ufl.split(y)[0] - 0.5 * swirl(domain)
    F -= dot(control.function, w) * control.measure
    return ocp.Problem(F, 0.5 * dot(misfit, misfit) * dx, y, control, [walls])


def plain_state_solve(domain):
    """DOLFINx assembles, and PETSc solves with our preconditioner, without our scaling and checks."""
    y, F, w, walls = stokes(domain)
    matrix = petsc.assemble_matrix(fem.form(ufl.derivative(F, y)), [walls])
    matrix.assemble()
    load = petsc.assemble_vector(fem.form(dot(swirl(domain), w) * dx))
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(load, [walls])
    with Assembler(ocp.Problem(F, None, y, None, [walls]), Options(), domain) as assembler:
        structure = assembler.linear_solver().structure
        split = without_needless_levels(structure.parts.split(PRESSURE), symmetric=True)
        schur = SchurInverse(structure, split.mass, np.zeros(len(split.velocity)), is_free=True)
        matrix = assembler.own(without_zeros(assembler.own(matrix)))
        ksp = assembler.own(SplitKsp("plain_", plan(structure, True, True, split)[0], matrix, split, schur))
        ksp.set_up(matrix)
        ksp.solve(assembler.own(load).array_r, TOLERANCE, 0.0)
        assert not ksp.failure, ksp.failure
        return ksp.iterations


def timed(function, *arguments):
    began = time.process_time()
    value = function(*arguments)
    return value, WORLD.allreduce(time.process_time() - began, MPI.MAX)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--small", action="store_true", help="49,072 unknowns instead of 368,572")
    small, tiny = parser.parse_args().small, cube(3, 0)
    plain_state_solve(tiny)
    ocp.solve(build, tiny)

    domain = cube(6, 1 if small else 2)
    iterations, plain = timed(plain_state_solve, domain)
    result, ours = timed(ocp.solve, build, domain)
    if WORLD.rank == 0:
        print(f"{result.dofs['state']:,} unknowns of the state, {result.dofs['control']:,} of the control")
        print(f"plain state solve: {plain:.1f} s, {iterations} iterations")
        print(f"control problem:   {ours:.1f} s, on the finest level {result.iterations}")
        print(f"objective {result.objective:.8f}, at a bound on {result.history[-1].active:.0%}")
        print(f"ratio {ours / plain:.1f}; the limit is {LIMIT}")
    return not small and ours > LIMIT * plain


if __name__ == "__main__":
    sys.exit(main())
