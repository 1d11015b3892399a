"""The control's share of the objective's error, for each owned cell."""

from typing import Any

import numpy as np

from ocp_dolfinx._controls.nodal import project
from ocp_dolfinx._driver.discrete import gradient_space
from ocp_dolfinx._driver.result import Result, unprojected_of
from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._problem.controls import FieldControl, control_weights
from ocp_dolfinx._runtime.parallel import shared_failure


def control_gap(result: Result) -> np.ndarray:
    """How much lower the Lagrangian is at the pointwise projection than at the discrete control."""
    declared = result.problem.control
    (found,) = result.controls.values()
    assert isinstance(declared, FieldControl)
    space = gradient_space(result.problem, declared)
    region = declared.layout.region
    cost, sparsity, *_ = control_weights(declared)
    assert isinstance(cost, float)
    bounds = space.bounds(declared.lower, declared.upper, check=False)
    nodal_bounds = [space.bound_expression(None, bound) for bound in bounds]
    # The discrete sparsity term is that of the nodal values.
    size = declared.layout.space.function(np.abs(declared.function.x.array[: declared.layout.space.size]))

    def discrete(points: Points, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The discrete control at the points, and its absolute value as the sparsity term counts it."""
        if declared.discretization != "variational":
            return points.evaluate(result.control), points.evaluate(size)
        limits: list[Any] = [
            plain if nodal is None else points.evaluate(nodal)
            for plain, nodal in zip(bounds, nodal_bounds, strict=True)
        ]
        u = project(z, sparsity / cost, *limits)
        return u, np.abs(u)

    gaps = np.zeros(len(Region.of_cells(region.mesh).cells))
    with shared_failure(region.mesh.comm):
        for points, weights in region.quadrature(2 * space.degree + 1, across=result.projection):
            z, best = points.evaluate(unprojected_of(found)), points.evaluate(result.projection)
            u, magnitude = discrete(points, z)
            gap = cost * (best - u) * ((best + u) / 2 - z) + sparsity * (np.abs(best) - magnitude)
            np.add.at(gaps, points.cells, np.sum(gap * weights, axis=1))
    return gaps
