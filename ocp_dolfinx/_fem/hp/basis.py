"""A basis of the polynomials on the reference triangle that is hierarchical on its edges.

In order: the three linear functions; for each edge one function of each degree from 2 on, which
vanishes on the other edges; and those that vanish on all edges. Leaving out an edge's last functions
lowers the degree of the trace there and nothing else, which is how unequal degrees are joined.
"""

from functools import cache

import basix
import numpy as np
from numpy.polynomial import Legendre

TRIANGLE = basix.CellType.triangle
EDGES = np.array(basix.topology(TRIANGLE)[1])


@cache
def _in_lagrange_basis(degree: int) -> tuple[basix.finite_element.FiniteElement, np.ndarray]:
    """A Lagrange element, and the nodal values of the hierarchical functions, one in each column."""
    element = basix.create_element(basix.ElementFamily.P, TRIANGLE, degree, basix.LagrangeVariant.gll_warped)
    linear = np.column_stack([1 - element.points.sum(axis=1), element.points])
    columns = list(linear.T)
    for first, second in linear.T[EDGES]:
        # On the edge these are integrated Legendre polynomials, whose derivatives are orthogonal.
        slopes = (Legendre.basis(k).deriv() * np.sqrt(2 * k + 1) / (k * (k + 1)) for k in range(1, degree))
        columns += [2 * first * second * slope(second - first) for slope in slopes]
    columns += list(np.eye(element.dim)[element.entity_dofs[2][0]])
    return element, np.column_stack(columns)


def tabulate(degree: int, points: np.ndarray) -> np.ndarray:
    """Values and the two derivatives, of shape (3, point, function)."""
    element, coefficients = _in_lagrange_basis(degree)
    return element.tabulate(1, points)[..., 0] @ coefficients


@cache
def quadrature(degree: int, exactness: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points and weights of a rule, and the basis of `degree` there."""
    points, weights = map(np.asarray, basix.make_quadrature(TRIANGLE, exactness))
    return points, weights, tabulate(degree, points)
