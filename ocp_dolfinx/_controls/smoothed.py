"""A product of control sets of which some have smoothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocp_dolfinx._controls.product import Factor, ProductControlSet, ProductProjection
from ocp_dolfinx._controls.sobolev import SobolevControlSet
from ocp_dolfinx._interfaces import BlockDiagonal, Projection, Vector


class SmoothedProduct(ProductControlSet):
    """The `SmoothedControlSet` of several controls. `pointwise` is the same product without smoothing."""

    def __init__(self, factors: Sequence[Factor], length: int) -> None:
        super().__init__(factors, length)
        self.smoothed = [(f, f.control) for f in factors if isinstance(f.control, SobolevControlSet)]
        nodal = {id(f): replace(f, control=control.nodal) for f, control in self.smoothed}
        self.pointwise = ProductControlSet([nodal.get(id(f), f) for f in factors], length)
        self.prior = self.pointwise.prior

    def smoothing(self, values: Vector) -> Vector:
        image = np.zeros(len(values))
        for f, control in self.smoothed:
            part = values[f.dofs]
            image[f.dofs] = f.weight * (control.mass(part) - control.nodal.mass(part))
        return image

    def softened(self, compliance: BlockDiagonal, cost: float) -> "_Softened":
        return _Softened(self, compliance, compliance(np.ones(compliance.size)), cost)

    def predicted(self, values: Vector, gradient: Vector, cost: float) -> ProductProjection:
        parts: list[Projection] = []
        for f in self.factors:
            z, weighted = -gradient[f.dofs] / cost, cost * f.weight
            if isinstance(f.control, SobolevControlSet):
                parts.append(f.control.obstacle.predicted(values[f.dofs], z, weighted))
            else:
                parts.append(f.control.project(z, weighted))
        return ProductProjection(self.pointwise, parts, cost)

    def from_pointwise(self, projection: Projection) -> ProductProjection:
        assert isinstance(projection, ProductProjection)
        parts = [
            part if f.control.is_pointwise else f.control.nearest(part.values, part.cost)
            for f, part in zip(self.factors, projection.parts, strict=True)
        ]
        return ProductProjection(self, parts, projection.cost)


@dataclass(frozen=True)
class _Softened:
    """The `Compliance` `(plain⁻¹ + cost S)⁻¹`. On the smoothed factors `plain` is `diag(diagonal)`."""

    control: SmoothedProduct
    plain: BlockDiagonal
    diagonal: Vector
    cost: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The product with a vector, or with each column of an array."""
        image = self.plain(values)
        for f, control in self.control.smoothed:
            cost = self.cost * f.weight
            image[f.dofs] = control.obstacle.softened(values[f.dofs].T, cost * self.diagonal[f.dofs]).T / cost
        return image

    def on_span(self, rows: np.ndarray) -> tuple[np.ndarray, Callable[[Vector], Vector]]:
        images = self(rows.T)
        return rows @ images, images.dot
