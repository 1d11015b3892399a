"""States of several functions, on submeshes and in real spaces, as plain DOLFINx programs write them.

The objectives in numbers are from dense algebra on blocks that plain DOLFINx has assembled.
"""

import logging
import runpy
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from programs_by_hand import part_of, square, total
from ufl import div, dot, dx, grad, inner

import ocp_dolfinx as ocp

pytestmark = pytest.mark.parallel
COMM = MPI.COMM_WORLD


def coupled(domain=None, is_mixed=False, **control):
    """Two fields of degrees 1 and 2, as a list or in a mixed element."""
    domain = ocp.mesh.as_domain(domain or square())
    V, Q = (fem.functionspace(domain.mesh, ("Lagrange", degree)) for degree in (1, 2))
    y, (v, q) = [fem.Function(V), fem.Function(Q)], ufl.TestFunctions(ufl.MixedFunctionSpace(V, Q))
    if is_mixed:
        W = fem.functionspace(domain.mesh, basix.ufl.mixed_element([V.ufl_element(), Q.ufl_element()]))
        y, (v, q) = fem.Function(W), ufl.TestFunctions(W)
    (a, b), u = y, ocp.DistributedControl(domain, cost=1e-3, **control)
    F = (dot(grad(a), grad(v)) + (a + b - u.function) * v + dot(grad(b), grad(q)) + (b - 2 * a) * q) * dx
    return F, 0.5 * (b - ufl.SpatialCoordinate(domain.mesh)[0]) ** 2 * dx, y, u


@pytest.mark.parametrize("written", [lambda F: F, ufl.extract_blocks], ids=["whole", "blocks"])
def test_a_list_of_functions(written):
    F, J, y, u = coupled()
    result = ocp.solve(ocp.Problem(written(F), J, y, u))
    assert result.objective == pytest.approx(0.0332539605, abs=1e-9)
    assert isinstance(result.state, list) and isinstance(result.adjoint, list)
    for found, given in zip(result.state, y, strict=True):
        assert found is not given and np.array_equal(found.x.array, given.x.array)
    assert total(J) == pytest.approx(result.terms["misfit"])


def test_a_multiplier_on_the_boundary_imposes_dirichlet_values():
    parent = square()
    facets = mesh.locate_entities_boundary(parent, 1, lambda x: x[0] > -1)
    rim, to_parent = mesh.create_submesh(parent, 1, facets)[:2]
    V, L = (fem.functionspace(each, ("Lagrange", 1)) for each in (parent, rim))
    y, flux, (v, q) = fem.Function(V), fem.Function(L), ufl.TestFunctions(ufl.MixedFunctionSpace(V, L))
    u = ocp.DistributedControl(parent, cost=1e-3)
    F = (dot(grad(y), grad(v)) - u.function * v) * dx(parent) + (flux * v + y * q) * ufl.ds(parent)
    J = 0.5 * (y - ufl.SpatialCoordinate(parent)[0]) ** 2 * dx
    result = ocp.solve(ocp.Problem(F, J, [y, flux], u, entity_maps=[to_parent]))
    assert result.objective == pytest.approx(0.1027567698, abs=1e-9)
    assert total(flux * dx) == pytest.approx(total(u.function * dx))


def test_a_real_space_fixes_the_mean(shared_tmp_path):
    def build(parent):
        V, R = (
            fem.functionspace(parent, e) for e in [("Lagrange", 1), basix.ufl.real_element("triangle", ())]
        )
        y, shift, (v, q) = fem.Function(V), fem.Function(R), ufl.TestFunctions(ufl.MixedFunctionSpace(V, R))
        u = ocp.DistributedControl(parent, cost=1e-3)
        F = (dot(grad(y), grad(v)) + (shift - u.function - 2) * v + y * q) * dx
        return ocp.Problem(F, 0.5 * (y - ufl.SpatialCoordinate(parent)[0] + 0.5) ** 2 * dx, [y, shift], u)

    result = ocp.solve(build(square()))
    assert result.objective == pytest.approx(0.0043170072, abs=1e-9)
    ocp.save_result(result, shared_tmp_path)
    stored = ocp.load_result(COMM, shared_tmp_path)
    assert np.allclose(stored.state[1].x.array, 2)
    assert ocp.solve(build(square()), start=stored).iterations["newton"] == 0
    finer = ocp.solve(build(square(16)), start=result)
    assert ocp.errors(result, reference=finer)["state_l2"] < 3e-3
    assert ocp.errors(result, state=[result.state[0], 2.5])["state_l2"] == pytest.approx(0.5)


def test_a_state_on_a_submesh_with_the_measure_and_the_data_of_the_parent(shared_tmp_path):
    parent = square()
    half, to_parent, west = part_of(parent, 2, lambda x: x[0] < 0.501)
    k, V = fem.Function(fem.functionspace(parent, ("DG", 0))), fem.functionspace(half, ("Lagrange", 1))
    k.interpolate(lambda x: 1 + x[1])
    y, v = fem.Function(V), ufl.TestFunction(V)
    J = 0.5 * (y - ufl.SpatialCoordinate(parent)[1]) ** 2 * west
    for where in (half, parent):
        u = ocp.DistributedControl(where, cost=1e-3)
        F = (k * dot(grad(y), grad(v)) + (y - u.function) * v) * west
        result = ocp.solve(ocp.Problem(F, J, y, u, entity_maps=[to_parent]))
        assert result.objective == pytest.approx(0.0044953955, abs=1e-9)
    ocp.save_result(result, shared_tmp_path)
    assert total(ocp.load_result(COMM, shared_tmp_path).control * dx) == pytest.approx(total(u.function * dx))
    with pytest.raises(ocp.InputError, match="outside its submesh"):
        ocp.Problem(F, y**2 * dx(parent), y, u, entity_maps=[to_parent])
    with pytest.raises(ocp.InputError, match="entity_maps"):
        ocp.Problem(F, J, y, u)
    (fit,) = ocp.solve(
        ocp.Problem(F, ocp.PointMisfit(k * y, [[0.5, 0.3]], [1], 1e9), y, u, entity_maps=[to_parent])
    ).fits
    assert fit.fitted == pytest.approx(1)


def test_each_function_keeps_its_bound_in_its_own_unit():
    parent = square(4)
    V, u = fem.functionspace(parent, ("Lagrange", 1)), ocp.DistributedControl(parent, cost=1e-4)
    T, c = fem.Function(V), fem.Function(V)
    v, w = ufl.TestFunctions(ufl.MixedFunctionSpace(V, V))
    F = (dot(grad(T), grad(v)) + (T - 300 - u.function) * v + (c - 1e-5 * (T - 300)) * w) * dx
    result = ocp.solve(ocp.Problem(F, (T - 315) ** 2 * dx, [T, c], u, state_upper=[320, 1e-4]))
    assert result.state[0].x.array == pytest.approx(310, abs=1e-3)


def two_sides(plus="west"):
    """Potentials west and east of a membrane with the conductance 2, through which a pump adds a current."""
    parent = square(4)
    cells = np.arange(len(parent.geometry.dofmaps[0]), dtype=np.int32)
    facets = mesh.locate_entities(parent, 1, lambda x: np.isclose(x[0], 0.5))
    sides = mesh.meshtags(
        parent, 2, cells, (1 + (mesh.compute_midpoints(parent, 2, cells)[:, 0] > 0.5)).astype(np.int32)
    )
    names = {"west": (2, 1), "east": (2, 2), "membrane": (1, 1)}
    domain = ocp.mesh.as_domain(
        SimpleNamespace(
            mesh=parent,
            cell_tags=sides,
            facet_tags=mesh.meshtags(parent, 1, facets, np.ones_like(facets)),
            physical_groups=names,
        )
    )
    parts, maps = zip(
        *(mesh.create_submesh(parent, 2, domain.cells(name))[:2] for name in ("west", "east")), strict=True
    )
    spaces = [fem.functionspace(part, ("Lagrange", 1)) for part in parts]
    (a, b), (v, w) = map(fem.Function, spaces), ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    pump, dS = ocp.BoundaryControl(domain, on="membrane", cost=1 / 16), domain.dS("membrane", plus=plus)
    F = dot(grad(a), grad(v)) * domain.dx("west") + dot(grad(b), grad(w)) * domain.dx("east")
    F += (2 * (a("+") - b("-")) + pump.function) * (v("+") - w("-")) * dS
    ends = [fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.49) for V in spaces]
    bcs = [fem.dirichletbc(0.0, dofs, V) for dofs, V in zip(ends, spaces, strict=True)]
    return ocp.Problem(F, 0.5 * (b("-") - a("+") - 1) ** 2 * dS, [a, b], pump, bcs, entity_maps=maps)


def test_a_current_across_a_membrane(shared_tmp_path):
    """The jump is u / 3, so that u = 48 / 25 minimises (u / 3 - 1)² / 2 + u² / 32."""
    result = ocp.solve(two_sides())
    x = ufl.SpatialCoordinate(result.problem.y.function_space.mesh)
    errors = ocp.errors(result, state=[-0.64 * x[0], 0.64 * (1 - x[0])], control=1.92)
    assert max(errors.values()) < 1e-7 and result.objective == pytest.approx(0.18)
    ocp.save_result(result, shared_tmp_path)
    stored = ocp.load_result(COMM, shared_tmp_path)
    assert [total(part * dx) for part in stored.state] == pytest.approx([-0.08, 0.08])
    assert len(ocp.plot.save_all(result, shared_tmp_path)) == 5
    with pytest.raises(ocp.InputError, match="where its submesh has no cell"):
        two_sides(plus="east")


def stokes(is_mixed, level=3):
    domain = ocp.mesh.rectangle(COMM, level)
    elements = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    spaces = [fem.functionspace(domain.mesh, element) for element in elements]
    y, tests = (
        [fem.Function(V, name=name) for V, name in zip(spaces, "up", strict=True)],
        ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces)),
    )
    (velocity, pressure), V = y, spaces[0]
    if is_mixed:
        y = fem.Function(W := fem.functionspace(domain.mesh, basix.ufl.mixed_element(elements)))
        (velocity, pressure), tests, V = ufl.split(y), ufl.TestFunctions(W), W.sub(0)
    (v, q), x = tests, ufl.SpatialCoordinate(domain.mesh)
    lid = ocp.DirichletControl(domain, V.sub(0), on="top", cost=1e-3, upper=1)
    F = (inner(grad(velocity), grad(v)) - pressure * div(v) - q * div(velocity)) * dx
    bcs = [
        ocp.DirichletValue(domain, V.sub(1), 0),
        fem.dirichletbc(
            0.0,
            fem.locate_dofs_topological(V.sub(0), 1, domain.facets(["left", "right", "bottom"])),
            V.sub(0),
        ),
    ]
    return ocp.Problem(F, 0.5 * (velocity[0] - x[1] ** 4) ** 2 * dx, y, lid, bcs)


SCHUR = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("is_mixed", "options"),
    [
        (False, SCHUR | {"fieldsplit_u_0_pc_type": "lu", "fieldsplit_p_1_pc_type": "jacobi"}),
        (True, SCHUR | {"fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "jacobi"}),
        (False, {"pc_type": "fieldsplit"}),
    ],
)
def test_a_flow_as_a_list_is_that_of_a_mixed_element_with_any_split(is_mixed, options):
    right = ocp.solve(stokes(is_mixed=True)).objective
    result = ocp.solve(stokes(is_mixed), petsc_options=options)
    assert result.objective == pytest.approx(right, rel=1e-7)


@pytest.mark.parametrize("is_mixed", [True, False])
def test_a_users_split_gets_the_fields(is_mixed, caplog):
    def solved(**options):
        return ocp.solve(
            ocp.Problem(*coupled(is_mixed=is_mixed)), petsc_options={"pc_type": "fieldsplit"} | options
        )

    exact = {"ksp_type": "gmres", "fieldsplit_0_pc_type": "lu", "fieldsplit_1_pc_type": "lu"}
    for options in ({}, exact, exact | {"pc_fieldsplit_0_fields": 1, "pc_fieldsplit_1_fields": "0"}):
        assert solved(**options).objective == pytest.approx(0.0332539605, abs=1e-9)
    assert "has not read" not in caplog.text
    with pytest.raises(ocp.InputError, match="its fields are 0, 1"):
        solved(fieldsplit_2_pc_type="lu")


def test_coarser_levels_give_a_list_its_start(monkeypatch, caplog):
    monkeypatch.setattr("ocp_dolfinx._driver.coarsening._LARGE", 0)
    domain = ocp.mesh.rectangle(COMM, 6)
    with caplog.at_level(logging.INFO, "ocp_dolfinx"):
        listed, mixed = (
            ocp.solve(ocp.Problem(*coupled(domain, is_mixed, upper=3))) for is_mixed in (False, True)
        )
    assert listed.objective == pytest.approx(mixed.objective) and "gives no start" not in caplog.text
    assert listed.history[0].residual == pytest.approx(mixed.history[0].residual)
    assert listed.history[0].residual < 0.3


def test_the_forms_of_a_list_give_the_gradient_and_the_hessian():
    F, J, y, control = coupled()
    u, F = (
        control.function,
        ufl.extract_blocks(F + y[0] ** 3 * min(F.arguments(), key=ufl.Argument.part) * dx),
    )
    u.interpolate(lambda x: 1 + x[0])
    (du := u.copy()).interpolate(lambda x: x[1])
    with ocp.ReducedFunctional(ocp.Problem(F, J, y, control)) as functional:
        right = functional.gradient(u), functional.hessian(u, du)
    p, dy, dp = ([part.copy() for part in y] for _ in range(3))
    J, options = J + control.cost_form, {"ksp_type": "preonly", "pc_type": "lu"}
    equations = [
        (ocp.forms.adjoint(F, J, y), p),
        (ocp.forms.linearized(F, y, u, du), dy),
        (ocp.forms.second_adjoint(F, J, y, u, p, dy, du), dp),
    ]
    for equation, unknown in equations:
        LinearProblem(*equation, u=unknown, petsc_options_prefix="blocks_", petsc_options=options).solve()
    for form, wanted in zip(
        (ocp.forms.gradient(F, J, u, p), ocp.forms.hessian(F, J, y, u, p, dy, du, dp)), right, strict=True
    ):
        assert fem.assemble_vector(fem.form(form)).array[: len(wanted)] == pytest.approx(wanted, abs=1e-12)
    residual, jacobian = ocp.forms.nonlinear_state(F, y)
    assert len(residual) == 2 and all(len(block.arguments()) == 2 for row in jacobian for block in row)


def test_mistakes_with_blocks_are_named():
    F, J, (a, b), u = coupled()
    first, second = ufl.extract_blocks(F)
    V = a.function_space
    v, twin = ufl.TestFunction(V), fem.Function(V)
    with_trial = (ufl.TrialFunction(V) - 1) * v * dx
    pair = [(a - u.function) * v * dx, (twin - a) * v * dx]
    mistakes = {
        "same order": lambda: ocp.Problem(F, J, [b, a], u),
        "no equation for y.1.": lambda: ocp.Problem([first, None], J, [a, b], u),
        "does not depend on y.1.": lambda: ocp.Problem([pair[0], a * v * dx], J, [a, twin], u),
        "lists only 1": lambda: ocp.Problem(F, J, [a], u),
        "twice": lambda: ocp.Problem(pair, J, [a, a], u),
        "y must be a list": lambda: ocp.Problem([first, second], J, a, u),
        "MixedFunctionSpace": lambda: ocp.Problem(pair[0], J, [a, b], u),
        "V.clone": lambda: ocp.Problem(
            pair, J, [a, twin], u, [fem.dirichletbc(0.0, np.zeros(0, np.int32), V)]
        ),
        "depends on y.1.": lambda: ocp.Problem(F, J, [a, b], u, state_upper=[b, None]),
        "which are 2 here": lambda: ocp.solve(ocp.Problem(F, J, [a, b], u, state_upper=1)),
        "no trial function": lambda: ocp.forms.state(with_trial, a),
        "write the function y": lambda: ocp.forms.adjoint(with_trial, J, a),
        "does not depend on the state": lambda: ocp.forms.nonlinear_state(a * v * dx, twin),
    }
    for cause, mistake in mistakes.items():
        with pytest.raises(ocp.InputError, match=cause):
            mistake()


@pytest.mark.slow
@pytest.mark.many_sweeps
def test_the_pump_of_the_demo_makes_up_for_the_leak(shared_tmp_path, monkeypatch):
    """No net current leaves the cell, so the pump's is that of the conductance at the resting voltage."""
    monkeypatch.chdir(shared_tmp_path)
    demo = runpy.run_path(str(Path(__file__).parents[2] / "demos/membrane.py"))
    pumped = demo["result"].controls["pump"].summary["integral"]
    assert pumped == pytest.approx(
        -1e4 * total(demo["voltage"] * demo["membrane"], demo["result"].problem.entity_maps)
    )
    assert pumped == pytest.approx(1e4 * 0.07 * 128e-6, rel=0.04)
