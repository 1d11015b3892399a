"""The reduced problem in the variable z of `u = Π(z)`, whose optimum has `cost z + g(Π z) = 0`."""

from dataclasses import dataclass, replace

import numpy as np

from ocp_dolfinx._controls.projection import NodalDiscretization, Projection
from ocp_dolfinx._models.steady import ReducedModel
from ocp_dolfinx._optimize.krylov import NewtonSystem

_BEST_ACCURACY = 1e-14
# Where the gradient is below this part of its terms, the rest of it is taken for round-off.
_CANCELLATION = 1e-3
_TAME = 100


@dataclass(frozen=True)
class Trial:
    """A point at which the state is known."""

    z: np.ndarray
    cost: float
    projection: Projection
    value: float
    state: np.ndarray

    @property
    def objective(self) -> float:
        return self.value + self.projection.penalty


@dataclass(frozen=True)
class Iterate(Trial):
    """A point at which the adjoint is known too. `residual` is the norm of `defect` over `scale`."""

    adjoint: np.ndarray
    gradient: np.ndarray
    defect: np.ndarray
    scale: float
    residual: float


class ReducedProblem:
    """Joins the model and the control, and asks each PDE solve for the accuracy that `tolerance` needs."""

    def __init__(self, model: ReducedModel, control: NodalDiscretization, tolerance: float) -> None:
        self.model, self.control, self.tolerance = model, control, tolerance
        self.accuracy = max(0.03 * tolerance, _BEST_ACCURACY)
        self._terms = 0.0
        self._terms_at: np.ndarray | None = None

    def trial(self, z: np.ndarray, cost: float, guess: np.ndarray) -> Trial:
        projection = self.control.project(z, cost)
        self.model.state = guess
        value = self.model.value(projection.values, self.accuracy)
        return Trial(z, cost, projection, value, self.model.state)

    def complete(self, trial: Trial) -> Iterate:
        """Add the adjoint to the last trial."""
        gradient = self.control.riesz(self.model.gradient(self.accuracy))
        values, norm = trial.projection.values, self.control.norm
        if self._terms_at is None or norm(values - self._terms_at) > norm(values) / 2:
            self._terms, self._terms_at = norm(self.control.riesz(self.model.gradient_scale())), values
        iterate = self._iterate(trial, self.model.adjoint, gradient)
        needed = max(0.3 * self.tolerance * iterate.scale / (self._terms or np.inf), _BEST_ACCURACY)
        if self._terms and needed < self.accuracy and not self.model.equation.solver.is_direct:
            self.accuracy = needed / 2
            return self.complete(self.trial(trial.z, trial.cost, trial.state))
        return iterate

    def _iterate(self, trial: Trial, adjoint: np.ndarray, gradient: np.ndarray) -> Iterate:
        control, cost, values = self.control, trial.cost, trial.projection.values
        full = gradient + cost * control.lumping_error(values)
        z = control.settle(trial.z, values, -full / cost, cost)
        defect = cost * z + full
        scale = max(control.norm(full), cost * control.norm(z), _CANCELLATION * self._terms)
        residual = control.norm(defect) / scale if scale else 0.0
        projection = control.project(z, cost)
        return Iterate(
            z, cost, projection, trial.value, trial.state, adjoint, gradient, defect, scale, residual
        )

    def with_cost(self, iterate: Iterate, cost: float) -> Iterate:
        """The same control under another cost."""
        if not self.control.sparsity:
            trial = replace(iterate, cost=cost)
            return self._iterate(trial, iterate.adjoint, iterate.gradient)
        z = self.control.rethreshold(iterate.z, iterate.cost, cost)
        return self.complete(self.trial(z, cost, iterate.state))

    def with_penalty(self, iterate: Iterate) -> Iterate:
        """The same control after the penalty on the state has changed."""
        self._terms_at = None
        return self.complete(self.trial(iterate.z, iterate.cost, iterate.state))

    def system(self, iterate: Iterate, accuracy: float, coarse: bool = False) -> NewtonSystem:
        control = self.control
        # The Hessian's error must stay small beside the cost, however much larger the Hessian is.
        least = iterate.cost * control.norm(iterate.projection.values)
        if 0 < _TAME * least < self._terms:
            accuracy = max(accuracy * _TAME * least / self._terms, 100 * _BEST_ACCURACY)

        def hessian(direction: np.ndarray) -> np.ndarray:
            action = control.riesz(self.model.hessian(direction, accuracy, coarse))
            return action + iterate.cost * control.lumping_error(direction)

        return NewtonSystem(iterate.cost, hessian, iterate.projection.derivative, control)

    def noise(self, iterate: Iterate) -> float:
        """Changes of the objective below this cannot be told from the error of the solves."""
        accuracy = 1e-12 if self.model.equation.solver.is_direct else 10 * self.accuracy
        return accuracy * self.model.value_scale() + 1e-13 * (abs(iterate.value) + iterate.projection.penalty)
