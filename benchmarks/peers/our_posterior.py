"""Our Bayesian inversion: `our_posterior.py ACCURACY`. It prints the minimum, the times and the variance."""

import json
import logging
import sys
import time
from functools import partial

import ocp_dolfinx as ocp  # isort: skip  It starts MPI before DOLFINx loads.

import cases
import numpy as np
import ufl
from dolfinx import fem
from ours import square, timed


def build(domain):
    V, kappa = fem.functionspace(domain.mesh, ("P", 1)), (cases.DELTA / cases.GAMMA) ** 0.5
    y, v, height = fem.Function(V), ufl.TestFunction(V), fem.Function(V)
    height.interpolate(lambda x: x[1])
    walls = fem.dirichletbc(
        height, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    )
    prior = ocp.Matern(std=1 / ((4 * np.pi) ** 0.5 * kappa * cases.GAMMA), length=8**0.5 / kappa)
    m = ocp.DistributedControl(domain, covariance=prior)
    F = ufl.exp(m.function) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx(degree=2)
    return ocp.Problem(
        F, ocp.PointMisfit(y, cases.SENSORS, cases.readings(), sigma=cases.SIGMA), y, m, [walls]
    )


logging.disable(logging.WARNING)  # The readings have no noise.
ocp.uncertainty(ocp.solve(build, square(2, 3)))  # It compiles the forms.
solve = partial(ocp.solve, build, square(4, int(np.log2(cases.BAYES_SQUARES / 4))))
result = solve()
seconds = {"minimum": timed(solve, result.objective, float(sys.argv[1]))["seconds"]}
began = time.process_time()
std = ocp.uncertainty(result).std["control"]
seconds["uncertainty"] = time.process_time() - began
table = np.zeros((cases.BAYES_SQUARES + 1,) * 2)
table[
    tuple(np.rint(std.function_space.tabulate_dof_coordinates().T[:2] * cases.BAYES_SQUARES).astype(int))
] = std.x.array**2
print(json.dumps({"minimum": result.objective, "seconds": seconds, "variance": table.tolist()}))
