"""Adaptive refinement against exact solutions. benchmarks/adaptivity.py holds the cases at full size."""

import runpy
from pathlib import Path
from types import SimpleNamespace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import lshape, tracking, unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._adaptivity import run_cycles
from ocp_dolfinx._adaptivity.carrying import interpolate_to_refined
from ocp_dolfinx._adaptivity.marking import mark
from ocp_dolfinx._io.problem_files import load

COMM = MPI.COMM_WORLD
benchmark = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "adaptivity.py")))


def column(run, key):
    return np.array([record[key] for record in run.records])


def dofs(run):
    return [record["dofs"]["state"] for record in run.records]


def signed(run):
    return np.array([sum(parts.values()) for parts in column(run, "contributions")])


@pytest.mark.slow
def test_the_corner_is_found_and_the_graded_mesh_is_beaten():
    found = benchmark.measure("neumann", 3300)
    errors = found.run.errors["postprocessed_l2"]
    assert benchmark.rate(found.dofs, errors) == pytest.approx(1, abs=0.15)
    assert errors[-1] * found.dofs[-1] < 1.22e-4 * 49_665  # Table 4.5 of Pfefferer's thesis
    assert found.effectivities == pytest.approx(1, abs=0.25)
    assert found.run.stop == "max_dofs" and 3300 / 2.5 < found.dofs[-1] <= 3300
    assert found.run.rates["postprocessed_l2"][-1] == pytest.approx(1, abs=0.3)
    assert column(found.run, "iterations")[-1]["newton"] <= 2


@pytest.mark.parametrize(
    "case",
    ["linear-control", "variational-control", "sparse-control", "robin-semilinear", "attainable-target"],
)
@pytest.mark.slow
def test_the_estimate_is_close_to_the_error(case):
    found = benchmark.measure(case, 500)
    assert found.effectivities == pytest.approx(1, abs=0.4)
    assert abs(found.errors[-1]) < abs(found.errors[0]) / 8


@pytest.mark.slow
def test_a_jump_in_the_diffusion_does_not_lower_the_rate():
    found = benchmark.measure("diffusion-jump", 2600)
    assert benchmark.rate(found.dofs, found.errors) == pytest.approx(1, abs=0.12)  # Uniform meshes: 0.39.
    assert (found.effectivities > 0.4).all() and (found.effectivities < 1.2).all()


@pytest.mark.slow
def test_the_fichera_corner_has_the_optimal_rate():
    file = benchmark.problem_file("fichera")
    run = ocp.adapt(file.build, file.domain(), max_dofs=8000)
    assert benchmark.rate(dofs(run), column(run, "estimate")) > 0.6  # Uniform meshes tend to 4/9.
    errors = benchmark.corrected(run.records[-1]) - column(run, "objective")
    assert signed(run)[:-1] / errors[:-1] == pytest.approx(1, abs=0.25)


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("discretization", "sparsity"), [("constant", 0), ("constant", 0.3), ("linear", 0.3)]
)
def test_the_control_contribution_is_exact_if_the_state_is(discretization, sparsity):
    def build(domain):
        y, v, x = unknowns(domain)
        options = {"discretization": discretization, "sparsity": sparsity, "upper": 0.5}
        control = ocp.DistributedControl(domain, **options)
        F = y * v * ufl.dx - control.function * v * control.measure
        return ocp.Problem(F, -x[0] * y * ufl.dx, y, control)

    # The adjoint is -x1, so the best control is min(max(x1 - sparsity, 0), 1/2).
    exact = -(0.5**3) / 6 - ((1 - sparsity) ** 2 - 0.5**2) / 4 + (0.5 - sparsity) / 8
    run = ocp.adapt(build, dolfinx.mesh.create_unit_square(COMM, 3, 3), max_cycles=1)
    assert run.records[0]["contributions"]["control"] == pytest.approx(exact - run.result.objective, rel=1e-6)


def test_the_quadrature_error_at_a_pole_is_seen():
    def build(domain):
        y, v, x = unknowns(domain)
        J = y / ufl.sqrt(ufl.dot(x, x)) * ufl.dx(degree=2)
        return ocp.Problem((y - 1) * v * ufl.dx, J, y)

    run = ocp.adapt(build, ocp.mesh.rectangle(COMM, 1), max_cycles=3)
    assert signed(run) == pytest.approx(2 * np.arcsinh(1) - column(run, "objective"), rel=0.15)


def harmonic(x):
    return np.exp(2 * x[0]) * np.sin(2 * x[1])


def laplace(domain, goal=True):
    """Dirichlet data on three sides, and the flux of `harmonic` on the fourth."""
    y, v, x = unknowns(domain)
    data = fem.Function(y.function_space)
    data.interpolate(harmonic)
    facets = domain.facets(["left", "right", "top"])
    domain.mesh.topology.create_connectivity(1, 2)
    bcs = [fem.dirichletbc(data, fem.locate_dofs_topological(y.function_space, 1, facets))]
    F = ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + 2 * ufl.exp(2 * x[0]) * v * domain.ds("bottom")
    return ocp.Problem(F, y**2 * ufl.dx if goal else None, y, bcs=bcs)


@pytest.mark.parallel
def test_a_goal_without_a_control_counts_the_error_of_the_dirichlet_data():
    exact = (np.exp(4) - 1) / 4 * (1 / 2 - np.sin(4) / 8)
    run = ocp.adapt(laplace, ocp.mesh.rectangle(COMM, 2), tolerance=1e-2)
    assert signed(run) / (exact - column(run, "objective")) == pytest.approx(1, abs=0.05)
    assert run.stop == "tolerance" and abs(exact - run.result.objective) < 1e-2
    assert column(run, "guarded_estimate")[-2] > 1e-2


def test_without_a_goal_the_energy_error_is_estimated():
    def exact(domain):
        x = ufl.SpatialCoordinate(domain.mesh)
        return {"state": ufl.exp(2 * x[0]) * ufl.sin(2 * x[1])}

    run = ocp.adapt(
        lambda domain: laplace(domain, False), ocp.mesh.rectangle(COMM, 2), max_cycles=4, exact=exact
    )
    assert column(run, "estimate") == pytest.approx(run.errors["state_h1"], rel=0.03)
    assert run.stop == "max_cycles" and column(run, "cycle").tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("origin", "size"), [(0, 1e-9), (1000.3, 1)])
def test_the_estimate_with_dirichlet_data_has_no_unit_of_length(origin, size):
    def estimate(origin, size):
        def build(domain):
            y, v, _ = unknowns(domain)
            data = fem.Function(y.function_space)
            data.interpolate(lambda x: harmonic((x - origin) / size))
            domain.mesh.topology.create_connectivity(1, 2)
            bcs = [fem.dirichletbc(data, fem.locate_dofs_topological(y.function_space, 1, domain.facets()))]
            return ocp.Problem(ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx, None, y, bcs=bcs)

        square = ocp.mesh.rectangle(COMM, 2, [[origin] * 2, [origin + size] * 2])
        return ocp.adapt(build, square, max_cycles=1).records[0]["estimate"]

    assert estimate(origin, size) == pytest.approx(estimate(0, 1), rel=1e-6)


def test_cancellation_does_not_end_the_loop():
    def build(domain):
        y, v, x = unknowns(domain)
        F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - 9 * (x[0] - 0.5) ** 2) * v) * ufl.dx
        return ocp.Problem(F, 9 * (x[0] - 0.5) * y * ufl.dx, y)

    # State and mesh are even about the centre and the adjoint is odd, so all signed terms cancel.
    run = ocp.adapt(build, ocp.mesh.rectangle(COMM, 2), tolerance=1e-6, max_cycles=2)
    assert column(run, "estimate").max() < 1e-10
    assert run.stop == "max_cycles"


@pytest.mark.parallel
@pytest.mark.against_serial
def test_the_meshes_do_not_depend_on_the_ranks():
    def build(domain):
        return tracking(domain, on=["side1", "side2"])

    together, alone = (ocp.adapt(build, lshape(1, 1, comm), max_dofs=300) for comm in (COMM, MPI.COMM_SELF))
    assert dofs(together) == dofs(alone)
    for key in ("objective", "estimate", "guarded_estimate"):
        assert column(together, key) == pytest.approx(column(alone, key), rel=1e-7)
    counts = COMM.allgather(together.domain.mesh.topology.index_map(2).size_local)
    assert max(counts) < 1.2 * min(counts)
    assert together.result.problem.control.layout.region.integrate(1, 0) == pytest.approx(2)


def test_a_run_goes_on_from_its_marked_cells():
    first, second, third = run_cycles(tracking, lshape(1, 1), max_cycles=3)
    again = list(run_cycles(tracking, first.domain.refine_marked(first.marked), max_cycles=3, first=1))
    assert [cycle.record["estimate"] for cycle in again] == pytest.approx(
        [second.record["estimate"], third.record["estimate"]]
    )


@pytest.mark.parallel
def test_a_mixed_function_is_carried_exactly():
    def on(domain):
        parts = [basix.ufl.element("P", "triangle", 3), basix.ufl.element("P", "triangle", 2, shape=(2,))]
        function = fem.Function(fem.functionspace(domain.mesh, basix.ufl.mixed_element(parts)))
        function.sub(0).interpolate(lambda x: x[0] ** 3 + np.abs(x[1]))
        function.sub(1).interpolate(lambda x: [x[0] * x[1], np.abs(x[0])])
        return function

    domain = lshape(1, 1)
    refined = domain.refine_marked(domain.cells()[::3])
    expected = on(refined)
    assert interpolate_to_refined(on(domain), refined, expected.function_space).x.array == pytest.approx(
        expected.x.array
    )


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 1e6), min_size=1, max_size=30), st.floats(0.01, 1))
def test_marking_takes_few_cells_that_hold_the_fraction(values, fraction):
    indicators = np.array(values * 2)
    marked = mark(MPI.COMM_SELF, indicators, fraction)
    chosen, wanted = indicators[marked], fraction * indicators.sum()
    assert chosen.sum() >= wanted * (1 - 1e-6)
    if len(chosen):
        assert (np.delete(indicators, marked) < chosen.min()).all()
        assert chosen[chosen > 1.05 * chosen.min()].sum() <= wanted


def test_ties_are_marked_together():
    indicators = 1 + 1e-13 * np.arange(-4, 4)
    assert len(mark(MPI.COMM_SELF, indicators, 0.5)) == 8


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 0}, "tolerance"),
        ({"tolerance": np.nan}, "tolerance"),
        ({"max_dofs": 0}, "max_dofs"),
        ({"max_cycles": 1.5}, "max_cycles"),
        ({"fraction": 50}, "fraction"),
        ({"exact": {}}, "exact must be a function"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.adapt(tracking, lshape(0), **options)


def test_what_cannot_be_adapted_is_refused():
    for override, message in (("state.upper=1", "bounds on the state"), ("state.degree=hp", "hp elements")):
        file = load(COMM, "mixed-diffusion", ["mesh.level=2", override])
        with pytest.raises(ocp.InputError, match=message):
            ocp.adapt(file.build, file.domain())
    squares = dolfinx.mesh.create_unit_square(COMM, 2, 2, dolfinx.mesh.CellType.quadrilateral)
    with pytest.raises(ocp.InputError, match="quadrilateral"):
        ocp.adapt(tracking, squares)
    with pytest.raises(ocp.InputError, match="function from a domain"):
        ocp.adapt(tracking(lshape(0)), lshape(0))
