"""Bounds that are not convex, and least-squares fits that need damping."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx, grad

import ocp_dolfinx as ocp

SELF = MPI.COMM_SELF


def symbols(domain, degree=1):
    V = fem.functionspace(domain.mesh, ("Lagrange", degree))
    return fem.Function(V), ufl.TestFunction(V)


def membrane(cost):
    """-Δy = u with y = 0 on the boundary, and the least eigenvalue of that by a dense solve."""
    domain = ocp.mesh.rectangle(SELF, level=3)
    (y, v), u = symbols(domain), ocp.DistributedControl(domain, cost=cost, discretization="linear", name="u")
    edge, w = (
        fem.locate_dofs_topological(y.function_space, 1, domain.facets()),
        ufl.TrialFunction(y.function_space),
    )
    inside = np.ix_(*[np.setdiff1d(np.arange(len(y.x.array)), edge)] * 2)
    matrices = [
        fem.assemble_matrix(fem.form(a * dx)).to_dense()[inside] for a in (dot(grad(w), grad(v)), w * v)
    ]
    F, bcs = (dot(grad(y), grad(v)) - u.function * v) * dx, [fem.dirichletbc(0.0, edge, y.function_space)]
    return y, u, F, bcs, scipy.linalg.eigvalsh(*matrices)[0]


@pytest.mark.parametrize("amplitude", [40, 0])
def test_a_norm_equation_is_met_by_the_first_eigenfunction(amplitude):
    y, u, F, bcs, least = membrane(cost=1)
    u.function.interpolate(lambda x: amplitude * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
    problem = ocp.Problem(F, 0.5 * y * y * dx, y, u, bcs, constraints=[ocp.IntegralBound(y * y * dx, 1, 1)])
    assert ocp.solve(problem).objective == pytest.approx((least**2 + 1) / 2, rel=1e-6)


@pytest.mark.parametrize("start", [1, 0])
def test_an_integral_is_steered_through_a_parameter(start):
    """J = (s - 1)²/2 + c s for s = ∫y², with c = cost λ²/2."""
    y, u, F, bcs, least = membrane(cost=1e-10)
    s, u.function.x.array[:] = ocp.ParameterControl(u.domain, cost=1, prior=1, name="s"), start
    tie, J = ocp.IntegralBound((y * y - s.function) * dx, 0, 0), fem.Constant(u.domain.mesh, 0.0) * y * dx
    result = ocp.solve(ocp.Problem(F, J, y, [u, s], bcs, constraints=[tie]))
    assert result.objective == pytest.approx(1e-10 * least**2 / 2, rel=1e-4)


def test_a_narrow_band_for_a_nonlinear_state_with_a_fixed_mean_of_the_control():
    """The value is that of SciPy's SLSQP on a finite element code in NumPy."""
    domain, dx = ocp.mesh.rectangle(SELF, level=2), ufl.dx(degree=4)
    (y, v), (target, _) = symbols(domain), symbols(domain)
    target.interpolate(
        lambda x: 3.0961 - 1.71787 * np.sin(4 * x[0]) - 1.73531 * x[1] + 0.399364 * np.cos(5 * x[0] * x[1])
    )
    u = ocp.DistributedControl(
        domain, cost=6.73613e-06, upper=1.25289, prior=-0.27655, discretization="linear"
    )
    F = (0.122069 * dot(grad(y), grad(v)) + (0.448378 * y + 0.884519 * y**3 + 1.31648 - u.function) * v) * dx
    limits = {"state_lower": -1.27445, "state_upper": -1.23445}
    limits["constraints"] = [ocp.IntegralBound(u.function * u.measure, -0.992093, -0.992093)]
    result = ocp.solve(ocp.Problem(F, 0.5 * (y - target) ** 2 * dx, y, u, **limits))
    assert result.objective == pytest.approx(4.865653, abs=1e-4) and result.iterations["newton"] < 60


@pytest.mark.slow
def test_a_network_is_fitted_at_least_as_well_as_by_lbfgs():
    domain, dx = ocp.mesh.as_domain(mesh.create_unit_square(SELF, 8, 8)), ufl.dx(degree=2)
    (y, v), x = symbols(domain), ufl.SpatialCoordinate(domain.mesh)
    rest = (0.01 * dot(grad(y), grad(v)) + (y - 10 * x[0] * x[1]) * v) * dx
    data = ocp.solve(ocp.Problem(rest + 10 * y * y * v * dx, None, y)).state.copy()
    weights, start = (
        ocp.ParameterControl(domain, shape=(31,), cost=1e-8),
        0.5 * np.sin(np.arange(31.0) ** 2 + 1),
    )
    c = weights.function
    network = c[30] + sum(c[20 + k] * ufl.tanh(c[k] * y + c[10 + k]) for k in range(10))
    problem = ocp.Problem(rest + network * v * dx, (y - data) ** 2 * dx, y, weights)
    c.x.array[:], y.x.array[:] = start, 0

    def until_it_is_better(step, snapshot):
        if step.objective < 8.6e-7:  # SciPy's L-BFGS-B, after 300 iterations. The valley goes on for long.
            raise ocp.StopSolve

    assert ocp.solve(problem, callback=until_it_is_better, max_iterations=80).objective < 8.6e-7


def table(x, nodes, values):
    ramps = (
        ufl.min_value(ufl.max_value(x, a), b) / (b - a) - a / (b - a)
        for a, b in zip(nodes, nodes[1:], strict=False)
    )
    return values[0] + sum((values[k + 1] - values[k]) * ramp for k, ramp in enumerate(ramps))


@pytest.mark.slow
def test_a_table_of_heat_transfer_coefficients_is_found_from_a_flat_start():
    """A quench of steel in SI units. The table has kinks, and its coldest entry has a weak effect."""
    domain = ocp.mesh.as_domain(mesh.create_interval(SELF, 10, [0, 0.02]))
    ds = domain.with_regions({"wet": lambda x: x[0] > 0.0199}).ds("wet")
    (y, v), true = symbols(domain, 2), np.array([1200, 3500, 4500, 2500, 900, 600.0])
    h = ocp.ParameterControl(domain, (6,), cost=0, lower=0, steady=True)
    F = (
        20 * dot(grad(y), grad(v)) * dx
        + table(y, np.linspace(100, 850, 6).tolist(), h.function) * (y - 40) * v * ds
    )
    # The flux falls as the wall gets hotter, so a long step at the start would have several solutions.
    grid = ocp.TimeGrid(domain, times=90 * np.linspace(0, 1, 31) ** 2)
    time = {"time": grid, "mass": 4.2e6 * y * v * dx, "initial": 850}
    times, points = (part.ravel() for part in np.meshgrid(np.linspace(2, 90, 30), [0.0185, 0.008]))

    def fit(values, control=None):
        return ocp.Problem(F, ocp.PointMisfit(y, points[:, None], values, times=times), y, control, **time)

    h.function.x.array[:] = true
    readings = ocp.solve(fit(0 * times)).fits[0].fitted
    h.function.x.array[:] = 1000
    assert ocp.solve(fit(readings, h), max_iterations=15).control == pytest.approx(true, rel=1e-4)


@pytest.mark.parametrize("start", [[-1.2, 1.0], [1e-20, 1e-20], [0.0, 0.0]])
def test_rosenbrocks_valley_takes_no_more_steps_than_twice_minpacks(start):
    domain = ocp.mesh.rectangle(SELF, level=0)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (2,)))
    y, v, p = fem.Function(V), ufl.TestFunction(V), ocp.ParameterControl(domain, (2,), cost=0)

    def residuals(p):
        return [10 * (p[1] - p[0] ** 2), 1 - p[0]]

    p.function.x.array[:] = start
    result = ocp.solve(
        ocp.Problem(dot(y - ufl.as_vector(residuals(p.function)), v) * dx, dot(y, y) / 2 * dx, y, p)
    )
    minpack = scipy.optimize.leastsq(
        residuals, [-1.2, 1.0], Dfun=lambda p: [[-20 * p[0], 10], [-1, 0]], full_output=True
    )
    assert result.control == pytest.approx([1, 1]) and result.iterations["newton"] <= 2 * minpack[2]["njev"]


def test_a_minimum_at_a_kink_is_a_stall_with_its_cause():
    """J = (|p - 0.3| + 1)²/2 has no stationary point."""
    domain = ocp.mesh.rectangle(SELF, level=0)
    (y, v), p = symbols(domain), ocp.ParameterControl(domain, cost=0)
    p.function.x.array[:] = 2
    with pytest.raises(ocp.ConvergenceError, match="gained nothing.*applies abs.*kink") as caught:
        ocp.solve(ocp.Problem((y - abs(p.function - 0.3) - 1) * v * dx, y**2 / 2 * dx, y, p))
    objectives = np.array([step.objective for step in caught.value.result.history])
    assert caught.value.result.objective == pytest.approx(0.5, abs=1e-9)
    assert np.sum(objectives < objectives[-1] + 1e-9) <= 10


def test_a_start_outside_the_bounds_does_not_hold_a_parameter_on_them():
    """The other control's cost is enormous in its units."""
    domain = ocp.mesh.rectangle(SELF, level=1)
    (y, v), p = symbols(domain), ocp.ParameterControl(domain, cost=0, lower=300, name="p")
    q = ocp.ParameterControl(domain, cost=1e18, name="q")
    F = (y + y**3 - 1e-3 * p.function - 1e9 * q.function) * v * dx
    assert ocp.solve(ocp.Problem(F, (y - 1) ** 2 * dx, y, [p, q])).controls["p"].values == pytest.approx(2000)
