"""Error bars of parameters against linear regression and repeated noise, and when they do not hold."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import unknowns

import ocp_dolfinx as ocp

X = np.linspace(0.1, 0.9, 40)
POINTS, DESIGN, SIGMA = np.column_stack([X, 0 * X + 0.4]), np.column_stack([X**0, X]), 0.1
LINE = 20 + 5 * X + SIGMA * np.random.default_rng(0).standard_normal(len(X))
COVARIANCE = SIGMA**2 * np.linalg.inv(DESIGN.T @ DESIGN)


def rod(values=LINE, sigma=SIGMA, loss="squares", source=0.0, bounds=None, **keywords):
    """Its state is the line wall + flux x, plus what a source adds."""
    domain = ocp.mesh.rectangle(MPI.COMM_WORLD, 2)
    y, v, _ = unknowns(domain)
    p = ocp.ParameterControl(domain, names=["wall", "flux"], cost=0, **keywords)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) - source * v) * ufl.dx - p["flux"] * v * domain.ds("right")
    wall = ocp.DirichletValue(domain, y.function_space, p["wall"], "left")
    J = ocp.PointMisfit(y, POINTS, values, sigma=sigma, loss=loss)
    return ocp.Problem(F, J, y, p, [wall], **(bounds(y) if bounds else {}))


def test_a_line_has_the_error_bars_of_linear_regression():
    problem = rod()
    found = ocp.uncertainty(ocp.solve(problem))
    best, middle = np.linalg.lstsq(DESIGN, LINE)[0], np.array([1, 0.5])
    assert found.result.control == pytest.approx(best)
    assert found.names == ("wall", "flux") and found.warnings == ()
    assert found.covariance == pytest.approx(COVARIANCE)
    assert found.correlation[0, 1] == pytest.approx(COVARIANCE[0, 1] / np.prod(found.std["control"]))
    assert found.estimate(problem.y * ufl.dx) == pytest.approx(
        [best @ middle, (middle @ COVARIANCE @ middle) ** 0.5]
    )
    gains = [np.log1p(row @ COVARIANCE @ row / 0.2**2) for row in (middle, np.ones(2))]
    assert found.rank_sensors(problem.y, [[0.5, 0.5], [1, 0]], 0.2) == pytest.approx(gains)
    samples = np.array([each["control"] for each in found.sample(2000)])
    assert np.cov(samples.T) == pytest.approx(COVARIANCE, rel=0.1)
    assert f"{best[1]:.6g} ± {COVARIANCE[1, 1] ** 0.5:.3g}" in repr(found)
    assert ocp.plot.uncertainty(found).axes[1].images[0].get_array().data == pytest.approx(found.correlation)


@pytest.mark.slow
def test_bars_of_95_per_cent_cover_the_truth_that_often():
    """For y = wall + (x - x²/2) / k, which quadratic elements reproduce."""
    domain, truth, random = (
        ocp.mesh.rectangle(MPI.COMM_WORLD, 1),
        np.array([20, 0.5]),
        np.random.default_rng(1),
    )
    y, v, _ = unknowns(domain, 2)
    p = ocp.ParameterControl(domain, names=["wall", "k"], cost=0)
    F = (p["k"] * ufl.dot(ufl.grad(y), ufl.grad(v)) - v) * ufl.dx
    J = ocp.PointMisfit(y, POINTS, 0 * X, sigma=0.03)
    problem = ocp.Problem(F, J, y, p, [ocp.DirichletValue(domain, y.function_space, p["wall"], "left")])
    errors = []
    for _ in range(200):
        J.values[:], p.function.x.array[:] = random.normal(20 + (X - X**2 / 2) / 0.5, 0.03), truth
        result = ocp.solve(problem)
        errors.append((result.control - truth) / ocp.uncertainty(result).std["control"])
    # The share scatters by 0.015.
    assert np.mean(np.abs(errors) < 1.96, axis=0) == pytest.approx([0.95, 0.95], abs=0.03)
    assert np.std(errors, axis=0) == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize(
    ("keywords", "warning"),
    [
        ({"upper": [100, 4.9]}, "A bound is active for flux."),
        ({"sigma": SIGMA / 3}, "too narrow"),
        ({"sigma": SIGMA * 3}, "too wide"),
        ({"sigma": SIGMA / 50, "loss": "huber"}, "beyond 4 sigma, so the error bars are too narrow"),
        ({"sigma": None}, "have no sigma"),
        ({"values": LINE + 3 * (X > 0.88)}, 'use loss="huber"'),
        ({"source": 40.0, "values": LINE + 40 * (X - X**2 / 2)}, "The discretization moves wall"),
        ({"bounds": lambda y: {"state_upper": 24.9}}, "A bound on the state is active"),
        (
            {"bounds": lambda y: {"constraints": [ocp.IntegralBound(y * ufl.dx, upper=22.4)]}},
            "on the integral",
        ),
    ],
)
@pytest.mark.slow_variants
def test_an_error_bar_that_does_not_hold_gets_a_warning(keywords, warning, caplog):
    found = ocp.uncertainty(ocp.solve(rod(**keywords)))
    assert warning in " ".join(found.warnings) and warning in caplog.text


def test_equal_bounds_fix_a_value():
    found = ocp.uncertainty(ocp.solve(rod(lower=[20, 0], upper=[20, 9])))
    assert found.std["control"] == pytest.approx([0, SIGMA / np.linalg.norm(X)]) and found.warnings == ()


def test_hubers_loss_resists_outliers_and_marks_them():
    from scipy.optimize import least_squares

    is_wild = np.isin(np.arange(len(X)), [3, 30, 38])
    values = LINE + 50 * is_wild
    result = ocp.solve(rod(values, loss="huber"))
    expected = least_squares(
        lambda p: (DESIGN @ p - values) / SIGMA, [20, 5], loss="huber", f_scale=1.345, ftol=1e-14
    )
    assert result.control == pytest.approx(expected.x, rel=1e-6)
    assert result.objective == pytest.approx(expected.cost)
    assert result.fits[0].outliers.tolist() == is_wild.tolist()
    assert ocp.uncertainty(result).warnings == ()
    with pytest.raises(ocp.InputError, match=r"row 3 .*9\.9e\+37.*missing"):
        rod(np.where(is_wild, 9.9e37, LINE), loss="huber")


def test_the_band_of_a_control_in_time_is_that_of_a_dense_solve():
    domain, steps, smoothing = ocp.mesh.rectangle(MPI.COMM_WORLD, 1), 8, 3.0
    (y, v, _), time = unknowns(domain), ocp.TimeGrid(domain, 2.0, steps)
    u = ocp.ParameterControl(domain, cost=0, time_smoothing=smoothing, name="power")
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) - u.function * v) * ufl.dx
    J = ocp.PointMisfit(y, [[0.3, 0.6]] * 4, [0.4, 1.1, 1.4, 2.2], times=[0.5, 1, 1.5, 2], sigma=SIGMA)
    found = ocp.uncertainty(ocp.solve(ocp.Problem(F, J, y, u, time=time, mass=y * v * ufl.dx)))
    sums, changes = 0.25 * np.tri(steps)[1::2] / SIGMA, np.diff(np.eye(steps), axis=0)
    expected = np.diag(np.linalg.inv(sums.T @ sums + smoothing / 0.25 * changes.T @ changes)) ** 0.5
    assert found.std["power"].values.ravel() == pytest.approx(expected)
    band = ocp.plot.uncertainty(found).axes[0].patches[0].get_data()
    assert band.values - band.baseline == pytest.approx(2 * 1.96 * expected)


def test_a_changed_problem_and_wrong_arguments_are_refused():
    problem = rod()
    found = ocp.uncertainty(ocp.solve(problem))
    for call, cause in [
        (lambda: ocp.uncertainty(problem), "converged Result"),
        (lambda: found.of(problem.F), "without test or trial functions"),
        (lambda: found.of(problem.y * ufl.dx, experiment="a"), "there are none"),
        (lambda: found.sample(-1), "whole number"),
        (lambda: found.rank_sensors(problem.y, [[3, 3]], 0.1), "outside"),
        (lambda: found.rank_sensors(problem.y, [[0.5, 0.5], [0.5]], 0.1), "coordinates"),
    ]:
        with pytest.raises(ocp.InputError, match=cause):
            call()
    problem.J.values[0] += 1
    with pytest.raises(ocp.InputError, match="has changed"):
        found.sample(1)
