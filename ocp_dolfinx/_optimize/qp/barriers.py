"""The bounded variables of the interior point method, with their logarithmic barriers."""

from typing import Any

import numpy as np

from ocp_dolfinx._interfaces import BoundedValues, ControlSet, Vector
from ocp_dolfinx._optimize.stopping import max_norm

_SIDES = np.array([[1.0], [-1.0]])  # A slack is side * (value - bound), for the lower and the upper bound.
_KEPT_PART = 0.03  # The least share of a slack or a multiplier that a damped step leaves.
_AIMED_VIOLATION = 0.3  # The penalty aims at this share of the allowed violation.
_PENALTY_EXCESS = 5  # A penalty of up to this many times the wanted one is kept.


class Box:
    """Values strictly between their bounds, with a slack and a multiplier for each finite bound."""

    def __init__(self, values: Vector, lower: Vector, upper: Vector, weights: Vector, margin: float) -> None:
        has_side = [np.isfinite(lower).any(), np.isfinite(upper).any()]
        self._sides, self._bounds = _SIDES[has_side], np.array([lower, upper])[has_side]
        self.weights, self.is_movable = weights, upper > lower
        self._is_bounded = np.isfinite(self._bounds) & self.is_movable
        margins = np.minimum(margin, (upper - lower) / 2)
        self.values = np.clip(values, lower + margins, np.maximum(upper - margins, lower + margins))
        distances = np.maximum(self._sides * (self.values - self._bounds), margins)
        self.slacks = np.where(self._is_bounded, distances, 1.0)
        self.multipliers = np.zeros_like(self.slacks)
        self._is_closing = np.zeros_like(self._is_bounded)

    def centre(self, barrier: float) -> None:
        """Put the multipliers on the central path: slack times multiplier equals `barrier`."""
        self.multipliers = self._is_bounded * barrier / self.slacks

    def net_multiplier(self) -> Vector:
        """That of the lower bound less that of the upper one."""
        return np.sum(self._sides * self.multipliers, axis=0)

    def barrier_curvature(self) -> Vector:
        return np.sum(self.multipliers / self.slacks, axis=0)

    def barrier_rhs(self, targets: Any) -> Vector:
        """The barriers' part of the right-hand side, if slack times multiplier is to be the target."""
        return np.sum(self._sides * self._is_bounded * targets / self.slacks, axis=0)

    def changes(self, change: Vector, targets: Any) -> tuple[np.ndarray, np.ndarray]:
        """The Newton changes of slacks and multipliers that belong to a change of the values."""
        slacks = self._sides * self._is_bounded * change
        return slacks, self._is_bounded * (
            targets - self.multipliers * slacks
        ) / self.slacks - self.multipliers

    def steepest_fall(self, changes: tuple[np.ndarray, np.ndarray]) -> float:
        """The largest relative decrease of a slack or a multiplier."""
        is_bounded, pairs = self._is_bounded, zip(changes, (self.slacks, self.multipliers), strict=True)
        return max(np.max(-change[is_bounded] / now[is_bounded], initial=0) for change, now in pairs)

    def gap(self, changes: tuple[Any, Any] = (0, 0), length: float = 0.0) -> float:
        """This rank's part of the duality gap, after a step of that length."""
        slacks, multipliers = self.slacks + length * changes[0], self.multipliers + length * changes[1]
        return float(self.weights @ (np.maximum(slacks, 0) * np.maximum(multipliers, 0)).sum(axis=0))

    def bounded_measure(self) -> float:
        return float(self.weights @ self._is_bounded.sum(axis=0))

    def damped(
        self, change: Vector, changes: tuple[np.ndarray, np.ndarray], length: float
    ) -> tuple[Vector, tuple[np.ndarray, np.ndarray]]:
        """The changes, cut pointwise so that a step of that length keeps a part of slack and multiplier."""
        reach = (1 - _KEPT_PART) / length
        rooms = np.where(self._is_bounded, reach * self.slacks, np.inf)
        for side, room in zip(self._sides, rooms, strict=True):
            change = side * np.maximum(side * change, -room)
        slacks = self._sides * self._is_bounded * change
        return change, (slacks, np.maximum(changes[1], -reach * self.multipliers))

    def advance(self, change: Vector, changes: tuple[np.ndarray, np.ndarray], length: float) -> None:
        self.values = self.values + length * change
        # Tapia's indicator: at an active bound the slack falls faster than the multiplier.
        self._is_closing = changes[0] * self.multipliers < changes[1] * self.slacks
        self.slacks = self.slacks + length * changes[0]
        self.multipliers = self.multipliers + length * changes[1]

    def closing_within(self, values: Vector) -> int:
        """How many of the bounds that seem active these other `values` keep."""
        return int(np.count_nonzero(self._is_closing & (self._sides * (values - self._bounds) > 0)))

    def snapped(self, cost: float) -> Vector:
        """The values, with those on their bounds that the multiplier would push there."""
        is_active = self._is_closing & (self.multipliers > cost * self.slacks)
        values = self.values
        for is_here, bound in zip(is_active, self._bounds, strict=True):
            values = np.where(is_here, bound, values)
        return values


class ElasticBounds:
    """The state's part: `box` holds s, `excess` is y - s, and at the end `multiplier = penalty excess`."""

    def __init__(self, bounded: BoundedValues, values: Vector, margin: float, least_penalty: float) -> None:
        self.box = Box(values, bounded.lower, bounded.upper, bounded.weights, margin)
        self.excess, self.multiplier = values - self.box.values, np.zeros_like(values)
        self.least_penalty, self.penalty = least_penalty, 0.0

    @property
    def values(self) -> Vector:
        return self.box.values + self.excess

    def undecided(self) -> int:
        """The number of values that press on a bound, but have not passed it yet."""
        return self.box.closing_within(self.values)

    def adapt_penalty(self, control: ControlSet, allowed: float) -> bool:
        """Aim at a violation somewhat below `allowed`, and tell whether the penalty had to change."""
        multipliers = np.where(self.box.is_movable, self.box.net_multiplier(), self.multiplier)
        wanted = max(max_norm(control, multipliers) / (_AIMED_VIOLATION * allowed), self.least_penalty)
        if wanted / 2 <= self.penalty <= _PENALTY_EXCESS * wanted:
            return False
        self.penalty = wanted
        return True

    def _following(self) -> Vector:
        """The share of a change of y that s follows."""
        return self.box.is_movable * self.penalty / (self.penalty + self.box.barrier_curvature())

    def barrier_weights(self) -> Vector:
        return np.where(self.box.is_movable, self._following() * self.box.barrier_curvature(), self.penalty)

    def multiplier_change(self, change: Any, targets: Any) -> Vector:
        new = self.barrier_weights() * (self.excess + change) - self._following() * self.box.barrier_rhs(
            targets
        )
        return new - self.multiplier

    def box_change(self, change: Vector, targets: Any) -> Vector:
        return self._following() * (self.excess + change + self.box.barrier_rhs(targets) / self.penalty)
