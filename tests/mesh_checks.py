"""Measuring a domain through DOLFINx's own topology, for the mesh tests."""

from itertools import combinations
from math import factorial

import dolfinx
import numpy as np
import pytest


def simplices(domain, dim=None, entities=None):
    """The vertex coordinates of the owned entities of all ranks, in order of rank."""
    mesh = domain.mesh
    dim = mesh.topology.dim if dim is None else dim
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    owned = mesh.topology.index_map(dim).size_local
    entities = np.arange(owned, dtype=np.int32) if entities is None else entities[entities < owned]
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, entities).reshape(-1, dim + 1)
    return np.concatenate(mesh.comm.allgather(mesh.geometry.x[nodes, : mesh.geometry.dim]))


def facets(domain, on=None):
    return simplices(domain, domain.mesh.topology.dim - 1, domain.facets(on))


def volumes(points):
    spans = points[:, 1:] - points[:, :1]
    return np.sqrt(np.abs(np.linalg.det(spans @ spans.transpose(0, 2, 1)))) / factorial(spans.shape[1])


def diameters(points):
    pairs = combinations(range(points.shape[1]), 2)
    return np.max([np.linalg.norm(points[:, i] - points[:, j], axis=1) for i, j in pairs], axis=0)


def quality(points):
    return (volumes(points) / diameters(points) ** (points.shape[1] - 1)).min()


def size(domain, on):
    """The length, area or volume of a part."""
    inside = domain.parts[str(on)] == domain.mesh.topology.dim
    return volumes(simplices(domain, entities=domain.cells(on)) if inside else facets(domain, on)).sum()


def assert_sound(domain, volume, surface, tolerance=1e-10):
    """A folded cell adds volume; a hanging node or a vertex that ranks disagree on adds boundary."""
    topology, cells = domain.mesh.topology, simplices(domain)
    assert volumes(cells).sum() == pytest.approx(volume, rel=tolerance)
    topology.create_connectivity(topology.dim - 1, topology.dim)
    exterior = simplices(domain, topology.dim - 1, dolfinx.mesh.exterior_facet_indices(topology))
    assert volumes(exterior).sum() == pytest.approx(surface, rel=tolerance)
    assert np.array_equal(exterior, facets(domain))
    assert topology.index_map(0).size_global == len(np.unique(cells.reshape(-1, cells.shape[2]), axis=0))


def assert_graded(domain, h, lower, upper):
    """Each cell's diameter lies between `lower` and `upper` times h min(1, r / R)^(1 - grading)."""
    cells = simplices(domain)
    wanted = [
        np.minimum(1, c.distance(cells.mean(axis=1)) / c.radius) ** (1 - c.grading) for c in domain.corners
    ]
    ratio = diameters(cells) / (h * np.min(wanted, axis=0))
    assert lower < ratio.min() and ratio.max() < upper


def assert_inside(points, cells):
    """Each row of points lies in the simplex of the same row."""
    weights = np.linalg.solve(
        (cells[:, 1:] - cells[:, :1]).transpose(0, 2, 1), (points - cells[:, :1]).transpose(0, 2, 1)
    )
    assert weights.min() > -1e-9 and weights.sum(axis=1).max() < 1 + 1e-9
