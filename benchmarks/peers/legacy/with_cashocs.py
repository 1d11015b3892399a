"""A solve by cashocs."""

import cashocs
import fenics
from cashocs._utils.linalg import LinearSolver
from factors import solver_for
from fenics import dx, inner


def _solve_with_kept_factors(self, function, A=None, b=None, **ignored):
    solver_for(A).solve(b, function.vector().vec())
    function.vector().apply("")


LinearSolver.solve = _solve_with_kept_factors
cashocs.set_log_level(cashocs.log.ERROR)


def minimize(forms, case, algorithm, on_iterate):
    """`on_iterate` gets the objective of each iterate."""
    states, adjoints, controls = (
        [fenics.Function(space) for _ in forms.targets]
        for space in (forms.state_space, forms.state_space, forms.control_space)
    )
    lasts, weight = [0, *states[:-1]], 1 / len(states)
    equations = list(map(forms.residual, states, controls, adjoints, lasts))
    errors = [forms.observed(y) - forms.observed(z) for y, z in zip(states, forms.targets, strict=True)]
    terms = [
        cashocs.IntegralFunctional(weight / 2 * (inner(error, error) + case.cost * inner(u, u)) * dx)
        for error, u in zip(errors, controls, strict=True)
    ]
    config = cashocs.io.Config()
    for section, name, value in [
        ("StateSystem", "is_linear", forms.is_linear),
        ("StateSystem", "newton_damped", False),
        ("StateSystem", "newton_rtol", 1e-8),
        ("AlgoLBFGS", "bfgs_memory_size", 50),
        *(("Output", name, False) for name in ("verbose", "save_results", "save_txt")),
    ]:
        config.set(section, name, str(value))
    bounds = case.bounds and [list(case.bounds)]
    bcs = [forms.bcs] * len(states)
    problem = cashocs.OptimalControlProblem(
        equations, bcs, terms, states, controls, adjoints, config, control_constraints=bounds
    )
    problem.inject_post_callback(lambda: on_iterate(problem.reduced_cost_functional.evaluate()))
    problem.solve(algorithm, rtol=1e-12, max_iter=10_000)
