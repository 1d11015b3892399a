"""Dirichlet control at corners, its demos, and what adaptivity makes of the wider problems."""

import runpy
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._pointwise import Region

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[2]
COST = 0.01


def exact(domain):
    x1, x2 = ufl.SpatialCoordinate(domain.mesh)
    return dict.fromkeys(("state", "control"), -(x1 * (1 - x1) + x2 * (1 - x2)) / COST)


@pytest.mark.parametrize("is_hp", [False, True])
def test_the_exact_problem_has_its_value_and_order(is_hp):
    def build(domain):
        y, v, _ = unknowns(domain)
        F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + 4 / COST * v) * ufl.dx
        J = 0.5 * (y - (1 + 2 * COST) * exact(domain)["state"]) ** 2 * ufl.dx
        control = ocp.DirichletControl(domain, y.function_space, cost=COST)
        return ocp.Problem(F, J, y, control, elements=ocp.HpElements() if is_hp else None)

    square = ocp.mesh.rectangle(WORLD)
    domain, levels = (ocp.mesh.concentrated(square, 6), [6, 8]) if is_hp else (square, [5, 7])
    study = ocp.study(build, domain, levels, exact=exact, names=["control_l2", "state_l2"])
    assert study.result.objective == pytest.approx(11 / 45 + 1 / (15 * COST), rel=2e-4)
    # The regular mesh exceeds the orders 1 and 3/2. The other nears them from below, as h passes the cost.
    share = 0.85 if is_hp else 1
    assert study.rates["control_l2"][-1] > share and study.rates["state_l2"][-1] > 1.5 * share


def test_grading_for_the_flux_restores_the_order_at_a_pole():
    benchmark = runpy.run_path(str(ROOT / "benchmarks/dirichlet_orders.py"))
    rows = benchmark["rows"](benchmark["DOMAINS"]["L-shape"][0], None, 4)
    orders = {mesh: float(control.split("|")[1]) for _, mesh, _, control, _ in rows}
    gradings = {"uniform": 1, "μ = 0.525": 0.525, "hp": 1}
    assert [orders[mesh] for mesh in gradings] == pytest.approx(
        [1 / 6 / mu for mu in gradings.values()], abs=0.15
    )
    assert min(orders["μ = 0.15"], orders["hp, μ = 0.15"]) > 0.8


def test_grading_for_the_flux_spares_double_precision_and_memory():
    def gradings(domain):
        return {corner.grading for corner in domain.corners}

    options = {"grading": "auto", "norm": "flux"}
    shifted = np.array([(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]) + 2
    assert gradings(ocp.mesh.corner(WORLD, 3 * np.pi / 4, **options)) == {0.75}
    assert gradings(ocp.mesh.polygon(WORLD, shifted, **options)) == {0.25}
    assert gradings(ocp.mesh.fichera(WORLD, **options)) == {0.4}


def demo(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = runpy.run_path(str(ROOT / "demos" / f"{name}.py"))
    assert (folder / f"{name.replace('_', '-')}.png").exists()
    return names


@pytest.mark.slow
def test_the_lshape_demo_has_its_pole(tmp_path, monkeypatch):
    names = demo("dirichlet_lshape", tmp_path, monkeypatch)
    u = names["free"].control
    r = np.linalg.norm(u.function_space.tabulate_dof_coordinates(), axis=1)
    near = (r > 1e-6) & (r < 1e-3)
    assert np.polyfit(np.log(r[near]), np.log(u.x.array[near]), 1)[0] == pytest.approx(-1 / 3, abs=0.02)
    assert names["bounded"].control.x.array[r < 0.1] == pytest.approx(0.3)
    bottom, top = ocp.plot.control(names["free"]).axes[0].get_ylim()
    assert bottom < 0.1 and 0.5 < top < 5 < u.x.array.max()


@pytest.mark.slow
def test_the_heaters_budget_leaves_through_faces_and_frame(tmp_path, monkeypatch):
    names = demo("heater_budget", tmp_path, monkeypatch)
    result = names["result"]
    mesh, warmth = result.state.function_space.mesh, result.state - names["ROOM"]
    frame = Region.of_facets(mesh, result.problem.controls["foil"].domain.facets("left"))
    lost = 2 * names["CONVECTION"] * Region.of_cells(mesh).integrate(warmth, 1)
    lost += names["THICKNESS"] * names["CONTACT"] * frame.integrate(warmth, 1)
    assert lost == pytest.approx(names["BUDGET"], rel=1e-6) and result.constraints["power"].multiplier > 0


def refused(domain, feature):
    y, v, _ = unknowns(domain)
    keywords = {
        "vector-valued controls": {"shape": (2,)},
        "smoothing": {"smoothing": 1},
        "a cost of 0": {"cost": 0, "lower": 0, "upper": 1},
    }
    controls = [ocp.DistributedControl(domain, **keywords.get(feature, {}))]
    if feature == "parameters":
        controls = [ocp.ParameterControl(domain)]
    elif feature == "Dirichlet control":
        controls = [ocp.DirichletControl(domain, y.function_space)]
    elif feature == "several controls":
        controls.append(ocp.BoundaryControl(domain))
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx
    for control in controls:
        F -= (control.function[0] if control.shape else control.function) * v * control.measure
    J = ocp.PointMisfit(y, [[0.5, 0.5]], [1]) if feature == "point measurements" else y**2 * ufl.dx
    bounds = [ocp.IntegralBound(y * ufl.dx, upper=1)] if feature == "bounds on integrals" else []
    return ocp.Problem(F, J, y, controls, constraints=bounds)


@pytest.mark.parametrize(
    "feature",
    [
        "several controls",
        "parameters",
        "Dirichlet control",
        "vector-valued controls",
        "smoothing",
        "a cost of 0",
        "bounds on integrals",
        "point measurements",
    ],
)
def test_adaptivity_names_what_it_does_not_cover(feature):
    with pytest.raises(ocp.InputError, match=f"does not cover {feature}"):
        ocp.adapt(lambda domain: refused(domain, feature), ocp.mesh.rectangle(WORLD, 1))


def test_the_estimate_follows_a_prior():
    def build(domain):
        """The state 0 is optimal, with the clipped prior as its control."""
        y, v, x = unknowns(domain)
        control = ocp.DistributedControl(domain, prior=x[0] ** 2, upper=0.25)
        F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx
        F -= (control.function - ufl.min_value(x[0] ** 2, 0.25)) * v * ufl.dx(degree=3)
        return ocp.Problem(F, 0.5 * y**2 * ufl.dx, y, control)

    records = ocp.adapt(build, ocp.mesh.rectangle(WORLD, 2), max_cycles=5).records
    errors = np.array([19 / 480 - record["objective"] for record in records])
    estimates = [sum(record["contributions"].values()) for record in records]
    assert estimates == pytest.approx(errors, rel=0.1) and abs(errors[-1]) < abs(errors[0]) / 4
