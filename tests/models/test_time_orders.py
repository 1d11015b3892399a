"""Problems with time show their orders, and their norms and studies are right."""

import numpy as np
import pytest
import ufl
from problems import lshape, unknowns
from time_problems import bounded_heating, dimmer, heating, initial_value, square, stiffness
from ufl import dot, exp, grad, pi, sin

import ocp_dolfinx as ocp


def last_rates(study):
    return {name: rates[-1] for name, rates in study.rates.items()}


def bump(domain):
    x = ufl.SpatialCoordinate(domain.mesh)
    return sin(x[0]) * sin(x[1])


def exact_dimmer(domain, t):
    state, adjoint = (3 - 2 * t - 3 * exp(-2 * t)) / 4, -4 / pi**2 * (1 - t)
    return {"state": state * bump(domain), "adjoint": adjoint * bump(domain), "control": 1 - t}


@pytest.mark.slow_variants
@pytest.mark.parametrize(("scheme", "order"), [("midpoint", 2), ("euler", 1)])
def test_a_control_in_time_only_has_the_order_of_the_scheme(scheme, order):
    study = ocp.study(
        lambda domain: dimmer(domain, 16, scheme=scheme),
        square(8, np.pi),
        [0, 1],
        exact=exact_dimmer,
        refine="time",
    )
    rates = last_rates(study)
    assert [record["steps"] for record in study.records] == [16, 32]
    assert rates.pop("control_l2") == pytest.approx(1, abs=0.05)
    assert rates == pytest.approx(dict.fromkeys(rates, order), abs=0.25) and len(rates) == 4
    coarse, fine = (record["objective"] - 26 / (3 * np.pi**2) - 1 / 6 for record in study.records)
    assert order - 0.1 < np.log2(coarse / fine) < order + 0.5


@pytest.mark.slow
def test_a_control_of_the_initial_value_has_order_two():
    def exact(domain, t):
        return dict.fromkeys(("state", "control"), exp(t - t**2) * bump(domain))

    study = ocp.study(
        lambda domain: initial_value(domain, 4)[0], square(8, np.pi), [0, 1, 2], exact=exact, refine="time"
    )
    assert 2 < study.rates["state_l2"][2] < study.rates["state_l2"][1] < 2.4  # It falls to 2.
    assert study.rates["control_l2"][1] > 2  # After that the error in space is the larger.


@pytest.mark.parametrize(
    ("discretization", "scheme", "steps", "orders"),
    [
        ("constant", "midpoint", 24, {"state_l2": 2, "postprocessed_l2": 2, "control_l2": 1}),
        ("variational", "midpoint", 16, {"control_l2": 2}),
        ("constant", "euler", 8, {"state_l2": 1, "postprocessed_l2": 1}),
    ],
)
@pytest.mark.slow
def test_active_bounds_keep_the_orders_in_time(discretization, scheme, steps, orders):
    """The differences between successive grids fall like the errors."""
    problem, results = bounded_heating(square(4), 1, discretization=discretization, scheme=scheme)[0], []
    for problem.time.steps in (steps, 2 * steps, 4 * steps):
        results.append(ocp.solve(problem, start=results[-1] if results else None))
    assert 0.1 < results[-1].history[-1].active < 0.9
    coarse, fine = (ocp.errors(results[k], reference=results[k + 1], names=orders) for k in (0, 1))
    assert {name: np.log2(coarse[name] / fine[name]) for name in orders} == pytest.approx(orders, abs=0.2)


def exact_corner(domain, t):
    x = ufl.SpatialCoordinate(domain.mesh)
    s = dot(x, x) ** (1 / 3) * ufl.cos(2 / 3 * (ufl.atan2(-x[0] - x[1], x[1] - x[0]) + 3 * pi / 4))
    control = ufl.max_value(-0.5, ufl.min_value((1 - t) * s, 0.5))
    return {"state": t * s, "adjoint": (t - 1) * s, "control": control}


def corner(domain):
    """Pfefferer's Neumann control of the L-shape, with factors in time."""
    (y, v, _), time = unknowns(domain), ocp.TimeGrid(domain, 1.0, 12)
    state, adjoint, best = exact_corner(domain, time.t).values()
    control, n = ocp.BoundaryControl(domain, cost=1, lower=-0.5, upper=0.5), ufl.FacetNormal(domain.mesh)
    s, dx, ds = state - adjoint, ufl.dx(degree=4), ufl.ds(degree=6)
    F = stiffness(y, v) - s * v * dx - (dot(grad(state), n) - best) * v * ds
    F -= control.function * v * control.measure
    J = 0.5 * (y - state - s) ** 2 * dx + dot(grad(adjoint), n) * y * ds
    return ocp.Problem(F, J, y, control, time=time, mass=y * v * ufl.dx)


@pytest.mark.slow_variants
@pytest.mark.parametrize(("grading", "level", "order"), [(0.5, 4, 2), (1, 3, 7 / 6)])
def test_grading_keeps_order_two_in_space_for_the_postprocessed_control(grading, level, order):
    study = ocp.study(
        corner, lshape(3, grading), [level, level + 1], exact=exact_corner, names=["postprocessed_l2"]
    )
    assert last_rates(study)["postprocessed_l2"] == pytest.approx(order, abs=0.1)


@pytest.mark.parallel
def test_norms_integrate_over_space_and_time():
    """The bounds fix the flux, so that the integral of the state is t."""
    domain = square(2)
    problem = heating(domain, 3, lower=0.25, upper=0.25)
    result, t = ocp.solve(problem), problem.time.t
    problem.control.lower = problem.control.upper = 7  # The result keeps its own.
    found = ocp.errors(result, control=0.25 + t, names=["control_l2", "postprocessed_l2"])
    assert found == pytest.approx(dict.fromkeys(found, (4 / 3) ** 0.5)) and len(found) == 2
    above, below = (ocp.errors(result, state=sign * t) for sign in (1, -1))
    assert below["state_l2"] ** 2 - above["state_l2"] ** 2 == pytest.approx(4 / 3)
    assert below["state_final_l2"] ** 2 - above["state_final_l2"] ** 2 == pytest.approx(4)
    assert float(t.value) == 1


def test_a_reference_on_another_mesh_gives_the_norms_of_one_on_the_same_mesh():
    domain = square(2)
    result = ocp.solve(heating(domain, 2, cost=1))
    same, other = (
        ocp.errors(result, reference=ocp.solve(heating(where, 3, cost=1))) for where in (domain, square(2))
    )
    assert other.pop("control_l2") > same.pop("control_l2")  # It holds the error in space too.
    assert other == pytest.approx(same, rel=1e-5) and len(same) == 4


def test_a_result_with_few_states_gives_no_norm_of_them(caplog):
    domain = square(2)
    whole, short = (ocp.solve(heating(domain, 12, {"memory": memory})) for memory in (1e9, 800))
    assert len(short.series["state"]) < 13
    expected = ocp.errors(whole, state=0, control=0)
    del expected["state_l2"]
    assert ocp.errors(short, state=0, control=0) == pytest.approx(expected) and "memory" in caplog.text
    with pytest.raises(ocp.InputError, match=r"state_l2.*only some of its time steps"):
        ocp.errors(whole, reference=short, names=["state_l2"])


def test_a_study_refines_what_it_is_asked_to():
    def sizes(domain, **keywords):
        records = ocp.study(lambda domain: heating(domain, 3, cost=10), domain, [1, 2], **keywords).records
        return [(record["dofs"]["state"], record["steps"]) for record in records]

    assert sizes(lshape(1), refine="space") == [(21, 3), (65, 3)]
    assert sizes(lshape(1), refine="time") == [(21, 6), (21, 12)]
    assert sizes(lshape(0)) == [(21, 6), (65, 12)]
    assert sizes(lshape) == [(21, 3), (65, 6)]
    with pytest.raises(ocp.InputError, match="refine must be"):
        sizes(lshape(1), refine="steps")


@pytest.mark.slow
def test_the_command_refines_time_and_resumes(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("ocp_dolfinx.plot._raster._PIXELS", 60)
    command = ("study", "heating-lshape", "--set", "time.steps=2", "--set", "mesh.level=1", "--json")
    command += ("--set", "control.cost=1", "--reference-level", 3, "--output", tmp_path, "--resume")
    first = cli(*command, "--refine", "time", "--levels", "0:0").document["levels"]
    levels = cli(*command, "--refine", "time", "--levels", "0:1").document["levels"]
    assert levels[0] == first[0]
    assert [(level["dofs"]["state"], level["step_length"]) for level in levels] == [(21, 0.5), (21, 0.25)]
    coarse, fine = (level["errors"]["state_l2"] for level in levels)
    assert levels[1]["rates"]["state_l2"] == pytest.approx(np.log2(coarse / fine))
    assert "steps,step_length" in (tmp_path / "convergence.csv").read_text()
    cli(*command, "--refine", "time", "--levels", "0:1", "--plot")
    assert {"state.png", "control.png", "convergence.png"} <= {path.name for path in tmp_path.iterdir()}
    assert "--refine time" in cli(*command, "--levels", "0:1", code=2).stderr
    assert (
        "has no time" in cli("study", "neumann-lshape", "--levels", "1:2", "--refine", "time", code=2).stderr
    )
