"""A success has been checked against the user's forms, whatever the solver believes."""

import json
import logging
from pathlib import Path

import numpy as np
import pytest
import ufl
from problems import lshape, tracking, unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._fem.operators import AffineVector
from ocp_dolfinx._linalg import scaling
from ocp_dolfinx._models import state_equation
from ocp_dolfinx._models.steady import FirstGuess, SteadyModel


def corrupt_stored_vectors(monkeypatch, origin):
    """As a stale cache would."""
    original = AffineVector.__init__

    def corrupted(self, variables, form, name):
        original(self, variables, 1.001 * form if name == origin and not form.empty() else form, name)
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
        expected = j._model.at(here, 1e-13, FirstGuess(zeros, zeros))
        gradient, action = expected.gradient(), expected.hessian(there, 1e-13)
        first = j._model.at(here, 1e-13, FirstGuess(zeros, zeros))
        j._model.at(there, 1e-13, first).hessian(here, 1e-13)
        assert first.gradient() == pytest.approx(gradient, abs=1e-13)
        assert first.hessian(there, 1e-13) == pytest.approx(action, abs=1e-13)


@pytest.mark.alone
@pytest.mark.timeout(660)
def test_a_thousand_results_can_be_kept_and_a_lack_of_communicators_is_named(run):
    done = run("python", Path(__file__).parent / "kept_results.py", ranks=2, timeout=600)
    report = json.loads(done.stdout)
    assert report["kept"] == 1000 and "communicators" in report["error"]
