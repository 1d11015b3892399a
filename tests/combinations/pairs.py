"""The table of docs/what-works.md. `PYTHONPATH=tests python tests/combinations/pairs.py` prints it."""

import ocp_dolfinx as ocp  # isort: skip

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from programs_by_hand import periodic
from ufl import dot, dx, grad

USES = ("Time", "State bounds", "Integral bounds", "Experiments", "Error bars", "`adapt`", "hp elements")
FEATURES = (
    "Boundary control",
    "Distributed control",
    "Dirichlet control",
    "Parameters",
    "Vector-valued control",
    "Several controls",
    "Variational control",
    "Control on its own mesh",
    "Smoothing",
    "Sparsity",
    "Cost of 0",
    "Matérn prior",
    "Energy norm",
    "Point measurements",
    "`DirichletValue`",
    "`FunctionOfIntegrals`",
    "Mixed state",
    "List of states",
    "`mpc`",
    "3D",
    *USES[:4],
)
WORKS, REFUSED = "✓", "no"
CAP, BUDGET = 1.5, 1.4  # Both lie below the target.


def controls_of(has, domain, space):
    keywords = {"cost": 0.01, "steady": bool(has & {"Matérn prior", "Energy norm", "Error bars"})}
    if "Parameters" in has:
        return [ocp.ParameterControl(domain, **keywords)]
    changes = {
        "Vector-valued control": {"shape": (2,)},
        "Variational control": {"discretization": "variational"},
        "Smoothing": {"smoothing": 1e-3},
        "Sparsity": {"sparsity": 1e-3},
        "Cost of 0": {"cost": 0, "lower": -5, "upper": 5},
        "Energy norm": {"norm": "energy"},
    }
    for feature in has & set(changes):
        keywords |= changes[feature]
    if has & {"Matérn prior", "Error bars"} and not has & {"Smoothing", "Energy norm"}:
        keywords["covariance"] = ocp.Matern(std=3, length=0.8)
    if "Control on its own mesh" in has:
        keywords["space"] = fem.functionspace(ocp.mesh.rectangle(domain.mesh.comm, 1).mesh, ("Lagrange", 1))
    if has & {"Distributed control", "Control on its own mesh"}:
        return [ocp.DistributedControl(domain, **keywords)]
    if "Dirichlet control" in has:
        return [ocp.DirichletControl(domain, space, on="right", **keywords)]
    sides = ("right", "top") if "Several controls" in has else ("right",)
    return [ocp.BoundaryControl(domain, on=side, name=side, **keywords) for side in sides]


def state_of(has, space):
    """The state as `Problem` takes it, its scalar parts, and their test functions."""
    if "List of states" in has:
        spaces = [space, space.clone()]
        y = list(map(fem.Function, spaces))
        return y, y, ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    if "Mixed state" in has:
        mixed = fem.functionspace(space.mesh, basix.ufl.mixed_element([space.ufl_element()] * 2))
        y = fem.Function(mixed)
        return y, ufl.split(y), ufl.TestFunctions(mixed)
    y = fem.Function(space)
    return y, [y], [ufl.TestFunction(space)]


def problem_of(has, domain, space, controls):
    y, parts, tests = state_of(has, space)
    x, first, more = ufl.SpatialCoordinate(domain.mesh), parts[0], {}
    pairs = list(zip(parts, tests, strict=True))
    F = sum((dot(grad(part), grad(v)) + (part - x[0]) * v) * dx for part, v in pairs)
    for control in controls if "Dirichlet control" not in has else ():
        u = control.function
        F -= (u[0] + x[1] * u[1] if control.shape else u) * tests[0] * control.measure
    J = [0.5 * (first - 2 - x[1]) ** 2 * dx]
    if "Point measurements" in has:
        J.append(ocp.PointMisfit(first, [[0.3, 0.6]], [2.5]))
    if "`FunctionOfIntegrals`" in has:
        J.append(ocp.FunctionOfIntegrals(lambda mean: (mean - 2) ** 2, first * dx))
    if "`DirichletValue`" in has:
        more["bcs"] = [ocp.DirichletValue(domain, space, 1, on="left")]
    if "`mpc`" in has:
        more["mpc"] = periodic(space, axis=1)
    if "Time" in has:
        more["time"] = ocp.TimeGrid(domain, end=1, steps=3, scheme="euler")
        more["mass"] = sum(0.1 * part * v * dx for part, v in pairs)
    if "State bounds" in has:
        more["state_upper"] = CAP if len(parts) == 1 else [CAP, None]
    if "Integral bounds" in has:
        more["constraints"] = [ocp.IntegralBound(first * dx, upper=BUDGET)]
    if "hp elements" in has:
        more["elements"] = ocp.HpElements()
    return ocp.Problem(F, J, y, controls, **more)


def run(has):
    """Solve a problem with these features, and assert that its use has had an effect."""

    def build(domain):
        space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        controls = controls_of(has, domain, space)
        if "Experiments" in has:
            return [problem_of(has, domain, space, controls) for _ in range(2)]
        return problem_of(has, domain, space, controls)

    domain = ocp.mesh.box(MPI.COMM_WORLD, 1) if "3D" in has else ocp.mesh.rectangle(MPI.COMM_WORLD, 2)
    if "`adapt`" in has:
        first, second = ocp.adapt(build, domain, max_cycles=2).records
        assert second["dofs"]["state"] > first["dofs"]["state"]
        return
    result = ocp.solve(build(ocp.mesh.concentrated(domain, 4) if "hp elements" in has else domain))
    assert result.converged
    if "State bounds" in has:
        assert np.isclose(result.state_range[1], CAP, rtol=1e-4)
    if "Integral bounds" in has:
        values = np.array([bound.value for bound in result.constraints.values()])
        assert np.all(values <= BUDGET) if "State bounds" in has else np.allclose(values, BUDGET)
    if "hp elements" in has:
        assert result.fields["degree"].x.array.max() > 1
    if "Error bars" in has:
        for std in ocp.uncertainty(result).std.values():
            values = std.x.array if isinstance(std, fem.Function) else std
            assert np.all(np.isfinite(values)) and np.min(values) > 0


def outcome(feature, use):
    if feature == use:
        return ""
    try:
        run({feature, use})
    except ocp.InputError:
        return REFUSED
    return WORKS


def row(feature):
    return f"| {feature} | {' | '.join(outcome(feature, use) for use in USES)} |"


if __name__ == "__main__":
    print(f"| | {' | '.join(USES)} |", "|---" * (len(USES) + 1) + "|", sep="\n")
    for name in FEATURES:
        print(row(name), flush=True)
