"""The reduced functional for other optimizers, and checks of its derivatives."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ocp_dolfinx._driver.discrete import DiscreteProblem, require_controls
from ocp_dolfinx._driver.kinds import kind_of
from ocp_dolfinx._driver.outer_iteration import OuterIteration
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._driver.series import Series
from ocp_dolfinx._driver.start import first_state
from ocp_dolfinx._fem.assembler import Options, assembler_for
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._models.steady import FirstGuess, SteadyEvaluation
from ocp_dolfinx._optimize.krylov import smallest_eigenvalue
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._problem.fingerprint import Fingerprint
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere, shared_failure

type Piece = fem.Function | np.ndarray | Series
type Controls = Piece | Sequence[Piece] | Mapping[str, Piece]

_ACCURACY = 1e-13
_HOLDING_STIFFNESS = 1e5  # The curvature of a constraint's penalty over that of the objective.


class ReducedFunctional:
    """`j(u) = J(y(u), u)` plus the controls' cost and smoothing, without bounds, sparsity or constraints.

    A control is a `fem.Function` in the space of `control.function`, or an array of the rank's own dofs.
    Several are a list or a dictionary of these, or one array that holds one after the other; `slices` has the
    place of each name in it, and `size` is its length. Gradient and Hessian action are such arrays, of
    partial derivatives; `riesz` turns them into L² representatives. All methods are collective. Use `close`
    or `with` to free PETSc's objects. A control that varies in time has the dofs of one step after the other;
    a `Series` gives those too, and the dofs of a single time stand for all.

    Each call uses the problem's present data: a changed `Constant`, `Function`, Dirichlet value, cost
    or mesh is followed, at the price of a new set-up.

    Args:
        problem: A problem with a control.
        options: The `*_options` keywords of `solve`.
    """

    def __init__(self, problem: Problem, **options: Any) -> None:
        require_controls(problem)
        self._problem, self._options = problem, Options(**options)
        self._set_up()
        self.size: int = self._discrete.size
        self.slices: dict[str, slice] = dict(zip(problem.controls, self._discrete.parts, strict=True))

    def _set_up(self) -> None:
        self._assembler = assembler_for(self._problem, self._options)
        fingerprint, self._discrete = (
            Fingerprint(self._problem),
            kind_of(self._problem).discrete(self._assembler, is_bare=True),
        )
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
            parts: Any = [control.get(u.name) for u in unknowns] if isinstance(control, Mapping) else control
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
                raise InputError(f"expected finite values for the control's {self.size} dofs on this rank")
        return np.concatenate(arrays)

    def _by_control(self, method: str, values: np.ndarray) -> np.ndarray:
        pairs = zip(self._discrete.unknowns, self._discrete.parts, strict=True)
        return np.concatenate([getattr(unknown, method)(values[part]) for unknown, part in pairs])

    @contextmanager
    def _at(self, control: Controls) -> Iterator[SteadyEvaluation]:
        """The evaluation at a control. Afterwards `y` and `control.function` hold its state and control."""
        values = self._dofs(control)
        self._follow_data()
        assembler, last, values = self._assembler, self._last, np.where(self._is_free, values, self._pinned)
        if last is None or anywhere(assembler.comm, not np.array_equal(values, last.control)):
            near = last or FirstGuess(first_state(assembler, None), np.zeros(assembler.size))
            self._last = last = self._discrete.model.at(values, _ACCURACY, near)
        yield last
        self._discrete.publish(Point(last.state, last.control))

    def _sum(self, local: float) -> float:
        return self._assembler.comm.allreduce(float(local))

    def value(self, control: Controls) -> float:
        """The value at `control`."""
        with self._at(control) as here:
            deviation = self._by_control("deviation", here.control)
            missed = sum(u.cost * piece.remainder for u in self._discrete.unknowns for piece in u.pieces)
            return (
                here.value
                + (self._sum(self._by_control("regularization", deviation) @ deviation) + missed) / 2
            )

    __call__ = value

    def gradient(self, control: Controls) -> np.ndarray:
        """The partial derivatives at `control`."""
        with self._at(control) as here:
            own = self._by_control("regularization", self._by_control("deviation", here.control))
            return self._is_free * (here.gradient() + own)

    def hessian(self, control: Controls, direction: Controls) -> np.ndarray:
        """The Hessian at `control`, applied to `direction`."""
        change = self._dofs(direction)
        with self._at(control) as here:
            change *= self._is_free
            return self._is_free * (
                here.hessian(change, _ACCURACY) + self._by_control("regularization", change)
            )

    def riesz(self, derivative: np.ndarray) -> np.ndarray:
        """The inverse mass matrix times the array `derivative`; lumped for continuous controls."""
        self._follow_data()
        return self._by_control("riesz", derivative)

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


def _rough_direction(discrete: DiscreteProblem, at: np.ndarray) -> np.ndarray:
    """Each control has the size of its values in `at`, so that the steps mean the same in any units."""
    parts = []
    for unknown, part in zip(discrete.unknowns, discrete.parts, strict=True):
        size = discrete.assembler.comm.allreduce(np.abs(at[part]).max(initial=0), MPI.MAX) or 1.0
        rough = unknown.space.rough_values()
        parts.append(size * unknown.joined([(1 + k / 3) * rough for k in range(len(unknown.pieces))]))
    return np.concatenate(parts)


def taylor_test(
    problem: Problem, direction: Controls | None = None, *, step: float = 0.1, **options: Any
) -> TaylorTest:
    """Compare `j` with its Taylor polynomials around `control.function`, for five halved steps.

    The default direction is rough, and for each control about as large as its values, or as 1 if they vanish.
    """
    with ReducedFunctional(problem, **options) as functional:
        at = functional._dofs([control.function for control in problem.controls.values()])
        change = (
            _rough_direction(functional._discrete, at) if direction is None else functional._dofs(direction)
        )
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
    A continuous control is measured in the lumped product, and with smoothing in that of its penalty.
    Several controls are each measured with their cost, so the value is 1 where J has no curvature.
    Directions that would change an active bound on an integral are left out.
    """
    require_controls(result.problem)
    if result._fingerprint and (changed := result._fingerprint.change()) is not None:
        raise InputError(f"the result is no longer a solution of its problem, as {changed} has changed since")
    with assembler_for(result.problem, Options(**options)) as assembler:
        kind = kind_of(result.problem)
        discrete = kind.discrete(assembler)
        first = kind.first_iterate(discrete, result.restart)
        outer = OuterIteration(discrete, first, 1e-8, result.restart.scalars.get("penalty", 0.0))
        return _lowest_curvature(discrete, outer, outer.first_iterate(first), tolerance)


def _lowest_curvature(
    discrete: DiscreteProblem, outer: OuterIteration, iterate: Iterate, tolerance: float
) -> float:
    """Proximal terms are left out, and a stiff penalty holds the active constraints."""
    if outer.has_stages:
        iterate = outer.next_stage(iterate, 1.0, 1e-8, stiffness=_HOLDING_STIFFNESS)
    control, system = outer.problem.control, outer.problem.newton_system(iterate, 1e-9)
    shifts = np.full(len(iterate.gradient), iterate.cost - discrete.cost)
    for index in outer.proximal:
        shifts[discrete.parts[index]] = iterate.cost
    exact = replace(system, hessian=lambda direction: system.hessian(direction) - shifts * direction)
    lowest = smallest_eigenvalue(exact, control.probe(), tolerance, 60)
    discrete.publish(iterate.evaluation.point)
    if len(discrete.unknowns) > 1:
        return lowest / discrete.cost
    return lowest * (outer.proximal[0].weight / discrete.cost if outer.proximal else 1.0)
