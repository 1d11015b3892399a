"""The Gaussian whose precision is the prior's plus `GᵀG`, a Hessian of low rank.

Woodbury's formula eliminates the fields, which leaves a dense Schur complement. So a dense value needs no
prior. The Hessian is explored along samples of this very Gaussian: the energy that it misses in one is, in
the mean, a bound on the relative error of every variance.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ocp_dolfinx._interfaces import ControlSet, Vector
from ocp_dolfinx._optimize.constants import FEW, PATIENCE
from ocp_dolfinx._optimize.qp.low_rank_hessian import LowRankHessian
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._uncertainty.priors import Prior, flat_and_root
from ocp_dolfinx._uncertainty.variance import can_be_exact, prior_variance, sampled_variance
from ocp_dolfinx._uncertainty.white_noise import standard_normal

EXACT_ENERGY = 1e-9  # The energy that may be missed while the rank is small,
_LOOSE_ENERGY = 1e-3  # and afterwards.
_MOST_RANK = 600  # Besides the directions without a prior.
_SINGULAR = 1e-12  # A pivot of a precision with a unit diagonal.
EXPLORING, SAMPLING, PROBING = range(3)  # The first number of a stream of noise.


class _Euclidean(NamedTuple):
    """What a `LowRankHessian` needs of a control set."""

    sum: Callable[[Any], Any]
    riesz: Callable[[Vector], Vector] = np.asarray

    def norm(self, values: Vector) -> float:
        return self.sum(float(values @ values)) ** 0.5


class Explorer:
    """Nyström's approximation of the Hessian that has this `action` on the vectors of a `prior`."""

    def __init__(self, prior: Prior, action: Callable[[Vector], Vector]) -> None:
        self._metric, self._action = _Euclidean(prior.comm.allreduce), action
        self._hessian = LowRankHessian(cast(ControlSet, self._metric), prior.size)

    @property
    def rows(self) -> np.ndarray:
        return self._hessian.factor

    def explore(self, direction: Vector, least: float) -> float:
        """Give the energy that the rows miss in a direction, and take it in if it exceeds the `least`."""
        direction = self._hessian.unexplored(direction)
        if not self._metric.norm(direction):
            return 0.0
        action = self._action(direction)
        energy = self._metric.sum(float(direction @ action))
        if energy < -_LOOSE_ENERGY:
            raise InputError("J is not convex in the state near this result, so it gives no error bars")
        if energy > least:
            self._hessian.add(direction, action, np.inf)
        return energy


class Posterior:
    """It holds arrays alone, and its methods take the `Prior` of any discretization of the same problem.

    Attributes:
        missed: The energy that the low rank misses.
    """

    def __init__(self, prior: Prior, action: Callable[[Vector], Vector]) -> None:
        self._precision, self._sum = prior.precision(), prior.comm.allreduce
        self._flat, self._root = flat_and_root(self._precision, prior.spans.values())
        # The parts of G, the prior's covariance C times the fields' part, and G C Gᵀ.
        self._on_dense, self._gram = np.zeros((0, prior.count)), np.zeros((0, 0))
        self._on_fields = self._pushed = np.zeros((0, len(prior.fields.dofs)))
        explorer, energies = Explorer(prior, action), [np.inf] * PATIENCE
        for direction in self._flat:
            explorer.explore(prior.joined(np.copysign(1, direction.sum()) * direction), 0.0)
        for number in range(_MOST_RANK):
            self._take_in(prior, explorer.rows[len(self._gram) :])
            if max(energies[-PATIENCE:]) <= (EXACT_ENERGY if number <= FEW else _LOOSE_ENERGY):
                break
            energies.append(explorer.explore(self.draw(prior, (EXPLORING, number)), EXACT_ENERGY))
        self.missed = float(np.mean(energies[-PATIENCE:]))

    def _take_in(self, prior: Prior, rows: np.ndarray) -> None:
        from scipy.linalg import cho_factor

        for row in rows:
            self._on_dense = np.vstack([self._on_dense, prior.dense(row)])
            self._on_fields = np.vstack([self._on_fields, row[prior.fields.dofs]])
            self._pushed = np.vstack([self._pushed, prior.fields.covariance(self._on_fields[-1])])
            self._gram = np.pad(self._gram, (0, 1))
            self._gram[-1] = self._gram[:, -1] = self._sum(self._on_fields @ self._pushed[-1])
        self._capacitance = cho_factor(np.eye(len(self._gram)) + self._gram, lower=True)
        schur = self._precision + self._on_dense.T @ self._over_capacitance(self._on_dense)
        try:
            self._schur = np.linalg.cholesky(schur)
        except np.linalg.LinAlgError:
            self._schur = 0 * schur
        if (np.diag(self._schur) ** 2 <= _SINGULAR * np.diag(schur)).any():
            raise InputError(
                "the measurements do not determine all parameters, so some have no finite error bar; add "
                "measurements, give them a cost and a prior, or fix one by equal bounds"
            )

    def _over_capacitance(self, values: np.ndarray) -> np.ndarray:
        from scipy.linalg import cho_solve

        return cho_solve(self._capacitance, values) if values.size else values

    def _dense_root(self, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """A root of the dense values' covariance times `values`."""
        from scipy.linalg import solve_triangular

        return (
            solve_triangular(self._schur, values, int(not transpose), lower=True) if values.size else values
        )

    def dense_covariance(self) -> np.ndarray:
        root = self._dense_root(np.eye(len(self._schur)))
        return root @ root.T

    def apply(self, prior: Prior, dual: Vector) -> Vector:
        """The covariance times a vector."""
        own = dual[prior.fields.dofs]
        seen = self._sum(self._pushed @ own)
        load = prior.dense(dual) - self._over_capacitance(seen) @ self._on_dense
        dense = self._dense_root(self._dense_root(load, transpose=True))
        held = self._over_capacitance(seen + self._on_dense @ dense) @ self._pushed
        return prior.joined(dense, prior.fields.covariance(own) - held)

    def draw(self, prior: Prior, stream: Sequence[int]) -> Vector:
        """A sample with the mean zero. That of the fields is a sample of the prior, corrected by the data."""
        dense = self._dense_root(prior.dense_noise(stream))
        noise = np.random.default_rng(stream).standard_normal(len(self._gram)) + self._on_dense @ dense
        fields = self.unseen(prior.fields.solve(prior.fields.white_noise(standard_normal, stream)))[0]
        return prior.joined(dense, fields - self._over_capacitance(noise) @ self._pushed)

    def unseen(self, rows: np.ndarray) -> np.ndarray:
        """What the data leave of deviations of the fields."""
        seen = self._over_capacitance(self._sum(self._on_fields @ rows.T)).T @ self._pushed
        return np.subtract(rows, seen, out=seen)

    def variance(self, prior: Prior) -> tuple[Vector, float]:
        """That of each value, and a bound on its relative error."""
        gains = self._over_capacitance(self._pushed)
        through_dense = self._dense_root(self._on_dense.T @ gains, transpose=True)
        added = np.sum(through_dense**2, axis=0)
        if can_be_exact(prior.fields):
            fields, error = prior_variance(prior.fields) - np.sum(gains * self._pushed, axis=0) + added, 0.0
        else:
            fields, error = sampled_variance(
                prior.fields, self.unseen, added + np.sum(gains**2, axis=0), PROBING
            )
        return prior.joined(np.diag(self.dense_covariance()), np.maximum(fields, 0)), error + self.missed

    def eigenvalues(self) -> np.ndarray:
        """Of `GᵀG` against the prior's precision, largest first. A direction without a prior has infinity."""
        held = self._on_dense @ self._root.T
        others = np.linalg.qr(self._on_dense @ self._flat.T, "complete")[0][:, len(self._flat) :]
        finite = np.linalg.eigvalsh(others.T @ (self._gram + held @ held.T) @ others)[::-1]
        return np.concatenate([np.full(len(self._flat), np.inf), np.maximum(finite, 0)])
