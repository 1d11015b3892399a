"""Rates and effectivity of adaptive refinement: the table in benchmarks/README.md.

[mpirun -n 3] python benchmarks/adaptivity.py [CASE]... [--max-dofs N] [--pictures FOLDER]
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp
from ocp_dolfinx._io.problem_files import load
from ocp_dolfinx._ufl.integrals import unify_subdomains

# Overrides that keep the exact state s of neumann-lshape.
SEMILINEAR = ["state.reaction=y + y^3", "parameters.f=s + s^3", "objective.target=2*s + 3*s^3"]
LINEAR = ["parameters.f=s"]
NEUMANN = ["state.source=f"]
DISTRIBUTED = ["control.kind=distributed", "state.source=f - best", "state.flux=dn(s)"]
ROBIN = [
    *("control.kind=robin", "control.lower=0.1", "control.upper=0.6", "control.cost=2", "state.source=f"),
    *("parameters.best=clip(s^2 / cost, lower, upper)", "state.flux=dn(s) + best * s", "exact.adjoint=s"),
    "objective.boundary_weight=dn(s) + best * s",
]
SPARSE = ["control.sparsity=0.2", "parameters.best=clip(s - clip(s, -0.2, 0.2), lower, upper)"]
# The state comes within the cost of its target.
ATTAINABLE = [
    *("control.cost=1e-4", "parameters.best=clip(s, lower, upper)", "exact.adjoint=-cost * s"),
    *("objective.target=s + cost * s", "objective.boundary_weight=-cost * dn(s)"),
]
# A dipole in the notch of the Fichera corner.
SPACE = [
    *("mesh.shape=fichera", "mesh.angle=", "mesh.radius=", "mesh.method=", "parameters.lambda="),
    "parameters.s=0.3 * (x1 - x2) / ((x1 - 0.5)^2 + (x2 - 0.5)^2 + (x3 - 0.5)^2)^1.5",
]
KINDS = {
    "neumann": LINEAR + NEUMANN,
    "neumann-semilinear": SEMILINEAR + NEUMANN,
    "robin": [*LINEAR, *ROBIN, "objective.target=0"],
    "robin-semilinear": [*SEMILINEAR, *ROBIN, "objective.target=-3*s^3"],
    "distributed": LINEAR + DISTRIBUTED,
    "distributed-semilinear": SEMILINEAR + DISTRIBUTED,
}
CASES = {
    **{name: ("neumann-lshape", overrides, 10_000) for name, overrides in KINDS.items()},
    "neumann": ("neumann-lshape", [], 49_665),
    "linear-control": ("neumann-lshape", ["control.discretization=linear"], 10_000),
    "variational-control": ("neumann-lshape", ["control.discretization=variational"], 10_000),
    "sparse-control": ("neumann-lshape", SPARSE, 10_000),
    "small-cost": ("tracking-lshape", ["control.cost=1e-4"], 10_000),
    "attainable-target": ("neumann-lshape", LINEAR + DISTRIBUTED + ATTAINABLE, 10_000),
    "diffusion-jump": ("diffusion-jump", [], 50_000),
    **{f"{name}-3d": ("neumann-lshape", overrides + SPACE, 10_000) for name, overrides in KINDS.items()},
    "fichera": ("fichera", [], 30_000),
}
_NORM = "postprocessed_l2"


def problem_file(case, *overrides, comm=MPI.COMM_WORLD):
    name, own, _ = CASES[case]
    return load(comm, name, ["mesh.level=1", "mesh.grading=1", *own, *overrides])


def exact_objective(problem, exact):
    """J at the exact solution, by a rule of high degree on the problem's mesh."""
    control, u = problem.control, exact["control"]
    parts = ufl.replace(problem.J, {problem.y: exact["state"]}).integrals()
    form = unify_subdomains(
        ufl.Form([part.reconstruct(metadata={"quadrature_degree": 12}) for part in parts])
    )
    cost = control.layout.region.integrate(control.cost / 2 * u**2 + control.sparsity * abs(u), 12)
    return control.domain.mesh.comm.allreduce(fem.assemble_scalar(fem.form(form))) + cost


def corrected(record):
    return record["objective"] + sum(record["contributions"].values())


def rate(dofs, errors):
    """The fitted order in N over the last factor of 20."""
    last = np.array(dofs) >= dofs[-1] / 20
    return -np.polyfit(np.log(dofs)[last], np.log(np.abs(errors))[last], 1)[0]


@dataclass
class Measurement:
    run: ocp.Adaptation
    objective: float

    @property
    def dofs(self):
        return np.array([record["dofs"]["state"] for record in self.run.records])

    @property
    def errors(self):
        return self.objective - np.array([record["objective"] for record in self.run.records])

    @property
    def effectivities(self):
        """The signed estimate over the true error, in every cycle."""
        return np.array([sum(record["contributions"].values()) for record in self.run.records]) / self.errors


def measure(case, max_dofs, comm=MPI.COMM_WORLD):
    """Without an exact solution, the true objective is that of quadratic elements, adapted and corrected."""
    file = problem_file(case, comm=comm)
    run = ocp.adapt(file.build, file.domain(), max_dofs=max_dofs, exact=file.exact, names=[_NORM])
    if exact := file.exact(run.domain):
        return Measurement(run, exact_objective(run.result.problem, exact))
    file = problem_file(case, "state.degree=2", comm=comm)
    return Measurement(run, corrected(ocp.adapt(file.build, file.domain(), max_dofs=max_dofs).records[-1]))


def uniform_rate(case, found):
    """The order of the objective's error between the last two uniform levels of a like size."""
    file, dofs, errors = problem_file(case), [], []
    domain = file.domain()
    while domain.mesh.topology.index_map(0).size_global <= 2.5 * found.dofs[-1]:
        result = ocp.solve(file.build, domain)
        dofs.append(result.dofs["state"])
        errors.append(found.objective - result.objective)
        domain = domain.refine()
    return rate(dofs[-2:], errors[-2:])


def row(case, found):
    control = found.run.errors.get(_NORM)
    cells = [
        f"`{case}`",
        f"{found.dofs[-1]:,}",
        f"{abs(found.errors[-1]):.1e}",
        f"{rate(found.dofs, found.errors):.2f}",
        f"{uniform_rate(case, found):.2f}",
        f"{found.effectivities.min():.2f} to {found.effectivities.max():.2f}",
        *([f"{control[-1]:.2e}", f"{rate(found.dofs, control):.2f}"] if control else ["", ""]),
    ]
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--max-dofs", type=int, help="in place of each case's own limit")
    parser.add_argument("--pictures", type=Path, metavar="FOLDER", help="draw each last mesh and its errors")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")

    def say(line):
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)

    say("| Case | N | Error in J | Rate | Uniform rate | Effectivity | Control error | Rate |")
    say("|---|" + "--:|" * 7)
    for case in options.cases or CASES:
        found = measure(case, options.max_dofs or CASES[case][2])
        say(row(case, found))
        if options.pictures:
            ocp.plot.mesh(found.run.domain, options.pictures / f"{case}-mesh.png")
            ocp.plot.convergence(found.run, options.pictures / f"{case}-convergence.png")


if __name__ == "__main__":
    main()
