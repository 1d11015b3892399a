"""Several controls, or the components of one, as one control set.

Each factor's inner product has its cost over a common one as its weight. So the optimizer sees a single
cost, and the ratios of the costs do not enter the condition of its Newton systems.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocp_dolfinx._interfaces import BlockDiagonal, Blocks, Links, Projection, Samples, Smoothing, Vector


@dataclass(frozen=True, eq=False)
class Factor:
    """A scalar control set on the `dofs` of the whole vector, which belong to so many `components` in turn.

    The `weight` is a number, or for a set of several parameters one for each dof.
    """

    control: Any
    dofs: slice
    weight: Any
    components: int

    def moved(self, offset: int) -> "Factor":
        return replace(self, dofs=slice(self.dofs.start + offset, self.dofs.stop + offset, self.dofs.step))

    @property
    def unit(self) -> Any:
        """The norm of the function one. Times it, the values of all factors have the same units."""
        return (self.weight * self.control.volume) ** 0.5


class ProductControlSet:
    """The `ControlSet` of `factors`, which together cover the rank's `length` dofs."""

    smoothing: Smoothing | None = None

    def __init__(self, factors: Sequence[Factor], length: int) -> None:
        self.factors, self._length = factors, length
        sets = [factor.control for factor in factors]
        self.has_sparsity = any(part.has_sparsity for part in sets)
        self.is_smooth = all(part.is_smooth for part in sets)
        self.volume = float(len(sets))  # The samples give each factor the volume one.
        self.dimension, self.size = max(part.dimension for part in sets), sum(part.size for part in sets)

    def sum(self, local: Any) -> Any:
        return self.factors[0].control.sum(local)

    def max(self, local: float) -> float:
        return self.factors[0].control.max(local)

    def joined(self, parts: Iterable[Vector | float]) -> Vector:
        """The whole vector, from a vector or a number for each factor."""
        whole = np.empty(self._length)
        for factor, part in zip(self.factors, parts, strict=True):
            whole[factor.dofs] = part
        return whole

    def joined_blocks(self, parts: Iterable[BlockDiagonal]) -> BlockDiagonal:
        numbers = np.arange(self._length)
        pairs = zip(self.factors, parts, strict=True)
        return BlockDiagonal(
            *(Blocks(numbers[f.dofs][dofs], matrices) for f, part in pairs for dofs, matrices in part.groups)
        )

    def mass(self, values: Vector) -> Vector:
        return self.joined(f.weight * f.control.mass(values[f.dofs]) for f in self.factors)

    def riesz(self, dual: Vector) -> Vector:
        return self.joined(f.control.riesz(dual[f.dofs]) / f.weight for f in self.factors)

    def inner(self, first: Vector, second: Vector) -> float:
        return self.sum(float(self.mass(first) @ second))

    def norm(self, values: Vector) -> float:
        return max(self.inner(values, values), 0.0) ** 0.5

    def norms(self, values: Vector) -> Vector:
        squares = self.mass(values) * values
        sums = [squares[f.dofs].reshape(-1, f.components).sum(axis=0) for f in self.factors]
        return np.sqrt(np.maximum(self.sum(np.concatenate(sums)), 0))

    def spread(self, numbers: Vector) -> Vector:
        whole, ends = np.empty(self._length), np.cumsum([f.components for f in self.factors])
        for f, own in zip(self.factors, np.split(numbers, ends[:-1]), strict=True):
            whole[f.dofs] = np.tile(own, len(whole[f.dofs]) // len(own))
        return whole

    def probe(self) -> Vector:
        """The factors' probes, each distorted differently, so that modes with opposed factors are in it."""
        probes = [f.control.probe() for f in self.factors]
        return self.joined(
            (probe + np.sin(k) * probe**2 / (1 + np.abs(probe))) / f.unit
            for k, (f, probe) in enumerate(zip(self.factors, probes, strict=True))
        )

    def project(self, z: Vector, cost: float) -> "ProductProjection":
        return ProductProjection(
            self, [f.control.project(z[f.dofs], cost * f.weight) for f in self.factors], cost
        )

    def nearest(self, values: Vector, cost: float) -> "ProductProjection":
        parts = [f.control.nearest(values[f.dofs], cost * f.weight) for f in self.factors]
        return ProductProjection(self, parts, cost)

    @cached_property
    def _samples(self) -> list[tuple[Factor, Samples, slice]]:
        """Each factor with its samples, and their place among all samples."""
        samples = [f.control.samples() for f in self.factors]
        ends = np.cumsum([len(part.weights) for part in samples])
        places = [slice(end - len(part.weights), end) for part, end in zip(samples, ends, strict=True)]
        return list(zip(self.factors, samples, places, strict=True))

    def samples(self) -> Samples:
        """The samples of all factors, scaled to common units and to the volume one for each factor."""

        def stacked(of_factor: Callable[[Factor, Samples], Vector]) -> Vector:
            return np.concatenate([of_factor(f, samples) for f, samples, _ in self._samples])

        return Samples(
            weights=stacked(lambda f, s: s.weights / f.control.volume),
            lower=stacked(lambda f, s: s.lower * f.unit),
            upper=stacked(lambda f, s: s.upper * f.unit),
            prior=stacked(lambda f, s: s.prior * f.unit),
            sparsity=stacked(lambda f, s: s.sparsity * f.control.volume / f.unit),
            evaluate=lambda values: stacked(lambda f, s: s.evaluate(values[f.dofs]) * f.unit),
            to_dofs=lambda values: self.joined(s.to_dofs(values[at] / f.unit) for f, s, at in self._samples),
            inverse_hessian=lambda entries: self.joined_blocks(
                s.inverse_hessian(entries[at] / f.weight) for f, s, at in self._samples
            ),
        )

    def links(self) -> Links | None:
        found = [(f, links) for f in self.factors if (links := f.control.links()) is not None]
        if not found:
            return None
        import scipy.sparse

        parts, identity = [], scipy.sparse.eye_array(self._length, format="csr")
        for f, (matrix, lower, upper, weights) in found:
            units = abs(matrix) @ np.broadcast_to(f.unit, matrix.shape[1]) / 2
            scaled = scipy.sparse.diags_array(units) @ matrix @ identity[f.dofs]
            parts.append((scaled, lower * units, upper * units, weights / f.control.volume))
        matrices, *vectors = zip(*parts, strict=True)
        return Links(scipy.sparse.vstack(matrices, format="csr"), *map(np.concatenate, vectors))

    def from_samples(self, values: Vector, gradient: Vector, cost: float) -> "ProductProjection":
        parts = []
        for f, own, at in self._samples:
            scaled = values[at]  # Scaling back must not round a value off its bound.
            unscaled = np.where(scaled >= own.upper * f.unit, own.upper, scaled / f.unit)
            unscaled = np.where(scaled <= own.lower * f.unit, own.lower, unscaled)
            parts.append(f.control.from_samples(unscaled, f.weight * gradient[f.dofs], cost * f.weight))
        return ProductProjection(self, parts, cost)


class ProductProjection:
    """The `Projection` with one of the `parts` for each factor."""

    def __init__(self, control: ProductControlSet, parts: Sequence[Projection], cost: float) -> None:
        self._control, self.parts, self.cost = control, parts, cost
        self._pairs = list(zip(control.factors, parts, strict=True))

    def of_control(self, part: slice, factors: slice) -> "ProductProjection":
        """The projection of some `factors`, which together have this `part` of the dofs."""
        own = [f.moved(-part.start) for f in self._control.factors[factors]]
        return ProductProjection(
            ProductControlSet(own, part.stop - part.start), self.parts[factors], self.cost
        )

    @cached_property
    def z(self) -> Vector:
        return self._control.joined(part.z for part in self.parts)

    @cached_property
    def values(self) -> Vector:
        return self._control.joined(part.values for part in self.parts)

    @property
    def shrunk(self) -> Vector:
        return self._control.joined(part.shrunk for part in self.parts)

    @property
    def deviation(self) -> Vector:
        return self._control.joined(part.deviation for part in self.parts)

    @property
    def gap(self) -> float:
        return max(part.gap for part in self.parts)

    @property
    def active(self) -> float:
        return float(np.mean([part.active for part in self.parts]))

    def control_term(self, cost: float) -> float:
        return sum(part.control_term(cost * f.weight) for f, part in self._pairs)

    def derivative(self, change: Vector) -> Vector:
        return self._control.joined(part.derivative(change[f.dofs]) for f, part in self._pairs)

    def inverse_hessian(self) -> BlockDiagonal:
        return self._control.joined_blocks(part.inverse_hessian() for part in self.parts)

    def moved(self, step: Vector) -> "ProductProjection":
        return ProductProjection(
            self._control, [part.moved(step[f.dofs]) for f, part in self._pairs], self.cost
        )

    def towards(self, other: "ProductProjection", length: float) -> "ProductProjection":
        parts = [part.towards(end, length) for part, end in zip(self.parts, other.parts, strict=True)]
        return ProductProjection(self._control, parts, self.cost)

    def with_cost(self, cost: float) -> "ProductProjection":
        return ProductProjection(
            self._control, [part.with_cost(cost * f.weight) for f, part in self._pairs], cost
        )

    def aligned_with(self, gradient: Vector) -> "ProductProjection":
        parts = [part.aligned_with(f.weight * gradient[f.dofs]) for f, part in self._pairs]
        return ProductProjection(self._control, parts, self.cost)
