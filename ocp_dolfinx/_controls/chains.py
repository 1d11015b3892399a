"""The projection onto bounds on values and on their changes, for many independent chains of values.

It is exact, by dynamic programming. The least cost of a chain's first values is convex and piecewise
quadratic in the last of them. So its derivative is a rising polyline, which each step reshapes.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ocp_dolfinx._controls.nodal import project

_LINK_ERROR = 4 * np.finfo(float).eps  # What each link may add to the relative error of a value.
_BATCH = 2**17  # The values that are worked on at once, so that the polylines stay in the cache.


@dataclass(frozen=True)
class Chains:
    """The arrays have a row for each step, and a column for each chain.

    `least` and `most` bound the change from each step to the next, and have one row less.
    """

    lengths: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @property
    def round_off(self) -> float:
        """The relative error of a projection."""
        return _LINK_ERROR * len(self.lengths)

    def slack(self, values: np.ndarray) -> np.ndarray:
        """For each chain, the distance within which a value or a change counts as on its bound."""
        return self.round_off * np.abs(values).max(axis=0)

    def are_blocked(self) -> np.ndarray:
        """For each step, whether a chain can reach none of the values that its bounds leave."""
        low, high, found = self.lower[0], self.upper[0], [_are_crossed(self.lower[0], self.upper[0], 1)]
        for step in range(1, len(self.lengths)):
            low = np.maximum(low + self.least[step - 1], self.lower[step])
            high = np.minimum(high + self.most[step - 1], self.upper[step])
            found.append(_are_crossed(low, high, step + 1))
        return np.array(found)

    def tangent_cone(self, values: np.ndarray) -> "Chains":
        """The directions in which admissible values can move."""
        changes, slack = np.diff(values, axis=0), 3 * self.slack(values)
        return Chains(
            self.lengths,
            np.where(values <= self.lower, 0.0, -np.inf),
            np.where(values >= self.upper, 0.0, np.inf),
            np.where(changes <= self.least + slack, 0.0, -np.inf),
            np.where(changes >= self.most - slack, 0.0, np.inf),
        )

    def nearest(self, values: np.ndarray) -> np.ndarray:
        return self.minimum(values, np.zeros(values.shape))

    def minimum(self, targets: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """The admissible u with the least `Σ lengths ((u - targets)² / 2 + thresholds |u|)`."""
        values = project(targets, thresholds, self.lower, self.upper)
        changes, slack = np.diff(values, axis=0), self.slack(values)
        steep = np.flatnonzero(((changes < self.least - slack) | (changes > self.most + slack)).any(axis=0))
        for batch in np.array_split(steep, len(steep) * len(values) // _BATCH + 1) if len(steep) else ():
            chains = self._within_reach(batch, values[:, batch])
            values[:, batch] = chains.by_dynamic_programming(targets[:, batch], thresholds[:, batch])
        slack = self.slack(values)
        values[(thresholds > 0) & (np.abs(values) <= slack)] = 0.0
        values = np.where(values <= self.lower + slack, self.lower, values)
        return np.where(values >= self.upper - slack, self.upper, values)

    def _within_reach(self, batch: np.ndarray, pointwise: np.ndarray) -> "Chains":
        """Some chains, with finite bounds. Only a forced change leads beyond the `pointwise` minima."""
        least, most = self.least[:, batch], self.most[:, batch]
        forced = np.abs(np.clip(0.0, least, most)).sum(axis=0)
        low, high = pointwise.min(axis=0) - forced, pointwise.max(axis=0) + forced
        return replace(
            self,
            lower=np.maximum(self.lower[:, batch], low),
            upper=np.minimum(self.upper[:, batch], high),
            least=np.maximum(least, low - high),
            most=np.minimum(most, high - low),
        )

    def by_dynamic_programming(self, targets: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
        """Find the best end of each first part of a chain. Then go back, as near to those as allowed."""
        values, is_sparse = np.empty(targets.shape), thresholds.any()
        ends = np.column_stack([self.lower[0], self.upper[0]])
        graph = _Polylines(ends, np.zeros(ends.shape))
        for step, length in enumerate(self.lengths):
            if step:
                graph = graph.widened(values[step - 1], self.least[step - 1], self.most[step - 1])
                graph = graph.clipped(self.lower[step], self.upper[step])
            graph = _Polylines(graph.x, graph.slopes + length * (graph.x - targets[step, :, None]))
            graph = graph.with_jump_at_zero(length * thresholds[step]) if is_sparse else graph
            values[step] = _crossing(graph.slopes, graph.x, np.zeros(len(graph.x)))[0]
        for step in reversed(range(len(values) - 1)):
            later = values[step + 1]
            values[step] = np.clip(values[step], later - self.most[step], later - self.least[step])
        return values


def _are_crossed(low: np.ndarray, high: np.ndarray, links: int) -> bool:
    return bool((low - high > _LINK_ERROR * links * np.minimum(np.abs(low), np.abs(high))).any())


class _Polylines(NamedTuple):
    """The derivatives of convex functions, a row for each. Beyond its ends each is vertical."""

    x: np.ndarray
    slopes: np.ndarray

    def widened(self, best: np.ndarray, least: np.ndarray, most: np.ndarray) -> "_Polylines":
        """That of the minimum over one more link: flat where the link can reach the `best` x."""
        x = self.x + np.where(self.slopes < 0, least[:, None], most[:, None])
        flat = np.column_stack([best + least, best + most])
        return _Polylines(_merged(x, flat), _merged(self.slopes, np.zeros(flat.shape)))

    def clipped(self, lower: np.ndarray, upper: np.ndarray) -> "_Polylines":
        """The part between the bounds, in as few columns as the longest row needs."""
        (first, below), (last, within) = (_crossing(self.x, self.slopes, end) for end in (lower, upper))
        columns = np.arange(-1, (within - below).max() + 1) + below[:, None]
        rows, kept = np.arange(len(lower))[:, None], np.clip(columns, 0, self.x.shape[1] - 1)
        x = np.clip(self.x[rows, kept], lower[:, None], upper[:, None])
        return _Polylines(x, np.clip(self.slopes[rows, kept], first[:, None], last[:, None]))

    def with_jump_at_zero(self, sizes: np.ndarray) -> "_Polylines":
        """The derivative with that of `sizes |x|`."""
        place = np.clip(0.0, self.x[:, 0], self.x[:, -1])
        slope = _crossing(self.x, self.slopes, np.zeros(len(sizes)))[0]
        slopes = self.slopes + np.where(self.x < 0, -1.0, 1.0) * sizes[:, None]
        return _Polylines(
            _merged(self.x, np.column_stack([place, place])),
            _merged(slopes, np.column_stack([slope - sizes, slope + sizes])),
        )


def _merged(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Both coordinates of a polyline rise, so each can be sorted by itself."""
    return np.sort(np.hstack([old, new]), axis=1)


def _crossing(rising: np.ndarray, other: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `other` coordinate where the `rising` one first reaches each level, and the points before that."""
    counts, rows = np.count_nonzero(rising < levels[:, None], axis=1), np.arange(len(levels))
    before, after = np.maximum(counts - 1, 0), np.minimum(counts, rising.shape[1] - 1)
    left, right = levels - rising[rows, before], rising[rows, after] - levels
    gradients = (other[rows, after] - other[rows, before]) / np.where(before < after, left + right, 1.0)
    # From the nearer point, as the other may be many orders of magnitude away.
    found = np.where(
        left < right, other[rows, before] + left * gradients, other[rows, after] - right * gradients
    )
    return found, counts
