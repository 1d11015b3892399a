"""A product of control sets of which some have smoothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocp_dolfinx._controls.product import Factor, ProductControlSet, ProductProjection
from ocp_dolfinx._interfaces import BlockDiagonal, Projection, Vector


class SmoothedProduct(ProductControlSet):
    """The `ControlSet` of factors of which those in `smoothed` are each a `SobolevControlSet`."""

    def __init__(self, factors: Sequence[Factor], smoothed: Sequence[Factor], length: int) -> None:
        super().__init__(factors, length)
        self._smoothed = smoothed

    @property
    def smoothing(self) -> "_Smoothing":  # type: ignore[override]
        return _Smoothing(self, self._smoothed, self._pointwise)

    @cached_property
    def _pointwise(self) -> ProductControlSet:
        nodal = [replace(f, control=f.control.nodal) if f in self._smoothed else f for f in self.factors]
        return ProductControlSet(nodal, self._length)


@dataclass(frozen=True)
class _Smoothing:
    """The `Smoothing` of a `whole` set."""

    whole: ProductControlSet
    smoothed: Sequence[Factor]
    pointwise: ProductControlSet

    def apply(self, values: Vector) -> Vector:
        image = np.zeros(len(values))
        for f in self.smoothed:
            part = values[f.dofs]
            image[f.dofs] = f.weight * (f.control.mass(part) - f.control.nodal.mass(part))
        return image

    def inverse_hessian(self, plain: BlockDiagonal, cost: float) -> "_SmoothedInverse":
        return _SmoothedInverse(self.smoothed, plain, plain(np.ones(plain.size)), cost)

    def predicted(self, values: Vector, gradient: Vector, cost: float) -> ProductProjection:
        parts: list[Projection] = []
        for f in self.whole.factors:
            z, weighted = -gradient[f.dofs] / cost, cost * f.weight
            if f in self.smoothed:
                parts.append(f.control.obstacle.predicted(values[f.dofs], z, weighted))
            else:
                parts.append(f.control.project(z, weighted))
        return ProductProjection(self.pointwise, parts, cost)

    def from_pointwise(self, projection: Any) -> ProductProjection:
        parts = [
            f.control.nearest(part.values, part.cost) if f in self.smoothed else part
            for f, part in zip(self.whole.factors, projection.parts, strict=True)
        ]
        return ProductProjection(self.whole, parts, projection.cost)


@dataclass(frozen=True)
class _SmoothedInverse:
    """The `InverseHessian` `(plain⁻¹ + cost S)⁻¹`. On the smoothed factors `plain` is `diag(diagonal)`."""

    smoothed: Sequence[Factor]
    plain: BlockDiagonal
    diagonal: Vector
    cost: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The product with a vector, or with each column of an array."""
        image = self.plain(values)
        for f in self.smoothed:
            cost = self.cost * f.weight
            image[f.dofs] = f.control.solve_shifted(values[f.dofs].T, cost * self.diagonal[f.dofs]).T / cost
        return image

    def on_span(self, rows: np.ndarray) -> tuple[np.ndarray, Callable[[Vector], Vector]]:
        images = self(rows.T)
        return rows @ images, images.dot
