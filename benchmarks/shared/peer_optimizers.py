"""The optimizers of dolfinx-adjoint, on one rank.

`unknowns` is a list of functions, all within the same two `bounds`. Each optimizer calls `is_done` with the
values of all in one array, stops once that holds, and gives its number of iterations.
"""

from contextlib import suppress

import dolfinx_adjoint
import pyadjoint
from petsc4py import PETSc


def minimize_with_scipy(J, unknowns, bounds, is_done):
    """By L-BFGS-B."""
    iterations = 0

    def stop_when_done(values):
        nonlocal iterations
        iterations += 1
        if is_done(values):
            raise StopIteration

    functional = pyadjoint.ReducedFunctional(J, list(map(pyadjoint.Control, unknowns)))
    limits = {"ftol": 0, "gtol": 0, "maxiter": 1000, "maxcor": 30}
    bounds = [[bound] * len(unknowns) for bound in bounds]
    # It takes the callback's stop for a failure.
    with suppress(pyadjoint.optimization.optimization.SciPyConvergenceError):
        pyadjoint.minimize(functional, "L-BFGS-B", bounds=bounds, options=limits, callback=stop_when_done)
    return iterations


def add_methods_for_tao():
    """pyadjoint's TAOSolver calls three methods that dolfinx-adjoint 0.4.0 lacks. These serve one rank."""

    def to_petsc(function, vec=None):
        return function.x.petsc_vec.copy(vec)

    def from_petsc(function, vec):
        function.x.array[:] = vec.array_r

    dolfinx_adjoint.Function._ad_to_petsc = to_petsc
    dolfinx_adjoint.Function._ad_from_petsc = from_petsc
    dolfinx_adjoint.Function._ad_init_zero = lambda function, dual=False: function._ad_new_like()


def minimize_with_tao(J, unknowns, bounds, is_done, masses):
    """By BLMVM, with the Riesz map of the diagonal mass matrix that has the entries `masses`."""

    def riesz_map(derivative):
        """The peer's own "L2" would assemble the matrix and solve in each call."""
        gradient = dolfinx_adjoint.Function(unknowns[0].function_space)
        gradient.x.array[:] = derivative.x.array / masses
        return gradient

    def stop_when_done(tao):
        if is_done(tao.getSolution().array_r):
            tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

    add_methods_for_tao()
    controls = [pyadjoint.Control(u, riesz_map={"riesz_representation": riesz_map}) for u in unknowns]
    functional = pyadjoint.ReducedFunctional(J, controls)
    parameters = {
        "tao_type": "blmvm",
        "tao_gatol": 0,
        "tao_grtol": 0,
        # Tuned for the peer: a longer memory and a stricter line search each save an evaluation.
        "tao_blmvm_mat_lmvm_hist_size": 30,
        "tao_ls_gtol": 0.5,
    }
    problem = pyadjoint.MinimizationProblem(functional, bounds=[bounds] * len(unknowns))
    solver = pyadjoint.TAOSolver(problem, parameters)
    solver.tao.setMonitor(stop_when_done)
    solver.solve()
    return solver.tao.getIterationNumber()
