"""Data that a user changes are followed or refused, and nothing that varies is taken for data."""

from dataclasses import replace
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import lshape, tracking, unknowns
from ufl import dot, ds, dx, grad

import ocp_dolfinx as ocp

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


@pytest.fixture
def constants():
    """-Δy + k y = u on the unit square, where a constant control has the state u / k."""
    domain = ocp.mesh.as_domain(mesh.create_unit_square(WORLD, 6, 6))
    y, v, _ = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=0.01)
    k, target = fem.Constant(domain.mesh, 1.0), fem.Function(y.function_space)
    F = (dot(grad(y), grad(v)) + (k * y - control.function) * v) * dx
    problem = ocp.Problem(F, (y - target) ** 2 * dx, y, control)
    return SimpleNamespace(domain=domain, y=y, v=v, control=control, k=k, target=target, problem=problem)


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("change", ["k", "target", "cost", "mesh"])
def test_an_open_functional_follows_its_data(constants, change, power):
    c = constants
    with ocp.ReducedFunctional(replace(c.problem, J=c.k * (c.y - c.target) ** power * dx)) as j:
        u = np.full(j.size, 3.0)
        j.gradient(u)
        data = {"k": 1, "target": 0, "cost": 0.01, "mesh": 1}
        k, target, cost, length = (data | {change: data[change] + 1}).values()
        c.k.value, c.target.x.array[:], c.control.cost = k, target, cost
        c.domain.mesh.geometry.x[:] *= length
        assert j.riesz(j.gradient(u)) == pytest.approx(power * (3 / k - target) ** (power - 1) + 3 * cost)
        assert j(u) == pytest.approx(length**2 * (k * (3 / k - target) ** power + 4.5 * cost))


def test_an_open_functional_follows_a_dirichlet_value(constants):
    c, value = constants, fem.Constant(constants.domain.mesh, 0.0)
    dofs = fem.locate_dofs_topological(c.y.function_space, 1, c.domain.facets())
    with ocp.ReducedFunctional(
        replace(c.problem, bcs=[fem.dirichletbc(value, dofs, c.y.function_space)])
    ) as j:
        before, value.value = j(np.full(j.size, 3.0)), 3.0
        assert j(np.full(j.size, 3.0)) == pytest.approx(9.045) != before


def test_two_functionals_and_a_solve_may_share_the_state():
    first = tracking(lshape(2), "robin", cubic=True)
    second = replace(first, J=first.y**4 * dx)
    with ocp.ReducedFunctional(first) as alone:
        here, there = np.full(alone.size, 0.4), np.full(alone.size, 1.5)
        expected = alone.gradient(here), alone.hessian(here, there)
    with ocp.ReducedFunctional(first) as j, ocp.ReducedFunctional(second) as other:
        j(here)
        other.gradient(there)
        assert j.gradient(here) == pytest.approx(expected[0], abs=1e-12)
        ocp.solve(second)
        assert j.hessian(here, there) == pytest.approx(expected[1], abs=1e-12)


@pytest.mark.parametrize("discretization", ["constant", "linear", "variational"])
@pytest.mark.parametrize(("kind", "on"), [("neumann", None), ("distributed", None), ("distributed", "half")])
def test_a_control_follows_a_mesh_that_has_moved(kind, on, discretization):
    def objective(moves_first):
        domain = ocp.mesh.as_domain(mesh.create_unit_square(WORLD, 4, 4)).with_regions(
            {"half": lambda x: x[0] < 0.5}
        )
        x = domain.mesh.geometry.x
        moved = x * (2 + x[:, :1])
        if moves_first:
            x[:] = moved
        problem = tracking(domain, kind, on=on, discretization=discretization, upper=lambda x: x[0] / 4)
        ocp.solve(problem)
        x[:] = moved
        return ocp.solve(problem).objective

    assert objective(False) == pytest.approx(objective(True), rel=1e-10)


def test_the_cost_form_follows_the_cost(constants):
    constants.control.function.x.array[:] = 2
    form = fem.form(constants.control.cost_form)
    constants.control.cost = 3
    assert WORLD.allreduce(fem.assemble_scalar(form)) == pytest.approx(6)


def test_a_result_keeps_the_bound_that_it_was_solved_with(constants):
    constants.target.x.array[:] = 1
    constants.control.upper = limit = fem.Constant(constants.domain.mesh, 0.25)
    result, limit.value = ocp.solve(constants.problem), 0.1
    assert ocp.errors(result, control=0.25)["postprocessed_max"] < 1e-14
    with pytest.raises(ocp.InputError, match="the bound upper has changed"):
        ocp.second_order_check(result)


@pytest.mark.parametrize("name", ["Constant", "cost", "coordinates"])
def test_a_callback_may_not_change_the_data(constants, name):
    def change(step, snapshot):
        constants.k.value += name == "Constant"
        constants.control.cost += name == "cost"
        constants.domain.mesh.geometry.x[:] *= 1 + (name == "coordinates")

    with pytest.raises(ocp.InputError, match=f"callback has changed .*{name}"):
        ocp.solve(constants.problem, callback=change)


def test_a_callback_may_overwrite_the_state_and_the_control():
    problem = tracking(lshape(2), "robin", cubic=True)

    def overwrite(step, snapshot):
        problem.y.x.array[:] = problem.control.function.x.array[:] = 7

    expected = ocp.solve(tracking(lshape(2), "robin", cubic=True)).objective
    assert ocp.solve(problem, callback=overwrite).objective == pytest.approx(expected, rel=1e-12)


def test_a_failed_solve_leaves_the_start_as_it_was():
    y, v, _ = unknowns(lshape(2))
    y.x.array[:] = 0.5
    with pytest.raises(ocp.SolverError):
        ocp.solve(ocp.Problem((dot(grad(y), grad(v)) + (ufl.exp(y) + 1) * v) * dx, None, y))
    assert (y.x.array == 0.5).all()


def test_parts_of_the_state_must_be_taken_in_ufl():
    domain, linear = lshape(1), basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(domain.mesh, basix.ufl.mixed_element([linear, linear]))
    y, v, control = fem.Function(space), ufl.TestFunction(space), ocp.DistributedControl(domain)
    F = (ufl.inner(grad(y), grad(v)) + dot(y, v) - control.function * v[0]) * dx
    good, dofs = ocp.Problem(F, y[1] ** 2 * dx, y, control), np.zeros(0, np.int32)
    for changes in ({"J": y.sub(1) ** 2 * dx}, {"F": F + y.split()[0] * v[1] * dx}):
        with pytest.raises(ocp.InputError, match=r"ufl\.split\(y\)"):
            replace(good, **changes)
    with pytest.raises(ocp.InputError, match=r"ufl\.split\(y\)"):
        ocp.forms.adjoint(F, y.sub(1) ** 2 * dx, y)
    control.upper = y.sub(0)
    with pytest.raises(ocp.InputError, match="upper depends on y"):
        ocp.solve(good)
    control.upper = None
    dofs = [fem.locate_dofs_topological(space.sub(part), 1, domain.facets()) for part in (1, 0)]
    with pytest.raises(ocp.InputError, match="Dirichlet value depends on y"):
        replace(good, bcs=[fem.dirichletbc(y.sub(0), dofs, space.sub(1))])


def test_bounds_and_boundary_values_may_not_depend_on_the_variables(constants):
    c = constants
    for bound in (1 - c.y, c.y, 2 * c.control.function):
        with pytest.raises(ocp.InputError, match="state_upper depends on .* penalty"):
            replace(c.problem, state_upper=bound)
    control = ocp.DistributedControl(c.domain, discretization="linear")
    F, space = ufl.replace(c.problem.F, {c.control.function: control.function}), c.y.function_space
    dofs = fem.locate_dofs_topological((space, control.function.function_space), 1, c.domain.facets())
    with pytest.raises(ocp.InputError, match="Dirichlet value depends on control.function"):
        ocp.Problem(F, c.problem.J, c.y, control, [fem.dirichletbc(control.function, dofs, space)])
    c.target.x.array[:], c.control.upper = 2, lambda x: 1 - c.y.x.array.max(initial=0) + 0 * x[0]
    with pytest.raises(ocp.InputError, match="bound is a function whose values have changed"):
        ocp.solve(c.problem)


def test_the_state_may_hold_its_own_boundary_values(constants):
    c = constants
    c.y.x.array[:] = c.control.function.x.array[:] = 2
    bcs = [fem.dirichletbc(c.y, fem.locate_dofs_topological(c.y.function_space, 1, c.domain.facets()))]
    assert ocp.solve(ocp.Problem(c.problem.F, None, c.y, None, bcs)).state.x.array == pytest.approx(2)


def test_a_term_without_a_derivative_is_refused(constants):
    c = constants
    with pytest.raises(ocp.InputError, match="only through a condition"):
        replace(c.problem, J=(c.y**2 + ufl.conditional(c.y > 1, 5, 0)) * dx)
    result = ocp.solve(replace(c.problem, J=ufl.conditional(c.y < 1, 1, 0) * (c.y - 1) ** 2 * dx))
    assert result.state.x.array == pytest.approx(2 / 2.01)


def test_a_kink_is_named_as_the_cause_of_a_failure(constants):
    with pytest.raises(ocp.ConvergenceError, match="J applies abs to y.*kink"):
        ocp.solve(replace(constants.problem, J=abs(constants.y - 1) * dx(degree=4)))


def test_a_function_on_another_mesh_is_refused(constants):
    target = unknowns(lshape(1))[0]
    with pytest.raises(ocp.InputError, match="another mesh.*interpolate_nonmatching"):
        replace(constants.problem, J=(constants.y - target) ** 2 * dx(domain=constants.domain.mesh))


@pytest.mark.slow_variants
@pytest.mark.parametrize("term", ["flux", "jumps"])
def test_a_control_in_the_domain_may_stand_under_facet_integrals(constants, term):
    y, v, u, square = constants.y, constants.v, constants.control.function, constants.domain.mesh
    F = (ufl.exp(u) * dot(grad(y), grad(v)) + (y - 1) * v) * dx(degree=2) + y * v * ds
    flux = ufl.exp(u) * dot(grad(y), ufl.FacetNormal(square))
    J = {"flux": (flux + 0.1) ** 2 * ds(degree=2), "jumps": (y - 0.2) ** 2 * dx + ufl.jump(u) ** 2 * ufl.dS}[
        term
    ]
    problem = ocp.Problem(F, J, y, constants.control)
    u.interpolate(lambda x: x[0])
    test = ocp.taylor_test(problem, step=0.02)
    assert (test.gradient_order, test.hessian_order) == pytest.approx((2, 3), abs=0.15)
    result = ocp.solve(problem)
    expected = WORLD.allreduce(fem.assemble_scalar(fem.form(J + constants.control.cost_form)))
    assert result.objective == pytest.approx(expected, rel=1e-10)
    assert np.array_equal(result.postprocessed.x.array, result.control.x.array)


def test_a_control_in_a_part_may_stand_under_the_facets_of_that_part_alone():
    domain = ocp.mesh.rectangle(WORLD, 2).with_regions({"half": lambda x: x[0] < 0.5})
    good = tracking(domain, "distributed", on="half")
    u = good.control.function
    with ocp.ReducedFunctional(replace(good, J=u * domain.ds("left"))) as j:
        assert j(np.full(j.size, 2.0)) == pytest.approx(2 + 0.1)
    for measure in (domain.ds("right"), domain.ds()):
        with pytest.raises(ocp.InputError, match="outside the control's region"):
            replace(good, J=u * measure)
