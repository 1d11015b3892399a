"""Point measurements as an objective term.

The measured expression reads a few *features* at each point: components of the state, of the controls and of
their gradients. A sparse matrix gives each feature at all points, and the chain rule does the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from ocp_dolfinx._fem.operators import Variable, Variables
from ocp_dolfinx._interfaces import Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import Values, multiply, total
from ocp_dolfinx._linalg.products import product, transposed
from ocp_dolfinx._objectives.sensors import locate
from ocp_dolfinx._pointwise import Points
from ocp_dolfinx._pointwise.points import global_dofs
from ocp_dolfinx._problem.losses import LOSSES
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx._ufl.blocks import in_parts, owned_size, parts_of
from ocp_dolfinx._ufl.dependencies import holds
from ocp_dolfinx._ufl.symbols import as_tensor, is_zero, partial_derivative, scalar_symbols


@dataclass(frozen=True, eq=False)
class _Feature:
    """One scalar that the expression reads, as its `symbol`. It is `matrix` times the vector `name`."""

    symbol: ufl.Coefficient
    name: str
    matrix: Any


class PointTerm:
    """The `ObjectiveTerm` of a `PointMisfit`. It reads the given `controls`, or else the variables'."""

    is_affine, reads_state = False, True

    def __init__(
        self, variables: Variables, misfit: PointMisfit, controls: Sequence[Variable] | None = None
    ) -> None:
        self.misfit, self._assembler, self._loss = misfit, variables.assembler, LOSSES[misfit.loss]
        self._assembler.update_parts(misfit.expression)
        expression = expand_derivatives(in_parts(misfit.expression))
        sensors = locate(self._assembler, misfit, expression)
        self.rows, self._points, self._mean = sensors.rows, sensors.points, sensors.mean
        self._place_rows, self._values = sensors.place_rows, misfit.values[self.rows]
        self.weigh(misfit.weights)
        self._data: dict[ufl.Coefficient, np.ndarray] = {}  # Of the symbols that are no features.
        self._expression = self._with_time(expression)
        self._in_time = self._assembler.held_in_time(self._expression)
        self._features: list[_Feature] = []
        for variable in (variables.state, *(variables.controls if controls is None else controls)):
            embedding = self._assembler.embedding(variable.function.ufl_function_space())
            for block, part in enumerate(parts_of(variable.function)):
                if holds(self._expression, part):
                    self._features += self._take_features(variable, part, embedding.onto_block(block))
        symbols = [feature.symbol for feature in self._features]
        self._slopes = [partial_derivative(self._expression, symbol) for symbol in symbols]
        self._curvatures = [
            [partial_derivative(slope, symbol) for symbol in symbols] for slope in self._slopes
        ]
        self.is_convex = all(is_zero(entry) for row in self._curvatures for entry in row)
        self.is_quadratic = self.is_convex and self._loss.is_quadratic
        self.gauss_newton = None if self.is_quadratic else partial(self.second_derivatives, is_exact=False)
        self.has_constant_matrices = self.is_quadratic and not self._in_time

    def weigh(self, weights: np.ndarray) -> None:
        """Go on with these weights for all rows of the misfit."""
        self._roots = np.sqrt(weights[self.rows])
        self._known: dict[bool, tuple[Point, SecondDerivatives]] = {}

    def _with_time(self, expression: Any) -> Any:
        """The time is that of the assembler's clock."""
        return expression

    def _points_for(self, variable: Variable) -> Points:
        return self._points

    def _take_features(
        self, variable: Variable, function: fem.Function, factors: list[Any]
    ) -> list[_Feature]:
        """Replace a variable's part and its gradient by symbols, and give those that matter.

        The `factors` take the variable's vector to the dofs of that `function`.
        """
        mesh = self._assembler.mesh
        matrix = partial(self._matrix, function.function_space, self._points_for(variable))
        count, directions = int(np.prod(function.ufl_shape)), [None, *range(mesh.geometry.dim)]
        symbols = scalar_symbols(mesh.ufl_domain(), (count, len(directions)))
        swaps = {function: as_tensor(symbols[:, 0], function.ufl_shape)}
        if not function.ufl_element().is_real:
            swaps[ufl.classes.Grad(function)] = as_tensor(
                symbols[:, 1:], (*function.ufl_shape, mesh.geometry.dim)
            )
        self._expression = ufl.replace(self._expression, swaps)
        self._data |= dict.fromkeys(symbols.ravel().tolist(), np.zeros((1, 1)))
        return [
            _Feature(symbol, variable.name, product(matrix(k, directions[d]), *factors, variable.selection))
            for (k, d), symbol in np.ndenumerate(symbols)
            if not is_zero(partial_derivative(self._expression, symbol))
        ]

    def _matrix(
        self, space: fem.FunctionSpace, points: Points, component: int, direction: int | None
    ) -> PETSc.Mat:
        """The matrix from a function's dofs to one component, or its derivative, at this rank's points."""
        with shared_failure(self._assembler.comm):
            basis, dofs = points.basis(space, component, direction)
        columns = global_dofs(space, dofs)
        order = np.argsort(columns, axis=1)
        entries = np.broadcast_to(basis.reshape(-1, dofs.shape[1]), dofs.shape)
        csr = (
            np.arange(0, dofs.size + 1, dofs.shape[1], dtype=PETSc.IntType),
            np.take_along_axis(columns, order, 1).ravel().astype(PETSc.IntType),
            np.take_along_axis(entries, order, 1).ravel(),
        )
        sizes = [(len(points.cells), None), (owned_size(space), None)]
        return self._assembler.own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._assembler.comm))

    def _evaluate(self, point: Point, *expressions: Any) -> list[np.ndarray]:
        """The values at this rank's points of expressions in the features' symbols."""
        given = self._data | {
            f.symbol: multiply(f.matrix, getattr(point, f.name))[:, None] for f in self._features
        }
        if self._in_time and (clock := self._assembler.clock):
            clock.show(self._in_time)
        with shared_failure(self._assembler.comm):
            return [self._points.evaluate(expression, given)[:, 0] for expression in expressions]

    def fitted(self, point: Point) -> np.ndarray:
        """The expression at this rank's sensors."""
        return multiply(product(self._mean), self._evaluate(point, self._expression)[0])

    def _residuals(self, fitted: np.ndarray) -> np.ndarray:
        """Those of the sensors in units of their noise, from the expression's values at the points."""
        return self._roots * (multiply(product(self._mean), fitted) - self._values)

    def _by_expression(self, fitted: np.ndarray) -> np.ndarray:
        """The term's derivative in the expression at each point, from its values there."""
        return multiply(product(self._mean), self._roots * self._loss.slope(self._residuals(fitted)), True)

    def value(self, point: Point) -> float:
        residuals = self._residuals(self._evaluate(point, self._expression)[0])
        return self._assembler.comm.allreduce(float(self._loss.value(residuals).sum()))

    def _derivative(self, point: Point, name: str) -> Values:
        """The term's derivative in the point's vector `name`, by the chain rule."""
        if not any(feature.name == name for feature in self._features):
            return 0.0
        fitted, *slopes = self._evaluate(point, self._expression, *self._slopes)
        outer = self._by_expression(fitted)
        pairs = zip(self._features, slopes, strict=True)
        return total(
            multiply(f.matrix, outer * slope, transpose=True) for f, slope in pairs if f.name == name
        )

    def by_state(self, point: Point) -> Values:
        return self._derivative(point, "state")

    def by_control(self, point: Point) -> Values:
        return self._derivative(point, "control")

    def second_derivatives(self, point: Point, is_exact: bool = True) -> SecondDerivatives:
        """Unless they are to be exact: without the expression's curvature, and with the loss's secants."""
        known = self._known.get(is_exact)
        if known is None or self._in_time or not (self.is_quadratic or is_same_point(known[0], point)):
            known = self._known[is_exact] = point, self._second_derivatives(point, is_exact)
        return known[1]

    def _second_derivatives(self, point: Point, is_exact: bool) -> SecondDerivatives:
        fitted, *slopes = self._evaluate(point, self._expression, *self._slopes)
        found, outer = SecondDerivatives([], [], []), is_exact * self._by_expression(fitted)
        weights = self._roots**2 * (self._loss.curvature if is_exact else self._loss.secant)(
            self._residuals(fitted)
        )
        blocks = {
            ("state", "state"): found.yy,
            ("state", "control"): found.yu,
            ("control", "control"): found.uu,
        }
        for left, slope, row in zip(self._features, slopes, self._curvatures, strict=True):
            for right, other, curvature in zip(
                self._features, slopes, self._evaluate(point, *row), strict=True
            ):
                blocks.get((left.name, right.name), []).extend(
                    product(transposed(left.matrix), middle, right.matrix)
                    for middle in self._between_features(slope, weights, other, outer * curvature)
                )
        return found

    def _between_features(
        self, left: np.ndarray, weights: np.ndarray, right: np.ndarray, curvature: np.ndarray
    ) -> list[Any]:
        """The summands of the second derivative in two features, from the slopes in these."""
        if self._mean is None:
            return [left * weights * right + curvature]
        gauss_newton = product(left, transposed(self._mean), weights, self._mean, right)
        return [gauss_newton] if self.is_convex else [gauss_newton, curvature]


def is_same_point(first: Point, second: Point) -> bool:
    return first.state is second.state and first.control is second.control
