"""Our solves of one case: `ours.py CASE ACCURACY`. It prints the minimum, and the time on each kind of mesh.

The time is that of the largest tolerance, among powers of ten, at which the objective has the accuracy.
"""

import json
import logging
import sys
import time
from functools import partial

import ocp_dolfinx as ocp  # isort: skip  It starts MPI before DOLFINx loads.

from mpi4py import MPI

import basix.ufl
import cases
import ufl
from dolfinx import fem, mesh
from ufl import div, dot, dx, grad, inner


def nodal(space, values):
    function = fem.Function(space)
    function.interpolate(values)
    return function


def scalar_state(domain):
    V = fem.functionspace(domain.mesh, ("P", 1))
    walls = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, domain.facets()), V)
    return V, fem.Function(V), ufl.TestFunction(V), [walls]


def source(domain, case, cubic=0):
    (V, y, v, bcs), (lower, upper) = scalar_state(domain), case.bounds or (None, None)
    u = ocp.DistributedControl(domain, cost=case.cost, lower=lower, upper=upper)
    F = dot(grad(y), grad(v)) * dx - u.function * v * dx
    F = F + cubic * y**3 * v * dx(degree=4) if cubic else F
    return ocp.Problem(F, (y - nodal(V, cases.waves)) ** 2 / 2 * dx, y, u, bcs)


def stokes(domain, case):
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts))
    y, V = fem.Function(W), W.sub(0).collapse()[0]
    (v, p), (w, q) = ufl.split(y), ufl.TestFunctions(W)
    u = ocp.DistributedControl(domain, shape=(2,), cost=case.cost, discretization="linear")
    F = (inner(grad(v), grad(w)) - p * div(w) - div(v) * q - dot(u.function, w)) * dx
    dofs, error = fem.locate_dofs_topological((W.sub(0), V), 1, domain.facets()), v - nodal(V, cases.swirl)
    bcs = [fem.dirichletbc(nodal(V, cases.lid), dofs, W.sub(0))]
    return ocp.Problem(F, dot(error, error) / 2 * dx, y, u, bcs)


def heat(domain, case):
    (V, y, v, bcs), grid = scalar_state(domain), ocp.TimeGrid(domain, 1.0, cases.STEPS, scheme="euler")
    u = ocp.DistributedControl(domain, cost=case.cost, discretization="linear")
    F = dot(grad(y), grad(v)) * dx - u.function * v * dx
    J = (y - grid.function(V, cases.circling_spot)) ** 2 / 2 * dx
    return ocp.Problem(F, J, y, u, bcs, time=grid, mass=y * v * dx)


def coefficient(domain, case):
    V, y, v, bcs = scalar_state(domain)
    m = ocp.DistributedControl(domain, cost=case.cost, smoothing=cases.SMOOTHING, prior=cases.PRIOR)
    F = ufl.exp(m.function) * dot(grad(y), grad(v)) * dx(degree=2) - v * dx
    return ocp.Problem(F, (y - nodal(V, cases.noisy_hill)) ** 2 / 2 * dx, y, m, bcs)


BUILDS = {"cubic": partial(source, cubic=cases.CUBIC), "stokes": stokes, "heat": heat, "coef": coefficient}


def square(count, levels):
    domain = ocp.mesh.as_domain(mesh.create_unit_square(MPI.COMM_SELF, count, count))
    for _ in range(levels):
        domain = domain.refine()
    return domain


def timed(solve, minimum, accuracy):
    for digits in range(2, 9):
        began = time.process_time()
        result = solve(tolerance=10.0**-digits)
        if abs(result.objective / minimum - 1) <= accuracy:
            return {"seconds": time.process_time() - began, "solves": result.iterations["pde_solves"]}
    sys.exit("no tolerance gives that accuracy")


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # The heat problem's steps are long.
    case, accuracy = cases.CASES[sys.argv[1]], float(sys.argv[2])
    build = partial(BUILDS.get(sys.argv[1], source), case=case)
    ocp.solve(build, square(2, 3))  # It compiles the forms.
    plain, nested = square(case.coarse * 2**case.levels, 0), square(case.coarse, case.levels)
    minimum = ocp.solve(build, nested).objective
    solves = {
        "plain": lambda tolerance: ocp.solve(build(plain), tolerance=tolerance),
        "hierarchy": partial(ocp.solve, build, nested),
    }
    print(json.dumps({"minimum": minimum} | {key: timed(solves[key], minimum, accuracy) for key in solves}))
