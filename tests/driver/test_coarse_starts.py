"""A plain `solve(problem)` starts from the problem's twins on coarser levels."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import lshape, tracking
from test_any_control import four_kinds, square
from ufl import dot, dx, grad

import ocp_dolfinx as ocp
from ocp_dolfinx._driver import coarsening
from ocp_dolfinx._driver.coarsening import coarsened
from ocp_dolfinx._driver.result import Start
from ocp_dolfinx.mesh._refinement.nesting import level_below

WORLD = MPI.COMM_WORLD


def function(domain, element, values):
    made = fem.Function(fem.functionspace(domain.mesh, element))
    made.interpolate(values)
    return made


def rich(domain):
    """All that a twin must map. The data are such that a coarser mesh holds them exactly."""
    material = function(domain, ("DG", 0), lambda x: 1.0 + 99 * (x[0] > 0))
    element = basix.ufl.mixed_element(
        [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    )
    space = fem.functionspace(domain.mesh, element)
    y, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    lower = function(domain, ("P", 1), lambda x: -2 - x[0] ** 2)
    control = ocp.BoundaryControl(domain, on="top", cost=0.3, lower=lower, upper=2 + x[1], sparsity=0.1)
    wind, weight = function(domain, ("P", 2, (2,)), lambda x: x[1::-1]), fem.Constant(domain.mesh, 3.0)
    F = material * ufl.inner(grad(y), grad(v)) * dx + dot(wind, grad(y[2])) * v[2] * domain.dx("right")
    F += weight * ufl.FacetNormal(domain.mesh)[0] * v[0] * ufl.ds - control.function * v[1] * control.measure
    part, sides = space.sub(0).sub(1), domain.facets("top")
    values = fem.Function(part.collapse()[0])
    values.interpolate(lambda x: 1 + x[0])
    dofs = fem.locate_dofs_topological((part, values.function_space), 1, sides)
    J = (y[0] - x[0]) ** 2 * ufl.CellDiameter(domain.mesh) * dx(degree=3)
    return ocp.Problem(F, J, y, control, [fem.dirichletbc(values, dofs, part)])


def prescribed(problem):
    values = np.full(len(problem.y.x.array), -7.0)
    for condition in problem.bcs:
        condition.set(values)
    return values


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["transform", "bisection"])
def test_the_twin_is_the_problem_built_on_the_coarse_level(method):
    regions = {"right": lambda x: x[0] > 0, "top": lambda x: x[1] > 1 - 1e-9}
    fine = ocp.mesh.lshape(WORLD, 6, 1.0 if method == "transform" else 0.7, method=method).with_regions(
        regions
    )
    coarse = level_below(level_below(fine))
    given = rich(fine)
    twin, built = coarsened(given, coarse), rich(coarse)
    for name in ("F", "J"):
        ours, theirs = getattr(twin, name), getattr(built, name)
        assert ours.signature() == theirs.signature() == getattr(given, name).signature()
        for first, second in zip(ours.coefficients(), theirs.coefficients(), strict=True):
            assert first.x.array == pytest.approx(second.x.array, abs=1e-12)
        for first, second in zip(ours.integrals(), theirs.integrals(), strict=True):
            assert first.subdomain_data() is second.subdomain_data()
    assert [float(constant) for constant in twin.F.constants()] == [3.0]
    assert prescribed(twin) == pytest.approx(prescribed(built))
    assert twin.control.lower.x.array == pytest.approx(built.control.lower.x.array)
    assert ufl.domain.extract_unique_domain(twin.control.upper) == coarse.mesh.ufl_domain()
    assert (twin.control.cost, twin.control.sparsity) == (0.3, 0.1)


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(coarsening, "_LARGE", 0)
    monkeypatch.setattr(coarsening, "_LARGE_IF_EASY", 0)


def test_only_the_finest_level_is_shown_and_nothing_is_compiled_again(small_is_large):
    cold = ocp.solve(tracking(ocp.mesh.as_domain(lshape(6).mesh), cost=1e-2))
    steps = []
    result = ocp.solve(tracking(lshape(6), cost=1e-2), callback=lambda step, _: steps.append(step))
    assert result.objective == pytest.approx(cold.objective, rel=1e-10)
    assert result.history[0].residual < 0.01 * cold.history[0].residual
    assert tuple(steps) == result.history and {step.level for step in steps} == {6}
    assert result.seconds["compile"] == 0


def test_no_steps_leave_the_given_control(small_is_large):
    with pytest.raises(ocp.ConvergenceError) as caught:
        ocp.solve(tracking(lshape(6)), max_iterations=0)
    assert not caught.value.result.control.x.array.any()


def test_a_solution_in_the_functions_is_the_start(small_is_large):
    problem = tracking(lshape(6))
    ocp.solve(problem)
    assert ocp.solve(problem).history[0].residual < 1e-7


@pytest.mark.parametrize("sign", [1, -1])
def test_a_constant_start_chooses_the_local_minimum(small_is_large, sign):
    given = tracking(lshape(6), cost=1e-2, lower=-1, upper=1)
    problem = replace(given, J=(given.y**2 - 1) ** 2 * dx)
    problem.control.function.x.array[:] = 0.3 * sign
    result = ocp.solve(problem)
    assert (sign * result.state.x.array > 0.5).all()
    assert result.history[0].objective < 1.1 * result.objective


@pytest.mark.parallel
def test_own_mesh_tags_are_solved_without_coarse_levels(small_is_large):
    domain = lshape(6)
    given, cells = tracking(domain), domain.cells()
    tagged = dx(1, domain=domain.mesh, subdomain_data=mesh.meshtags(domain.mesh, 2, cells, 1))
    result = ocp.solve(replace(given, J=given.J.integrals()[0].integrand() * tagged))
    assert result.history[0].residual > 0.1
    assert result.objective == pytest.approx(ocp.solve(tracking, domain).objective, rel=1e-10)


def test_the_coarse_levels_follow_a_mesh_that_has_moved(small_is_large):
    problem = tracking(lshape(6, grading=1.0))
    problem.y.function_space.mesh.geometry.x[:] *= 2
    assert ocp.solve(problem).history[0].residual < 1e-3


@pytest.mark.parallel
def test_controls_of_all_kinds_and_their_constraints_have_twins(small_is_large):
    def build():
        given = four_kinds(square(6), lamps={"prior": [1, 2]}, source={"prior": lambda x: x[1]})
        return replace(given, constraints=[ocp.IntegralBound(given.y * dx, upper=0.6, name="mean")])

    cold, result = ocp.solve(build(), start=Start({})), ocp.solve(build())
    assert result.objective == pytest.approx(cold.objective, rel=1e-7)
    assert result.constraints["mean"].multiplier and result.seconds["compile"] == 0
    assert result.history[0].objective == pytest.approx(cold.objective, rel=0.1)
    assert cold.history[0].objective != pytest.approx(cold.objective, rel=0.5)


def test_a_users_own_class_of_control_has_a_twin():
    class Heater(ocp.DistributedControl):
        def __init__(self, domain, watts):
            super().__init__(domain, upper=watts)

    heater = Heater(domain := lshape(2), 3)
    y = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    problem = ocp.Problem(
        (y - heater.function) * ufl.TestFunction(y.function_space) * dx, y**2 * dx, y, heater
    )
    assert coarsened(problem, lshape(1)).control.upper == 3
