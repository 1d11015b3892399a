"""Questions about the integrals of a UFL form, and rewriting their measures."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import basix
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
_HIGHEST_EXPANDED_POWER = 8
# Takes the centre of a reference cell to another point inside it, off its axes of symmetry.
_OFF_CENTRE = np.array([0.9, 0.77, 0.63])


def polynomial_degree(integrand: Any, is_variable: Callable[[Any], bool]) -> float:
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
        found = polynomial_degree(integral.integrand(), lambda node: any(node is f for f in functions))
        (low if found <= degree else high).append(integral)
    return ufl.Form(low), ufl.Form(high)


def has_degree(form: ufl.Form, functions: Sequence[Any], degree: int) -> bool:
    """Whether the form is a polynomial of at most that degree in `functions`."""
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
    """Raise the degree of each pinned default rule, as for a test function of higher degree."""
    raised = (
        _with_degree(part, part.metadata()[_DEGREE] + by) if set(part.metadata()) == {_DEGREE} else part
        for part in form.integrals()
    )
    return ufl.Form(list(raised))


def _is_polynomial(integral: Any) -> bool:
    """Whether the integrand is a polynomial in the coordinates and the finite element functions."""
    varying = (classes.FormArgument, classes.SpatialCoordinate)
    return polynomial_degree(integral.integrand(), lambda node: isinstance(node, varying)) < math.inf


def cheapen_quadrature(form: ufl.Form) -> ufl.Form:
    """Lower each rule to the degree that is still exact, as for the mass matrix in a tracking term."""
    integrals = []
    for integral in form.integrals():
        plain_rule = set(integral.metadata()) == {_DEGREE}
        if (
            plain_rule
            and integral.ufl_domain().is_piecewise_linear_simplex_domain()
            and _is_polynomial(integral)
        ):
            exact = estimate_total_polynomial_degree(integral.integrand())
            integral = _with_degree(integral, min(exact, integral.metadata()[_DEGREE]))
        integrals.append(integral)
    return ufl.Form(integrals)


def avoid_one_point_rules(form: ufl.Form) -> ufl.Form:
    """Give a one-point rule a second point if a finer rule shares its kernel. The integral stays the same.

    FFCx 0.11 takes all that it evaluates at a single point for constant on the cell, and reuses those
    values under the other rules, which silently changes their integrals.
    """

    def has_one_point(integral: Any) -> bool:
        rule = integral.metadata()
        return rule.get(_DEGREE, 2) <= 1 and rule.get("quadrature_rule", "default") == "default"

    integrals = []
    for integral in form.integrals():
        cell, kind = integral.ufl_domain().ufl_cell(), integral.integral_type()
        cell = cell if kind == "cell" else cell.facet_types[0]
        shares_kernel = not all(map(has_one_point, form.integrals_by_type(kind)))
        if shares_kernel and has_one_point(integral) and cell.topological_dimension:
            is_affine = integral.ufl_domain().is_piecewise_linear_simplex_domain()
            exact = (
                estimate_total_polynomial_degree(integral.integrand())
                if is_affine and _is_polynomial(integral)
                else math.inf
            )
            if exact == 1:  # The rule of degree 2 is exact too.
                integral = _with_degree(integral, 2)
            elif exact:  # Keep the inexact rule, and add a point of weight zero.
                (point,), (weight,) = basix.make_quadrature(basix.CellType[cell.cellname], 1)
                points = np.array([point, point * _OFF_CENTRE[: len(point)]])
                rule = {"quadrature_rule": "custom", "quadrature_points": points}
                integral = integral.reconstruct(
                    metadata=rule | {"quadrature_weights": np.array([weight, 0.0])}
                )
        integrals.append(integral)
    return ufl.Form(integrals)


def multiply_out_powers(form: ufl.Form) -> ufl.Form:
    """Write y³ as y y y: C's `pow` would take longer than all the rest of a kernel."""

    def rewrite(node: Any, *operands: Any) -> Any:
        if (
            isinstance(node, classes.Power)
            and isinstance(operands[1], classes.IntValue)
            and 2 < int(operands[1]) <= _HIGHEST_EXPANDED_POWER
        ):
            return functools.reduce(classes.Product, [operands[0]] * int(operands[1]))
        return MultiFunction.reuse_if_untouched(None, node, *operands)

    return map_integrand_dags(rewrite, form)


def split_conditionals(form: ufl.Form) -> ufl.Form:
    """Write a conditional with arguments in both branches as the sum of two that have a zero in the other.

    FFCx 0.11 fails if the branches hold different arguments, unless the integrand has a literal zero.
    """
    with_argument: set[Any] = set()

    def rewrite(node: Any, *operands: Any) -> Any:
        if isinstance(node, classes.Conditional) and with_argument.issuperset(operands[1:]):
            condition, true, false = operands
            zero = classes.Zero(true.ufl_shape, true.ufl_free_indices, true.ufl_index_dimensions)
            node = ufl.conditional(condition, true, zero) + ufl.conditional(condition, zero, false)
        else:
            node = MultiFunction.reuse_if_untouched(None, node, *operands)
        if isinstance(node, classes.Argument) or not with_argument.isdisjoint(operands):
            with_argument.add(node)
        return node

    return map_integrand_dags(rewrite, form)


def entities_of(integral: Any) -> np.ndarray | None:
    """The integration entities of an integral over a part; None if it covers the whole mesh."""
    number, data = integral.subdomain_id(), integral.subdomain_data()
    if number == "everywhere":
        return None
    if data is None:
        raise InputError(
            f"the measure with subdomain id {number} has no subdomain_data; give it the mesh tags, or take "
            "it from the domain, as in domain.dx(part) or domain.ds(part)"
        )
    numbers = list(number) if isinstance(number, tuple) else [number]
    parts = get_integration_domains(fem.IntegralType[integral.integral_type()], data, numbers)
    selected = [np.ravel(entities) for tag, entities in parts if tag in numbers]
    return np.concatenate([np.zeros(0, dtype=np.int32), *selected])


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
