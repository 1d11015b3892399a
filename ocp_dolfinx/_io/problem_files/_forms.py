"""One F and one J for every problem that a file can state."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from ocp_dolfinx._driver.nested import solve
from ocp_dolfinx._fem.hp import HpElements
from ocp_dolfinx._io.problem_files._data import Data, Piece
from ocp_dolfinx._io.problem_files._finite import check_values
from ocp_dolfinx._io.problem_files._settings import Settings
from ocp_dolfinx._pointwise import evaluate_at
from ocp_dolfinx._problem.controls import BoundaryControl, DistributedControl
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx.mesh import Domain

type Term = Callable[[Any, Any, Any], Any]

# What each datum adds to F, from the datum, the state and the test function.
_TERMS: dict[str, Term] = {
    "state.diffusion": lambda diffusion, y, v: ufl.dot(diffusion * ufl.grad(y), ufl.grad(v)),
    "state.convection": lambda velocity, y, v: ufl.dot(velocity, ufl.grad(y)) * v,
    "state.reaction": lambda reaction, y, v: reaction * v,
    "state.source": lambda source, y, v: -source * v,
    "state.boundary_reaction": lambda reaction, y, v: reaction * v,
    "state.flux": lambda flux, y, v: -flux * v,
}
_CONTROL_TERMS: dict[str, Term] = {
    "neumann": lambda u, y, v: -u * v,
    "distributed": lambda u, y, v: -u * v,
    "robin": lambda u, y, v: u * y * v,
}
_NO_POLYNOMIAL = (
    classes.MathFunction,
    classes.Atan2,
    classes.Abs,
    classes.Conditional,
    classes.MinValue,
    classes.MaxValue,
)


def new_state(settings: Settings, domain: Domain) -> fem.Function:
    degree = settings["state"]["degree"]
    space = fem.functionspace(domain.mesh, ("Lagrange", 1 if degree == "hp" else degree))
    return fem.Function(space, name="state")


def build_problem(data: Data, y: fem.Function, solver: dict[str, Any]) -> Problem:
    """The problem in the state `y`. `solver` serves a target that is itself a state."""
    v, bcs = ufl.TestFunction(y.function_space), _dirichlet(data, y.function_space)
    degree, state = y.function_space.ufl_element().degree, data.settings["state"]
    elements = HpElements(state["slope"]) if state["degree"] == "hp" else None
    data_degree = state.get("quadrature_degree", 2 * degree + 3)

    def integral(integrand: Any, measure: ufl.Measure) -> ufl.Form:
        # The engine gives polynomials their exact rule.
        if _is_polynomial(integrand) and estimate_total_polynomial_degree(integrand) <= max(
            data_degree, 4 * degree
        ):
            return integrand * measure
        return integrand * measure(metadata={"quadrature_degree": data_degree})

    def terms(key: str, term: Term) -> list[ufl.Form]:
        present = [piece for piece in data[key] if not isinstance(piece.symbol, classes.Zero)]
        return [integral(term(piece.symbol, y, v), piece.place.measure) for piece in present]

    F = sum(form for key, term in _TERMS.items() for form in terms(key, term))
    if "control" not in data.settings:
        return Problem(F, None, y, None, bcs=bcs, elements=elements)

    control_term = _CONTROL_TERMS[data.settings["control"]["kind"]]
    if data["objective.target_control"]:
        target = fem.Function(y.function_space, name="target")
        equation = ufl.replace(F + sum(terms("objective.target_control", control_term)), {y: target})
        target = solve(Problem(equation, None, target, None, bcs=bcs, elements=elements), **solver).state
    else:
        target = data["objective.target"][0].symbol
    J = integral(0.5 * (y - target) ** 2, data.observed.measure)
    J += sum(terms("objective.boundary_weight", lambda weight, y, v: weight * y))

    keys, place = data.settings["control"], data.control
    control = (BoundaryControl if place.on_boundary else DistributedControl)(
        place.domain,
        on=place.on,
        **{name: keys[name] for name in ("cost", "discretization", "sparsity")},
        **{name: _bound(piece) for name in ("lower", "upper") for piece in data[f"control.{name}"]},
    )
    F += control_term(control.function, y, v) * control.measure
    bounds = {
        f"state_{name}": _bound(piece) for name in ("lower", "upper") for piece in data[f"state.{name}"]
    }
    return Problem(F, J, y, control, bcs=bcs, elements=elements, **bounds)


def _bound(piece: Piece) -> Any:
    return piece.symbol if piece.number is None else piece.number


def _is_polynomial(integrand: Any) -> bool:
    varying = (classes.SpatialCoordinate, classes.Coefficient)
    for node in unique_pre_traversal(integrand):
        if isinstance(node, classes.Power):
            smooth = isinstance(node.ufl_operands[1], classes.IntValue) and int(node.ufl_operands[1]) > 0
        elif isinstance(node, classes.Division):
            smooth = not extract_type(node.ufl_operands[1], varying)
        else:
            smooth = not isinstance(node, _NO_POLYNOMIAL)
        if not smooth:
            return False
    return True


def _dirichlet(data: Data, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
    """One condition for each part. Where parts meet, the later one holds."""
    mesh, bcs = space.mesh, []
    for piece in data["state.dirichlet"]:
        facets = piece.place.entities()
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        dofs = fem.locate_dofs_topological(space, mesh.topology.dim - 1, facets)
        if piece.number is not None:
            bcs.append(fem.dirichletbc(default_scalar_type(piece.number), dofs, space))
            continue
        values, x = fem.Function(space), _coordinates(space, dofs)
        with shared_failure(mesh.comm), np.errstate(all="ignore"):
            values.x.array[dofs] = evaluate_at(piece.symbol, x)
            check_values(piece.key, values.x.array[dofs], x[: mesh.geometry.dim])
        bcs.append(fem.dirichletbc(values, dofs))
    return bcs


def _coordinates(space: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    """Of shape (3, n), without the round-off that would put sqrt(x1) out of its range at x1 = 0."""
    x = space.tabulate_dof_coordinates()[dofs].T
    if len(dofs):
        for axis, nodes in zip(x, np.sort(space.mesh.geometry.x.T), strict=True):
            slack = 1e-15 * np.abs(nodes).max()
            nearest = nodes[np.searchsorted(nodes, axis - slack).clip(max=len(nodes) - 1)]
            np.copyto(axis, nearest, where=np.abs(axis - nearest) <= slack)
    return x
