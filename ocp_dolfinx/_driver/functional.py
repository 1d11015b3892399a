"""The reduced functional for other optimizers, and checks of its derivatives."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.discrete import DiscreteProblem, control_of
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._driver.start import first_iterate, first_state
from ocp_dolfinx._fem.assembler import Options, assembler_for
from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._models.steady import FirstGuess, SteadyEvaluation, SteadyModel
from ocp_dolfinx._optimize.krylov import smallest_eigenvalue
from ocp_dolfinx._optimize.normal_map import NormalMap
from ocp_dolfinx._problem.fingerprint import Fingerprint
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere

_ACCURACY = 1e-13


class ReducedFunctional:
    """`j(u) = J(y(u), u) + cost/2 ‖u‖²` on the space of `control.function`, without bounds or sparsity.

    A control is a `fem.Function` or an array of the rank's own dofs. Gradient and Hessian action are
    such arrays, of partial derivatives; `riesz` turns them into L² representatives. All methods are
    collective. Use `close` or `with` to free PETSc's objects.

    Each call uses the problem's present data: a changed `Constant`, `Function`, Dirichlet value, cost
    or mesh is followed, at the price of a new set-up.

    Args:
        problem: A problem with a control.
        options: The `*_options` keywords of `solve`.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        self._problem, self._declared, self._options = problem, control_of(problem), Options(**options)
        self._space = self._declared._own_space
        self.size: int = self._space.size
        self._set_up()

    def _set_up(self) -> None:
        problem = self._problem
        self._assembler = assembler = assembler_for(problem, self._options)
        self._cost, fingerprint = self._declared._weights()[0], Fingerprint(problem)
        variables = Variables(assembler, self._declared.function)
        self._model = SteadyModel(variables, assembler.prepare(problem.F), assembler.prepare(problem.J))
        self._last: SteadyEvaluation | None = None
        self._fingerprint = fingerprint

    def _follow_data(self) -> None:
        if self._fingerprint.change() is not None:
            self._assembler.close()
            self._set_up()

    def _dofs(self, control: fem.Function | np.ndarray) -> np.ndarray:
        values = control.x.array[: self.size] if isinstance(control, fem.Function) else np.asarray(control)
        if anywhere(self._space.comm, values.shape != (self.size,) or not np.isfinite(values).all()):
            raise InputError(f"expected finite values for the control's {self.size} dofs on this rank")
        return values.astype(float)

    @contextmanager
    def _at(self, control: fem.Function | np.ndarray) -> Iterator[SteadyEvaluation]:
        """The evaluation at a control. Afterwards `y` and `control.function` hold its state and control."""
        values = self._dofs(control)
        self._follow_data()
        assembler, last = self._assembler, self._last
        if last is None or anywhere(assembler.comm, not np.array_equal(values, last.control)):
            near = last or FirstGuess(first_state(assembler, None), np.zeros(assembler.size))
            self._last = last = self._model.at(values, _ACCURACY, near)
        yield last
        assembler.write(self._problem.y, last.state)
        assembler.write(self._declared.function, last.control)

    def _sum(self, local: float) -> float:
        return self._space.comm.allreduce(float(local))

    def value(self, control: fem.Function | np.ndarray) -> float:
        """The value at `control`."""
        with self._at(control) as here:
            return here.value + self._cost / 2 * self._sum(self._space.mass(here.control) @ here.control)

    __call__ = value

    def gradient(self, control: fem.Function | np.ndarray) -> np.ndarray:
        """The partial derivatives at `control`."""
        with self._at(control) as here:
            return here.gradient() + self._cost * self._space.mass(here.control)

    def hessian(self, control: fem.Function | np.ndarray, direction: fem.Function | np.ndarray) -> np.ndarray:
        """The Hessian at `control`, applied to `direction`."""
        change = self._dofs(direction)
        with self._at(control) as here:
            return here.hessian(change, _ACCURACY) + self._cost * self._space.mass(change)

    def riesz(self, derivative: np.ndarray) -> np.ndarray:
        """The inverse mass matrix times a vector of partial derivatives; lumped for `linear` controls."""
        self._declared._place.follow_mesh()
        space = self._space
        return derivative / space.mass(np.ones(self.size)) if space.continuous else space.riesz(derivative)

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
        total, steps = functional._sum, step / 2.0 ** np.arange(5)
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
    if result._fingerprint and (changed := result._fingerprint.change()) is not None:
        raise InputError(f"the result is no longer a solution of its problem, as {changed} has changed since")
    with assembler_for(result.problem, Options(**options)) as assembler:
        discrete = DiscreteProblem(assembler)
        model = discrete.model.with_penalty(result.restart.scalars.get("penalty", 0.0))
        problem = NormalMap(model, discrete.control, 1e-8)
        iterate = first_iterate(discrete, problem, result.restart)
        lowest = smallest_eigenvalue(
            problem.newton_system(iterate, 1e-9), discrete.control.probe(), tolerance, 60
        )
        discrete.publish(iterate.evaluation.point)
        return lowest - (iterate.cost - discrete.cost)
