"""A control with bounds on its rate. Its values at one node and all steps are a chain.

Links at a bound join steps into a run, which can only move as a whole.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._controls.chains import Chains
from ocp_dolfinx._controls.nodal import Bound, Cost, NodalControlSet, NodalProjection
from ocp_dolfinx._interfaces import BlockDiagonal, Blocks, Links, Vector


class RateLimitedSet(NodalControlSet):
    """The `ControlSet` of the `chains`."""

    def __init__(
        self,
        comm: MPI.Comm,
        weights: Vector,
        chains: Chains,
        sparsity: float,
        dimension: int,
        probe: Callable[[], Vector],
        prior: Bound,
    ) -> None:
        bounds = chains.lower.ravel(), chains.upper.ravel()
        super().__init__(comm, weights, bounds, sparsity, dimension, probe, prior)
        self.chains, self.is_smooth = chains, False

    def rows(self, values: Bound) -> np.ndarray:
        """A vector or a number as an array with a row for each step."""
        return np.broadcast_to(values, self.weights.shape).reshape(self.chains.lower.shape)

    def project(self, z: Vector, cost: Cost, remainder: Vector | float = 0.0) -> "RateLimitedProjection":
        z = z + remainder
        values = self.chains.minimum(self.rows(self.prior + z), self.rows(self.sparsity / cost))
        return RateLimitedProjection(self, z, cost, values.ravel(), self.face_of(values))

    def nearest(self, values: Vector, cost: Cost) -> "RateLimitedProjection":
        found = self.chains.nearest(self.rows(values))
        z = found.ravel() - self.prior + np.sign(found.ravel()) * (self.sparsity / cost)
        return RateLimitedProjection(self, z, cost, found.ravel(), self.face_of(found))

    def links(self) -> Links:
        import scipy.sparse

        least, most = self.chains.least.ravel(), self.chains.most.ravel()
        size, stride = len(self.weights), self.chains.lower.shape[1]
        earlier = np.flatnonzero(np.isfinite(least) | np.isfinite(most))
        identity = scipy.sparse.eye_array(size, format="csr")
        differences = identity[earlier + stride] - identity[earlier]
        return Links(differences, least[earlier], most[earlier], self.weights[earlier])

    def face_of(self, values: np.ndarray) -> "Face":
        cone = self.chains.tangent_cone(values)
        return Face(
            is_linked=(cone.most == 0) | (cone.least == 0),
            is_held=(cone.lower == 0) | (cone.upper == 0) | (self.has_sparsity & (values == 0)),
        )


class Face(NamedTuple):
    """The active set."""

    is_linked: np.ndarray  # To the next step, by a bound on the rate.
    is_held: np.ndarray  # By a bound, or at zero by sparsity.


class RateLimitedProjection(NodalProjection):
    """The `Projection` of z, which has these `values` on this `face`."""

    control: RateLimitedSet

    def __init__(self, control: RateLimitedSet, z: Vector, cost: Cost, values: Vector, face: Face) -> None:
        super().__init__(control, z, cost, 0.0)
        self._values, self._face = values, face

    @cached_property
    def _begins_run(self) -> np.ndarray:
        return np.vstack([np.ones_like(self._face.is_held[:1]), ~self._face.is_linked])

    @cached_property
    def _runs(self) -> Vector:
        """The number of each dof's run."""
        begins = self._begins_run.T
        return (np.cumsum(begins) - 1).reshape(begins.shape).T.ravel()

    def _over_run(self, values: np.ndarray) -> Vector:
        """For each dof, the sum over its run."""
        return np.bincount(self._runs, np.ravel(values))[self._runs]

    @cached_property
    def _inverse_masses(self) -> Vector:
        """That of each dof's run, or zero if the run is held."""
        return (self._over_run(self._face.is_held) == 0) / self._over_run(self.control.weights)

    @cached_property
    def _at_nodes(self) -> tuple[Vector, Vector]:
        """A run that can move counts as one free value."""
        return self._values, self._begins_run.ravel() & (self._inverse_masses > 0)

    @property
    def shrunk(self) -> Vector:
        return self._values

    unprojected = shrunk

    def derivative(self, change: Vector) -> Vector:
        """The mean over each run that can move."""
        return self._over_run(self.control.weights * change) * self._inverse_masses

    def inverse_hessian(self) -> BlockDiagonal:
        """A block of equal entries for each run that can move."""
        entries, by_run = self._inverse_masses / self.cost, np.argsort(self._runs, kind="stable")
        sizes = np.where(entries > 0, np.bincount(self._runs)[self._runs], 1)[by_run]
        groups = [by_run[sizes == size].reshape(-1, size) for size in np.unique(sizes)]
        return BlockDiagonal(
            *(
                Blocks(dofs, np.broadcast_to(entries[dofs[:, :1, None]], (*dofs.shape, dofs.shape[1])))
                for dofs in groups
            )
        )

    def moved(self, step: Vector) -> "RateLimitedProjection":
        """At a small cost a run's value is the small mean of large z, whose round-off would hide the step."""
        control, other = self.control, self.control.project(self.z + step, self.cost)
        shifted = self._values + self.derivative(step)
        noise = control.chains.round_off * self.derivative(np.abs(other.z))
        values = np.where(self._over_run(np.abs(shifted - other.values) > noise) > 0, other.values, shifted)
        found = control.chains.nearest(control.rows(values))
        return RateLimitedProjection(control, other.z, self.cost, found.ravel(), control.face_of(found))

    def with_cost(self, cost: Cost) -> "RateLimitedProjection":
        z = self.deviation + (self.z - self.deviation) * (self.cost / cost)
        return RateLimitedProjection(self.control, z, cost, self._values, self._face)

    def aligned_with(self, gradient: Vector) -> "RateLimitedProjection":
        """Moreau's decomposition: what the tangent cone leaves of the descent are the multipliers."""
        control, values = self.control, self.control.rows(self._values)
        wanted, thresholds = -gradient / self.cost, control.rows(self.threshold)
        descent = control.rows(wanted - self.deviation) - np.sign(values) * thresholds
        direction = control.chains.tangent_cone(values).minimum(descent, thresholds * (values == 0))
        is_linked, is_held = control.face_of(values)
        face = Face(is_linked & (np.diff(direction, axis=0) == 0), is_held & (direction == 0))
        return RateLimitedProjection(control, wanted - direction.ravel(), self.cost, self._values, face)
