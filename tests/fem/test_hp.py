"""Control problems with boundary-concentrated elements."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from problems import tracking, unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._io.problem_files import load

WORLD = MPI.COMM_WORLD


def example(name, *overrides, comm=WORLD):
    return load(comm, name, ["state.degree=hp", *overrides])


def solved(file, level):
    return ocp.solve(file.build, file.domain(level))


def error(file, result, name="control_l2"):
    return ocp.errors(result, **file.exact(result.problem.control.domain), names=[name])[name]


def hp_tracking(level, kind="neumann", cubic=False, comm=WORLD):
    domain = ocp.mesh.concentrated(ocp.mesh.lshape(comm), level)
    return replace(tracking(domain, kind, cubic, discretization="variational"), elements=ocp.HpElements())


@pytest.mark.parallel
@pytest.mark.against_serial
def test_the_result_does_not_depend_on_the_ranks():
    for name, level in (("mixed-exact", 0), ("mixed-subdomain", 5), ("semilinear-lshape", 4)):
        together, alone = (solved(example(name, comm=comm), level) for comm in (WORLD, MPI.COMM_SELF))
        assert together.dofs == alone.dofs
        assert together.objective == pytest.approx(alone.objective, rel=1e-11)
        norms = [
            ocp.errors(result, state=0, adjoint=0, names=["state_h1", "adjoint_l2"])
            for result in (together, alone)
        ]
        assert norms[0] == pytest.approx(norms[1], rel=1e-8)


@pytest.mark.slow
def test_order_two_with_unknowns_that_double():
    file = example("mixed-exact")
    names = ["control_l2", "state_l2", "state_boundary_l2", "adjoint_boundary_l2"]
    study = ocp.study(file.build, file.domain(6), range(6, 10), exact=file.exact, names=names)
    counts = np.array([record["dofs"]["state"] for record in study.records])
    assert (np.diff(counts[1:] / counts[:-1]) < 0).all() and 2 < counts[-1] / counts[-2] < 2.2
    assert study.rates["control_l2"][1:] == pytest.approx([2] * 3, abs=0.06)
    assert all(1.95 < rate < 2.6 for name in names for rate in study.rates[name][1:])


@pytest.mark.slow
def test_the_error_of_linear_elements_with_a_fraction_of_their_unknowns():
    file, linear = example("mixed-exact"), load(WORLD, "mixed-exact")
    wanted = error(linear, solved(linear, 9))
    # Linear elements have order 2, so they cannot gain more than 16 from level 9 to level 11.
    for level, share, gain in ((9, 0.15, 1), (11, 0.05, 16)):
        result = solved(file, level)
        assert result.dofs["state"] <= share * (2**level + 1) ** 2
        assert error(file, result) <= wanted / gain


@pytest.mark.parametrize(
    ("name", "state", "adjoint"),
    [("mixed-diffusion", [2.48, 2.41], [2.32, 2.26]), ("mixed-subdomain", [2.18, 2.45], [2.22, 2.86])],
)
def test_published_orders(name, state, adjoint):
    """The orders that Tables 2 and 3 of Beuchler et al. give at levels 5 and 6, on other meshes."""
    file, names = example(name), ["state_l2", "adjoint_boundary_l2"]
    study = ocp.study(file.build, file.domain(4), range(4, 7), reference_level=8, names=names)
    for norm, published in zip(names, (state, adjoint), strict=True):
        assert study.rates[norm][1:] == pytest.approx(published, abs=0.25)


def test_semilinear_state_on_a_graded_corner():
    file = example("semilinear-lshape", "mesh.grading=0.5", "control.discretization=")
    errors = [error(file, solved(file, level)) for level in (4, 6)]
    assert np.log2(errors[0] / errors[1]) / 2 > 1.8


PIECEWISE = """
[mesh]
shape = "rectangle"
[regions]
soft = "x1 < 0.25"
hard = "x1 > 0.25"
[parameters]
w = "where(x1 < 0.25, 4*sin(x1 - 0.25), sin(x1 - 0.25)) * exp(x2)"
[state]
reaction = "y"
source = "w"
flux = "where(x1 < 0.25, 1, 4) * dn(w)"
[exact]
state = "w"
"""


@pytest.mark.parametrize("diffusion", ["{soft = 1, hard = 4}", "where(x1 < 0.25, 1, 4)"])
def test_a_jump_in_the_diffusion_is_refined_towards(diffusion, tmp_path):
    """The exact state has a kink. Only the mesh size at the jump shows that the mesh knows of it."""
    (tmp_path / "jump.toml").write_text(PIECEWISE)
    file = example(tmp_path / "jump.toml", f"state.diffusion={diffusion}")
    study = ocp.study(file.build, file.domain(5), [5, 6], exact=file.exact)
    assert study.rates["state_l2"][1] > 1.9
    x = study.result.state.function_space.mesh.geometry.x
    assert np.count_nonzero(x[:, 0] == 0.25) == 2**6 + 1


def test_boundary_observation_and_dirichlet_data():
    exact = ["parameters.w=cos(x1) * exp(2*x2)", "parameters.p=-3 * sinh(x1) * sin(x2)"]
    observed = ["objective.on=['right', 'top']", "objective.target=w - dn(p)", "objective.boundary_weight="]
    file = example("mixed-exact", *exact, *observed, "state.dirichlet={left = 'w', bottom = 'w'}")
    errors = [error(file, solved(file, level)) for level in (5, 7)]
    assert np.log2(errors[0] / errors[1]) / 2 > 1.9


@pytest.mark.slow
def test_robin_control_is_as_near_to_quadratic_elements_as_linear_ones_are():
    overrides = ["control.cost=0.1", "control.discretization=variational"]
    ours, linear, quadratic = (
        solved(example("robin-identification", *overrides, f"state.degree={degree}"), 5)
        for degree in ("hp", 1, 2)
    )
    gaps = [ocp.errors(result, reference=quadratic, names="control_l2") for result in (ours, linear)]
    assert 0 < gaps[0]["control_l2"] < gaps[1]["control_l2"] < 1e-3


def test_a_vector_valued_control_acts_like_the_scalar_one_that_it_amounts_to():
    def objective(shape, flux):
        domain = ocp.mesh.concentrated(ocp.mesh.lshape(WORLD), 3)
        (y, v, x), u = unknowns(domain), ocp.BoundaryControl(domain, cost=0.1, shape=shape)
        F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - flux(u.function) * v * u.measure
        J = 0.5 * (y - x[0]) ** 2 * ufl.dx
        return ocp.solve(ocp.Problem(F, J, y, u, elements=ocp.HpElements())).objective

    assert objective((2,), lambda u: 0.6 * u[0] + 0.8 * u[1]) == pytest.approx(objective((), lambda u: u))


def test_derivatives_and_second_order_check_of_a_nonlinear_problem():
    problem = hp_tracking(3, "robin", cubic=True)
    problem.control.function.x.array[:] = 1
    orders = ocp.taylor_test(problem)
    assert (orders.gradient_order, orders.hessian_order) == pytest.approx((2, 3), abs=0.1)
    result = ocp.solve(problem)
    linear = ocp.solve(replace(problem, elements=None))
    assert result.dofs["state"] > linear.dofs["state"]
    assert ocp.second_order_check(result) == pytest.approx(ocp.second_order_check(linear), rel=0.05)
    assert ocp.solve(problem, start=result).iterations["newton"] == 0


@pytest.mark.parallel
def test_output_shows_the_degrees_and_a_stopped_run_resumes(cli, shared_tmp_path):
    command = ["solve", "mixed-exact", "--set", "state.degree=hp", "--set", "mesh.level=6", "--json"]
    command += ["--set", "state.slope=2"]
    cli(*command, "--output", shared_tmp_path, "--time-limit", 0, code=3)
    resumed = cli(*command, "--output", shared_tmp_path, "--resume").document
    assert resumed["errors"] == pytest.approx(cli(*command).document["errors"], rel=1e-4)

    written = meshio.read(next(shared_tmp_path.rglob("degree.vtu")))
    corners, degrees = written.points[written.cells[0].data, :2], written.cell_data["degree"][0].ravel()
    sizes = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    at_boundary = np.isin(corners.round(12), (0, 1)).any(axis=(1, 2))
    assert set(degrees[at_boundary]) == {1} and degrees.max() >= 6
    excess = degrees - (1 + 2 * np.log(sizes / sizes[at_boundary].max()))
    assert excess.min() > -1e-3 and excess.max() < 1
    state = meshio.read(next(shared_tmp_path.rglob("state.vtu")))
    (x1, x2, _), values = state.points.T, state.point_data["state"].ravel()
    inside = (abs(x1 - 0.5) < 0.2) & (abs(x2 - 0.5) < 0.2)
    exact = (4 * x1 * x2 + 2 * x1 * x2**2) * np.exp(x1 + x2)
    assert abs(values - exact)[inside].max() < 1e-3  # The linear interpolant is off by 0.3 here.


def changed(**changes):
    """A boundary value problem with one thing that hp elements cannot do."""
    domain = changes.get("domain") or ocp.mesh.concentrated(ocp.mesh.lshape(WORLD), 3)
    y, v, _ = unknowns(domain, changes.get("degree", 1))
    more = changes.get("more", lambda y, v: y * v * ufl.dx)
    return ocp.Problem(ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx - v * ufl.dx + more(y, v), None, y)


def quadrilaterals():
    return ocp.mesh.as_domain(
        dolfinx.mesh.create_unit_square(WORLD, 3, 3, dolfinx.mesh.CellType.quadrilateral)
    )


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (lambda: tracking(ocp.mesh.lshape(WORLD), "distributed"), "do not suit distributed control"),
        (lambda: replace(hp_tracking(1), state_upper=1), "do not suit bounds on the state"),
        (lambda: changed(domain=ocp.mesh.box(WORLD)), "plane mesh"),
        (lambda: changed(domain=quadrilaterals()), "straight triangles"),
        (lambda: changed(degree=2), "degree 1"),
        (lambda: changed(more=lambda y, v: ufl.avg(y * v) * ufl.dS), r"\(ds\) only"),
        pytest.param(
            lambda: changed(more=lambda y, v: y.dx(0, 0) * v * ufl.dx),
            "cannot assemble",
            marks=pytest.mark.parallel,
        ),
        (lambda: changed(more=lambda y, v: y * v * ufl.dx(scheme="vertex", degree=1)), "quadrature_rule"),
        (lambda: changed(more=lambda y, v: v * ufl.dx), "singular"),
    ],
)
def test_refusals(problem, message):
    with pytest.raises(ocp.OcpError, match=message):
        ocp.solve(replace(problem(), elements=ocp.HpElements()))


@pytest.mark.parametrize("slope", [0, -1, np.inf, np.nan, "1", True])
def test_bad_slopes(slope):
    with pytest.raises(ocp.InputError, match="positive number"):
        ocp.HpElements(slope)


@pytest.mark.parametrize(
    ("name", "override", "cause"),
    [("distributed-sector", "mesh.level=1", "distributed control"), ("mixed-exact", "mesh.shape=box", "3D")],
)
def test_the_command_line_names_the_key(cli, name, override, cause):
    message = cli("solve", name, "--set", "state.degree=hp", "--set", override, code=2).stderr
    assert "state.degree" in message and cause in message
