"""Bayesian inversions for a field with a Matérn prior, against hIPPYlib 3.2's values and closed formulas."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import ocp_dolfinx as ocp
from ocp_dolfinx._uncertainty import variance
from ocp_dolfinx._uncertainty.linearized import Linearized

WORLD = MPI.COMM_WORLD
PRIOR = ocp.Matern(std=(4 * np.pi * 5) ** -0.5 / 0.1, length=(8 / 5) ** 0.5)  # γ = 0.1 and δ = 0.5
SENSORS = np.array([(0.11 + 0.19 * i, 0.13 + 0.18 * j) for i in range(5) for j in range(5)])
# The objective; the eigenvalues 1, 2, 3 and 10; m and its variance at (0.5, 0.5) and (0, 0).
PUBLISHED = {
    "flow": (
        0.974058937,
        [1499.97559, 125.346424, 69.2760694, 1.42013463],
        [0.443345545, -0.458521963],
        [0.988184955, 0.855801028],
    ),
    "source": (
        2.06464354,
        [63360.0904, 2853.93462, 689.142144, 3.2648308],
        [0.977883989, 1.38191166],
        [0.049495004, 0.296000678],
    ),
}


def inversion(kind, cells=16, comm=WORLD):
    square = mesh.create_unit_square(comm, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 1))
    y, v, m = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(square, covariance=PRIOR)
    (a, b), slopes = np.pi * SENSORS.T, ufl.dot(ufl.grad(y), ufl.grad(v))
    if kind == "flow":
        F, sigma = ufl.exp(m.function) * slopes * ufl.dx(degree=8), 0.02
        data = b / np.pi + 0.1 * np.sin(b) * np.cos(a) + 0.03 * np.sin(2 * b)
    else:
        F, sigma = (slopes - m.function * v) * ufl.dx, 0.002
        data = 0.5 * b / np.pi * (1 - b / np.pi) * (1 + 0.5 * np.cos(a))
    bcs = [
        fem.dirichletbc(value, fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[1], at)), V)
        for at, value in ((0, 0.0), (1, float(kind == "flow")))
    ]
    return ocp.Problem(F, ocp.PointMisfit(y, SENSORS, data, sigma=sigma), y, m, bcs)


def at_nodes(function, points=([0.5, 0.5], [0, 0])):
    space = function.function_space
    x, own = space.tabulate_dof_coordinates()[:, : len(points[0])], function.x.array
    found = [own[np.isclose(x, point).all(axis=1)].max(initial=-np.inf) for point in points]
    return np.max(space.mesh.comm.allgather(found), axis=0)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", PUBLISHED)
def test_minimum_eigenvalues_and_variances_are_hippylibs(kind):
    objective, eigenvalues, values, variances = PUBLISHED[kind]
    result = ocp.solve(inversion(kind))
    found = ocp.uncertainty(result)
    assert result.objective == pytest.approx(objective, rel=1e-8)
    assert found.eigenvalues[[0, 1, 2, 9]] == pytest.approx(eigenvalues, rel=1e-6)
    assert at_nodes(result.control) == pytest.approx(values, rel=1e-6)
    assert at_nodes(found.std["control"]) ** 2 == pytest.approx(variances, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.against_serial
def test_samples_and_sampled_variances_do_not_depend_on_the_ranks(monkeypatch):
    monkeypatch.setattr(variance, "_MOST_EXACT", 0)
    here, serial = (
        ocp.uncertainty(ocp.solve(inversion("source", 8, comm))) for comm in (WORLD, MPI.COMM_SELF)
    )
    for take in (lambda found: found.std, lambda found: found.sample(2, seed=3)[1]):
        assert at_nodes(take(here)["control"]) == pytest.approx(at_nodes(take(serial)["control"]), rel=1e-5)


def test_samples_and_sampled_variances_agree_with_the_exact_variance(monkeypatch):
    result = ocp.solve(inversion("source", 32))
    exact = ocp.uncertainty(result)
    spreads = exact.std["control"].x.array
    deviations = np.array([each["control"].x.array for each in exact.sample(400)]) - result.control.x.array
    assert np.mean((deviations / spreads) ** 2) == pytest.approx(1, abs=0.05)
    monkeypatch.setattr(variance, "_MOST_EXACT", 0)
    errors = np.abs((ocp.uncertainty(result).std["control"].x.array / spreads) ** 2 - 1)
    assert 0 < errors.max() < 0.01


@pytest.mark.slow
def test_the_number_of_solves_does_not_grow_with_the_mesh(monkeypatch):
    counts, curvature = [], Linearized.curvature

    def counted(self, direction):
        counts[-1] += 2
        return curvature(self, direction)

    monkeypatch.setattr(Linearized, "curvature", counted)
    for cells in (16, 64):
        result = ocp.solve(inversion("flow", cells))
        counts.append(result.iterations["pde_solves"])
        ocp.uncertainty(result)
    assert counts[1] <= 1.15 * counts[0]


@pytest.mark.slow_variants
@pytest.mark.parametrize("dimension", [2, 1, 3])
def test_far_from_data_and_edges_the_spread_is_that_of_the_prior(dimension):
    """In the plane on the top of a box, in SI units."""
    if dimension == 1:
        domain, length = ocp.mesh.as_domain(mesh.create_interval(WORLD, 64, [0, 0.1])), 0.02
    else:
        domain, length = ocp.mesh.box(WORLD, 4, corners=[[0] * 3, [0.1] * 3]), 0.05
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, prior = fem.Function(V), ufl.TestFunction(V), ocp.Matern(2e4, length)
    kind, on = (ocp.BoundaryControl, "top") if dimension == 2 else (ocp.DistributedControl, None)
    u = kind(domain, on=on, covariance=prior)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + 100 * y * v) * ufl.dx - u.function * v * u.measure
    J = ocp.PointMisfit(y, [[0.05] * domain.mesh.geometry.dim], [1.0], sigma=1e8)
    spread = ocp.uncertainty(ocp.solve(ocp.Problem(F, J, y, u))).std["control"]
    assert at_nodes(
        spread, [[0.05] if dimension == 1 else [0.05, 0.1 / (dimension - 1), 0.05]]
    ) == pytest.approx(2e4, rel=0.1)


def test_a_prior_that_is_finer_than_the_mesh_gets_a_warning():
    problem = inversion("source", 4)
    problem.control.covariance = ocp.Matern(1, 0.2)
    assert (
        "has the length 0.2, but its cells measure up to 0.354"
        in ocp.uncertainty(ocp.solve(problem)).warnings[0]
    )


@pytest.mark.parametrize("terms", [{"cost": 0, "smoothing": 1}, {"cost": 1}])
def test_a_field_without_a_covariance_is_refused(terms):
    domain = ocp.mesh.rectangle(WORLD, 2)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain, **terms)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
    result = ocp.solve(ocp.Problem(F, ocp.PointMisfit(y, SENSORS, SENSORS[:, 0], sigma=1), y, u))
    with pytest.raises(ocp.InputError, match=r"no finite variance.*ocp\.Matern"):
        ocp.uncertainty(result)
