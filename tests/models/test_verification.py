"""A success has been checked against the user's forms, whatever the solver believes."""

import json
import logging
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from problems import lshape, tracking, unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._fem.operators import AffineVector
from ocp_dolfinx._linalg import scaling
from ocp_dolfinx._models import state_equation
from ocp_dolfinx._models.steady import FirstGuess, SteadyModel


def corrupt_stored_vectors(monkeypatch, origin):
    """As a stale cache would."""
    original = AffineVector.__init__

    def corrupted(self, variables, form, name, *rest, **keywords):
        original(
            self,
            variables,
            1.001 * form if name == origin and not form.empty() else form,
            name,
            *rest,
            **keywords,
        )
        if name == origin:
            self._offset = self._offset * 1.001

    monkeypatch.setattr(AffineVector, "__init__", corrupted)


def with_source(domain):
    y, v, x = unknowns(domain)
    return ocp.Problem((ufl.dot(ufl.grad(y), ufl.grad(v)) + (y + y.dx(0) - x[0]) * v) * ufl.dx, None, y)


@pytest.mark.parallel
@pytest.mark.parametrize("level", [2, 6])
def test_a_wrong_stored_load_is_no_success(monkeypatch, level):
    corrupt_stored_vectors(monkeypatch, "the state equation")
    with pytest.raises(ocp.SolverError, match="the state equation, assembled afresh"):
        ocp.solve(with_source(domain := lshape(level)), domain)


@pytest.mark.parallel
def test_a_wrong_adjoint_is_no_success(monkeypatch):
    corrupt_stored_vectors(monkeypatch, "the objective")
    with pytest.raises(ocp.SolverError, match="the adjoint equation, assembled afresh"):
        ocp.solve(tracking(lshape(2), lower=None, upper=None), max_iterations=400, tolerance=1e-5)


@pytest.mark.parallel
def test_a_wrong_gradient_is_no_success(monkeypatch):
    original = SteadyModel.gradient_at
    monkeypatch.setattr(SteadyModel, "gradient_at", lambda *arguments: (1 + 1e-6) * original(*arguments))
    with pytest.raises(ocp.SolverError, match="the optimality condition, assembled afresh"):
        ocp.solve(tracking(lshape(2), cost=1))


@pytest.mark.parallel
def test_a_wrong_guess_at_symmetry_costs_time_but_not_the_answer(monkeypatch):
    expected = ocp.solve(with_source(lshape(3))).state.x.array
    monkeypatch.setattr(scaling, "is_symmetric", lambda *_: True)
    assert ocp.solve(with_source(lshape(3))).state.x.array == pytest.approx(expected, abs=1e-7)


def test_a_smooth_error_is_found_and_then_removed(monkeypatch, caplog):
    """Its residual is far below the tolerance in each row."""
    domain, original = lshape(7), state_equation.refine

    def sloppy(solver, equation, start, accuracy):
        found = original(solver, equation, start, accuracy)
        return found if accuracy < 1e-13 else type(found)(found.values * (1 + 1e-6), found.residual)

    expected = ocp.solve(with_source(domain), domain).state.x.array
    monkeypatch.setattr(state_equation, "refine", sloppy)
    with caplog.at_level(logging.INFO, "ocp_dolfinx"):
        found = ocp.solve(with_source(domain), domain).state.x.array
    assert found == pytest.approx(expected, abs=1e-8) and "solving more accurately" in caplog.text


@pytest.mark.parallel
def test_an_evaluation_is_not_changed_by_later_ones():
    with ocp.ReducedFunctional(tracking(lshape(2), "robin", cubic=True)) as j:
        here, there, zeros = np.full(j.size, 0.4), np.full(j.size, 1.5), np.zeros(j._assembler.size)
        expected = j._discrete.model.at(here, 1e-13, FirstGuess(zeros, zeros))
        gradient, action = expected.gradient(), expected.hessian.apply(there, 1e-13).gradient
        first = j._discrete.model.at(here, 1e-13, FirstGuess(zeros, zeros))
        j._discrete.model.at(there, 1e-13, first).hessian.apply(here, 1e-13)
        assert first.gradient() == pytest.approx(gradient, abs=1e-13)
        assert first.hessian.apply(there, 1e-13).gradient == pytest.approx(action, abs=1e-13)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
@pytest.mark.parametrize("rule", ["default", "reduced", "reduced on facets"])
@pytest.mark.slow_variants
def test_a_one_point_rule_leaves_the_other_integrals_alone(cell, rule):
    """Against DOLFINx with a kernel for each integral, as FFCx mixes up their values within one."""
    size, create = (
        ((2, 2, 2), mesh.create_unit_cube) if cell == "tetrahedron" else ((3, 3), mesh.create_unit_square)
    )
    cells = create(MPI.COMM_WORLD, *size, mesh.CellType[cell])
    y, v, _ = unknowns(ocp.mesh.as_domain(cells))
    k, measure = fem.Function(y.function_space), ufl.ds if "facets" in rule else ufl.dx
    k.interpolate(lambda x: 1 + 3 * x[0] + x[1])
    terms = [
        k * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        y.dx(0) * v * ufl.dx,
        9 * k * y * v * measure,
        -k * k * v * measure,
    ]
    terms += [k * k * y * v * measure(degree=1)] * (rule != "default")
    ocp.solve(ocp.Problem(sum(terms), None, y))
    residuals = [fem.assemble_vector(fem.form(term)) for term in terms]
    for residual in residuals:
        residual.scatter_reverse(la.InsertMode.add)
    assert sum(residual.array[: residual.index_map.size_local] for residual in residuals) == pytest.approx(
        0, abs=1e-12
    )


def heated_plate(cooling, **keywords):
    domain = ocp.mesh.rectangle(MPI.COMM_WORLD, 3, corners=[(0, 0), (0.1, 0.1)])
    y, v, _ = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=1e-10, lower=0)
    F = (15 * ufl.dot(ufl.grad(y), ufl.grad(v)) - control.function * v) * ufl.dx + cooling(y) * v * ufl.ds
    return ocp.Problem(F, 0.5 * (y - 400) ** 2 * ufl.dx, y, control, **keywords)


@pytest.mark.parallel
def test_a_huge_hessian_at_the_start_excuses_nothing_at_the_end():
    problem = heated_plate(lambda y: 1.4 * abs(y - 293) ** 0.25 * (y - 293))
    problem.y.x.array[:] = 300  # Without heating, the operator is nearly singular.
    found = ocp.solve(problem)
    problem.y.x.array[:], problem.control.function.x.array[:] = 400, 2e4
    assert found.history[-1].cost == 1e-10
    assert found.objective == pytest.approx(ocp.solve(problem).objective, rel=1e-8)
    assert found.state.x.array == pytest.approx(400, abs=1)


def test_a_derivative_that_ufl_cannot_evaluate_is_named():
    problem = heated_plate(lambda y: abs(y) ** 0.25 * y)
    wall = fem.locate_dofs_topological(problem.y.function_space, 1, problem.control.domain.facets("left"))
    problem.control.function.x.array[:] = 1
    with pytest.raises(ocp.SolverError, match="derivative of the state equation is not finite.*root"):
        ocp.solve(replace(problem, bcs=[fem.dirichletbc(0.0, wall, problem.y.function_space)]))


@pytest.mark.parallel
def test_a_state_bound_with_radiation_takes_few_steps():
    result = ocp.solve(heated_plate(lambda y: 100 * (y - 293) + 5.67e-8 * (y**4 - 293.0**4), state_upper=399))
    assert 0 < result.violation < 1e-3 and result.iterations["newton"] < 50


@pytest.mark.parallel
@pytest.mark.parametrize("bounds", [{"lower": 0}, {"upper": 0}])
def test_a_maximum_on_a_bound_is_left(bounds):
    y, v, _ = unknowns(domain := lshape(2))
    control = ocp.DistributedControl(domain, cost=0.4, **bounds)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - control.function) * v) * ufl.dx
    result = ocp.solve(ocp.Problem(F, (y**2 - 1) ** 2 * ufl.dx, y, control))
    assert result.control.x.array**2 == pytest.approx(0.9, rel=1e-6)


@pytest.mark.alone
@pytest.mark.timeout(660)
def test_a_thousand_results_can_be_kept_and_a_lack_of_communicators_is_named(run):
    done = run("python", Path(__file__).parents[1] / "kept_results.py", ranks=2, timeout=600)
    report = json.loads(done.stdout)
    assert report["kept"] == 1000 and "communicators" in report["error"]
