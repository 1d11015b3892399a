"""What a result shows of each control."""

from typing import Any

import numpy as np
import ufl

from ocp_dolfinx._controls.nodal import project
from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._driver.discrete import DiscreteProblem, gradient_space
from ocp_dolfinx._driver.result import ControlResult
from ocp_dolfinx._fem.operators import Assembled
from ocp_dolfinx._interfaces import Point, Vector
from ocp_dolfinx._problem.controls import FieldControl
from ocp_dolfinx._ufl.dependencies import holds, is_pointwise_in
from ocp_dolfinx._ufl.integrals import derivative, has_degree, raise_quadrature


def control_result(
    discrete: DiscreteProblem, unknown: Unknown, pieces: list[Any], point: Point, lagrangian: ufl.Form
) -> ControlResult:
    """From the projections of a control's `pieces`."""
    shrunk = unknown.joined([piece.shrunk for piece in pieces])
    lower, upper = (
        unknown.joined([getattr(piece, end) for piece in unknown.pieces]) for end in ("lower", "upper")
    )
    values, active = np.clip(shrunk, lower, upper), 1.0 * (shrunk >= upper) - 1.0 * (shrunk <= lower)
    if not isinstance(declared := unknown.declared, FieldControl):
        values, active = (unknown.space.shared(part).reshape(declared.shape) for part in (values, active))
        return ControlResult(
            values,
            values,
            active,
            ufl.as_ufl(values.item()) if not declared.shape else ufl.as_vector(values.tolist()),
            {"value": values.tolist()},
            control_terms(unknown, pieces),
        )

    space, bounds = unknown.space, [(piece.lower, piece.upper) for piece in unknown.pieces]
    threshold = unknown.sparsity / pieces[0].cost
    z, postprocessed = [piece.unprojected for piece in pieces], values
    is_projected = unknown.is_variational
    if not is_projected and _has_pointwise_gradient(discrete, unknown, lagrangian):
        space, is_projected = gradient_space(discrete.problem, declared), True
        bounds = declared._bounds_in(space, check=False)
        test = ufl.TestFunction(space.function(shape=declared.shape).function_space)
        form = raise_quadrature(derivative(lagrangian, unknown.u, test), space.degree)
        moments = Assembled(discrete.variables, form)(point) + np.zeros(len(pieces) * space.size)
        priors = [space.project("the prior", prior)[0] for prior in declared._pieces("prior")]
        z = [
            prior - space.riesz(moments[k :: len(pieces)]) / pieces[0].cost for k, prior in enumerate(priors)
        ]
        postprocessed = _joined(
            [project(part, threshold, *ends) for part, ends in zip(z, bounds, strict=True)]
        )
    unprojected = space.function(_joined(z), "unprojected", declared.shape)
    shown = space.function(postprocessed, "postprocessed", declared.shape)
    return ControlResult(
        values=unknown.function(values, "control"),
        postprocessed=shown,
        active_set=unknown.function(active, "active_set"),
        projection=_expression(declared, space, unprojected, threshold, bounds) if is_projected else shown,
        summary=_summary(unknown, pieces, values),
        terms=control_terms(unknown, pieces),
        _unprojected=unprojected,
    )


def _joined(parts: list[Vector]) -> Vector:
    return np.column_stack(parts).ravel()


def _has_pointwise_gradient(discrete: DiscreteProblem, unknown: Unknown, lagrangian: ufl.Form) -> bool:
    """Whether the gradient is a function of state and adjoint alone.

    With the control in it, it has its error.
    """
    u = unknown.u
    return (
        unknown.follows_gradient
        and is_pointwise_in(lagrangian, u, unknown.declared.measure.integral_type())
        and has_degree(lagrangian, [u], 1)
        and not any(holds(expression, u) for expression in discrete.problem._measured)
    )


def _expression(declared: FieldControl, space: Any, z: Any, threshold: float, at_nodes: list[Any]) -> Any:
    """Π(z) with its kinks."""
    parts = []
    given = zip(declared._pieces("lower"), declared._pieces("upper"), strict=True)
    for index, (bounds, nodal) in enumerate(zip(given, at_nodes, strict=True)):
        part = z[index] if declared.shape else z
        part = ufl.max_value(part - threshold, 0) + ufl.min_value(part + threshold, 0) if threshold else part
        for clip, bound, values in zip((ufl.max_value, ufl.min_value), bounds, nodal, strict=True):
            if (limit := space.bound_expression(bound, values)) is not None:
                part = clip(part, limit)
        parts.append(part)
    return ufl.as_vector(parts) if declared.shape else parts[0]


def _summary(unknown: Unknown, pieces: list[Any], at_nodes: Vector) -> dict[str, Any]:
    comm, count = unknown.space.comm, len(pieces)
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
    return shaped | {"l2": max(square, 0.0) ** 0.5}


def control_terms(unknown: Unknown, pieces: list[Any]) -> dict[str, float]:
    """What a control adds to the objective."""
    total = unknown.space.comm.allreduce
    deviation = unknown.deviation(unknown.joined([piece.values for piece in pieces]))
    square = (
        sum(piece.square for piece in pieces)
        if unknown.is_variational
        else total(float(deviation @ unknown.mass(deviation)))
    )
    return {
        "cost": unknown.cost / 2 * (square + sum(piece.remainder for piece in unknown.pieces)),
        "smoothing": unknown.smoothing / 2 * total(float(deviation @ unknown.roughness(deviation))),
        "sparsity": sum(piece.control_term(0.0) for piece in pieces),
    }
