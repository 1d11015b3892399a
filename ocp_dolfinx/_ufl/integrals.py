"""Questions about the integrals of a UFL form, and rewriting their measures."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.forms import get_integration_domains
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_post_traversal

from ocp_dolfinx._runtime.exceptions import InputError

_LINEAR_OPERATORS = (
    classes.Sum,
    classes.ListTensor,
    classes.Indexed,
    classes.ComponentTensor,
    classes.IndexSum,
    classes.Grad,
    classes.Restricted,
    classes.Variable,
    classes.Conj,
    classes.Real,
)
_DEGREE = "quadrature_degree"


def _polynomial_degree(integrand: Any, is_variable: Callable[[Any], bool]) -> float:
    """The degree of an expanded integrand in some terminals; infinite if it is no polynomial."""
    degrees: dict[Any, float] = {}
    for node in unique_post_traversal(integrand):
        parts = [degrees[operand] for operand in node.ufl_operands]
        if not parts:
            degree = float(is_variable(node))
        elif not any(parts) or isinstance(node, _LINEAR_OPERATORS):
            degree = max(parts)
        elif isinstance(node, classes.Product):
            degree = sum(parts)
        elif isinstance(node, classes.Division) and not parts[1]:
            degree = parts[0]
        elif isinstance(node, classes.Conditional) and not parts[0]:
            degree = max(parts)
        elif isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
            exponent = float(node.ufl_operands[1])
            degree = parts[0] * exponent if exponent > 0 and exponent.is_integer() else math.inf
        else:
            degree = math.inf
        degrees[node] = degree
    return degrees[integrand]


def split_by_degree(form: ufl.Form, functions: Sequence[Any], degree: int) -> tuple[ufl.Form, ufl.Form]:
    """The integrals that are polynomials of at most that degree in `functions`, and the others."""
    low: list[Any] = []
    high: list[Any] = []
    for integral in expand_derivatives(form).integrals():
        found = _polynomial_degree(integral.integrand(), lambda node: any(node is f for f in functions))
        (low if found <= degree else high).append(integral)
    return ufl.Form(low), ufl.Form(high)


def has_degree(form: ufl.Form, functions: Sequence[Any], degree: int) -> bool:
    return split_by_degree(form, functions, degree)[1].empty()


def derivative(form: ufl.Form, function: Any, direction: Any = None) -> ufl.Form:
    """The expanded derivative, without the integrals that vanish; it may be empty."""
    if not any(function is other for other in form.coefficients()):
        return ufl.Form([])
    return expand_derivatives(ufl.derivative(form, function, direction))


def _with_degree(integral: Any, degree: int) -> Any:
    return integral.reconstruct(metadata={**integral.metadata(), _DEGREE: degree})


def pin_quadrature(form: ufl.Form, highest: int) -> ufl.Form:
    """Fix each integral's rule, so that its derivatives are those of the assembled form.

    UFL's estimate explodes on singular data, so it is capped at `highest` unless it is exact.
    """
    integrals = []
    for integral in expand_derivatives(form).integrals():
        if _DEGREE not in integral.metadata():
            degree = estimate_total_polynomial_degree(integral.integrand())
            domain = integral.ufl_domain()
            if not domain.is_piecewise_linear_simplex_domain():
                degree += domain.topological_dimension * domain.ufl_coordinate_element().degree - 1
            integral = _with_degree(integral, degree if _is_polynomial(integral) else min(degree, highest))
        integrals.append(integral)
    return ufl.Form(integrals)


def raise_quadrature(form: ufl.Form, by: int) -> ufl.Form:
    """For a pinned form whose test function was replaced by one of higher degree."""
    raised = (
        _with_degree(part, part.metadata()[_DEGREE] + by) if set(part.metadata()) == {_DEGREE} else part
        for part in form.integrals()
    )
    return ufl.Form(list(raised))


def _is_polynomial(integral: Any) -> bool:
    varying = (classes.FormArgument, classes.SpatialCoordinate)
    return _polynomial_degree(integral.integrand(), lambda node: isinstance(node, varying)) < math.inf


def cheapen_quadrature(form: ufl.Form) -> ufl.Form:
    """Lower each rule to the degree that is still exact, as for the mass matrix in a tracking term."""
    integrals: list[Any] = []
    linear = []
    for integral in form.integrals():
        plain_rule = set(integral.metadata()) == {_DEGREE}
        if (
            plain_rule
            and integral.ufl_domain().is_piecewise_linear_simplex_domain()
            and _is_polynomial(integral)
        ):
            exact = estimate_total_polynomial_degree(integral.integrand())
            integral = _with_degree(integral, min(exact, integral.metadata()[_DEGREE]))
            if exact == 1 and _has_varying_data(integral):
                linear.append(len(integrals))
        integrals.append(integral)
    # FFCx takes the values at the point of a one-point rule for constants, and reuses them in the other
    # rules of the same kernel. That spoils, for example, the penalty term of a DG method.
    finer = {part.integral_type() for part in integrals if part.metadata().get(_DEGREE, 2) > 1}
    for index in linear:
        if integrals[index].integral_type() in finer:
            integrals[index] = _with_degree(integrals[index], 2)
    return ufl.Form(integrals)


def _has_varying_data(integral: Any) -> bool:
    return any(
        isinstance(node, classes.SpatialCoordinate)
        or (isinstance(node, classes.Coefficient) and not node.is_cellwise_constant())
        for node in unique_post_traversal(integral.integrand())
    )


def multiply_out_powers(form: ufl.Form) -> ufl.Form:
    """Write y³ as y y y: C's `pow` would take longer than all the rest of a kernel."""

    def rewrite(node: Any, *operands: Any) -> Any:
        if (
            isinstance(node, classes.Power)
            and isinstance(operands[1], classes.IntValue)
            and 2 < int(operands[1]) < 9
        ):
            return functools.reduce(classes.Product, [operands[0]] * int(operands[1]))
        return MultiFunction.reuse_if_untouched(None, node, *operands)

    return map_integrand_dags(rewrite, form)


def entities_of(integral: Any) -> np.ndarray | None:
    """The integration entities of an integral over a part; None if it covers the whole mesh."""
    number, data = integral.subdomain_id(), integral.subdomain_data()
    if number == "everywhere":
        return None
    if data is None:
        raise InputError(f"the measure with subdomain id {number} has no subdomain_data")
    numbers = list(number) if isinstance(number, tuple) else [number]
    parts = get_integration_domains(fem.IntegralType[integral.integral_type()], data, numbers)
    chosen = [np.ravel(entities) for tag, entities in parts if tag in numbers]
    return np.concatenate([np.zeros(0, dtype=np.int32), *chosen])


def unify_subdomains(form: ufl.Form) -> ufl.Form:
    """Merge the integrals' own subdomain data, as DOLFINx takes one object for each integral type."""
    tables: dict[str, list[tuple[int, np.ndarray]]] = {}
    numbers: dict[tuple, int] = {}
    integrals = []
    for integral in form.integrals():
        table = tables.setdefault(integral.integral_type(), [])
        number = integral.subdomain_id()
        if number != "everywhere":
            key = (integral.integral_type(), id(integral.subdomain_data()), number)
            if key not in numbers:
                numbers[key] = len(table) + 1
                table.append((numbers[key], np.asarray(entities_of(integral))))
            number = numbers[key]
        integrals.append(integral.reconstruct(subdomain_id=number, subdomain_data=table))
    return ufl.Form(integrals)
