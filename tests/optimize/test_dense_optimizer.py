"""The optimizer alone, on dense models in NumPy."""

import ast
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
from dense import bounded_least_squares

from ocp_dolfinx import _optimize
from ocp_dolfinx._controls.nodal import NodalControlSet
from ocp_dolfinx._interfaces import BoundedValues, Response
from ocp_dolfinx._optimize.low_rank import LowRankHessian
from ocp_dolfinx._optimize.normal_map import NormalMap
from ocp_dolfinx._optimize.path_following import PathFollowing
from ocp_dolfinx._optimize.strategy import minimize

SIZE = 60
X = np.linspace(0, 1, SIZE)
WEIGHTS = (1 + X) / SIZE
SMOOTHING = np.exp(-8 * np.abs(X[:, None] - X)) * WEIGHTS


@dataclass(frozen=True)
class DenseModel:
    """f(u) = Σ weights (r²/2 + quartic r⁴/4) for r = S u - target, and the penalty for S u <= ceiling."""

    target: np.ndarray
    is_factorizable: bool
    low_rank_budget: int = 0
    quartic: float = 0.0
    ceiling: float = np.inf
    penalty: float = 0.0
    is_exact = is_small = True
    has_coarse_hessian = False

    @property
    def is_quadratic(self):
        return not self.quartic

    is_convex = is_quadratic

    def at(self, control, accuracy, near):
        return DenseEvaluation(self, control)

    def with_penalty(self, penalty):
        return replace(self, penalty=penalty)


class DenseEvaluation:
    def __init__(self, model, control):
        self.control, self.state = control, SMOOTHING @ control
        misfit, excess = self.state - model.target, np.maximum(self.state - model.ceiling, 0)
        self.value = WEIGHTS @ (misfit**2 / 2 + model.quartic * misfit**4 / 4 + model.penalty * excess**2 / 2)
        self.slope = WEIGHTS * (misfit + model.quartic * misfit**3 + model.penalty * excess)
        self.curvature = WEIGHTS * (1 + 3 * model.quartic * misfit**2 + model.penalty * (excess > 0))
        ends = np.full(SIZE, -np.inf), np.full(SIZE, model.ceiling)
        self.bounded = (
            None if model.ceiling == np.inf else BoundedValues(self.state, *ends, WEIGHTS, model.penalty)
        )

    def gradient(self):
        return SMOOTHING.T @ self.slope

    def gradient_magnitude(self):
        return SMOOTHING.T @ (np.abs(self.slope) + self.curvature * np.abs(self.state))

    def value_error(self):
        return 1e-13 * (np.abs(self.slope) @ np.abs(self.state) + self.value)

    def bounded_change(self, direction):
        return SMOOTHING @ direction

    def apply(self, direction):
        return Response(
            direction, SMOOTHING.T @ (self.curvature * (SMOOTHING @ direction)), SMOOTHING @ direction
        )

    def hessian(self, direction, accuracy, coarse=False):
        return self.apply(direction).gradient

    def factorizable_hessian(self):
        return self

    gauss_newton = factorizable_hessian

    def factorize(self, compliance, stiffness=None):
        curvature = self.curvature + (0 if stiffness is None else stiffness)
        matrix = np.diag(1 / curvature) + SMOOTHING @ compliance(SMOOTHING.T)

        def solve(offset, force=None, after=None):
            force = 0 if force is None else force
            missed = SMOOTHING @ after.control - after.state if after else 0
            pull = np.linalg.solve(matrix, SMOOTHING @ offset + missed + force / curvature)
            gradient = SMOOTHING.T @ pull
            return Response(offset - compliance(gradient), gradient, (pull - force) / curvature)

        return solve


def controls(lower=-np.inf, upper=np.inf, sparsity=0.0):
    return NodalControlSet(
        MPI.COMM_SELF, WEIGHTS, (lower, upper), sparsity, 1, lambda: 1 + np.sin(1e3 * X**2)
    )


def start(model, control, cost):
    problem, projection = NormalMap(model, control, 1e-9), control.nearest(np.zeros(SIZE), cost)
    return problem, problem.complete(projection, problem.evaluate(projection.values, None))


def last(steps):
    for _ in range(200):
        try:
            next(steps)
        except StopIteration as end:
            return end.value
    raise AssertionError("too many steps")


NEARLY_REACHED = SMOOTHING @ np.clip(2 * np.sin(9 * X + 0.3), -1, 1.1)
METHODS = {"low rank": (False,), "all at once": (True, 0), "both in turn": (True, 3)}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cost", [1e-2, 1e-6, 1e-10, 1e-14])
@pytest.mark.parametrize(("upper", "sparsity"), [(1, 0), (np.inf, 0), (1, 1e-5)])
def test_each_method_finds_the_dense_minimum(method, cost, upper, sparsity):
    problem, first = start(DenseModel(NEARLY_REACHED, *METHODS[method]), controls(0, upper, sparsity), cost)
    found = last(minimize(problem, first, cost, is_warm=False))
    root = np.sqrt(WEIGHTS)
    A, b = (
        np.vstack([root[:, None] * SMOOTHING, np.diag(root * cost**0.5)]),
        np.hstack([root * NEARLY_REACHED, 0 * X]),
    )
    ends = np.zeros(SIZE), np.full(SIZE, upper)
    expected, value = bounded_least_squares(A, b, sparsity * WEIGHTS, *ends, np.zeros(SIZE))
    assert found.objective == pytest.approx(value, rel=1e-10)
    assert found.projection.values == pytest.approx(expected, abs=1e-4)
    assert np.array_equal(found.projection.values == 0, expected == 0)  # The active set is exact.


def test_the_reference_solver_agrees_with_scipy():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 20)), rng.normal(size=30)
    expected = scipy.optimize.lsq_linear(A, b, (-0.1, 0.2), "bvls").x
    found = bounded_least_squares(A, b, np.zeros(20), np.full(20, -0.1), np.full(20, 0.2), np.zeros(20))[0]
    assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cost", [1e-4, 1e-12])
def test_a_convex_objective_that_is_not_quadratic(method, cost):
    model = DenseModel(NEARLY_REACHED + X, *METHODS[method], quartic=50.0)
    problem, first = start(model, controls(-1, 5), cost)
    u = last(minimize(problem, first, cost, is_warm=False)).projection.values
    # By convexity no admissible control is lower by more than this.
    slope = model.at(u, 0, None).gradient() + cost * WEIGHTS * u
    assert slope @ (u - np.where(slope > 0, -1, 5)) < 1e-8 * model.at(u, 0, None).value


@pytest.mark.parametrize("is_factorizable", [False, True])
def test_bounds_on_the_state_give_the_constrained_minimum(is_factorizable):
    model, cost = DenseModel(NEARLY_REACHED, is_factorizable, ceiling=0.1), 1e-5
    problem, first = start(model, controls(-1, 1), cost)
    found = last(PathFollowing(problem, first, cost, 1e-8).steps(0.0, is_warm=False, is_resumed=False))

    def objective(u):
        here = model.at(u, 0, None)
        return 1e3 * (here.value + cost / 2 * WEIGHTS @ u**2), 1e3 * (here.gradient() + cost * WEIGHTS * u)

    constraint = scipy.optimize.LinearConstraint(SMOOTHING, ub=0.1)
    options = {"method": "SLSQP", "jac": True, "options": {"ftol": 1e-15, "maxiter": 2000}}
    expected = scipy.optimize.minimize(
        objective, 0 * X, bounds=[(-1, 1)] * SIZE, constraints=constraint, **options
    )
    assert 0 < found.evaluation.state.max() - 0.1 <= 1e-8
    assert 1e3 * found.objective == pytest.approx(expected.fun, rel=1e-5)


def test_the_low_rank_hessian_is_exact_on_its_directions_and_never_too_large():
    hessian, model = SMOOTHING.T @ (WEIGHTS[:, None] * SMOOTHING), LowRankHessian(controls(), SIZE)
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
    for path in [*folder.glob("*.py"), folder.parent / "_interfaces.py"]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported |= {getattr(node, "module", None) or alias.name for alias in node.names}
    others = {name for name in imported if not name.startswith("ocp_dolfinx._optimize")}
    standard = {"collections.abc", "contextlib", "copy", "dataclasses", "functools", "itertools", "typing"}
    assert others - standard == {"numpy", "ocp_dolfinx._interfaces", "ocp_dolfinx._runtime.exceptions"}
