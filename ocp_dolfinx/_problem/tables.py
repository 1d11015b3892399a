"""Tables of material data, as UFL."""

import math
import operator
from collections.abc import Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import extract_coefficients

from ocp_dolfinx._runtime.exceptions import InputError

_ROUNDING = 1e-4  # The reach of a rounded corner, over the least distance of two nodes.


def table(
    x: ufl.core.expr.Expr,
    nodes: ArrayLike,
    values: ufl.core.expr.Expr | Sequence[ufl.core.expr.Expr] | ArrayLike,
) -> ufl.core.expr.Expr:
    """The function of `x` that is linear between the nodes, and constant beyond the first and the last.

    If `x` holds a function, the corners are rounded within 1e-4 of the least distance of two nodes.

    Args:
        x: A scalar UFL expression, such as the state or the time.
        nodes: Two or more rising numbers.
        values: One for each node: numbers or scalar UFL expressions, or a UFL vector such as the `function`
            of a `ParameterControl`, whose entries are then fitted.

    Returns:
        A scalar UFL expression.

    Raises:
        InputError: The nodes do not rise, or the values do not fit them.

    Example:
        >>> V = fem.functionspace(ocp.mesh.rectangle(MPI.COMM_WORLD).mesh, ("Lagrange", 1))
        >>> T, h = fem.Function(V), ocp.ParameterControl(V.mesh, shape=(3,), cost=0)
        >>> conductivity = ocp.table(T, [20, 400, 900], [14.9, 20.5, 29.0])
        >>> flux = ocp.table(T, [100, 400, 850], h.function) * (T - 40)
    """
    argument, knots = _scalar("the argument", x), checked_nodes(nodes)
    heights = _heights(values)
    if len(heights) != len(knots):
        raise InputError(f"a table with {len(knots)} nodes needs as many values, not {len(heights)}")
    # In this order of the operands, the derivative at a node is that on its right.
    ramps = [ufl.min_value(ufl.max_value(a, argument), b) - a for a, b in pairwise(knots)]
    if extract_coefficients(argument):
        fillets = [_fillet(argument - node, _ROUNDING * min(np.diff(knots))) for node in knots]
        ramps = [
            ramp + first - second for ramp, (first, second) in zip(ramps, pairwise(fillets), strict=True)
        ]
    slopes = [(heights[k + 1] - heights[k]) / (b - a) for k, (a, b) in enumerate(pairwise(knots))]
    return _sum([heights[0], *map(operator.mul, slopes, ramps)])


def _fillet(x: ufl.core.expr.Expr, reach: float) -> ufl.core.expr.Expr:
    """What makes max(x, 0) differentiable. A minimum may lie at a kink, where no gradient vanishes."""
    return ufl.max_value(reach - ufl.conditional(ufl.lt(x, 0), -x, x), 0) ** 2 / (4 * reach)


def checked_nodes(nodes: Any) -> list[float]:
    try:
        knots = np.array(nodes, dtype=float)
    except (TypeError, ValueError):
        raise InputError("the nodes of a table must be numbers") from None
    if knots.ndim != 1 or len(knots) < 2 or not np.isfinite(knots).all():
        raise InputError("a table needs a list of two or more finite nodes")
    if (is_falling := np.diff(knots) <= 0).any():
        first, second = knots[int(is_falling.argmax()) :][:2]
        raise InputError(f"the nodes of a table must rise, but {first:g} is followed by {second:g}")
    return knots.tolist()


def _heights(values: Any) -> list[ufl.core.expr.Expr]:
    is_vector = len(getattr(values, "ufl_shape", ())) == 1
    if not (
        is_vector or isinstance(values, list | tuple) or (isinstance(values, np.ndarray) and values.ndim)
    ):
        raise InputError(
            f"the values of a table must be a list, or a vector such as control.function, not "
            f"{type(values).__name__}"
        )
    return [_scalar("each value", values[k]) for k in range(len(values))]


def _scalar(name: str, given: Any) -> ufl.core.expr.Expr:
    if isinstance(given, Real) and math.isfinite(given):
        return ufl.as_ufl(float(given))
    if not isinstance(given, ufl.core.expr.Expr) or given.ufl_shape or given.ufl_free_indices:
        raise InputError(f"{name} of a table must be a finite number or a scalar UFL expression")
    return given


def _sum(terms: list[Any]) -> ufl.core.expr.Expr:
    """A balanced tree, so that a long table is not deeply nested."""
    half = len(terms) // 2
    return _sum(terms[:half]) + _sum(terms[half:]) if half else terms[0]
