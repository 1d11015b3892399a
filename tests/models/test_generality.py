"""Any space, cell, dimension and communicator goes through the one engine."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import lshape, tracking, unknowns

import ocp_dolfinx as ocp

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
MESHES = {
    "interval": lambda n: mesh.create_unit_interval(WORLD, 2 * n),
    "triangle": lambda n: mesh.create_unit_square(WORLD, n, n),
    "quadrilateral": lambda n: mesh.create_unit_square(WORLD, n, n, mesh.CellType.quadrilateral),
    "tetrahedron": lambda n: mesh.create_unit_cube(WORLD, n, n, n),
    "hexahedron": lambda n: mesh.create_unit_cube(WORLD, n, n, n, mesh.CellType.hexahedron),
}


def manufactured(cells, kind="neumann", degree=1, discretization="variational", sparsity=0.0):
    """A problem with y = 2 + s and p = -s, so u = Π s, or Π(-y s) for Robin control."""
    space = fem.functionspace(cells, ("Lagrange", degree))
    y, v, x, n = (
        fem.Function(space),
        ufl.TestFunction(space),
        ufl.SpatialCoordinate(cells),
        ufl.FacetNormal(cells),
    )
    s = ufl.sin(sum((2 - k / 1.3) * x[k] for k in range(cells.topology.dim)) - 1)
    state, adjoint = 2 + s, -s
    control_class = ocp.DistributedControl if kind == "distributed" else ocp.BoundaryControl
    control = control_class(cells, lower=-0.43, upper=0.37, discretization=discretization, sparsity=sparsity)
    z = -state * s if kind == "robin" else s
    shrunk = ufl.max_value(z - sparsity, 0) + ufl.min_value(z + sparsity, 0) if sparsity else z
    exact = ufl.min_value(ufl.max_value(shrunk, -0.43), 0.37)
    dx, ds, data = ufl.dx(degree=2 * degree + 2), ufl.ds(degree=2 * degree + 2), control.measure(degree=14)

    def operator(w):
        return 8 * w - ufl.div(ufl.grad(w))

    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + 8 * y * v - operator(state) * v) * dx - ufl.dot(
        ufl.grad(state), n
    ) * v * ds
    J = 0.5 * (y - state + operator(adjoint)) ** 2 * dx + ufl.dot(ufl.grad(adjoint), n) * y * ds
    if kind == "robin":
        F += control.function * y * v * control.measure - exact * state * v * data
        J += exact * adjoint * y * data
    else:
        F += exact * v * data - control.function * v * control.measure
    return ocp.Problem(F, J, y, control), {"state": state, "adjoint": adjoint, "control": exact}


def rates(cell, sizes, names, **options):
    found = []
    for n in sizes:
        problem, exact = manufactured(MESHES[cell](n), **options)
        found.append(ocp.errors(ocp.solve(problem), **exact, names=names))
    return [np.log(found[0][name] / found[1][name]) / np.log(sizes[1] / sizes[0]) for name in names]


@pytest.mark.parametrize("kind", ["neumann", "robin", "distributed"])
@pytest.mark.parametrize(("discretization", "order"), [("constant", 1), ("linear", 1.5), ("variational", 2)])
@pytest.mark.slow_variants
def test_each_discretization_has_its_order(kind, discretization, order):
    control, postprocessed = rates(
        "triangle", (8, 40), ["control_l2", "postprocessed_l2"], kind=kind, discretization=discretization
    )
    assert control == pytest.approx(order, abs=0.3)
    assert postprocessed == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("kind", ["neumann", "distributed"])
@pytest.mark.parametrize(("discretization", "order"), [("constant", 1), ("linear", 1.5), ("variational", 2)])
@pytest.mark.slow_variants
def test_sparse_controls_keep_those_orders(kind, discretization, order):
    options = {"kind": kind, "discretization": discretization, "sparsity": 0.2}
    control, postprocessed = rates("triangle", (8, 40), ["control_l2", "postprocessed_l2"], **options)
    assert control == pytest.approx(order, abs=0.3)
    assert postprocessed == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("cell", "kind", "sizes"),
    [
        ("interval", "distributed", (8, 32)),
        ("quadrilateral", "neumann", (8, 16)),
        ("quadrilateral", "distributed", (8, 16)),
        ("tetrahedron", "neumann", (5, 10)),
        ("hexahedron", "neumann", (3, 6)),
    ],
)
@pytest.mark.slow_variants
def test_every_cell_type_converges_at_second_order(cell, kind, sizes):
    assert rates(cell, sizes, ["state_l2", "control_l2"], kind=kind) == pytest.approx([2, 2], abs=0.3)


def test_a_control_on_the_ends_of_an_interval():
    problem, exact = manufactured(MESHES["interval"](50))
    problem.control.lower = problem.control.upper = None
    free = ocp.solve(problem)
    problem.control.lower, problem.control.upper = -0.43, 0.37
    result = ocp.solve(problem)
    assert result.dofs["control"] == 2 and free.objective < result.objective
    assert ocp.errors(result, **exact)["state_max"] < 1e-4


def test_quadratic_states_converge_faster():
    assert min(rates("triangle", (4, 16), ["adjoint_l2", "control_l2"], degree=2)) > 2.6


@pytest.mark.slow_variants
@pytest.mark.parametrize("mixed", [False, True])
def test_a_system_of_two_copies_has_the_scalar_problems_control(mixed):
    domain = lshape(3)
    element = basix.ufl.element("Lagrange", "triangle", 1)
    pair = basix.ufl.mixed_element([element] * 2) if mixed else basix.ufl.blocked_element(element, (2,))
    space = fem.functionspace(domain.mesh, pair)
    y, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    control = ocp.BoundaryControl(domain, cost=0.1, lower=-0.5, upper=0.5)
    F = (ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.dot(y, v)) * ufl.dx
    F -= control.function * (v[0] + 2 * v[1]) * control.measure
    J = 0.5 * (y[1] - y[0] - x[0] * x[1] - ufl.sin(3 * x[0])) ** 2 * ufl.dx
    result, scalar = ocp.solve(ocp.Problem(F, J, y, control)), ocp.solve(tracking(domain))
    assert result.control.x.array == pytest.approx(scalar.control.x.array, abs=1e-7)
    assert result.postprocessed.x.array == pytest.approx(scalar.postprocessed.x.array, abs=1e-7)


def test_dirichlet_data_and_the_users_own_tags_work_from_a_zero_start():
    cells = MESHES["triangle"](4)
    domain = ocp.mesh.as_domain(cells).with_regions({"right": lambda x: x[0] > 0.999})
    y, v, x = unknowns(domain)
    left = mesh.locate_entities_boundary(cells, 1, lambda x: x[0] < 1e-9)
    tags = mesh.meshtags(
        cells, 1, np.sort(mesh.locate_entities_boundary(cells, 1, lambda x: x[0] > 0.999)), 7
    )
    fixed = fem.dirichletbc(3.0, fem.locate_dofs_topological(y.function_space, 1, left), y.function_space)
    control = ocp.BoundaryControl(domain, on="right", cost=1)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y**3 - (3 + x[0]) ** 3) * v) * ufl.dx
    F -= (control.function + 1) * v * control.measure
    result = ocp.solve(ocp.Problem(F, (y - 4) ** 2 * ufl.ds(7, subdomain_data=tags), y, control, [fixed]))
    assert result.state.x.array == pytest.approx(
        3 + y.function_space.tabulate_dof_coordinates()[:, 0], abs=1e-8
    )


def test_a_reaction_that_is_singular_at_the_zero_start_is_solved():
    y, v, _ = unknowns(lshape(2))
    result = ocp.solve(ocp.Problem((ufl.dot(ufl.grad(y), ufl.grad(v)) + (y**3 - 8) * v) * ufl.dx, None, y))
    assert result.state.x.array == pytest.approx(2)


@pytest.mark.parametrize("discretization", ["constant", "linear", "variational"])
@pytest.mark.parametrize("kind", ["neumann", "distributed"])
@pytest.mark.against_serial
def test_ranks_without_a_control_cell_change_nothing(kind, discretization):
    objectives = []
    for comm in (WORLD, MPI.COMM_SELF):
        domain = lshape(3, comm=comm).with_regions({"tip": lambda x: (x[0] > 0.7) & (x[1] > 0.7)})
        problem = tracking(domain, kind, on="tip", cost=0.1, upper=1.2, discretization=discretization)
        objectives.append(ocp.solve(problem).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-10)


@pytest.mark.against_serial
def test_ranks_without_a_cell_change_nothing():
    objectives = [
        ocp.solve(tracking(ocp.mesh.rectangle(comm, level=0))).objective for comm in (WORLD, MPI.COMM_SELF)
    ]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-10)


@pytest.mark.parametrize("discretization", ["constant", "linear", "variational"])
@pytest.mark.parametrize("given_as", ["expression", "function", "callable"])
def test_bounds_may_vary_in_space(given_as, discretization):
    domain = lshape(3)
    function, _, x = unknowns(domain)
    function.interpolate(lambda x: 0.1 * x[1] - 5)
    upper = {"expression": 0.1 * x[1] - 5, "function": function, "callable": lambda x: 0.1 * x[1] - 5}[
        given_as
    ]
    result = ocp.solve(tracking(domain, lower=None, upper=upper, discretization=discretization))
    nodes = result.control.function_space.tabulate_dof_coordinates()
    assert result.control.x.array == pytest.approx(0.1 * nodes[:, 1] - 5)
    assert (result.active_set.x.array == 1).all()
