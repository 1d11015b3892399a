"""A proof that a functional is convex, by the rules of disciplined convex programming."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_component_tensors import remove_component_tensors

from ocp_dolfinx._ufl.integrals import polynomial_degree

_SUMS = (classes.Sum, classes.Conj, classes.Real, classes.Restricted)


def is_convex(form: ufl.Form, unknowns: Sequence[Any], is_nonnegative_datum: Callable[[Any], bool]) -> bool:
    """True only if each integrand is convex in the `unknowns`.

    The last argument judges a constant, a coefficient, or a coordinate such as an axisymmetric weight.
    """

    @cache
    def degree(node: Any) -> float:
        return polynomial_degree(node, lambda terminal: any(terminal is unknown for unknown in unknowns))

    def convex(node: Any) -> bool:
        parts = node.ufl_operands
        if degree(node) <= 1:
            return True
        if isinstance(node, (*_SUMS, classes.MaxValue)):
            return all(map(convex, parts))
        if isinstance(node, classes.IndexSum | classes.Exp):
            return convex(parts[0])
        if isinstance(node, classes.Conditional):
            return not degree(parts[0]) and all(map(convex, parts[1:]))
        if isinstance(node, classes.Division):
            return not degree(parts[1]) and nonnegative(parts[1]) and convex(parts[0])
        if (
            isinstance(node, classes.Power)
            and isinstance(parts[1], classes.RealValue)
            and float(parts[1]) >= 1
        ):
            return (degree(parts[0]) <= 1 and _is_even(parts[1])) or (
                nonnegative(parts[0]) and convex(parts[0])
            )
        if isinstance(node, classes.Product):
            factors = list(_factors(node))
            varying = [factor for factor in factors if degree(factor)]
            is_square = len(varying) == 2 and varying[0] == varying[1] and degree(varying[0]) == 1
            is_weighted = has_nonnegative_product([factor for factor in factors if not degree(factor)])
            return is_weighted and (is_square or (len(varying) == 1 and convex(varying[0])))
        return False

    def has_nonnegative_product(factors: list[Any]) -> bool:
        return all(count % 2 == 0 or nonnegative(factor) for factor, count in Counter(factors).items())

    def nonnegative(node: Any) -> bool:
        parts = node.ufl_operands
        if isinstance(node, classes.Abs | classes.Exp | classes.Sqrt | classes.Zero):
            return True
        if isinstance(node, classes.RealValue):
            return float(node) >= 0
        if isinstance(node, (*_SUMS, classes.Division, classes.MinValue)):
            return all(map(nonnegative, parts))
        if isinstance(node, classes.MaxValue):
            return any(map(nonnegative, parts))
        if isinstance(node, classes.Conditional):
            return all(map(nonnegative, parts[1:]))
        if isinstance(node, classes.Power):
            return _is_even(parts[1]) or nonnegative(parts[0])
        if isinstance(node, classes.Indexed) and isinstance(parts[0], classes.SpatialCoordinate):
            return isinstance(parts[1][0], classes.FixedIndex) and is_nonnegative_datum(node)
        if isinstance(node, classes.IndexSum | classes.Indexed):
            return nonnegative(parts[0])
        if isinstance(node, classes.Product):
            return has_nonnegative_product(list(_factors(node)))
        return (
            isinstance(node, classes.Constant | classes.Coefficient)
            and not degree(node)
            and is_nonnegative_datum(node)
        )

    # Component tensors would make two copies of one vector differ in their indices.
    return all(
        convex(part.integrand()) for part in remove_component_tensors(expand_derivatives(form)).integrals()
    )


def _is_even(exponent: Any) -> bool:
    return isinstance(exponent, classes.RealValue) and float(exponent) % 2 == 0


def _factors(node: Any) -> Iterator[Any]:
    if isinstance(node, classes.Product | classes.Conj):
        for part in node.ufl_operands:
            yield from _factors(part)
    else:
        yield node
