"""A finite element function on a mesh of its own, to be evaluated anywhere on that mesh."""

import numpy as np
from dolfinx import fem

from ocp_dolfinx._io.storage.nodal import Lagrange
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.bounding_boxes import bounding_box
from ocp_dolfinx._pointwise.locator import ARC_SLACK, Locator, interpreted
from ocp_dolfinx._runtime.exceptions import InputError

# A control region that is chosen by midpoints moves by up to a cell from level to level.
REGION_SLACK = 1.0


class MeshData:
    """Data that are a finite element function.

    `is_continuous` may tell more than the element of `function` does. Making one is collective.
    """

    def __init__(self, function: fem.Function, slack: float = ARC_SLACK, is_continuous: bool = False) -> None:
        if function.ufl_element().is_mixed:
            raise InputError("this is a mixed function; take one of its parts with .sub(i).collapse()")
        element, mesh = Lagrange.holding(function.function_space), function.function_space.mesh
        function = element.interpolant(function)
        self.degree, self.is_continuous = element.degree, is_continuous or not element.discontinuous
        self.low, self.high = bounding_box(mesh)
        region, parts = Region.of_cells(mesh), [function[at] for at in np.ndindex(function.ufl_shape)]
        self.components = len(parts)
        self._locator, self._evaluate = Locator(region, slack), interpreted(region, parts)

    def sample(self, x: np.ndarray) -> np.ndarray:
        """The values (n, m) at this rank's points `x` (n, dim). Collective."""
        message = "the data do not cover the point ({})"
        return self._locator.sample(np.ascontiguousarray(x.T), self._evaluate, message)
