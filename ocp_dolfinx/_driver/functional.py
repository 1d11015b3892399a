"""The reduced functional for other optimizers, and checks of its derivatives."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.discrete import DiscreteProblem, control_of
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._driver.start import first_iterate
from ocp_dolfinx._fem.assembler import Options, assembler_for
from ocp_dolfinx._optimize.krylov import smallest_eigenvalue
from ocp_dolfinx._optimize.reduced import ReducedProblem
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere

_ACCURACY = 1e-13


class ReducedFunctional:
    """`j(u) = J(y(u), u) + cost/2 ‖u‖²` on the space of `control.function`, without bounds or sparsity.

    A control is a `fem.Function` or an array of the rank's own dofs. Gradient and Hessian action are
    such arrays, of partial derivatives; `riesz` turns them into L² representatives. All methods are
    collective. Keywords are the `*_options` of `solve`. Use `close` or `with` to free PETSc's objects.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        self._space = control_of(problem)._own_space
        self._assembler = assembler_for(problem, Options(**options))
        self._discrete = DiscreteProblem(self._assembler, space=self._space)
        self.size: int = self._space.size
        self._at: np.ndarray | None = None
        self._gradient: np.ndarray | None = None
        self._value = 0.0

    def _dofs(self, control: fem.Function | np.ndarray) -> np.ndarray:
        values = control.x.array[: self.size] if isinstance(control, fem.Function) else np.asarray(control)
        if anywhere(self._space.comm, values.shape != (self.size,) or not np.isfinite(values).all()):
            raise InputError(f"expected finite values for the control's {self.size} dofs on this rank")
        return values.astype(float)

    def value(self, control: fem.Function | np.ndarray) -> float:
        values = self._dofs(control)
        if anywhere(self._space.comm, self._at is None or not np.array_equal(values, self._at)):
            self._at = self._gradient = None
            self._value, self._at = self._discrete.model.value(values, _ACCURACY), values
        return self._value + self._discrete.cost / 2 * self._discrete.control.total(
            self._space.mass(values) @ values
        )

    __call__ = value

    def gradient(self, control: fem.Function | np.ndarray) -> np.ndarray:
        values = self._dofs(control)
        self.value(values)
        if self._gradient is None:
            self._gradient = self._discrete.model.gradient(_ACCURACY)
        return self._gradient + self._discrete.cost * self._space.mass(values)

    def hessian(self, control: fem.Function | np.ndarray, direction: fem.Function | np.ndarray) -> np.ndarray:
        """The Hessian at `control`, applied to `direction`."""
        change = self._dofs(direction)
        self.gradient(control)
        return self._discrete.model.hessian(change, _ACCURACY) + self._discrete.cost * self._space.mass(
            change
        )

    def riesz(self, derivative: np.ndarray) -> np.ndarray:
        """The inverse mass matrix times a vector of partial derivatives; lumped for `linear` controls."""
        return self._discrete.control.riesz(derivative)

    def close(self) -> None:
        self._assembler.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._assembler.__exit__(*failure)


@dataclass(frozen=True)
class TaylorTest:
    """Remainders after the first and second order terms, and their orders: 2 and 3 if all is right.

    An order is infinite if the remainders are round-off, as the second is for a quadratic functional.
    """

    steps: tuple[float, ...]
    gradient_remainders: tuple[float, ...]
    hessian_remainders: tuple[float, ...]
    gradient_order: float
    hessian_order: float


def _order(remainders: np.ndarray, noise: float) -> float:
    above = remainders[: np.argmax(np.append(remainders, 0) <= noise)]
    return float(np.log2(above[-2] / above[-1])) if len(above) > 1 else np.inf


def taylor_test(
    problem: Problem, direction: fem.Function | None = None, *, step: float = 0.1, **options: Any
) -> TaylorTest:
    """Compare `j` with its Taylor polynomials around `control.function`, for five halved steps."""
    with ReducedFunctional(problem, **options) as functional:
        at = functional._dofs(control_of(problem).function)
        change = functional._space.rough_values() if direction is None else functional._dofs(direction)
        total, steps = functional._discrete.control.total, step / 2.0 ** np.arange(5)
        value = functional.value(at)
        slope, curvature = (
            total(functional.gradient(at) @ change),
            total(functional.hessian(at, change) @ change),
        )
        values = np.array([functional.value(at + length * change) for length in steps])
        functional.value(at)
    first = values - value - steps * slope
    remainders = np.abs([first, first - steps**2 / 2 * curvature])
    orders = (_order(row, 1e-11 * np.abs(values).max()) for row in remainders)
    return TaylorTest(
        tuple(steps.tolist()), tuple(remainders[0].tolist()), tuple(remainders[1].tolist()), *orders
    )


def second_order_check(result: Result, *, tolerance: float = 1e-3, **options: Any) -> float:
    """The smallest eigenvalue in L² of the reduced Hessian, cost included, on the inactive set.

    If it is positive, the result is a strict local minimum of the discrete problem, provided that no
    bound is active with a zero multiplier. It is infinite if the control is active everywhere.
    A `linear` control is measured in the lumped product.
    """
    with assembler_for(result.problem, Options(**options)) as assembler:
        discrete = DiscreteProblem(assembler)
        reduced = ReducedProblem(discrete.model, discrete.control, 1e-8)
        iterate = first_iterate(discrete, reduced, result.restart)
        return smallest_eigenvalue(
            reduced.system(iterate, 1e-9), discrete.control.space.rough_values(), tolerance, 60
        )
