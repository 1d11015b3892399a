"""The reduced functional for other optimizers, and checks of its derivatives."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.discrete import DiscreteProblem, require_controls
from ocp_dolfinx._driver.discretization import discretization_of
from ocp_dolfinx._driver.joint import discretized
from ocp_dolfinx._driver.result import ControlValues, Result, problems_of, require_current
from ocp_dolfinx._driver.series import Series
from ocp_dolfinx._driver.start import first_state
from ocp_dolfinx._fem.assembler import Options, assembler_for
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._models.steady import FirstGuess, SteadyEvaluation
from ocp_dolfinx._optimize.second_order import lowest_curvature
from ocp_dolfinx._problem.fingerprint import Fingerprint
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere, shared_failure
from ocp_dolfinx._runtime.reporting import report

type Controls = ControlValues | Sequence[ControlValues] | Mapping[str, ControlValues]

_ACCURACY = 1e-13
_TAYLOR_STEPS = 5
_TAYLOR_ROUND_OFF = 1e-11  # A remainder below this share of the value counts as zero.
_TOLERANCE = 1e-8  # That of a solve, which sets the accuracy of the state in the second-order check.


class ReducedFunctional:
    """`j(u) = J(y(u), u)` plus the controls' cost and smoothing, for other optimizers. Collective.

    It leaves out bounds, sparsity and constraints. Each call uses the problem's present data: a changed
    `Constant`, `Function`, Dirichlet value, cost or mesh is followed, at the price of a new set-up.
    Afterwards `y` and `control.function` hold the state and the control of that call. Use `close` or `with`
    to free PETSc's objects. In a closed flow, any net flux of the control is spread over the domain.

    A control is a `fem.Function` in the space of `control.function`, or an array of the rank's own dofs.
    Several are a list or a dictionary of these, or one array that holds one after the other. A control that
    varies in time has the dofs of one step after the other; a `Series` gives those too, and the dofs of a
    single time stand for all.

    Args:
        problem: A problem with a control.
        options: The `*_options` keywords of `solve`.

    Attributes:
        size: The length of the array of all controls on this rank.
        slices: The place of each control in that array, by name.

    Raises:
        InputError: The problem has no control.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> problem = ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u)
        >>> with ocp.ReducedFunctional(problem) as j:
        ...     zero = np.zeros(j.size)
        ...     value, descent = j(zero), -j.riesz(j.gradient(zero))
        >>> round(value, 6), np.allclose(descent, 1)
        (0.5, True)
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        require_controls(problem)
        self._problem, self._options = problem, Options(**options)
        self._set_up()

    def _set_up(self) -> None:
        self._assembler = assembler_for(self._problem, self._options)
        fingerprint = Fingerprint(self._problem)
        self._discrete = discretization_of(self._problem).discrete(self._assembler, is_bare=True)
        self.size: int = self._discrete.size
        self.slices: dict[str, slice] = dict(zip(self._problem.controls, self._discrete.parts, strict=True))
        self._last: SteadyEvaluation | None = None
        self._fingerprint = fingerprint
        self._pinned = np.concatenate([u.pinned for u in self._discrete.unknowns])
        self._is_free = np.isnan(self._pinned)  # The problem's conditions hold a Dirichlet control elsewhere.

    def _follow_data(self) -> None:
        if self._fingerprint.change() is not None:
            self._assembler.close()
            self._set_up()

    def _dofs(self, control: Controls) -> np.ndarray:
        unknowns = self._discrete.unknowns
        with shared_failure(self._assembler.comm):
            if isinstance(control, Mapping):
                self._check_names(control)
            parts: Any = [control[u.name] for u in unknowns] if isinstance(control, Mapping) else control
            if not isinstance(parts, list | tuple) or all(isinstance(part, int | float) for part in parts):
                parts = [parts]
            arrays = [
                self._assembler.read(part)
                if isinstance(part, fem.Function)
                else np.ravel(np.asarray(part.values if isinstance(part, Series) else part, dtype=float))
                for part in parts
            ]
            if len(arrays) == len(unknowns):  # All ranks may pass the parameters that one owns.
                arrays = [a if u.is_field or u.size else a[:0] for a, u in zip(arrays, unknowns, strict=True)]
                arrays = [
                    a if len(a) == u.size else u.tiled(a) for a, u in zip(arrays, unknowns, strict=True)
                ]
            sizes = [array.shape for array in arrays]
            if sizes not in ([(self.size,)], [(u.size,) for u in unknowns]) or not all(
                np.isfinite(a).all() for a in arrays
            ):
                wanted = ", ".join(f"{u.size} for '{u.name}'" for u in unknowns)
                raise InputError(f"expected finite values for the control's dofs on this rank: {wanted}")
        return np.concatenate(arrays)

    def _check_names(self, given: Mapping[str, Any]) -> None:
        if missing := [name for name in self.slices if name not in given]:
            raise InputError(
                f"expected finite values for the control '{missing[0]}', but got only {list(given)}"
            )
        if others := ", ".join(repr(name) for name in given if name not in self.slices):
            report(self._assembler.comm, logging.WARNING, f"{others} names no control, and has no effect.")

    def _by_control(self, method: str, values: np.ndarray) -> np.ndarray:
        pairs = zip(self._discrete.unknowns, self._discrete.parts, strict=True)
        return np.concatenate([getattr(unknown, method)(values[part]) for unknown, part in pairs])

    @contextmanager
    def _at(self, control: Controls) -> Iterator[SteadyEvaluation]:
        """The evaluation at a control. Afterwards `y` and `control.function` hold its state and control."""
        assembler, last = self._assembler, self._last
        values = np.where(self._is_free, self._dofs(control), self._pinned)
        if last is None or anywhere(assembler.comm, not np.array_equal(values, last.control)):
            near = last or FirstGuess(first_state(assembler, None), np.zeros(assembler.size))
            self._last = last = self._discrete.model.at(values, _ACCURACY, near)
        yield last
        self._discrete.publish(Point(last.state, last.control))

    def _sum(self, local: float) -> float:
        return self._assembler.comm.allreduce(float(local))

    def value(self, control: Controls) -> float:
        """The value j(u). Calling the functional does the same. Collective.

        Args:
            control: The values of all controls, as the class describes them.

        Returns:
            The value, equal on all ranks.

        Raises:
            InputError: The control has the wrong size, or is not finite.
            SolverError: The state equation could not be solved.
        """
        self._follow_data()
        with self._at(control) as here:
            deviation = self._by_control("deviation", here.control)
            missed = sum(unknown.missed_cost for unknown in self._discrete.unknowns)
            return (
                here.value + self._sum(self._by_control("regularization", deviation) @ deviation) / 2 + missed
            )

    __call__ = value

    def gradient(self, control: Controls) -> np.ndarray:
        """The partial derivatives of j, by one adjoint solve. Collective.

        Args:
            control: The values of all controls, as the class describes them.

        Returns:
            An array of shape (size,). `riesz` turns it into the gradient in L².

        Raises:
            InputError: The control has the wrong size, or is not finite.
            SolverError: The state or the adjoint equation could not be solved.
        """
        self._follow_data()
        with self._at(control) as here:
            own = self._by_control("regularization", self._by_control("deviation", here.control))
            return self._is_free * (here.gradient() + own)

    def hessian(self, control: Controls, direction: Controls) -> np.ndarray:
        """The Hessian of j applied to a direction, by two linear solves. Collective.

        Args:
            control: The values of all controls, as the class describes them.
            direction: Given like `control`.

        Returns:
            An array of shape (size,), of partial derivatives like the gradient.

        Raises:
            InputError: An argument has the wrong size, or is not finite.
            SolverError: An equation could not be solved.
        """
        self._follow_data()
        change = self._is_free * self._dofs(direction)
        with self._at(control) as here:
            return self._is_free * (
                here.hessian.apply(change, _ACCURACY).gradient + self._by_control("regularization", change)
            )

    def riesz(self, derivative: np.ndarray) -> np.ndarray:
        """The representative in L² of partial derivatives. Collective.

        Args:
            derivative: An array of shape (size,), from `gradient` or `hessian`.

        Returns:
            The inverse mass matrix times it, of the same shape. For continuous controls the mass is lumped.
        """
        self._follow_data()
        return self._by_control("riesz", derivative)

    def close(self) -> None:
        """Free PETSc's objects. Collective."""
        self._assembler.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        self._assembler.__exit__(*failure)


@dataclass(frozen=True)
class TaylorTest:
    """What `taylor_test` returns. An order is infinite if its remainders are round-off.

    Attributes:
        steps: The five step lengths.
        gradient_remainders: For each step, the error of the Taylor polynomial of first order.
        hessian_remainders: For each step, the error of the Taylor polynomial of second order.
        gradient_order: The order at which the first fall: 2 if the gradient is right.
        hessian_order: The order at which the second fall: 3 if the Hessian is right.
    """

    steps: tuple[float, ...]
    gradient_remainders: tuple[float, ...]
    hessian_remainders: tuple[float, ...]
    gradient_order: float
    hessian_order: float


def _order(remainders: np.ndarray, noise: float) -> float:
    """The order between the last two remainders of halved steps that are above the `noise`."""
    above = remainders[: np.argmax(np.append(remainders, 0) <= noise)]
    return float(np.log2(above[-2] / above[-1])) if len(above) > 1 else np.inf


def _rough_direction(discrete: DiscreteProblem, at: np.ndarray) -> np.ndarray:
    """Each control has the size of its values in `at`, so that the steps mean the same in any units."""
    parts = []
    for unknown, part in zip(discrete.unknowns, discrete.parts, strict=True):
        size = discrete.assembler.comm.allreduce(np.abs(at[part]).max(initial=0), MPI.MAX) or 1.0
        rough = unknown.space.rough_values()
        parts.append(size * unknown.joined([(1 + k / 3) * rough for k in range(len(unknown.pieces))]))
    return np.concatenate(parts)


class _LineProbe(ReducedFunctional):
    """The functional on a line through the controls' present values."""

    def along(self, direction: Controls | None, steps: np.ndarray) -> tuple[float, float, float, np.ndarray]:
        """The value, slope and curvature at the start, and the value after each step."""
        at = self._dofs([control.function for control in self._problem.controls.values()])
        change = _rough_direction(self._discrete, at) if direction is None else self._dofs(direction)
        value = self.value(at)
        slope = self._sum(self.gradient(at) @ change)
        curvature = self._sum(self.hessian(at, change) @ change)
        values = np.array([self.value(at + length * change) for length in steps])
        self.value(at)
        return value, slope, curvature, values


def taylor_test(
    problem: Problem, direction: Controls | None = None, *, step: float = 0.1, **options: Any
) -> TaylorTest:
    """Compare the `ReducedFunctional` with its Taylor polynomials around `control.function`. Collective.

    Args:
        problem: A problem with a control.
        direction: Given like a control of the functional. By default it is rough, and for each control about
            as large as its values, or as 1 if they vanish.
        step: The first of five step lengths, each half the one before.
        options: The `*_options` keywords of `solve`.

    Returns:
        The remainders and their orders, which should be 2 and 3. The second is infinite for a quadratic
        functional.

    Raises:
        InputError: The problem has no control, or the direction does not fit it.
        SolverError: An equation could not be solved.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> problem = ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u)
        >>> test = ocp.taylor_test(problem)
        >>> round(test.gradient_order, 3), test.hessian_order
        (2.0, inf)
    """
    steps = step / 2.0 ** np.arange(_TAYLOR_STEPS)
    with _LineProbe(problem, **options) as functional:
        value, slope, curvature, values = functional.along(direction, steps)
    first = values - value - steps * slope
    remainders = np.abs([first, first - steps**2 / 2 * curvature])
    orders = (_order(row, _TAYLOR_ROUND_OFF * np.abs(values).max()) for row in remainders)
    return TaylorTest(
        tuple(steps.tolist()), tuple(remainders[0].tolist()), tuple(remainders[1].tolist()), *orders
    )


def second_order_check(result: Result, *, tolerance: float = 1e-3, **options: Any) -> float:
    """The smallest eigenvalue in L² of the reduced Hessian, cost included, on the inactive set. Collective.

    If it is positive, the result is a strict local minimum of the discrete problem, provided that no bound is
    active with a zero multiplier. A continuous control is measured in the lumped product, and with smoothing
    in that of its penalty. Several controls are each measured with their cost, so the value is 1 where J has
    no curvature. Directions that would change an active bound on an integral are left out.

    Args:
        result: The solution of a problem with a control.
        tolerance: The relative accuracy of the eigenvalue, which Lanczos's method approaches from above.
        options: The `*_options` keywords of `solve`.

    Returns:
        The eigenvalue; infinite if the control is active everywhere.

    Raises:
        InputError: The problem has no control, or its data have changed since the solve.
        SolverError: An equation could not be solved.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u))
        >>> round(ocp.second_order_check(result), 2)
        1.0
    """
    require_controls(result.problem)
    require_current(result)
    with discretized(problems_of(result), Options(**options)) as (discrete, first_iterate, _):
        first = first_iterate(discrete, result.restart)
        start = first.evaluated(_TOLERANCE)
        lowest, weight = lowest_curvature(discrete, start, first.origin(start), tolerance)
        for name, outcome in discrete.outcomes(start).items():
            discrete.members[name].publish(outcome.evaluation.point)
    return lowest / discrete.cost if len(discrete.unknowns) > 1 else lowest * weight
