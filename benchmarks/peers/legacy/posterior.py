"""hIPPYlib's Bayesian inversion: `posterior.py MINIMUM ACCURACY`, in legacy FEniCS.

Its variance gets the least of some ranks that is accurate enough, which a user could not know. It also prints
the exact variance at some nodes, by which both sides are judged.
"""

import json
import sys
import time
from contextlib import suppress

import cases
import fenics
import hippylib as hp
import numpy as np
from fenics import dx, grad, inner
from with_hippylib import Equation, Solver, newton_cg

RANKS, CHECKED_NODES = (100, 200, 300, 400, 600, 800), 200


class Reached(Exception):
    """Ends a solve at the first iterate with the accuracy."""


def model_on(count):
    V = fenics.FunctionSpace(fenics.UnitSquareMesh(count, count), "P", 1)
    walls = [
        [fenics.DirichletBC(V, value, "near(x[1], 0) || near(x[1], 1)")]
        for value in (fenics.Expression("x[1]", degree=1), fenics.Constant(0))
    ]

    def residual(y, m, p):
        return fenics.exp(m) * inner(grad(y), grad(p)) * dx(degree=2) - fenics.Constant(0) * p * dx

    prior = hp.BiLaplacianPrior(V, cases.GAMMA, cases.DELTA, robin_bc=True)
    prior.R.Msolver, prior.Rsolver.Asolver = prior.Msolver, prior.Asolver = (
        Solver(prior.M, True),
        Solver(prior.A, True),
    )
    misfit = hp.PointwiseStateObservation(V, cases.SENSORS)
    misfit.d[:], misfit.noise_variance = cases.readings(), cases.SIGMA**2
    return hp.Model(Equation([V] * 3, residual, *walls, True), prior, misfit)


def posterior_of(model, is_done):
    """The posterior, and the processor time after the minimum."""
    last = []

    def watch(_, x):
        last[:] = x
        if is_done(model.cost(x)[0]):
            raise Reached

    with suppress(Reached):
        newton_cg(model, 5, watch)
    found = time.process_time()
    model.setPointForHessianEvaluations(last, gauss_newton_approx=True)
    probes, rank = hp.MultiVector(last[hp.PARAMETER], len(cases.SENSORS)), len(cases.SENSORS)
    hp.parRandom.normal(1.0, probes)
    pairs = hp.doublePassG(
        hp.ReducedHessian(model, misfit_only=True), model.prior.R, model.prior.Rsolver, probes, rank
    )
    return hp.GaussianLRPosterior(model.prior, *pairs), found


def exact_variance(posterior, nodes):
    unit, column, found = posterior.U[0].copy(), posterior.U[0].copy(), []
    for node in nodes:
        unit[:] = 1.0 * (np.arange(unit.size()) == node)
        posterior.Hlr.solve(column, unit)
        found.append(column[node])
    return np.array(found)


fenics.set_log_level(fenics.LogLevel.ERROR)
fenics.parameters["form_compiler"].update({"cpp_optimize": True, "cpp_optimize_flags": "-O2"})
minimum, accuracy = map(float, sys.argv[1:])
posterior_of(model_on(8), lambda objective: objective < 1)  # It compiles the forms.
began = time.process_time()
model = model_on(cases.BAYES_SQUARES)
posterior, at_minimum = posterior_of(model, lambda objective: abs(objective / minimum - 1) <= accuracy)
seconds = {"minimum": at_minimum - began, "eigenpairs": time.process_time() - at_minimum}
x = model.prior.Vh.tabulate_dof_coordinates()
nodes = [0, len(x) - 1, *np.random.default_rng(0).choice(len(x), CHECKED_NODES)]
exact = exact_variance(posterior, nodes)
for rank in RANKS:
    began = time.process_time()
    variance = posterior.pointwise_variance(method="Randomized", r=rank)[0]
    seconds["variance"], error = time.process_time() - began, np.abs(variance[nodes] / exact - 1).max()
    if error <= cases.VARIANCE_ERROR:
        break
print(
    json.dumps(
        {"seconds": seconds, "error": error, "rank": rank, "x": x[nodes].tolist(), "exact": exact.tolist()}
    )
)
