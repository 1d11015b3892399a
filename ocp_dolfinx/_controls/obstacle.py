"""The obstacle problem: minimise `½ uᵀ A u - loadᵀ u + Σ thresholds |u|` within bounds at the nodes.

Primal-dual active-set steps move the edge of the active set by one cell each. If a few do not suffice,
Moreau-Yosida penalties go ahead: a weak one moves it by many cells, and stiffer ones then refine it.
Unless A is an M-matrix they may cycle. Then single pivots step in, by the rule of Júdice and Pires.
"""

import zlib
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ocp_dolfinx._controls.nodal import NodalControlSet, NodalProjection, clip_shifted
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._runtime.exceptions import SolverError
from ocp_dolfinx._runtime.exchange import offset

_FIRST_STEPS = 4  # Active-set steps before the penalties are tried.
_STEPS_PER_PENALTY = 3  # Steps with each penalty.
_LAST_STEPS = 300  # Steps after the penalties, before it gives up.
_REACH_FACTOR = 4  # A penalty of 1/reach² times the diagonal moves the edge by about `reach` cells.
_SETTLED = 1e-13  # Steps also end if the next active set changes the values by less than this share.


@dataclass(frozen=True)
class Contact:
    """An iterate of the obstacle problem: admissible `values` u, and their multipliers.

    The `multipliers` are `load - A u` at the solution. On the inactive set, `is_free`, they are
    `thresholds * sign(u)`.
    """

    values: Vector
    multipliers: Vector
    is_free: Vector


class HeldSolver(Protocol):
    def solve(self, load: np.ndarray, is_free: np.ndarray | bool, added: np.ndarray | float) -> np.ndarray:
        """With `F A F + diag(added)`, where F keeps the free dofs; for a vector or each row of an array."""


class SobolevProduct(Protocol):
    """A definite operator A, and about its `diagonal`. `constrained` is for its obstacle problem alone."""

    @property
    def diagonal(self) -> Vector: ...

    @property
    def constrained(self) -> HeldSolver: ...

    def apply(self, values: Vector) -> Vector: ...

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """For a vector, or for each row of an array."""


class Obstacle:
    """Solves obstacle problems with the operator A of a `product` and the bounds of `nodal`."""

    def __init__(self, nodal: NodalControlSet, product: SobolevProduct) -> None:
        self._nodal, self._apply = nodal, product.apply
        self._solver, self._diagonal = product.constrained, product.diagonal

    def on_free(self, load: Vector, is_free: Vector) -> Vector:
        """Solve `A u = load` at the free dofs, with u = 0 at the others."""
        return is_free * self._solver.solve(is_free * load, is_free, ~is_free * self._diagonal)

    def solve_shifted(self, loads: np.ndarray, inverse_weights: Vector) -> np.ndarray:
        """Solve with `A + diag(1 / inverse_weights - lumped masses)`, for one load or a row for each.

        Where an inverse weight is zero, so is u.
        """
        is_free = inverse_weights > 0
        shifts = 1 / np.where(is_free, inverse_weights, 1.0) - self._nodal.weights
        return is_free * self._solver.solve(
            is_free * loads, is_free, np.where(is_free, shifts, self._diagonal)
        )

    def predicted(self, values: Vector, z: Vector, cost: float) -> NodalProjection:
        """A Jacobi step from `values` towards the pointwise `Π(z)`, which would leap from bound to bound."""
        nodal = self._nodal
        multipliers, threshold = nodal.weights * (nodal.prior + z - values), nodal.sparsity / cost
        found = self._next(
            values, multipliers, self._diagonal, threshold * nodal.weights if threshold else None
        )
        holding = found.multipliers + ~found.is_free * self._diagonal * (values - found.values)
        return nodal.project(holding / nodal.weights, cost, found.values - nodal.prior)

    def moved(self, start: Contact, step: Vector, thresholds: Vector | None) -> Contact:
        """The solution if the load grows by `A step`. All is relative to `start`, to keep round-off small."""
        nodal, load = self._nodal, start.multipliers + self._apply(step)
        contact = start
        if not nodal.sum(np.count_nonzero(~start.is_free)):  # The first step needs no solve.
            contact = self._next(start.values + step, start.multipliers, self._diagonal, thresholds)
            if self._is_same(contact, start):
                return Contact(start.values + step, start.multipliers, start.is_free)

        def steps(count: int, penalty: Vector | None = None, guard: _CycleGuard | None = None) -> bool:
            nonlocal contact
            for _ in range(count):
                values, multipliers = self._linear_step(start.values, load, contact, penalty)
                last, weights = contact, self._diagonal if penalty is None else penalty
                contact = self._next(values, multipliers, weights, thresholds)
                contact = contact if thresholds is None else _stopped_at_zero(last, contact)
                mismatch = nodal.max(np.abs(contact.values - values).max(initial=0))
                if self._is_same(contact, last) or mismatch <= _SETTLED * nodal.max(
                    np.abs(values).max(initial=0)
                ):
                    # The rounded prediction must not replace what was solved for.
                    contact = Contact(
                        np.where(contact.is_free & last.is_free, values, contact.values),
                        contact.multipliers,
                        contact.is_free,
                    )
                    return True
                contact = guard.restricted(last, contact) if guard else contact
            return False

        if steps(_FIRST_STEPS):
            return contact
        cells_across = nodal.size ** (1 / max(nodal.dimension, 1))
        for power in range(int(np.log(cells_across) / np.log(_REACH_FACTOR)) - 1, 0, -1):
            steps(_STEPS_PER_PENALTY, self._diagonal / _REACH_FACTOR ** (2 * power))
        if not steps(_LAST_STEPS, guard=_CycleGuard(nodal, thresholds)):
            raise SolverError("the projection of a smoothed control onto its bounds does not converge")
        return contact

    def _linear_step(
        self, origin: Vector, load: Vector, contact: Contact, penalty: Vector | None
    ) -> tuple[Vector, Vector]:
        """The values and multipliers for a fixed active set.

        Active dofs keep their values: exactly, or by a quadratic `penalty` with those weights.
        """
        is_free, held = contact.is_free, ~contact.is_free * (contact.values - origin)
        rest = load - is_free * contact.multipliers
        if penalty is None:
            change = held + self.on_free(rest - self._apply(held), is_free)
        else:
            change = self._solver.solve(rest + penalty * held, True, ~is_free * penalty)
        multipliers = np.where(is_free, contact.multipliers, load - self._apply(change))
        values = origin + change - (0 if penalty is None else multipliers / penalty)
        return np.where(is_free, values, contact.values), multipliers

    def _next(
        self, values: Vector, multipliers: Vector, weights: Vector, thresholds: Vector | None
    ) -> Contact:
        """The next active set, by the primal-dual rule: project `values + multipliers / weights`."""
        signed = [multipliers] if thresholds is None else [multipliers - thresholds, multipliers + thresholds]
        clipped, is_free = clip_shifted(
            [values + multiplier / weights for multiplier in signed], self._nodal.lower, self._nodal.upper
        )
        given = 0.0 if thresholds is None else thresholds * np.sign(clipped)
        return Contact(clipped, np.where(is_free, given, multipliers), is_free)

    def _is_same(self, first: Contact, second: Contact) -> bool:
        """Whether two iterates have the same active set and signs, on all ranks."""
        is_kept = np.where(
            first.is_free,
            np.sign(first.multipliers) == np.sign(second.multipliers),
            first.values == second.values,
        )
        return not self._nodal.max(((first.is_free != second.is_free) | ~is_kept).any())


class _CycleGuard:
    """Once an active set has come back, a step changes one dof only, unless few want to change."""

    def __init__(self, nodal: NodalControlSet, thresholds: Vector | None) -> None:
        self._nodal, self._thresholds = nodal, 0.0 if thresholds is None else thresholds
        self._seen: set[int] = set()
        self._has_cycled, self._fewest = False, np.inf

    def restricted(self, last: Contact, new: Contact) -> Contact:
        nodal = self._nodal
        places = np.where(new.is_free, np.sign(new.multipliers), new.values)
        checksum = nodal.sum(zlib.crc32(places.tobytes() + new.is_free.tobytes()))
        self._has_cycled |= checksum in self._seen
        self._seen.add(checksum)
        if not self._has_cycled:
            return new
        leaps = ~last.is_free & ~new.is_free & (last.values != new.values)  # They become free first.
        changes = (last.is_free != new.is_free) | leaps
        if (count := nodal.sum(np.count_nonzero(changes))) >= self._fewest:
            is_first_rank = not offset(nodal.comm, int(changes.any()))
            changes &= (np.cumsum(changes) == 1) & is_first_rank
        self._fewest = min(self._fewest, count)
        freed = self._thresholds * np.sign(np.where(last.values != 0, last.values, new.values))
        return Contact(
            np.where(changes, new.values, last.values),
            np.where(changes, np.where(last.is_free, new.multipliers, freed), last.multipliers),
            last.is_free ^ changes,
        )


def _stopped_at_zero(last: Contact, new: Contact) -> Contact:
    """With sparsity a free value that changes its sign rests at zero first, or all may flip for ever."""
    has_crossed = last.is_free & (last.multipliers * new.values < 0)
    return Contact(
        np.where(has_crossed, 0.0, new.values),
        np.where(has_crossed, 0.0, new.multipliers),
        new.is_free & ~has_crossed,
    )
