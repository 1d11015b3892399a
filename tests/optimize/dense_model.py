"""A `Program` in NumPy that has all that a discretized problem has."""

from dataclasses import dataclass, field, replace
from functools import partial
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ocp_dolfinx._controls.nodal import NodalControlSet
from ocp_dolfinx._controls.product import Factor, ProductControlSet
from ocp_dolfinx._controls.smoothed import SmoothedProduct
from ocp_dolfinx._controls.sobolev import H1Product, SobolevControlSet
from ocp_dolfinx._interfaces import BoundedValues, Hessian, Response, Traits
from ocp_dolfinx._optimize.schedule import Origin, Schedule, first_problem

SIZE = 80
X = np.linspace(0, 1, SIZE)
WEIGHTS = (1 + X) / SIZE
SOLUTION_OPERATOR = np.exp(-8 * np.abs(X[:, None] - X)) * WEIGHTS
DIFFERENCES = np.diff(np.eye(SIZE), axis=0)
STIFFNESS = SIZE * DIFFERENCES.T @ DIFFERENCES


@dataclass(frozen=True)
class DenseModel:
    """f = Σ weights (r²/2 + quartic r⁴/4) for r = y - target, with the state y = s + cubic s³ of s = S u.

    The integrals are Σ weights y^power for each of the `powers`. The coarse Hessian is off by `coarse_error`.
    """

    target: np.ndarray
    quartic: float = 0.0
    cubic: float = 0.0
    powers: tuple = ()
    coarse_error: float | None = None
    is_factorizable: bool = False
    factorization_price: int = 0
    is_exact = True

    @property
    def traits(self):
        is_affine = not self.cubic
        return Traits(is_affine and not self.quartic, is_affine, is_affine, True, self.factorization_price)

    def at(self, control, accuracy=0.0, near=None):
        return DenseEvaluation(self, control, np.zeros(len(self.powers)))


class DenseEvaluation:
    def __init__(self, model, control, multipliers, bounded=None, objective=1.0):
        self.model, self.control = model, control
        s, powers = SOLUTION_OPERATOR @ control, np.array(model.powers)[:, None]
        self.state = y = s + model.cubic * s**3
        self.jacobian = (1 + 3 * model.cubic * s**2)[:, None] * SOLUTION_OPERATOR
        misfit = y - model.target
        self.value = WEIGHTS @ (misfit**2 / 2 + model.quartic * misfit**4 / 4)
        self.integrals, self._integral_slopes = y**powers @ WEIGHTS, WEIGHTS * powers * y ** (powers - 1)
        self.slope = (
            objective * WEIGHTS * (misfit + model.quartic * misfit**3) + multipliers @ self._integral_slopes
        )
        self.curvature = WEIGHTS * (
            objective * (1 + 3 * model.quartic * misfit**2) + multipliers @ (2.0 * (powers == 2))
        )
        if bounded:
            self.slope, self.curvature = self.slope + bounded.slope, self.curvature + bounded.curvature
        # The equation's curvature, as one in the state.
        self._own_curvature = self.slope * 6 * model.cubic * s / (1 + 3 * model.cubic * s**2) ** 2

    def with_multipliers(self, multipliers, bounded):
        return DenseEvaluation(self.model, self.control, multipliers, bounded)

    def gradient(self):
        return self.jacobian.T @ self.slope

    def integral_gradient(self, index):
        return self.jacobian.T @ self._integral_slopes[index]

    def integral_hessian(self, index):
        return DenseEvaluation(
            self.model, self.control, np.eye(len(self.integrals))[index], objective=0.0
        ).hessian

    def gradient_magnitude(self):
        return self.jacobian.T @ (np.abs(self.slope) + np.abs(self.curvature * self.state))

    def value_error(self):
        return 1e-13 * (np.abs(self.slope) @ np.abs(self.state) + self.value)

    def guess_at(self, control):
        return self

    @property
    def hessian(self):
        return self._hessian(self.curvature + self._own_curvature)

    @property
    def gauss_newton(self):
        return self._hessian(self.curvature) if self.model.cubic else None

    def _hessian(self, curvature):
        exact, error = DenseHessian(self.jacobian, curvature), self.model.coarse_error
        coarse = (
            None
            if error is None
            else DenseHessian(self.jacobian, curvature * (1 + error * np.cos(3 * X))).apply
        )
        return Hessian(exact.apply, coarse, exact if self.model.is_factorizable else None)


@dataclass(frozen=True)
class DenseHessian:
    """`jacobianᵀ diag(curvature) jacobian`."""

    jacobian: np.ndarray
    curvature: np.ndarray

    def apply(self, direction, accuracy=0.0):
        state = self.jacobian @ direction
        return Response(direction, self.jacobian.T @ (self.curvature * state), state)

    def factorize(self, inverse_hessian, barrier_weights=None):
        jacobian, curvature = (
            self.jacobian,
            self.curvature + (0 if barrier_weights is None else barrier_weights),
        )
        matrix = np.diag(1 / curvature) + jacobian @ inverse_hessian(jacobian.T)

        def solve(offset, state_rhs=None, after=None, forcing=None):
            state_rhs = 0 if state_rhs is None else state_rhs
            missed = jacobian @ after.control - after.state if after else 0
            adjoint = np.linalg.solve(matrix, jacobian @ offset + missed + state_rhs / curvature)
            gradient = jacobian.T @ adjoint
            return Response(offset - inverse_hessian(gradient), gradient, (adjoint - state_rhs) / curvature)

        return solve


def nodal_set(lower=-np.inf, upper=np.inf, sparsity=0.0, prior=0.0):
    probe = partial(np.add, 1, np.sin(1e3 * X**2))
    return NodalControlSet(MPI.COMM_SELF, WEIGHTS, (lower, upper), sparsity, 1, probe, prior)


@dataclass(frozen=True)
class DenseProgram:
    """`own_cost` may be zero. `ceiling` bounds the state."""

    model: DenseModel
    own_cost: float
    lower: float = -np.inf
    upper: float = np.inf
    sparsity: float = 0.0
    smoothing: float = 0.0
    ceiling: float = np.inf
    constraints: tuple = ()
    log: list = field(default_factory=list)

    @property
    def cost(self):
        return self.own_cost or 1.0

    @property
    def weights(self):
        return np.array([self.own_cost / self.cost])

    @property
    def state_bounds(self):
        ends = np.full(SIZE, -np.inf), np.full(SIZE, self.ceiling)
        return BoundedValues(np.zeros(0), *ends, WEIGHTS, 0.0) if self.ceiling < np.inf else None

    def control_set(self, weights, centre):
        nodal = nodal_set(self.lower, self.upper, self.sparsity, 0.0 if self.own_cost else centre)
        factor = Factor(nodal, slice(None), weights[0], 1)
        if not self.smoothing:
            return ProductControlSet([factor], SIZE)
        rows = scipy.sparse.csr_matrix(np.diag(WEIGHTS) + self.smoothing / self.cost * STIFFNESS)
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        matrix = PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=MPI.COMM_SELF)
        owner = SimpleNamespace(comm=MPI.COMM_SELF, own=lambda solver: solver)
        factor = replace(factor, control=SobolevControlSet(nodal, H1Product(owner, matrix, WEIGHTS, 1)))
        return SmoothedProduct([factor], [factor], SIZE)

    def objective(self, u):
        """The smooth part of the objective, with its gradient."""
        here, own = self.model.at(u), self.own_cost * WEIGHTS * u + self.smoothing * STIFFNESS @ u
        return here.value + own @ u / 2, here.gradient() + own

    def solve(self, start=0 * X, state_tolerance=None):
        """The last iterate, and the `Progress` of the start and of each step."""
        problem = first_problem(self, start, 1e-9)
        first = problem.start(problem.control.nearest(start, self.cost), lambda: None)
        schedule = Schedule(self, Origin(np.zeros(len(self.constraints))), state_tolerance, self.log.append)
        steps, history = schedule.steps(first), []
        while len(history) < 300:
            try:
                history.append(next(steps))
            except StopIteration as end:
                return end.value, history
        raise AssertionError("too many steps")
