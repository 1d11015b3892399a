"""Gradients and Hessians against Taylor remainders, and the exported forms in plain DOLFINx."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from problems import lshape, tracking, unknowns

import ocp_dolfinx as ocp

pytestmark = pytest.mark.parallel


def coupled_problem():
    """Unsymmetric, with Dirichlet data, and with every second derivative of the Lagrangian nonzero."""
    domain = lshape(3)
    y, v, x = unknowns(domain)
    control = ocp.BoundaryControl(domain, on=["side1", "side2"], cost=0.3, discretization="linear")
    u = control.function
    u.interpolate(lambda x: 0.5 + x[1])
    F = ((1 + y**2) * ufl.dot(ufl.grad(y), ufl.grad(v)) + y.dx(0) * v) * ufl.dx
    F += (u * y + u**2 - 1) * v * control.measure + ufl.exp(y) * v * domain.ds("side3")
    J = ufl.cos(y - x[0]) * ufl.dx + (u * y) ** 2 * control.measure + y**2 * domain.ds("side3")
    fixed = fem.locate_dofs_topological(y.function_space, 1, domain.facets("side4"))
    return ocp.Problem(F, J, y, control, [fem.dirichletbc(0.7, fixed, y.function_space)]), fixed


@pytest.mark.parametrize(("kind", "cubic"), [("neumann", True), ("robin", False), ("distributed", True)])
def test_taylor_remainders_have_order_two_and_three(kind, cubic):
    problem = tracking(lshape(3), kind, cubic)
    problem.control.function.x.array[:] = 0.4
    test = ocp.taylor_test(problem)
    assert (test.gradient_order, test.hessian_order) == pytest.approx((2, 3), abs=0.1)


def test_taylor_remainders_with_every_coupling():
    test = ocp.taylor_test(coupled_problem()[0], step=0.02)
    assert (test.gradient_order, test.hessian_order) == pytest.approx((2, 3), abs=0.1)


def test_a_quadratic_functional_has_no_third_order_remainder():
    test = ocp.taylor_test(tracking(lshape(3)))
    assert test.gradient_order == pytest.approx(2, abs=1e-6)
    assert max(test.hessian_remainders) < 1e-12 and test.hessian_order == np.inf


@pytest.mark.slow
def test_the_forms_give_the_functionals_derivatives_in_plain_dolfinx():
    problem, fixed = coupled_problem()
    F, y, control = problem.F, problem.y, problem.control
    u, J = control.function, problem.J + control.cost_form
    du = fem.Function(u.function_space)
    du.interpolate(lambda x: np.sin(3 * x[1]) + x[0])
    direct = {"ksp_type": "preonly", "pc_type": "lu", "snes_rtol": 1e-12, "snes_error_if_not_converged": True}
    shared = {"petsc_options": direct, "petsc_options_prefix": "plain_", "entity_maps": control.entity_maps}
    zero = [fem.dirichletbc(0.0, fixed, y.function_space)]

    def owned(form):
        vector = fem.assemble_vector(fem.form(form, entity_maps=control.entity_maps))
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: vector.index_map.size_local]

    residual, jacobian = ocp.forms.nonlinear_state(F, y)
    NonlinearProblem(residual, y, J=jacobian, bcs=list(problem.bcs), **shared).solve()
    p = LinearProblem(*ocp.forms.adjoint(F, J, y), bcs=zero, **shared).solve()
    dy = LinearProblem(*ocp.forms.linearized(F, y, u, du), bcs=zero, **shared).solve()
    dp = LinearProblem(*ocp.forms.second_adjoint(F, J, y, u, p, dy, du), bcs=zero, **shared).solve()
    gradient, hessian = (
        owned(ocp.forms.gradient(F, J, u, p)),
        owned(ocp.forms.hessian(F, J, y, u, p, dy, du, dp)),
    )
    with ocp.ReducedFunctional(problem) as functional:
        assert functional.gradient(u) == pytest.approx(gradient, abs=1e-7)
        assert functional.hessian(u, du) == pytest.approx(hessian, abs=1e-7)


def test_a_nonlinear_equation_has_no_linear_state_forms():
    problem = tracking(lshape(1), cubic=True)
    with pytest.raises(ocp.InputError, match="nonlinear_state"):
        ocp.forms.state(problem.F, problem.y)
