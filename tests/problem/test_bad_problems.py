"""A wrong problem gives a typed exception that names the cause, on every rank."""

from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import lshape, tracking, unknowns

import ocp_dolfinx as ocp

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": -1}, "cost must be positive"),
        ({"cost": np.nan}, "cost must be positive"),
        ({"cost": "cheap"}, "cost must be a number"),
        ({"sparsity": -1}, "sparsity"),
        ({"lower": 1, "upper": 0}, r"lower \(1\) is above upper \(0\)"),
        ({"lower": lambda x: x[0] + x[1], "upper": 1.5}, "crossed bounds"),
        ({"upper": lambda x: np.where(x[0] + x[1] > 1.5, np.nan, 1)}, "upper is NaN"),
        ({"lower": np.inf}, "lower is NaN or inf"),
        ({"lower": "0"}, "lower must be"),
        ({"discretization": "cubic"}, "constant, linear, variational"),
        ({"on": "nowhere"}, "empty"),
        ({"on": "sied1"}, "side1"),
    ],
)
def test_a_bad_control_is_refused(options, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.BoundaryControl(lshape(2).with_regions({"nowhere": lambda x: x[0] > 2}), **options)


def test_wrong_forms_are_refused():
    good = tracking(lshape(2), on="side1")
    u, (v,), other = good.control.function, good.F.arguments(), tracking(lshape(2))
    for changes, message in [
        ({"F": good.J}, "one test function"),
        ({"J": good.F}, "without test or trial"),
        ({"J": None}, "needs an objective"),
        ({"F": good.y * v * ufl.dx}, "does not depend on control"),
        ({"F": good.F + u * v * good.control.domain.ds()}, "outside the control's region"),
        ({"F": good.F + u * v * ufl.dx(good.control.domain.mesh)}, "outside the control's region"),
        ({"J": good.J + u * good.control.domain.ds("side2")}, "outside the control's region"),
        ({"control": other.control}, "different meshes"),
        ({"bcs": [0.0]}, "Dirichlet conditions"),
        ({"bcs": ocp.DirichletValue(good.control.domain, good.y.function_space, 0)}, "bcs must be a list"),
    ]:
        with pytest.raises(ocp.InputError, match=message):
            replace(good, **changes)


@pytest.mark.parametrize("term", [{"smoothing": 1}, {"norm": "energy"}, {"covariance": ocp.Matern(1, 1)}])
def test_a_parameter_cannot_be_given_the_terms_of_a_function(term):
    y, v, _ = unknowns(domain := lshape(1))
    lamp, ((name, value),) = ocp.ParameterControl(domain), term.items()
    problem = ocp.Problem((y - lamp.function) * v * ufl.dx, y**2 * ufl.dx, y, lamp)
    setattr(lamp, name, value)
    with pytest.raises(ocp.InputError, match=f"only a function in space can have .*{name}"):
        ocp.solve(problem)


def test_interior_facets_give_the_serial_answer_or_ask_for_ghost_cells():
    def objective(cells):
        good = tracking(ocp.mesh.as_domain(cells))
        jump = ufl.inner(ufl.jump(ufl.grad(good.y)), ufl.jump(ufl.grad(good.y))) * ufl.dS
        return ocp.solve(replace(good, J=good.J + jump)).objective

    ghosted, serial = (
        dolfinx.mesh.create_unit_square(comm, 4, 4) for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert objective(ghosted) == pytest.approx(objective(serial), rel=1e-10)
    if MPI.COMM_WORLD.size > 1:
        with pytest.raises(ocp.InputError, match="ghost cells"):
            objective(
                dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4, ghost_mode=dolfinx.mesh.GhostMode.none)
            )


def test_variational_discretization_needs_forms_that_are_linear_in_the_control():
    good = tracking(lshape(1), discretization="variational")
    with pytest.raises(ocp.InputError, match="linear in the control"):
        replace(good, J=good.J + good.control.function**4 * good.control.measure)


@pytest.mark.parametrize("place", ["source", "coefficient", "nonlinear", "target", "dirichlet", "start"])
def test_data_that_are_not_finite_on_one_rank_are_found(place):
    good = tracking(lshape(2))
    y, (v,), data = good.y, good.F.arguments(), fem.Function(good.y.function_space)
    data.interpolate(lambda x: np.where(x[0] + x[1] > 1.9, np.nan, 0))
    if place == "start":
        y.x.array[:] = data.x.array
    changes = {
        "source": {"F": good.F + data * v * ufl.dx},
        "coefficient": {"F": good.F + data * y * v * ufl.dx},
        "nonlinear": {"F": good.F + data * y**3 * v * ufl.dx},
        "target": {"J": (y - data) ** 2 * ufl.dx},
        "dirichlet": {
            "bcs": [fem.dirichletbc(data, np.flatnonzero(np.isnan(data.x.array)).astype(np.int32))]
        },
    }
    with pytest.raises(ocp.InputError, match="not finite"):
        ocp.solve(replace(good, **changes.get(place, {})))


@pytest.mark.parametrize("level", [1, 6])
def test_the_pure_neumann_laplacian_is_singular(level):
    domain = lshape(level)
    y, v, _ = unknowns(domain)
    control = ocp.BoundaryControl(domain)
    F = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx - control.function * v * control.measure
    with pytest.raises(ocp.SolverError, match="singular.*constants"):
        ocp.solve(ocp.Problem(F, y**2 * ufl.dx, y, control))


@pytest.mark.parametrize("level", [2, 6])
def test_an_operator_with_another_null_space_is_singular(level):
    y, v, x = unknowns(lshape(level))
    # The function 2 + x1 lies in the space, and solves the homogeneous equation.
    F = ufl.dot(ufl.grad(y / (2 + x[0])), ufl.grad(v / (2 + x[0]))) * ufl.dx(degree=2) - v * ufl.dx
    with pytest.raises(ocp.SolverError, match="singular"):
        ocp.solve(ocp.Problem(F, None, y))


def test_a_state_equation_without_a_solution_is_reported():
    y, v, _ = unknowns(lshape(3))
    with pytest.raises(ocp.SolverError, match="no solution"):
        ocp.solve(ocp.Problem((ufl.dot(ufl.grad(y), ufl.grad(v)) + (ufl.exp(y) + 1) * v) * ufl.dx, None, y))


def test_a_complex_build_is_refused(monkeypatch):
    good = tracking(lshape(1))
    monkeypatch.setattr(dolfinx, "default_scalar_type", np.complex128)
    with pytest.raises(ocp.InputError, match="complex"):
        replace(good)


def test_bad_state_bounds_and_settings_are_refused():
    good = tracking(lshape(1))
    with pytest.raises(ocp.InputError, match="state: crossed"):
        ocp.solve(replace(good, state_lower=1, state_upper=0))
    for settings in ({"tolerance": 0}, {"tolerance": np.nan}, {"max_iterations": -1}, {"start": 3}):
        with pytest.raises(ocp.InputError, match=next(iter(settings))):
            ocp.solve(good, **settings)


def test_a_result_that_an_exception_frees_leaves_no_lock(run):
    program = """
import ocp_dolfinx as ocp
from problems import lshape, tracking
for _ in range(2):
    try:
        ocp.solve(tracking(lshape(2))), 1 / 0
    except ZeroDivisionError:
        print("caught")
"""
    done = run("python", "-c", program, cwd=Path(__file__).parents[1], timeout=100)
    assert (done.stdout.split(), done.stderr) == (["caught"] * 2, "")
