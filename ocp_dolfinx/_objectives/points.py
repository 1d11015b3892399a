"""Point measurements as an objective term.

The measured expression reads a few *features* at each point: components of the state, of the controls and of
their gradients. A sparse matrix gives each feature at all points, and the chain rule does the rest.
"""

from dataclasses import dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives, extract_coefficients

from ocp_dolfinx._fem.assembler import owned_size
from ocp_dolfinx._fem.operators import Variable, Variables
from ocp_dolfinx._interfaces import Point, SecondDerivatives
from ocp_dolfinx._linalg.matrices import Values, multiply, total
from ocp_dolfinx._linalg.products import product, transposed
from ocp_dolfinx._objectives.sensors import locate
from ocp_dolfinx._pointwise.points import global_dofs
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import shared_failure


@dataclass(frozen=True, eq=False)
class _Feature:
    """One scalar that the expression reads, as its `symbol`. It is `matrix` times the vector `name`."""

    symbol: ufl.Coefficient
    name: str
    matrix: Any


class PointTerm:
    """The `ObjectiveTerm` of a `PointMisfit`."""

    def __init__(self, variables: Variables, misfit: PointMisfit) -> None:
        self.misfit, self._assembler = misfit, variables.assembler
        sensors = locate(self._assembler, misfit)
        self.rows, self._points, self._mean = sensors.rows, sensors.points, sensors.mean
        self._in_time = self._assembler.held_in_time(misfit.expression)
        self.values, self.weights = misfit.values[self.rows], misfit.weights[self.rows]
        self._expression = expand_derivatives(misfit.expression)
        self._features: list[_Feature] = []
        self._symbols: list[ufl.Coefficient] = []
        for variable in (variables.state, *variables.controls):
            if any(variable.function is f for f in extract_coefficients(self._expression)):
                self._features += self._take_features(variable)
        symbols = [feature.symbol for feature in self._features]
        self._slopes = [_partial(self._expression, symbol) for symbol in symbols]
        self._curvatures = [[_partial(slope, symbol) for symbol in symbols] for slope in self._slopes]
        self.is_quadratic = all(_is_zero(entry) for row in self._curvatures for entry in row)
        self.is_affine = False
        self.is_convex = self.is_quadratic
        self.reads_state = True
        self.has_constant_matrices = self.is_quadratic and not self._in_time
        self._known: tuple[Point, SecondDerivatives] | None = None

    def _take_features(self, variable: Variable) -> list[_Feature]:
        """Replace a function and its gradient in the expression by symbols, and give those that matter."""
        function, mesh = variable.function, self._assembler.mesh
        scalars = ufl.FunctionSpace(mesh.ufl_domain(), basix.ufl.element("P", mesh.basix_cell(), 1))
        count, directions = int(np.prod(function.ufl_shape)), [None, *range(mesh.geometry.dim)]
        symbols = np.empty((count, len(directions)), dtype=object)
        for at in np.ndindex(symbols.shape):
            symbols[at] = ufl.Coefficient(scalars)

        def tensor(entries: np.ndarray, shape: tuple[int, ...]) -> Any:
            return ufl.as_tensor(entries.reshape(shape).tolist()) if shape else entries.item()

        swaps = {function: tensor(symbols[:, 0], function.ufl_shape)}
        if not function.ufl_element().is_real:
            swaps[ufl.classes.Grad(function)] = tensor(
                symbols[:, 1:], (*function.ufl_shape, mesh.geometry.dim)
            )
        self._expression = ufl.replace(self._expression, swaps)
        self._symbols += symbols.ravel().tolist()
        return [
            _Feature(
                symbol, variable.name, product(self._matrix(function, k, directions[d]), variable.selection)
            )
            for (k, d), symbol in np.ndenumerate(symbols)
            if not _is_zero(_partial(self._expression, symbol))
        ]

    def _matrix(self, function: Any, component: int, direction: int | None) -> PETSc.Mat:
        """The matrix from a function's dofs to one component, or its derivative, at this rank's points."""
        space, count = function.function_space, len(self._points.cells)
        with shared_failure(self._assembler.comm):
            basis, dofs = self._points.basis(space, component, direction)
        columns = global_dofs(space, dofs)
        order = np.argsort(columns, axis=1)
        entries = np.broadcast_to(basis.reshape(-1, dofs.shape[1]), dofs.shape)
        csr = (
            np.arange(0, dofs.size + 1, dofs.shape[1], dtype=PETSc.IntType),
            np.take_along_axis(columns, order, 1).ravel().astype(PETSc.IntType),
            np.take_along_axis(entries, order, 1).ravel(),
        )
        sizes = [(count, None), (owned_size(space), None)]
        return self._assembler.own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._assembler.comm))

    def _evaluate(self, point: Point, *expressions: Any) -> list[np.ndarray]:
        """The values at this rank's points of expressions in the features' symbols."""
        given: dict[Any, Any] = dict.fromkeys(self._symbols, np.zeros((1, 1)))
        given |= {f.symbol: multiply(f.matrix, getattr(point, f.name))[:, None] for f in self._features}
        if self._in_time and (clock := self._assembler.clock):
            clock.show(self._in_time)
        with shared_failure(self._assembler.comm):
            return [self._points.evaluate(expression, given)[:, 0] for expression in expressions]

    def fitted(self, point: Point) -> np.ndarray:
        """The expression at this rank's sensors."""
        return multiply(product(self._mean), self._evaluate(point, self._expression)[0])

    def _forces(self, fitted: np.ndarray) -> np.ndarray:
        """The term's derivative in the expression at each point, from its values there."""
        mean = product(self._mean)
        return multiply(mean, self.weights * (multiply(mean, fitted) - self.values), transpose=True)

    def linear_part(self) -> list[Any]:
        """The matrices whose sum takes a state to the expression, if that is affine in the state alone."""
        if not self.is_quadratic or any(feature.name != "state" for feature in self._features):
            raise InputError("a PointMisfit with times must be linear in the state, and hold no control")
        slopes = self._evaluate(Point(np.zeros(self._assembler.size), np.zeros(0)), *self._slopes)
        return [
            product(self._mean, slope, feature.matrix)
            for slope, feature in zip(slopes, self._features, strict=True)
        ]

    def value(self, point: Point) -> float:
        return (
            self._assembler.comm.allreduce(float(self.weights @ (self.fitted(point) - self.values) ** 2)) / 2
        )

    def _derivative(self, point: Point, name: str) -> Values:
        """The term's derivative in the point's vector `name`, by the chain rule."""
        if not any(feature.name == name for feature in self._features):
            return 0.0
        fitted, *slopes = self._evaluate(point, self._expression, *self._slopes)
        forces = self._forces(fitted)
        pairs = zip(self._features, slopes, strict=True)
        return total(
            multiply(f.matrix, forces * slope, transpose=True) for f, slope in pairs if f.name == name
        )

    def by_state(self, point: Point) -> Values:
        return self._derivative(point, "state")

    def by_control(self, point: Point) -> Values:
        return self._derivative(point, "control")

    def second_derivatives(self, point: Point) -> SecondDerivatives:
        if self._known is None or self._in_time or not (self.is_quadratic or self._known[0] is point):
            self._known = point, self._second_derivatives(point)
        return self._known[1]

    def _second_derivatives(self, point: Point) -> SecondDerivatives:
        fitted, *slopes = self._evaluate(point, self._expression, *self._slopes)
        found, forces = SecondDerivatives([], [], []), self._forces(fitted)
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
                    for middle in self._between_features(slope, other, forces * curvature)
                )
        return found

    def _between_features(self, left: np.ndarray, right: np.ndarray, curvature: np.ndarray) -> list[Any]:
        """The summands of the second derivative in two features, from the slopes in these."""
        if self._mean is None:
            return [left * self.weights * right + curvature]
        gauss_newton = product(left, transposed(self._mean), self.weights, self._mean, right)
        return [gauss_newton] if self.is_quadratic else [gauss_newton, curvature]


def _partial(expression: Any, symbol: ufl.Coefficient) -> Any:
    """The partial derivative of an expression by a symbol."""
    return expand_derivatives(ufl.diff(expression, symbol))


def _is_zero(expression: Any) -> bool:
    return isinstance(expression, ufl.classes.Zero)
