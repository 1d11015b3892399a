"""The optimizer alone, on dense models in NumPy."""

import ast
from itertools import pairwise
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from dense import bounded_least_squares
from dense_model import SIZE, SOLUTION_OPERATOR, STIFFNESS, WEIGHTS, DenseModel, DenseProgram, X, nodal_set

from ocp_dolfinx import _optimize
from ocp_dolfinx._interfaces import Constraint
from ocp_dolfinx._optimize import schedule
from ocp_dolfinx._optimize.plan import Choice
from ocp_dolfinx._optimize.qp.low_rank_hessian import LowRankHessian
from ocp_dolfinx._optimize.steps.model import GaveUp
from ocp_dolfinx._runtime.exceptions import SolverError

NEARLY_REACHED = SOLUTION_OPERATOR @ np.clip(2 * np.sin(9 * X + 0.3), -1, 1.1)
# What a model offers, and the methods that should then serve at a small cost.
OFFERS = {
    "actions": ({}, ["low-rank"]),
    "factors": ({"is_factorizable": True}, ["all-at-once"]),
    "cheap factors": ({"is_factorizable": True, "factorization_price": 3}, ["low-rank", "all-at-once"]),
}


def methods(history):
    return list(dict.fromkeys(progress.method for progress in history[1:]))


def least_squares_minimum(program):
    root = np.sqrt(WEIGHTS)
    own = scipy.linalg.cholesky(np.diag(program.own_cost * WEIGHTS) + program.smoothing * STIFFNESS)
    A, b = (
        np.vstack([root[:, None] * SOLUTION_OPERATOR, own]),
        np.hstack([root * program.model.target, 0 * X]),
    )
    ends = np.full(SIZE, program.lower), np.full(SIZE, program.upper)
    return bounded_least_squares(A, b, program.sparsity * WEIGHTS, *ends, np.zeros(SIZE))


def slsqp_minimum(program, start):
    def scaled(u):
        return tuple(1e3 * part for part in program.objective(u))

    at, rules = program.model.at, []
    if program.state_bounds:
        rules.append(
            scipy.optimize.NonlinearConstraint(
                lambda u: at(u).state, -np.inf, program.ceiling, lambda u: at(u).jacobian
            )
        )
    for each in program.constraints:
        rules.append(
            scipy.optimize.NonlinearConstraint(
                lambda u: at(u).integrals, each.lower, each.upper, lambda u: at(u).integral_gradient(0)
            )
        )
    options = {"method": "SLSQP", "jac": True, "options": {"ftol": 1e-15, "maxiter": 2000}}
    bounds = [(program.lower, program.upper)] * SIZE
    return scipy.optimize.minimize(scaled, start, bounds=bounds, constraints=rules, **options).fun / 1e3


@pytest.mark.parametrize("offer", OFFERS)
@pytest.mark.parametrize("cost", [1e-2, 1e-6, 1e-10, 1e-14])
@pytest.mark.parametrize(("upper", "sparsity"), [(1, 0), (np.inf, 0), (1, 1e-5)])
def test_each_method_finds_the_dense_minimum(offer, cost, upper, sparsity):
    keywords, planned = OFFERS[offer]
    program = DenseProgram(DenseModel(NEARLY_REACHED, **keywords), cost, 0.0, upper, sparsity)
    (found, history), (expected, value) = program.solve(), least_squares_minimum(program)
    assert methods(history) == (["cg"] if cost == 1e-2 else planned)
    assert found.objective == pytest.approx(value, rel=1e-10)
    assert found.projection.values == pytest.approx(expected, abs=1e-4)
    assert np.array_equal(found.projection.values == 0, expected == 0)  # The active set is exact.


@pytest.mark.parametrize(("cost", "method"), [(1e-3, "cg"), (1e-8, "low-rank")])
@pytest.mark.parametrize("error", [1e-3, 0.9])
def test_a_coarse_hessian_serves_as_long_as_it_is_good(cost, method, error):
    program = DenseProgram(DenseModel(NEARLY_REACHED, coarse_error=error), cost, 0.0, 1.0)
    found, history = program.solve()
    assert methods(history) == [f"coarse {method}", method][: 1 + (error > 0.1)]
    assert any("the coarse Hessian is too poor" in line for line in program.log) == (error > 0.1)
    assert found.objective == pytest.approx(least_squares_minimum(program)[1], rel=1e-10)


@pytest.mark.parametrize(("cost", "method"), [(1e-2, "cg"), (1e-8, "low-rank")])
def test_smoothing_finds_the_dense_minimum(cost, method):
    program = DenseProgram(DenseModel(NEARLY_REACHED), cost, -0.5, 0.5, smoothing=cost / 100)
    found, history = program.solve()
    assert methods(history) == [method]
    assert found.objective == pytest.approx(least_squares_minimum(program)[1], rel=1e-9)


def test_a_solver_that_gives_up_is_logged_and_the_next_takes_over(monkeypatch):
    class Broken:
        method = "broken"

        def __init__(self, outcome):
            self.step = outcome

    def failing(model):
        raise SolverError("its matrix is singular")

    planned, broken = schedule.plan, [Broken(lambda model: GaveUp("it is tired")), Broken(failing)]
    monkeypatch.setattr(schedule, "plan", lambda facts: [*map(Choice, broken), *planned(facts)])
    program = DenseProgram(DenseModel(NEARLY_REACHED), 1e-2)
    assert methods(program.solve()[1]) == ["cg"]
    assert program.log[1:3] == [
        "broken takes over from broken: it is tired",
        "cg takes over from broken: its matrix is singular",
    ]
    staged = DenseProgram(DenseModel(NEARLY_REACHED), 0.0, -0.5, 0.5)
    staged.solve()
    assert staged.log[3].startswith("plan: broken")  # The next stage goes back to it.


def test_the_log_says_why_a_gradient_step_or_a_short_one_is_taken(monkeypatch):
    def step(_):
        return GaveUp("it is tired")

    def at(control, *others):
        if control.any() and not any("rejected" in line for line in program.log):
            raise SolverError("there is no state")
        return DenseModel.at(program.model, control, *others)

    monkeypatch.setattr(schedule, "plan", lambda _: [Choice(SimpleNamespace(method="broken", step=step))])
    program = DenseProgram(DenseModel(NEARLY_REACHED), 10.0)
    monkeypatch.setitem(vars(program.model), "at", at)
    assert methods(program.solve()[1]) == ["gradient"]
    assert program.log[1:3] == [
        "a trial control is rejected: there is no state",
        "a gradient step stands in for broken: it is tired",
    ]


def test_the_reference_solver_agrees_with_scipy():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 20)), rng.normal(size=30)
    expected = scipy.optimize.lsq_linear(A, b, (-0.1, 0.2), "bvls").x
    found = bounded_least_squares(A, b, np.zeros(20), np.full(20, -0.1), np.full(20, 0.2), np.zeros(20))[0]
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("offer", OFFERS)
@pytest.mark.parametrize("cost", [1e-4, 1e-12, 0.0])
@pytest.mark.slow_variants
def test_a_convex_objective_that_is_not_quadratic(offer, cost):
    program = DenseProgram(DenseModel(NEARLY_REACHED + X, quartic=50.0, **OFFERS[offer][0]), cost, -1.0, 5.0)
    u = program.solve()[0].projection.values
    # By convexity no admissible control is lower by more than this.
    value, slope = program.objective(u)
    assert slope @ (u - np.where(slope > 0, -1, 5)) < 1e-8 * value


@pytest.mark.parametrize("offer", OFFERS)
@pytest.mark.parametrize("cost", [1e-3, 1e-8])
@pytest.mark.parametrize("seed", range(3))
def test_the_objective_never_rises_on_the_way_to_a_local_minimum(offer, cost, seed):
    program = DenseProgram(DenseModel(NEARLY_REACHED + X, cubic=30.0, **OFFERS[offer][0]), cost, -3.0, 3.0)
    found, history = program.solve(np.random.default_rng(seed).uniform(-3, 3, SIZE))
    objectives = [progress.iterate.objective for progress in history]
    assert all(after <= before * (1 + 1e-10) for before, after in pairwise(objectives))
    assert found.objective <= slsqp_minimum(program, found.projection.values) * (1 + 1e-8)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("is_factorizable", "cubic", "smoothing"),
    [
        (True, 0.0, 0.0),
        (True, 30.0, 0.0),
        (True, 0.0, 1e-7),
        pytest.param(False, 0.0, 0.0, marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("constraints", [(), (Constraint("mean", 0.01, 0.01, True, True),)])
def test_bounds_on_the_state_give_the_constrained_minimum(is_factorizable, cubic, smoothing, constraints):
    constraints = [each._replace(is_affine=not cubic, is_convex=not cubic) for each in constraints]
    model = DenseModel(
        NEARLY_REACHED, cubic=cubic, powers=(1,) * len(constraints), is_factorizable=is_factorizable
    )
    program = DenseProgram(model, 1e-5, -1.0, 1.0, smoothing=smoothing, ceiling=0.1, constraints=constraints)
    allowed = 1e-7 if smoothing else 1e-8  # At 1e-8 round-off stalls one run in eight with smoothing.
    found, history = program.solve(state_tolerance=allowed)
    assert methods(history)[0] == ("all-at-once" if is_factorizable and not smoothing else "low-rank")
    assert 0 < found.evaluation.inner.state.max() - 0.1 <= allowed
    assert found.objective == pytest.approx(slsqp_minimum(program, 0 * X), rel=1e-5)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_norm_equation_is_met_by_the_first_eigenfunction(start):
    """With f = ‖y‖²/2, the point u = 0 is stationary for every penalty."""
    program = DenseProgram(
        DenseModel(0 * X, powers=(2,)), 1.0, constraints=[Constraint("norm", 1, 1, False, False)]
    )
    gram = SOLUTION_OPERATOR.T @ (WEIGHTS[:, None] * SOLUTION_OPERATOR)
    largest = scipy.linalg.eigvalsh(gram, np.diag(WEIGHTS))[-1]
    assert program.solve(start + 0 * X)[0].objective == pytest.approx((1 + 1 / largest) / 2, rel=1e-7)


@pytest.mark.parametrize(
    ("power", "wording"), [(1, "cannot be met: "), (2, "cannot be met near this control")]
)
def test_an_impossible_bound_is_called_so_and_only_locally_without_convexity(power, wording):
    bound = Constraint("large", 5.0, np.inf, power == 1, power == 1)
    with pytest.raises(SolverError, match=wording):
        DenseProgram(DenseModel(X, powers=(power,)), 1e-2, -1.0, 1.0, constraints=[bound]).solve()


def test_the_low_rank_hessian_is_exact_on_its_directions_and_never_too_large():
    hessian, model = (
        SOLUTION_OPERATOR.T @ (WEIGHTS[:, None] * SOLUTION_OPERATOR),
        LowRankHessian(nodal_set(), SIZE),
    )
    directions = np.random.default_rng(1).normal(size=(12, SIZE))
    for direction in directions:
        unexplored = model.unexplored(direction)
        assert model.add(unexplored, hessian @ unexplored, 1.0) > 0
    dense = np.array([model.apply(unit).gradient for unit in np.eye(SIZE)])
    assert directions @ dense == pytest.approx(directions @ hessian, abs=1e-15)
    assert np.linalg.eigvalsh(hessian - dense).min() > -1e-16


def test_the_optimizer_imports_neither_dolfinx_nor_petsc():
    folder = Path(_optimize.__file__).parent
    imported = set()
    for path in [*folder.rglob("*.py"), folder.parent / "_interfaces.py"]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {getattr(node, "module", None) or alias.name for alias in node.names}
    others = {name for name in imported if not name.startswith("ocp_dolfinx._optimize")}
    standard = {"collections.abc", "dataclasses", "functools", "itertools", "typing"}
    libraries = {"numpy", "scipy.sparse", "scipy.sparse.linalg"}
    assert others - standard - libraries == {"ocp_dolfinx._interfaces", "ocp_dolfinx._runtime.exceptions"}
