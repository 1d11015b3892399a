"""Evaluating a UFL expression with NumPy, at many points at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from ocp_dolfinx._runtime.exceptions import InputError

Component = tuple[int, ...]
# Gives the values of one component of a function, of its gradient or of a geometric quantity.
Terminals = Callable[[Any, Component], Any]


def _erf(values: np.ndarray) -> np.ndarray:
    from scipy.special import erf

    return erf(values)


_SCALAR_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Atan2: np.arctan2,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Erf: _erf,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
}


class _Interpreter:
    """Walks an expression one scalar component at a time, and computes shared nodes once."""

    def __init__(self, terminals: Terminals) -> None:
        self._terminals = terminals
        self._known: dict[tuple, Any] = {}

    def value(self, node: Any, component: Component, indices: dict[int, int]) -> Any:
        """One scalar component of a node. `indices` gives the value of each free index, by its count."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (node, component, tuple(indices[count] for count in free))
        if key not in self._known:
            self._known[key] = self._compute(node, component, indices)
        return self._known[key]

    def _compute(self, node: Any, component: Component, indices: dict[int, int]) -> Any:
        operands = node.ufl_operands
        if type(node) in _SCALAR_OPERATIONS:
            return _SCALAR_OPERATIONS[type(node)](*(self.value(part, (), indices) for part in operands))
        match node:
            case classes.Zero():
                return 0.0
            case classes.ScalarValue():
                return float(node)
            case classes.Identity():
                return float(component[0] == component[1])
            case classes.Constant():
                return float(np.real(node.value[component]))
            case classes.Sum():
                return self.value(operands[0], component, indices) + self.value(
                    operands[1], component, indices
                )
            case classes.Abs():
                return np.abs(self.value(operands[0], component, indices))
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.value(operands[0], component, indices)
            case classes.Conditional():
                holds = self.value(operands[0], (), indices)
                return np.where(holds, *(self.value(part, component, indices) for part in operands[1:]))
            case classes.ListTensor():
                return self.value(operands[component[0]], component[1:], indices)
            case classes.Indexed():
                position = (
                    int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1]
                )
                return self.value(operands[0], tuple(position), indices)
            case classes.ComponentTensor():
                bound = {index.count(): at for index, at in zip(operands[1], component, strict=True)}
                return self.value(operands[0], (), indices | bound)
            case classes.IndexSum():
                count = node.index().count()
                terms = range(node.dimension())
                return sum(self.value(operands[0], component, indices | {count: at}) for at in terms)
        return self._terminals(node, component)


def interpret(expression: Any, terminals: Terminals, shape: tuple[int, ...]) -> np.ndarray:
    """Values of shape `(*shape, *expression.ufl_shape)`; `terminals` supplies functions and geometry."""
    lowered = lower(ufl.as_ufl(expression))
    is_condition = isinstance(lowered, classes.Condition)
    value_shape = () if is_condition else lowered.ufl_shape
    values = np.empty(shape + value_shape, dtype=bool if is_condition else float)
    interpreter = _Interpreter(terminals)
    # Branches that a condition discards may be undefined; callers check what is left.
    with np.errstate(all="ignore"):
        for component in np.ndindex(value_shape):
            values[(..., *component)] = interpreter.value(lowered, component, {})
    return values


def lower(expression: Any) -> Any:
    """Expand derivatives and compound operators such as `dot` into index notation, if there are any."""
    compound = (classes.Derivative, classes.CompoundTensorOperator)
    if any(isinstance(node, compound) for node in unique_pre_traversal(expression)):
        return expand_derivatives(expression)
    return expression


def evaluate_at(expression: Any, x: np.ndarray) -> np.ndarray:
    """Values of an expression of the coordinates and of constants, at `x` of shape (3, n)."""

    def coordinates(node: Any, component: Component) -> np.ndarray:
        if isinstance(node, classes.SpatialCoordinate):
            return x[component[0]]
        raise InputError(f"this expression may hold only coordinates and constants, not {node}")

    return interpret(expression, coordinates, x.shape[1:])


def kinks(expression: Any) -> list[Any]:
    """Expressions whose zeros are where `expression` switches between its smooth branches."""
    found: dict[Any, None] = {}
    for node in unique_pre_traversal(lower(ufl.as_ufl(expression))):
        if isinstance(node, classes.Abs):
            sides = (node.ufl_operands[0], ufl.zero())
        elif isinstance(
            node, (classes.MinValue, classes.MaxValue, classes.LT, classes.LE, classes.GT, classes.GE)
        ):
            sides = node.ufl_operands
        else:
            continue
        if not any(side.ufl_shape or side.ufl_free_indices for side in sides):
            found[sides[0] - sides[1]] = None
    return list(found)
