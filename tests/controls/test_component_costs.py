"""A cost for each component, and components in very different units."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dot, dx

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD
UNITS = np.array([15, 4e6, 2e-4])


def pointwise(make, steps=None, **options):
    """Each yₖ is uₖ in its unit, and wants to be 1. With the cost c in that unit, yₖ = 1 / (1 + c)."""
    domain = ocp.mesh.rectangle(WORLD, level=1)
    V = fem.functionspace(domain.mesh, ("Lagrange", 1, (3,)))
    y, v, u = fem.Function(V), ufl.TestFunction(V), make(domain, shape=(3,), **options)
    F = dot(y - ufl.elem_div(u.function, fem.Constant(domain.mesh, UNITS)), v) * dx
    error = y - ufl.as_vector([1, 1, 1])
    time = (
        {"time": ocp.TimeGrid(domain, 1.0, steps, scheme="euler"), "mass": 1e-12 * dot(y, v) * dx}
        if steps
        else {}
    )
    return ocp.Problem(F, dot(error, error) / 2 * dx, y, u, **time)


def rows_of(values):
    plain = (
        values.values
        if isinstance(values, ocp.Series)
        else values.x.array
        if isinstance(values, fem.Function)
        else values
    )
    return np.reshape(plain, (-1, 3)) / UNITS


@pytest.mark.parallel
@pytest.mark.parametrize("costs", [[1, 0.25, 3], [1, 0, 3]])
@pytest.mark.parametrize(
    ("make", "options"),
    [
        (ocp.ParameterControl, {}),
        (ocp.ParameterControl, {"steps": 2}),
        (ocp.ParameterControl, {"steps": 2, "time_smoothing": 1e-14}),
        (ocp.DistributedControl, {"discretization": "linear"}),
        (ocp.DistributedControl, {"discretization": "variational"}),
        (ocp.DistributedControl, {"smoothing": 1e-14}),
        (ocp.DistributedControl, {"steps": 2}),
    ],
)
@pytest.mark.slow_variants
def test_each_component_has_its_own_cost(make, options, costs):
    costs = np.array(costs)
    result = ocp.solve(pointwise(make, cost=costs / UNITS**2, lower=0, upper=list(2 * UNITS), **options))
    for values in (result.control, result.postprocessed):
        assert np.allclose(rows_of(values), 1 / (1 + costs), rtol=1e-6)
    assert result.objective == pytest.approx(np.sum(costs / (1 + costs)) / 2)
    assert result.terms["cost"] == pytest.approx(np.sum(costs / (1 + costs) ** 2) / 2, rel=1e-6)


@pytest.mark.parametrize("make", [ocp.ParameterControl, ocp.DistributedControl])
@pytest.mark.parametrize("cost", [1e-30, 1e-13, 1e7])
def test_one_cost_for_entries_in_any_units_leaves_none_at_its_start(make, cost):
    result, shrinking = ocp.solve(pointwise(make, cost=cost)), 1 + cost * UNITS**2
    assert np.allclose(result.state.x.array.reshape(-1, 3) * shrinking, 1, rtol=1e-5)
    # A checkerboard does not move the state, so it is not determined where the cost is below round-off.
    is_determined, rows = cost * UNITS**2 > 1e-15, rows_of(result.control) * shrinking
    assert np.allclose(np.where(is_determined, rows, rows.mean(axis=0)), 1, rtol=1e-5)


def test_the_cost_form_and_the_reduced_functional_follow_the_costs():
    problem = pointwise(ocp.ParameterControl, cost=1.0)
    form, problem.control.cost = fem.form(problem.control.cost_form), [1, 2, 4] / UNITS**2
    with ocp.ReducedFunctional(problem) as j:
        assert j(UNITS) == pytest.approx(3.5) and j.gradient(UNITS) * UNITS == pytest.approx([1, 2, 4])
    assert fem.assemble_scalar(form) == pytest.approx(3.5)


def test_an_entry_that_a_symmetry_holds_at_zero_converges():
    domain = ocp.mesh.as_domain(mesh.create_unit_interval(WORLD, 40))
    V, x = fem.functionspace(domain.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(domain.mesh)[0]
    y, v, p = fem.Function(V), ufl.TestFunction(V), ocp.ParameterControl(domain, (2,), cost=1e-3)
    F = (y.dx(0) * v.dx(0) + (y - p.function[0] - p.function[1] * (x - 0.5)) * v) * dx
    assert ocp.solve(ocp.Problem(F, (y - 1) ** 2 / 2 * dx, y, p)).control == pytest.approx(
        [1 / 1.001, 0], abs=1e-9
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": [1, 2]}, r"cost has 2 entries, but the control has the shape \(3,\)"),
        ({"cost": [1, -2, 3]}, "cost must be positive or zero"),
        ({"cost": [1, "a", 3]}, "cost must be a number"),
        ({"sparsity": [1, 2, 3]}, "only the cost may be given for each component"),
        ({"cost": [1, 0, 1]}, "not well posed"),
    ],
)
def test_a_wrong_list_is_refused(options, message):
    with pytest.raises(ocp.InputError, match=message):
        pointwise(ocp.DistributedControl, **options)


def test_a_problem_file_lists_the_costs(cli, tmp_path):
    """y = p₁ + p₂ wants to be 1, so p = (2, 1) / 4."""
    (tmp_path / "a.toml").write_text(
        'mesh = { shape = "rectangle", level = 1 }\nstate = { reaction = "y", source = "dot(p, [1, 1])" }\n'
        'controls.p = { kind = "parameter", components = 2, cost = [0.5, "2 * 0.5"] }\n'
        "objective = { target = 1 }\n"
    )
    assert cli("solve", tmp_path / "a.toml", "--json").document["controls"]["p"]["value"] == pytest.approx(
        [0.5, 0.25]
    )
    refusal = cli("solve", tmp_path / "a.toml", "--set", "controls.p.cost=[1,2,3]", code=2).stderr
    assert "must be one number or 2, not a list of 3" in refusal
