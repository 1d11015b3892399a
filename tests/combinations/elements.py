"""Linear and constant finite elements on a tiny mesh of simplices, with dense matrices."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from combinations.terms import SIDES


def quadrature(dimension):
    """The barycentric coordinates of the symmetric rule of degree 2, whose weights are equal.

    The forms ask for this degree, so both sides agree even where the rule is not exact.
    """
    small = (dimension + 2 - math.sqrt(dimension + 2)) / ((dimension + 1) * (dimension + 2))
    return small + (1 - (dimension + 1) * small) * np.eye(dimension + 1)


class Region:
    """Simplices of any dimension, with the mesh's linear basis at their quadrature points.

    Attributes:
        weights: Of the quadrature points.
        x: Their coordinates, of shape (dim, points).
        values: Of the basis, of shape (points, nodes).
        gradients: Along the region, of shape (dim, points, nodes).
    """

    def __init__(self, nodes, simplices):
        self.nodes, self.simplices = nodes, np.asarray(simplices)
        count, corners = self.simplices.shape
        values = np.zeros((count, corners, len(nodes)))
        gradients = np.zeros((nodes.shape[1], *values.shape))
        volumes = np.zeros(count)
        for index, simplex in enumerate(self.simplices):
            edges = nodes[simplex[1:]] - nodes[simplex[0]]
            volumes[index] = math.sqrt(np.linalg.det(edges @ edges.T)) / math.factorial(corners - 1)
            values[index][:, simplex] = quadrature(corners - 1)
            slopes = np.linalg.pinv(edges)
            gradients[:, index][:, :, simplex] = np.column_stack([-slopes.sum(axis=1), slopes])[:, None]
        self.weights = np.repeat(volumes / corners, corners)
        self.values = values.reshape(-1, len(nodes))
        self.gradients = gradients.reshape(nodes.shape[1], -1, len(nodes))
        self.x = (self.values @ nodes).T

    def product(self, tests, trials, density=1.0):
        """The matrix of the integrals of density × test × trial."""
        return tests.T @ ((self.weights * density)[:, None] * trials)

    def stiffness(self, density=1.0):
        return sum(self.product(slopes, slopes, density) for slopes in self.gradients)

    def side(self, name):
        axis, place = SIDES[name]
        is_on_side = np.isclose(self.nodes[:, axis], place)
        facets = [facet for cell in self.simplices for facet in itertools.combinations(cell, len(cell) - 1)]
        return Region(self.nodes, [facet for facet in facets if is_on_side[list(facet)].all()])

    def basis_at(self, point):
        corners = np.insert(self.nodes[self.simplices], 0, 1.0, axis=2)
        barycentric = np.array([1.0, *point]) @ np.linalg.inv(corners)
        inside = barycentric.min(axis=1).argmax()
        row = np.zeros(len(self.nodes))
        row[self.simplices[inside]] = barycentric[inside]
        return row


@dataclass(frozen=True)
class Space:
    """The unknowns of a control at one time."""

    components: list[np.ndarray]  # For each, the basis at the region's quadrature points.
    mass: np.ndarray
    stiffness: np.ndarray
    places: np.ndarray | None = None  # The coordinates of a function's unknowns.
    nodes: np.ndarray | None = None  # Their numbers in the mesh, if it is linear.


def linear_space(region):
    nodes = np.unique(region.simplices)
    basis, stiffness = region.values[:, nodes], region.stiffness()[np.ix_(nodes, nodes)]
    return Space([basis], region.product(basis, basis), stiffness, region.nodes[nodes], nodes)


def constant_space(region):
    count, corners = region.simplices.shape
    basis, middles = np.repeat(np.eye(count), corners, axis=0), region.nodes[region.simplices].mean(axis=1)
    return Space([basis], region.product(basis, basis), np.zeros((count, count)), middles)


def parameter_space(region, count):
    components = [np.tile(row, (len(region.weights), 1)) for row in np.eye(count)]
    return Space(components, np.eye(count), np.zeros((count, count)))
