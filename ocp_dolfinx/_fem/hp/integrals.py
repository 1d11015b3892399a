"""Cell integrals of UFL forms in an hp space, with NumPy.

Compiled kernels would be needed once for each form and degree, and take longer to build than the
whole solve. Here an integrand is evaluated at the quadrature points, with unit values in place of the
test and trial functions and their derivatives; a product with the tables of the basis does the rest.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_type
from ufl.corealg.traversal import unique_pre_traversal

from ocp_dolfinx._fem.hp import basis
from ocp_dolfinx._fem.hp.space import Group, HpSpace
from ocp_dolfinx._pointwise import Points
from ocp_dolfinx._pointwise.interpreter import Component, interpret
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._ufl.integrals import entities_of, has_degree

_GROWTH = "hp_growth"
_POINTS_AT_ONCE = 2**15
_CENTRE = np.full((1, 2), 1 / 3)

# The local dofs of the functions that live in the hp space, by the id of their linear stand-ins.
type Values = Mapping[int, np.ndarray]


def with_growing_rule(integral: Any, y: Any) -> Any:
    """Note by how much a rule rises with each degree, so that all derived integrals share their rules."""
    if integral.metadata().get("quadrature_rule", "default") != "default":
        raise InputError("hp elements choose their own quadrature rules in cells: remove quadrature_rule")
    form = ufl.Form([integral])
    growth = next((n for n in (2, 3) if has_degree(form, [y], n - len(form.arguments()))), 4)
    return integral.reconstruct(metadata=integral.metadata() | {_GROWTH: growth})


class Geometry:
    """The inverse Jacobian, of shape (reference axis, axis, cell), and twice the area of each owned cell."""

    def __init__(self, space: HpSpace) -> None:
        cells = np.arange(len(space.degrees))
        (a, b), (c, d) = Points(space.mesh, cells, _CENTRE).jacobian[:, 0].transpose(1, 2, 0)
        self.inverse, self.scale = np.array([[d, -b], [-c, a]]) / (a * d - b * c), np.abs(a * d - b * c)


class CellIntegral:
    """One integral over cells, assembled degree by degree. `groups` holds the cells of its measure."""

    def __init__(self, space: HpSpace, geometry: Geometry, integral: Any) -> None:
        self._mesh, self._inverse, self._scale = space.mesh, geometry.inverse, geometry.scale
        self._integrand, self._metadata = expand_derivatives(integral.integrand()), integral.metadata()
        self._varies = bool(extract_type(self._integrand, (classes.SpatialCoordinate, classes.Coefficient)))
        arguments = sorted(extract_type(self._integrand, classes.Argument), key=lambda v: v.number())
        self._slots = [_slots(self._integrand, argument) for argument in arguments]
        self.groups = space.groups
        if (cells := entities_of(integral)) is not None:
            count = np.bincount(cells, minlength=len(self._scale))[: len(self._scale)]
            self._scale = self._scale * count
            self.groups = [group.rows(count[group.cells] > 0) for group in space.groups]

    def tensors(self, values: Values) -> Iterator[tuple[Group, np.ndarray]]:
        """The cells of `groups` in batches, each with its numbers, vectors or matrices, signs included."""
        for whole in self.groups:
            exactness = self._metadata["quadrature_degree"] + self._metadata[_GROWTH] * (whole.degree - 1)
            points, weights, table = basis.quadrature(whole.degree, exactness)
            step = max(_POINTS_AT_ONCE // (len(weights) if self._varies else table.shape[-1]), 1)
            for start in range(0, len(whole.cells), step):
                group = whole.rows(slice(start, start + step))
                factors = self._factors(group, points if self._varies else _CENTRE, table, values)
                with np.errstate(all="ignore"):  # Callers check for NaN.
                    tensor = self._contract(factors * self._scale[group.cells, None], weights, table, group)
                yield group, tensor

    def _factors(self, group: Group, reference: np.ndarray, table: np.ndarray, values: Values) -> np.ndarray:
        """The factor of each slot of the test and trial functions, of shape (*slots, cell, point)."""
        points, inverse = Points(self._mesh, group.cells, reference), self._inverse[..., group.cells, None]
        given: Callable[[Any], Any] = cache(points.evaluate)

        @cache
        def on_reference(function: Any, slot: int) -> np.ndarray:
            if not isinstance(function, classes.Argument):
                return group.coefficients(values[id(function)]) @ table[slot].T
            axes_behind = len(self._slots) - function.number() + 1
            return np.equal(self._slots[function.number()], slot).reshape(-1, *[1] * axes_behind) * 1.0

        def terminals(node: Any, component: Component) -> np.ndarray:
            function = node.ufl_operands[0] if isinstance(node, classes.Grad) else node
            if not isinstance(function, classes.Argument) and id(function) not in values:
                return given(node)[(..., *component)]
            if function is node:
                return on_reference(function, 0)
            return sum(on_reference(function, 1 + axis) * inverse[axis, component[0]] for axis in (0, 1))

        try:
            return interpret(self._integrand, terminals, (*map(len, self._slots), *points.shape))
        except InputError as error:
            raise InputError(f"hp elements cannot assemble a cell integral: {error}") from None

    def _contract(self, factors: np.ndarray, weights: np.ndarray, table: np.ndarray, group: Group) -> Any:
        """Sum the factors times the basis `table` over the points: a number, vector or matrix per cell."""
        if not self._slots:
            return (factors * weights).sum(axis=1)
        test = table[self._slots[0]] * weights[:, None]
        if len(self._slots) == 1:
            products = test if self._varies else test.sum(axis=1, keepdims=True)
            return np.tensordot(factors, products, ([0, 2], [0, 1])) * group.signs
        trial = table[self._slots[1]]
        if not self._varies:
            products = test.transpose(0, 2, 1)[:, None] @ trial
            matrices = np.tensordot(factors[..., 0], products, ([0, 1], [0, 1]))
        else:
            weighted = np.einsum("abcq,bqj->caqj", factors, trial, optimize=True)
            size = table.shape[-1]
            matrices = test.reshape(-1, size).T @ weighted.reshape(len(group.cells), -1, size)
        return matrices * (group.signs[:, :, None] * group.signs[:, None, :])


def _slots(integrand: Any, argument: Any) -> list[int]:
    """The slots of an argument that an integrand uses: 0 is its value, and 1 and 2 are its derivatives."""
    parents = [node for node in unique_pre_traversal(integrand) if argument in node.ufl_operands]
    derived = [isinstance(node, classes.Grad) for node in parents]
    return [0] * (not derived or not all(derived)) + [1, 2] * any(derived)
