"""What operators and functions do: numbers are computed at once, all else becomes UFL."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import extract_type
from ufl.classes import Abs, Coefficient, Condition, FacetNormal, ScalarValue, SpatialCoordinate, Zero

from ocp_dolfinx._problem.tables import checked_nodes, table
from ocp_dolfinx._runtime.exceptions import InputError

# A float, a bool, a tuple of values (a list in the text), or a UFL expression or condition.
type Value = Any

_LARGEST_WHOLE_POWER = 1e6  # Whole exponents below this become integers.


@dataclass(frozen=True)
class Operation:
    """One operation on numbers and on UFL. `takes` has a letter for each operand: scalar, any, condition."""

    takes: str
    numeric: Callable[..., Any]
    symbolic: Callable[..., Any]


def shape(value: Value) -> tuple[int, ...]:
    return (len(value), *shape(value[0])) if isinstance(value, tuple) else getattr(value, "ufl_shape", ())


def describe(dimensions: tuple[int, ...]) -> str:
    """A shape in words."""
    if len(dimensions) < 2:
        return f"a vector of length {dimensions[0]}" if dimensions else "a scalar"
    return f"a {' x '.join(map(str, dimensions))} {'matrix' if len(dimensions) == 2 else 'tensor'}"


def is_condition(value: Value) -> bool:
    return isinstance(value, bool | Condition)


def quantity(value: Value) -> Value:
    """A condition counts as 1 where it holds and 0 elsewhere. What UFL has simplified is a number again."""
    if isinstance(value, Condition):
        return ufl.conditional(value, 1.0, 0.0)
    return float(value) if isinstance(value, int | ScalarValue | Zero) and not shape(value) else value


def _add(a: Value, b: Value) -> Value:
    if shape(a) != shape(b):
        raise InputError(f"cannot add {describe(shape(a))} and {describe(shape(b))}")
    return a + b


def _multiply(a: Value, b: Value) -> Value:
    if shape(a) and shape(b) and (len(shape(a)) != 2 or shape(a)[-1] != shape(b)[0]):
        raise InputError(f"cannot multiply {describe(shape(a))} by {describe(shape(b))}; is dot(a, b) meant?")
    return ufl.dot(a, b) if shape(a) and shape(b) else a * b


def _dot(a: Value, b: Value) -> Value:
    if shape(a)[-1:] != shape(b)[:1]:
        raise InputError(f"cannot take dot of {describe(shape(a))} and {describe(shape(b))}")
    return ufl.dot(a, b)


def _where(condition: Value, a: Value, b: Value) -> Value:
    if shape(a) != shape(b):
        raise InputError(
            f"where needs branches of one shape, not {describe(shape(a))} and {describe(shape(b))}"
        )
    return ufl.conditional(condition, a, b)


def _abs(a: Value) -> Value:
    return a if isinstance(a, Abs) else abs(a)  # UFL makes abs(abs(a)) its own operand.


def _distance(a: Value, b: Value) -> Value:
    """What == compares with its tolerance: coordinates carry round-off."""
    return _abs(a - b) / (1 + _abs(a))


_EQUAL = 1e-12  # The tolerance of ==, for `_distance`.
OPERATIONS = {
    "+": Operation("aa", operator.add, _add),
    "-": Operation("a", operator.neg, operator.neg),
    "*": Operation("aa", operator.mul, _multiply),
    "/": Operation("as", operator.truediv, operator.truediv),
    "^": Operation("ss", math.pow, operator.pow),
    "<": Operation("ss", operator.lt, ufl.lt),
    "<=": Operation("ss", operator.le, ufl.le),
    ">": Operation("ss", operator.gt, ufl.gt),
    ">=": Operation("ss", operator.ge, ufl.ge),
    "==": Operation(
        "ss", lambda a, b: a == b or _distance(a, b) <= _EQUAL, lambda a, b: ufl.le(_distance(a, b), _EQUAL)
    ),
    "and": Operation("cc", operator.and_, ufl.And),
    "or": Operation("cc", operator.or_, ufl.Or),
    "not": Operation("c", operator.not_, ufl.Not),
    **{
        name: Operation("s", getattr(math, name), getattr(ufl, name))
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sqrt")
    },
    "log": Operation("s", math.log, ufl.ln),
    "atan2": Operation("ss", math.atan2, ufl.atan2),
    "abs": Operation("s", abs, _abs),
    "sign": Operation("s", lambda a: float((a > 0) - (a < 0)), ufl.sign),
    "min": Operation("ss", min, ufl.min_value),
    "max": Operation("ss", max, ufl.max_value),
    "where": Operation("caa", lambda condition, a, b: a if condition else b, _where),
    "dot": Operation("aa", operator.mul, _dot),
}
TABLE = "{ table }"  # The operation that a table's name stands for.
DERIVATIVES = ("grad", "div", "dn")
# The number of arguments of each function; min and max take more too.
FUNCTIONS = {
    **{
        name: len(each.takes) for name, each in OPERATIONS.items() if name.isalnum() and each.takes.strip("c")
    },
    "clip": 3,
    **dict.fromkeys(DERIVATIVES, 1),
}


class Tunable(float):
    """A number that users may sweep. It enters forms as a Constant, so that its value compiles nothing."""

    constant: Any = None


def apply(name: str, operands: list[Value], symbol: Callable[[Value], Any]) -> Value:
    """The value of an operation other than a derivative. `symbol` turns a value into UFL."""
    if name == "[]":
        if len({shape(item) for item in operands}) > 1:
            raise InputError("the entries of a list must all have one shape")
        return tuple(map(quantity, operands))
    if name == TABLE:
        return _interpolated(*operands, symbol=symbol)
    if name == "!=":
        return apply("not", [apply("==", operands, symbol)], symbol)
    if name == "clip":
        value, lower, upper = operands
        if isinstance(lower, float) and isinstance(upper, float) and lower > upper:
            raise InputError(f"clip(value, lower, upper) has crossed bounds: {lower:g} > {upper:g}")
        return apply("min", [apply("max", [value, lower], symbol), upper], symbol)
    if name in ("min", "max") and len(operands) > 2:
        return reduce(lambda a, b: apply(name, [a, b], symbol), operands)

    operation = OPERATIONS[name]
    operands = [_checked(name, kind, value) for kind, value in zip(operation.takes, operands, strict=True)]
    if all(isinstance(value, float | bool) for value in operands):
        return _compute(name, operands)
    if (shortcut := _shortcut(name, operands)) is not None:
        return shortcut
    if (
        name == "^"
        and isinstance(operands[1], float)
        and operands[1].is_integer()
        and abs(operands[1]) < _LARGEST_WHOLE_POWER
    ):
        operands[1] = int(operands[1])  # y^3 is a polynomial, and has all derivatives at y <= 0.
    result = operation.symbolic(*(value if is_condition(value) else symbol(value) for value in operands))
    return result if is_condition(result) else quantity(result)


def _interpolated(*operands: Value, symbol: Callable[[Value], Any]) -> Value:
    x, nodes, values = operands
    x, nodes = _checked("a table", "s", x), checked_nodes(nodes)
    if shape(values) != (len(nodes),):
        raise InputError(
            f"a table with {len(nodes)} nodes needs as many values, not {describe(shape(values))}"
        )
    if isinstance(values, tuple) and all(isinstance(number, float) for number in (x, *values)):
        return float(np.interp(x, nodes, values))
    return quantity(
        table(symbol(x), nodes, list(map(symbol, values)) if isinstance(values, tuple) else values)
    )


def _checked(name: str, kind: str, value: Value) -> Value:
    if kind == "c":
        if not is_condition(value):
            raise InputError(f"{name!r} needs a condition, such as x1 > 0, not {describe(shape(value))}")
        return value
    if kind == "s" and shape(value):
        raise InputError(f"{name!r} needs a scalar, not {describe(shape(value))}")
    return quantity(value)


def _compute(name: str, numbers: list[Value]) -> Value:
    listed = [f"({number:g})" if number < 0 and not name.isalnum() else f"{number:g}" for number in numbers]
    text = f"{name}({', '.join(listed)})" if name.isalnum() else name.join(listed)
    try:
        result = OPERATIONS[name].numeric(*numbers)
    except ZeroDivisionError:
        raise InputError("division by zero") from None
    except OverflowError:
        result = math.inf
    except ValueError:
        result = math.nan
    if math.isnan(result):
        raise InputError(f"{text} is not a real number")
    if math.isinf(result) and all(map(math.isfinite, numbers)):
        raise InputError(f"{text} is too large: not a finite number")
    tunable = isinstance(result, float) and any(isinstance(number, Tunable) for number in numbers)
    return Tunable(result) if tunable else result


def _shortcut(name: str, operands: list[Value]) -> Value | None:
    """The value, where one operand that is known already settles it."""
    if name == "where" and isinstance(operands[0], bool):
        return operands[1 if operands[0] else 2]
    if name == "/" and isinstance(operands[1], float) and operands[1] == 0:
        raise InputError("division by zero")
    for known, other in zip(operands, reversed(operands), strict=True):
        if isinstance(known, bool) and name in ("and", "or"):
            return other if known == (name == "and") else known
        if isinstance(known, float) and known == {"min": math.inf, "max": -math.inf}.get(name):
            return other
    return None


def differentiate(name: str, value: Any, dimension: int) -> Value:
    """`grad` or `div` of a UFL expression, which may be constant."""
    if extract_type(value, (Coefficient, FacetNormal)):
        raise InputError(
            "derivatives of y and n are not available, nor those of controls and of data from files; "
            "for b·∇y use state.convection"
        )
    if name == "div" and shape(value)[-1:] != (dimension,):
        raise InputError(f"div needs {describe((dimension,))}, not {describe(shape(value))}")
    if extract_type(value, SpatialCoordinate):
        return quantity(ufl.div(value) if name == "div" else ufl.grad(value))
    return quantity(ufl.zero(shape(value)[:-1] if name == "div" else (*shape(value), dimension)))
