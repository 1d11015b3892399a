"""How a form depends on a function, and the dependencies that UFL's differentiation misses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import derivative

_KINKS = {
    classes.Abs: "abs",
    classes.MinValue: "min_value",
    classes.MaxValue: "max_value",
    classes.Conditional: "conditional",
    classes.Sqrt: "sqrt",
}


def holds(expression: Any, function: Any) -> bool:
    """Whether `function` occurs in a form or an expression."""
    return any(function is other for other in extract_coefficients(expression))


def has_view(expression: Any, function: Any) -> bool:
    """Whether another function with the same storage occurs, as `sub` and `split` make them. Collective."""
    if not isinstance(function, fem.Function):
        return False
    others = [
        f for f in extract_coefficients(expression) if isinstance(f, fem.Function) and f is not function
    ]
    shares = any(np.may_share_memory(other.x.array, function.x.array) for other in others)
    return bool(others) and anywhere(function.function_space.mesh.comm, shares)


def require_no_views(form: ufl.Form, name: str, function: Any, variable: str) -> None:
    """Refuse a form that holds a view of `function`. The message calls them `name` and `variable`."""
    if has_view(form, function):
        raise InputError(
            f"{name} holds a part of {variable} that was taken with .sub(i) or .split(), which UFL treats as "
            "fixed data; write ufl.split(y)[i] or y[i] instead"
        )


def _summands(expression: Any) -> Iterator[Any]:
    pending = [expression]
    while pending:
        if isinstance(node := pending.pop(), classes.Sum):
            pending += node.ufl_operands
        else:
            yield node


def require_no_jumps(form: ufl.Form, name: str, function: Any, variable: str) -> None:
    """Refuse a term that is piecewise constant in `function`, as its derivative is zero."""
    for integral in form.integrals():
        if not kinks_in(integral.integrand(), function):
            continue
        for term in _summands(expand_derivatives(integral.integrand())):
            if holds(term, function) and derivative(ufl.Form([integral.reconstruct(term)]), function).empty():
                raise InputError(
                    f"a term of {name} depends on {variable} only through a condition, so its derivative is "
                    "zero and the optimizer cannot see it; write a smooth step such as tanh(s / width)"
                )


def kinks_in(expression: Any, function: Any) -> set[str]:
    """The names of operators that are not differentiable everywhere, and have `function` inside."""
    found = set()
    for node in unique_pre_traversal(expression):
        if type(node) in _KINKS:
            argument = node.ufl_operands[0] if isinstance(node, classes.Conditional) else node
            if holds(argument, function):
                found.add(_KINKS[type(node)])
    return found


def is_differentiated(expression: Any, function: Any) -> bool:
    """Whether a form or an expression takes a spatial derivative of `function`, even one that vanishes."""
    parts = (
        [part.integrand() for part in expression.integrals()]
        if isinstance(expression, ufl.Form)
        else [expression]
    )
    nodes = (node for part in parts for node in unique_pre_traversal(part))
    return any(isinstance(node, classes.CompoundDerivative) and holds(node, function) for node in nodes)


def is_pointwise_in(form: ufl.Form, function: Any, integral_type: str) -> bool:
    """Whether `function` occurs under that type of integral alone, and without derivatives."""
    integrals = [part for part in expand_derivatives(form).integrals() if holds(part, function)]
    return not any(
        is_differentiated(part.integrand(), function) or part.integral_type() != integral_type
        for part in integrals
    )
