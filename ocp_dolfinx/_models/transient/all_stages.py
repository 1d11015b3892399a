"""The optimality system of all stages at once.

Its state has the results of all stages, with those of one dof side by side. So an incomplete factorization
solves exactly along time, and multigrid needs to coarsen in space alone.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ocp_dolfinx._interfaces import (
    EXACT,
    BlockDiagonal,
    Forcing,
    Hessian,
    NewtonSolve,
    Point,
    Response,
    SecondDerivatives,
    Vector,
    second_derivatives_of,
)
from ocp_dolfinx._linalg.matrices import from_rows, own_rows
from ocp_dolfinx._linalg.products import explicit_sum
from ocp_dolfinx._models.optimality_blocks import Linearization
from ocp_dolfinx._models.optimality_system import OptimalitySystem
from ocp_dolfinx._models.steady import FULL_ACCURACY, SteadyModel
from ocp_dolfinx._models.transient.evaluation import Sweeps
from ocp_dolfinx._models.transient.stepping import TimeStepping, model_of
from ocp_dolfinx._problem.schemes import Stage
from ocp_dolfinx._runtime.reporting import report

_BYTES_PER_ENTRY = 108  # For each entry of a stage's matrix: three blocks of 2 x 2, with their columns.


class _Sum:
    """A matrix that is put together from shifted copies of a rank's rows of those of the stages."""

    def __init__(self, stages: int) -> None:
        self._stages, self._parts = stages, list[tuple[np.ndarray, np.ndarray, np.ndarray]]()

    def add(self, stage: int, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> None:
        self._parts.append((rows * self._stages + stage, columns, entries))

    def add_states(self, matrix: Any, left: dict[int, float], right: dict[int, float]) -> None:
        """A SciPy matrix between two combinations of results, which are given by their shares."""
        for first, first_share in left.items():
            for second, share in right.items():
                self.add(
                    first, matrix.row, matrix.col * self._stages + second, first_share * share * matrix.data
                )

    def matrix(self, comm: Any, height: int, width: int) -> PETSc.Mat:
        """The rank owns `height` rows and `width` columns."""
        import scipy.sparse

        empty = (np.zeros(0, dtype=PETSc.IntType),) * 2 + (np.zeros(0),)
        rows, columns, entries = map(np.concatenate, zip(empty, *self._parts, strict=True))
        self._parts.clear()
        whole = scipy.sparse.csr_array((entries, (rows, columns)), shape=(height, comm.allreduce(width)))
        return from_rows(comm, whole, width)


class AllStages:
    """The `OptimalitySystem` of a `model`, and the matrices of the last evaluation that has used it."""

    def __init__(self, model: TimeStepping, system: OptimalitySystem, memory: float) -> None:
        self._model, self.system, self._memory = model, system, memory
        self._known: tuple[Any, Linearization] | None = None
        self._is_pair: bool | None = None
        model.equation.assembler.own(self)
        ends = [model.stages.end_of(index) for index in range(len(model.stages))]
        self.bounded_stages = [index for index, end in enumerate(ends) if end]

    def serves(self, evaluation: Sweeps) -> bool:
        """Whether the system is one of state and adjoint alone, and fits into the memory."""
        model, equation = self._model, self._model.equation
        if self._is_pair is None:
            model.enter(model.stages[-1], "backward")
            # Any adjoint will do, as only the blocks' presence counts.
            point = replace(evaluation.last, adjoint=evaluation.last.state)
            parts = [model.stage.second_derivatives(point)]
            entries = equation.linearize(point).getInfo()["nz_used"] * len(model.stages) / model.comm.size
            model.enter_end()
            parts += [term.second_derivatives(evaluation.final) for term in model.terms.final]
            self._is_pair = all(map(self.system.is_pair, parts))
            if self._is_pair and (needed := _BYTES_PER_ENTRY * entries) > self._memory:
                report(
                    model.comm, logging.INFO, f"all-at-once steps would need the grid's memory={needed:.2g}"
                )
                self._is_pair = False
        return self._is_pair and self.system.is_solvable(lambda: SecondDerivatives([], [], []))

    def linearization(self, evaluation: Sweeps, stage_model: SteadyModel) -> Linearization:
        is_constant = self._model.traits.is_quadratic and not self._model.integrals
        key = None if is_constant else (evaluation, stage_model)
        if self._known is None or self._known[0] != key:
            self.destroy()
            self._known = key, self._assembled(evaluation, stage_model)
        return self._known[1]

    def _assembled(self, evaluation: Sweeps, stage_model: SteadyModel) -> Linearization:
        model, count, size = self._model, len(self._model.stages), len(evaluation.final.state)
        operator, coupling, curvature = _Sum(count), _Sum(count), _Sum(count)
        places = _Places(model, size, len(evaluation.control))
        units = np.zeros((2, size, count))
        for index, point in _points(evaluation, stage_model):
            stage = model.stages[index]
            linear = Linearization.at(
                model.equation, point, model_of(stage, stage_model).second_derivatives(point)
            )
            value, row = _shares_of_value(index, stage), {index: stage.length}
            operator.add_states(self._rows([linear.jacobian]), row, value)
            by_control, by_input = places.split(self._rows(linear.couplings), stage.step)
            operator.add_states(
                by_input, row, {index - back: share for back, share in stage.past if back <= index}
            )
            coupling.add(index, by_control.row, by_control.col, stage.length * by_control.data)
            if linear.second.yy:
                curvature.add_states(stage.length * self._rows(linear.second.yy), value, value)
            units[:, :, index] = np.array(linear.units) / stage.length**0.5
        model.enter_end()
        if final := [
            part
            for term in model.terms.final
            for part in second_derivatives_of(term, evaluation.final, stage_model.is_gauss_newton).yy
        ]:
            curvature.add_states(self._rows(final), {count - 1: 1.0}, {count - 1: 1.0})
        comm, height = model.comm, count * size
        return Linearization(
            operator.matrix(comm, height, height),
            [coupling.matrix(comm, height, len(evaluation.control))],
            SecondDerivatives([curvature.matrix(comm, height, height)], [], []),
            (count * linear.fixed[:, None] + np.arange(count)).ravel(),
            (units[0].ravel(), units[1].ravel()),
        )

    def _rows(self, summands: Sequence[Any]) -> Any:
        whole = explicit_sum(self._model.comm, summands)
        rows = own_rows(whole).tocoo()
        whole.destroy()
        return rows

    def destroy(self) -> None:
        if self._known:
            linear = self._known[1]
            for matrix in (linear.jacobian, *linear.couplings, *linear.second.yy):
                matrix.destroy()
        self._known = None


def _points(evaluation: Sweeps, stage_model: SteadyModel) -> Iterator[tuple[int, Point]]:
    """Each stage, entered, with its adjoint if the second derivatives need it."""
    if evaluation.model.equation.is_affine or stage_model.is_gauss_newton:
        return ((index, point) for index, point, _ in evaluation.points(backwards=True))
    evaluation.gradient()
    return ((index, found.point) for index, found, _ in evaluation.adjoint_stages())


def _shares_of_value(index: int, stage: Stage) -> dict[int, float]:
    """Those of the results in a stage's value. The initial state is no unknown."""
    shares = {index: 1 / stage.extrapolation, index - stage.past[0][0]: 1 - 1 / stage.extrapolation}
    return {result: share for result, share in shares.items() if share and result >= 0}


class _Places:
    """From the global numbers in a stage's vector of controls to those of all controls, or of the state.

    The rank owns so many `states` and `controls`.
    """

    def __init__(self, model: TimeStepping, states: int, controls: int) -> None:
        layout, gather = model.layout, model.comm.allgather
        firsts = np.cumsum([(0, 0), *gather((controls, states))], axis=0)[:-1]  # By rank.
        # A rank has a run of numbers for each control, and then one for the input.
        lengths = np.ravel(gather([*layout.sizes, states]))
        self._runs = np.cumsum(lengths) - lengths
        self._starts = np.column_stack([firsts[:, :1] + gather(list(layout.starts)), firsts[:, 1]]).ravel()
        self._strides = np.ravel(gather([*layout.strides, 0]))
        self._is_input = np.tile([False] * len(layout.sizes) + [True], model.comm.size)
        self._widths = model.comm.allreduce(controls), model.comm.allreduce(states)

    def split(self, matrix: Any, step: int) -> list[Any]:
        """The columns for the controls of all times, and those for the input."""
        import scipy.sparse

        run = np.searchsorted(self._runs, matrix.col, side="right") - 1
        columns = (matrix.col + (self._starts + step * self._strides - self._runs)[run]).astype(PETSc.IntType)
        masks = ~self._is_input[run], self._is_input[run]
        return [
            scipy.sparse.coo_array(
                (matrix.data[mask], (matrix.row[mask], columns[mask])), (matrix.shape[0], width)
            )
            for mask, width in zip(masks, self._widths, strict=True)
        ]


@dataclass(frozen=True)
class AllStagesHessian:
    """The `FactorizableHessian` that belongs to the `plain` one of an `evaluation` and a `stage_model`."""

    stages: AllStages
    evaluation: Sweeps
    stage_model: SteadyModel
    plain: Hessian

    def apply(self, direction: Vector) -> Response:
        return self.plain.apply(direction, FULL_ACCURACY)

    def _spread(self, bounded: Vector | None) -> Vector | None:
        """Numbers for the bounded values, as a vector of the system."""
        if bounded is None:
            return None
        whole = np.zeros((len(self.evaluation.final.state), len(self.evaluation.model.stages)))
        whole[:, self.stages.bounded_stages] = bounded.reshape(len(self.stages.bounded_stages), len(whole)).T
        return whole.ravel()

    def factorize(self, inverse_hessian: BlockDiagonal, barrier_weights: Vector | None = None) -> NewtonSolve:
        evaluation, linear = self.evaluation, self.stages.linearization(self.evaluation, self.stage_model)
        if bounded := evaluation.bounded:
            barrier_weights = bounded.curvature + (0.0 if barrier_weights is None else barrier_weights)
        solve_all = self.stages.system.factorize(linear, inverse_hessian, self._spread(barrier_weights))
        if not evaluation.model.terms.bounded:
            return solve_all

        def solve(
            offset: Vector,
            state_rhs: Vector | None = None,
            after: Response | None = None,
            forcing: Forcing = EXACT,
        ) -> Response:
            found = solve_all(offset, self._spread(state_rhs), after, forcing)
            states = found.state.reshape(-1, len(evaluation.model.stages))
            return found._replace(state=states[:, self.stages.bounded_stages].T.ravel())

        return solve
