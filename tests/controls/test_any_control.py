"""Several controls of all kinds, their terms and constraints, against dense solves."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dense_problem import DenseProblem
from dolfinx import fem
from problems import unknowns

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD
SENSORS = np.array([[0.5, 0.5], [0.25, 0.3], [1, 1], [0.9, 0.1], [0.125, 0.75], [0.6, 0.8]])


def in_parallel(*values):
    return pytest.param(*values, marks=pytest.mark.parallel)


def square(level=3, comm=WORLD):
    return ocp.mesh.rectangle(comm, level).with_regions({"patch": lambda x: x[0] < 0.5})


def laplace(y, v):
    return (ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(y, v)) * ufl.dx


def misfit(y, x):
    return 0.5 * (y - x[0] * x[1] - ufl.sin(3 * x[0])) ** 2 * ufl.dx(degree=6)


def wall(domain, y, part, value):
    space = y.function_space
    return fem.dirichletbc(
        np.full(y.ufl_shape, value), fem.locate_dofs_topological(space, 1, domain.facets(part)), space
    )


def four_kinds(domain, flux=None, source=None, lamps=None, rim=None, **keywords):
    y, v, x = unknowns(domain)
    flux = ocp.BoundaryControl(
        domain, on="right", name="flux", **{"cost": 1e-2, "lower": -0.5} | (flux or {})
    )
    source = ocp.DistributedControl(
        domain, on="patch", name="source", **{"cost": 1e-3, "upper": 3} | (source or {})
    )
    lamps = ocp.ParameterControl(
        domain, (2,), name="lamps", **{"cost": 1e-3, "upper": [4, None]} | (lamps or {})
    )
    rim = ocp.DirichletControl(
        domain, y.function_space, "top", name="rim", **{"cost": 0.1, "upper": 0.7} | (rim or {})
    )
    F = laplace(y, v) - ufl.dot(lamps.function, x) * v * ufl.dx
    F -= flux.function * v * flux.measure + source.function * v * source.measure
    J = [misfit(y, x), ocp.PointMisfit(y, SENSORS, np.arange(6) / 5, weights=0.01)]
    return ocp.Problem(F, J, y, [flux, source, lamps, rim], [wall(domain, y, "left", 0.2)], **keywords)


def all_of(**keywords):
    return dict.fromkeys(("flux", "source", "lamps", "rim"), keywords)


SETTINGS = {
    "plain": {},
    "costs that differ by 1e8": {"flux": {"cost": 1.0}, "source": {"cost": 1e-8, "lower": -3}},
    "tiny costs": all_of(cost=1e-9, lower=-2, upper=3),
    "priors and sparsity": all_of(prior=0.3, sparsity=2e-3),
    "priors and sparsity at tiny costs": all_of(prior=0.3, sparsity=1e-4, cost=1e-8, lower=-2, upper=3),
    "parameters without a cost": {"lamps": {"cost": 0}},
    "bang-bang": all_of(cost=0, lower=-0.4, upper=0.7),
    "sparsity without a cost": {"source": {"cost": 0, "sparsity": 1e-3, "upper": None}},
    "smoothing": {"rim": {"smoothing": 1e-2}, "source": {"smoothing": 1e-4, "cost": 0, "prior": 1}},
    "smoothing and sparsity": {"source": {"smoothing": 1e-5, "sparsity": 3e-3, "lower": -1}},
}


def assert_is_dense_minimum(build, level=3):
    result, dense = ocp.solve(build(square(level))), DenseProblem(build(square(level, MPI.COMM_SELF)))
    control, value = dense.minimum()
    assert result.objective == pytest.approx(value, rel=1e-8)
    assert sum(result.terms.values()) == pytest.approx(value, rel=1e-8)
    for found, part in zip(
        result.controls.values(), np.split(control, dense.ends[1:-1] - dense.ends[0]), strict=True
    ):
        extremes = (
            [found.values] * 2 if "value" in found.summary else [found.summary[end] for end in ("min", "max")]
        )
        assert [np.min(extremes[0]), np.max(extremes[1])] == pytest.approx(
            [part.min(), part.max()], rel=1e-4, abs=1e-4
        )
    return result


ON_SEVERAL_RANKS = ("priors and sparsity at tiny costs", "parameters without a cost", "smoothing")


@pytest.mark.parametrize(
    "name", [in_parallel(name) if name in ON_SEVERAL_RANKS else name for name in SETTINGS]
)
@pytest.mark.slow
def test_four_kinds_at_once(name):
    result = assert_is_dense_minimum(lambda domain: four_kinds(domain, **SETTINGS[name]))
    assert result.iterations["newton"] <= 40
    assert result.control is None and set(result.fields) >= {"flux", "rim_active_set", "source_postprocessed"}


def elastic(domain, kind, **keywords):
    space = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
    y, v, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain.mesh)
    F = laplace(y, v) + ufl.div(y) * ufl.div(v) * ufl.dx
    if kind in ("whole", "component"):
        control = ocp.DirichletControl(
            domain, space if kind == "whole" else space.sub(1), "top", cost=1e-2, **keywords
        )
    else:
        control = ocp.BoundaryControl(
            domain, on="top", cost=1e-2, shape=(2,), discretization=kind, **keywords
        )
        F -= ufl.dot(control.function, v) * control.measure
    error = y - ufl.as_vector([x[0] * x[1], -x[0]])
    return ocp.Problem(F, ufl.dot(error, error) / 2 * ufl.dx, y, control, [wall(domain, y, "left", 0.0)])


VECTOR_BOUNDS = {"lower": [None, -0.8], "upper": 0.6, "prior": [0.1, -0.2]}


@pytest.mark.parametrize("kind", [in_parallel("linear"), "constant", in_parallel("whole"), "component"])
@pytest.mark.slow_variants
def test_vector_controls_and_states(kind):
    bounds = {"lower": -0.8} if kind == "component" else VECTOR_BOUNDS
    result = assert_is_dense_minimum(lambda domain: elastic(domain, kind, **bounds), level=2)
    assert np.min(result.controls["control"].summary["min"]) == -0.8


def test_a_variational_vector_is_the_limit_of_the_others():
    """Its admissible set contains theirs, and the gap closes faster than h."""
    gaps = []
    for level in (4, 6):
        best, *others = (
            ocp.solve(elastic(square(level), kind, **VECTOR_BOUNDS))
            for kind in ("variational", "constant", "linear")
        )
        gaps.append(np.array([other.objective for other in others]) - best.objective)
    assert (gaps[1] > 0).all() and (gaps[1] < gaps[0] / 6).all()


CONSTRAINTS = {
    "budget": lambda c, y: c["source"].function * c["source"].measure,
    "state": lambda c, y: y * ufl.dx + c["rim"].function * c["rim"].measure,
    "energy": lambda c, y: (c["source"].function ** 2 + y**2) * c["source"].measure,
}


def constrained(domain, name, setting="plain", **bounds):
    problem = four_kinds(domain, **SETTINGS[setting])
    bound = ocp.IntegralBound(CONSTRAINTS[name](problem.controls, problem.y), **bounds, name="bound")
    return ocp.Problem(problem.F, problem.J, problem.y, problem.control, problem.bcs, constraints=[bound])


@pytest.mark.parametrize(
    ("name", "setting", "bounds"),
    [
        ("budget", "plain", {"upper": 0.2}),
        in_parallel("budget", "tiny costs", {"upper": 0.2}),
        ("budget", "bang-bang", {"lower": -1, "upper": 0.1}),
        ("state", "plain", {"lower": 1.6}),
        ("state", "smoothing", {"lower": 1, "upper": 1}),
        ("state", "bang-bang", {"lower": 1, "upper": 1}),
        ("energy", "plain", {"upper": 0.3}),
        ("energy", "bang-bang", {"upper": 0.1}),
    ],
)
@pytest.mark.slow_variants
def test_bounds_on_integrals(name, setting, bounds):
    result, serial = (
        ocp.solve(constrained(square(), name, setting, **bounds)),
        constrained(square(3, MPI.COMM_SELF), name, setting, **bounds),
    )
    level, bracket = max(bounds.values()), (0 if name == "energy" else -10, 10)
    value, multiplier = DenseProblem(serial).constrained_minimum(serial.constraints[0].form, level, bracket)
    assert result.objective == pytest.approx(value, rel=1e-6)
    assert result.constraints["bound"].value == pytest.approx(level, rel=1e-7)
    assert result.constraints["bound"].multiplier == pytest.approx(multiplier, rel=1e-5)


@pytest.mark.parametrize("costs", [(1e-3, 1e-3), (1e-3, 1e5)])
def test_newton_steps_are_flat_in_the_mesh_size_and_the_ratio_of_costs(costs):
    settings = {"source": {"cost": costs[0]}, "flux": {"cost": costs[1]}}
    steps = [ocp.solve(four_kinds(square(level), **settings)).iterations["newton"] for level in (3, 4, 6)]
    assert max(steps) <= min(steps[0] + 3, 10)


def test_a_slack_bound_changes_nothing():
    result = ocp.solve(constrained(square(), "budget", upper=50))
    assert result.constraints["bound"].multiplier == 0
    assert result.objective == pytest.approx(ocp.solve(four_kinds(square())).objective, rel=1e-10)


def test_an_impossible_bound_is_named():
    with pytest.raises(ocp.ConvergenceError, match="cannot be met: 'bound' stays at 1.5, not 2"):
        ocp.solve(constrained(square(), "budget", lower=2))


def test_the_forms_give_the_gradient_in_a_dirichlet_control():
    from dolfinx.fem.petsc import LinearProblem

    domain = square()
    y, v, x = unknowns(domain)
    control, F, J = (
        ocp.DirichletControl(domain, y.function_space, "top", cost=0.1),
        laplace(y, v),
        misfit(y, x),
    )
    control.function.interpolate(lambda x: x[0] ** 2)

    def solved(pair, values):
        options = {
            "petsc_options_prefix": "plain_",
            "petsc_options": {"ksp_type": "preonly", "pc_type": "lu"},
        }
        return LinearProblem(*pair, bcs=[control.condition(y, values)], **options).solve()

    y.x.array[:] = solved(ocp.forms.state(F, y), control.function).x.array
    adjoint = solved(ocp.forms.adjoint(F, J, y), fem.Function(control.function.function_space))
    gradient = control.restrict(fem.assemble_vector(fem.form(ocp.forms.gradient(F, J, y, adjoint))).array)
    gradient += fem.assemble_vector(
        fem.form(ufl.derivative(control.cost_form, control.function), entity_maps=control.entity_maps)
    ).array
    with ocp.ReducedFunctional(ocp.Problem(F, J, y, control)) as j:
        assert j.gradient(control.function) == pytest.approx(gradient, abs=1e-12)
