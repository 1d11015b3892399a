"""The orders of a Dirichlet control and its state at convex and re-entrant corners, as a Markdown table.

    python benchmarks/dirichlet_orders.py [--level 6] [--domains square 3π/4 L-shape]

    minimise ½‖y - 1‖² + ½‖u‖²  with  -Δy = 0,  y = u on the boundary,  and perhaps u ≤ upper

The reference has hp elements on a graded mesh three levels finer. Orders are over the last two levels.
"""

import argparse
import math
from functools import partial

import ocp_dolfinx as ocp  # isort: skip  It starts MPI before DOLFINx loads.

from mpi4py import MPI

import ufl
from dolfinx import fem

COMM = MPI.COMM_WORLD
DOMAINS = {  # with a bound that holds on about half of the boundary
    "square": (partial(ocp.mesh.rectangle, COMM), 0.2),
    "3π/4": (partial(ocp.mesh.corner, COMM, 3 * math.pi / 4), 0.2),
    "L-shape": (partial(ocp.mesh.lshape, COMM), 0.3),
}
GRADINGS = {
    "uniform": {},
    "auto": {"grading": "auto", "method": "bisection"},
    "flux": {"grading": "auto", "norm": "flux"},
}
MESHES = [("uniform", False), ("auto", False), ("flux", False), ("uniform", True), ("flux", True)]
NAMES = ["control_l2", "state_l2"]


def build(domain, upper, is_hp):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    control = ocp.DirichletControl(domain, V, cost=1, upper=upper)
    F, J = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx, 0.5 * (y - 1) ** 2 * ufl.dx
    return ocp.Problem(F, J, y, control, elements=ocp.HpElements() if is_hp else None)


def rows(shape, upper, level):
    finest = ocp.mesh.concentrated(shape(**GRADINGS["flux"]), level + 3)
    reference = ocp.solve(partial(build, upper=upper, is_hp=True), finest)
    bound = "none" if upper is None else f"{upper}, on {reference.history[-1].active:.0%}"
    for grading, is_hp in MESHES:
        domain = shape(**GRADINGS[grading])
        if GRADINGS[grading] and not domain.corners:
            continue
        words = ["hp"] * is_hp + (
            [f"μ = {corner.grading:g}" for corner in domain.corners] or ["uniform"] * (not is_hp)
        )
        problem = partial(build, upper=upper, is_hp=is_hp)
        domain = ocp.mesh.concentrated(domain, level - 2) if is_hp else domain
        study = ocp.study(problem, domain, [level - 2, level], reference=reference, names=NAMES)
        figures = [f"{study.errors[name][-1]:.1e} | {study.rates[name][-1]:.2f}" for name in NAMES]
        yield [bound, ", ".join(words), f"{study.result.dofs['state']:,}", *figures]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--level", type=int, default=6)
    parser.add_argument("--domains", nargs="+", choices=DOMAINS, default=list(DOMAINS))
    options = parser.parse_args()
    say = partial(print, flush=True) if COMM.rank == 0 else lambda text: None
    say("| Domain | Upper bound | Mesh | Unknowns | Control error | Order | State error | Order |")
    say("|---|---|---|--:|--:|--:|--:|--:|")
    for name in options.domains:
        shape, limit = DOMAINS[name]
        for upper in (None, limit):
            for cells in rows(shape, upper, options.level):
                say(f"| {' | '.join([name, *cells])} |")
