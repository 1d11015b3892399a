"""What a result shows of each control."""

from typing import Any

import numpy as np
import ufl

from ocp_dolfinx._controls.nodal import project
from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._driver.discrete import DiscreteProblem, gradient_space
from ocp_dolfinx._driver.result import ControlResult
from ocp_dolfinx._driver.switching import switching_function
from ocp_dolfinx._fem.operators import Assembled
from ocp_dolfinx._interfaces import Point, Vector
from ocp_dolfinx._linalg.matrices import multiply_sum
from ocp_dolfinx._problem.controls import Control, FieldControl, bounds_in, data_pieces
from ocp_dolfinx._problem.statement import dirichlet_expressions, inner_integrals, measured_expressions
from ocp_dolfinx._ufl.dependencies import holds, is_pointwise_in
from ocp_dolfinx._ufl.integrals import derivative, has_degree, raise_quadrature


class PointwiseGradient:
    """The gradient in a control, as a function in a richer, discontinuous `space`."""

    def __init__(self, discrete: DiscreteProblem, unknown: Unknown, *lagrangians: ufl.Form) -> None:
        declared, self._count = unknown.declared, len(unknown.pieces)
        self.space = (
            gradient_space(discrete.problem, declared)
            if isinstance(declared, FieldControl)
            else declared.layout.space
        )
        test = ufl.TestFunction(self.space.function(shape=declared.shape).function_space)
        forms = [
            raise_quadrature(derivative(form, unknown.u, test), self.space.degree) for form in lagrangians
        ]
        self._moments = [Assembled(discrete.variables, form) for form in forms]

    def __call__(self, point: Point, lagrangian: int = 0) -> Vector:
        """The gradient of the Lagrangian with that number, node by node."""
        moments = self._moments[lagrangian](point) + np.zeros(self._count * self.space.size)
        return _joined([self.space.riesz(moments[k :: self._count]) for k in range(self._count)])


def has_pointwise_gradient(discrete: DiscreteProblem, unknown: Unknown, lagrangian: ufl.Form) -> bool:
    """Whether the gradient is a function of state and adjoint alone.

    With the control in it, it has the control's error.
    """
    u, kind = unknown.u, unknown.declared.measure.integral_type()
    is_local = (unknown.follows_gradient or unknown.switches) and is_pointwise_in(lagrangian, u, kind)
    return (
        (is_local or (not unknown.is_field and (unknown.is_projected_gradient or unknown.switches)))
        and not unknown.is_shared
        and has_degree(lagrangian, [u], 1)
        and not any(
            holds(expression, u)
            for expression in (
                inner_integrals(discrete.problem.J, discrete.problem.final),
                *measured_expressions(discrete.problem),
                *dirichlet_expressions(discrete.problem),
            )
        )
    )


def nodal_values(unknown: Unknown, pieces: list[Any]) -> tuple[Vector, Vector]:
    """The control and its active set, from the projections of its pieces."""
    shrunk = unknown.joined([piece.shrunk for piece in pieces])
    lower, upper = (
        unknown.joined([getattr(piece, end) for piece in unknown.pieces]) for end in ("lower", "upper")
    )
    active = 1.0 * (shrunk >= upper) - 1.0 * (shrunk <= lower)
    return np.clip(shrunk, lower, upper), np.where(np.isnan(unknown.pinned), active, 0.0)


def costs_of(unknown: Unknown, pieces: list[Any]) -> Vector:
    """Each component's cost in the present stage. A rank that owns no parameter may get none."""
    return np.hstack([piece.cost for piece in pieces])[: len(unknown.costs)]


def unprojected_from(declared: Control, space: Any, gradient: Vector, costs: Vector) -> Vector:
    """`prior - gradient / cost`, for the present time."""
    priors = [
        np.broadcast_to(space.project("the prior", prior)[0], space.size)
        for prior in data_pieces(declared, "prior")
    ]
    return _joined(priors) - gradient / np.resize(costs, len(gradient))


def projected(declared: Control, space: Any, z: Vector, thresholds: Vector) -> Vector:
    """Π(z) at the nodes, for the present time."""
    bounds = bounds_in(declared, space, check=False)
    count, at_nodes = len(bounds), np.resize(thresholds, len(z))
    return _joined([project(z[k::count], at_nodes[k::count], *ends) for k, ends in enumerate(bounds)])


def as_expression(values: np.ndarray) -> ufl.core.expr.Expr:
    return ufl.as_vector(values.tolist()) if values.shape else ufl.as_ufl(values.item())


def named_entries(declared: Control) -> dict[str, Any]:
    return {"names": list(declared.names)} if declared.names else {}


def control_result(unknown: Unknown, pieces: list[Any], gradient: tuple[Any, Vector] | None) -> ControlResult:
    """The result of a control that does not vary in time. `gradient` is a space with values in it."""
    values, active = nodal_values(unknown, pieces)
    terms = control_terms(unknown, pieces)
    if not isinstance(declared := unknown.declared, FieldControl):
        values, active = (unknown.space.shared(part).reshape(declared.shape) for part in (values, active))
        numbers = {"value": values.tolist()} | named_entries(declared)
        numbers |= {"at_bound": active.astype(int).tolist()} if active.any() else {}
        return ControlResult(values, values, active, as_expression(values), numbers, terms)

    space, threshold = unknown.space, unknown.sparsity / costs_of(unknown, pieces)
    z, postprocessed = unknown.joined([piece.unprojected for piece in pieces]), values
    if gradient is not None:
        space = gradient[0]
        if unknown.switches:
            (z,), threshold = switching_function(unknown, values, active, space, gradient[1][None])
        else:
            z = unprojected_from(declared, *gradient, costs_of(unknown, pieces))
        postprocessed = projected(declared, space, z, threshold)
    unprojected = space.function(z, "unprojected", declared.shape)
    shown = space.function(postprocessed, "postprocessed", declared.shape)
    is_projected = gradient is not None or unknown.is_variational
    return ControlResult(
        values=unknown.function(values, "control"),
        postprocessed=shown,
        active_set=unknown.function(active, "active_set"),
        projection=projection_with_kinks(declared, space, unprojected, threshold) if is_projected else shown,
        summary=summary(unknown, pieces, values),
        terms=terms,
        _unprojected=unprojected,
    )


def _joined(parts: list[Vector]) -> Vector:
    return np.column_stack(parts).ravel()


def projection_with_kinks(declared: Control, space: Any, z: Any, thresholds: Vector) -> ufl.core.expr.Expr:
    """Π(z) as a UFL expression, with the bounds of the present time."""
    at_nodes = bounds_in(declared, space, check=False)
    parts = []
    given = zip(data_pieces(declared, "lower"), data_pieces(declared, "upper"), strict=True)
    for index, (bounds, nodal) in enumerate(zip(given, at_nodes, strict=True)):
        part, threshold = z[index] if declared.shape else z, float(thresholds[index])
        part = ufl.max_value(part - threshold, 0) + ufl.min_value(part + threshold, 0) if threshold else part
        for clip, bound, values in zip((ufl.max_value, ufl.min_value), bounds, nodal, strict=True):
            if (limit := space.bound_expression(bound, values)) is not None:
                part = clip(part, limit)
        parts.append(part)
    return ufl.as_vector(parts) if declared.shape else parts[0]


def summary(unknown: Unknown, pieces: list[Any], at_nodes: Vector) -> dict[str, Any]:
    """The least and the largest value, the integral and the L² norm of a control. Collective."""
    comm, count = unknown.space.comm, int(np.prod(unknown.declared.shape))
    values = unknown.joined([piece.values for piece in pieces])
    weighted, nodes = unknown.mass(values), at_nodes.reshape(-1, count)
    square = comm.allreduce(float(weighted @ values))
    if unknown.is_variational:  # The moments miss what the kinks add.
        for piece in pieces:
            square += piece.square - piece.control.norm(piece.values - piece.control.prior) ** 2
    columns = {
        "min": np.min(comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0),
        "max": np.max(comm.allgather(nodes.max(axis=0, initial=-np.inf)), axis=0),
        "integral": comm.allreduce(weighted.reshape(-1, count).sum(axis=0)),
    }
    shaped = {name: column.reshape(unknown.declared.shape).tolist() for name, column in columns.items()}
    return shaped | {"l2": max(square, 0.0) ** 0.5} | named_entries(unknown.declared)


def control_terms(unknown: Unknown, pieces: list[Any]) -> dict[str, float]:
    """What a control adds to the objective."""
    total = unknown.space.comm.allreduce
    deviation = unknown.deviation(unknown.joined([piece.values for piece in pieces]))
    if unknown.is_variational:
        cost = unknown.costs @ [piece.square for piece in pieces]
    else:
        cost = total(float((unknown.at_dofs(unknown.costs) * deviation) @ unknown.mass(deviation)))
    smoothing = unknown.smoothing_square(deviation)
    for index, piece in enumerate(pieces):
        for matrices, centre in unknown.first_change(index):
            smoothing += float((piece.values - centre) @ multiply_sum(matrices, piece.values - centre))
    terms = {
        "cost": float(cost) / 2 + unknown.missed_cost,
        "smoothing": 0.0,
        "sparsity": sum(piece.control_term(0.0) for piece in pieces),
    }
    terms[unknown.coupling_term] += total(smoothing) / 2
    return terms
