"""Finding points on a distributed mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import lshape

import ocp_dolfinx as ocp
from ocp_dolfinx._pointwise.locator import Locator, interpreted
from ocp_dolfinx._pointwise.regions import Region

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def sampled_coordinates(mesh, points):
    """The coordinates that the cells which are found give, and how often all ranks together evaluate."""
    region, evaluations = Region.of_cells(mesh), []
    coordinates = interpreted(region, list(ufl.SpatialCoordinate(mesh)))

    def evaluate(entities, reference):
        evaluations.append(len(entities))
        return coordinates(entities, reference)

    values = Locator(region, 0.5).sample(np.ascontiguousarray(points.T), evaluate)
    return values, COMM.allreduce(sum(evaluations))


@pytest.mark.parametrize(("level", "grading"), [(0, 1), (2, 0.3), (5, 0.3)])
def test_points_at_all_distances_from_a_graded_corner_are_found(level, grading):
    rng = np.random.default_rng(COMM.rank)
    radius, angle = 10 ** rng.uniform(-8, 0, 2000), rng.uniform(0, 1.5 * np.pi, 2000)
    points = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    values, _ = sampled_coordinates(lshape(level, grading).mesh, points)
    assert values == pytest.approx(points, rel=1e-9, abs=1e-15)


def test_few_points_are_evaluated_on_more_than_one_rank():
    points = np.random.default_rng(COMM.rank).random((3000, 3))
    values, evaluations = sampled_coordinates(ocp.mesh.box(COMM, 3).mesh, points)
    assert values == pytest.approx(points, abs=1e-13)
    assert 1 <= evaluations / (COMM.size * len(points)) < 1 + 0.05 * COMM.size


def test_a_point_just_outside_is_found_and_a_far_one_is_named_on_all_ranks():
    mesh, mine = lshape(3, 1).mesh, slice(None if COMM.rank == COMM.size - 1 else 0)
    outside = np.array([[1.01, 0.5], [0.5, -0.01], [-1.01, -1.01]])[mine]
    assert sampled_coordinates(mesh, outside)[0] == pytest.approx(outside)
    for far in ([0.7, -0.7], [5.0, 0.0]):
        with pytest.raises(ocp.InputError, match=rf"only one has \({far[0]:g}, {far[1]:g}\)"):
            sampled_coordinates(mesh, np.array([far])[mine])
