"""The first iterate: from the functions in the forms, or from an earlier result on any mesh."""

import logging
from collections.abc import Iterator, Mapping, Sized
from contextlib import contextmanager
from typing import Any

import numpy as np

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._driver.discrete import DiscreteProblem, unknown_space
from ocp_dolfinx._driver.plain_start import plain_start
from ocp_dolfinx._driver.result import Start, joint_start
from ocp_dolfinx._driver.series import Series
from ocp_dolfinx._fem.assembler import Assembler, Options, assembler_for
from ocp_dolfinx._fem.transfer import same_dofs
from ocp_dolfinx._interfaces import ControlSet, Point, Projection, Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._models.steady import FirstGuess
from ocp_dolfinx._optimize.continuations.cost import cost_with_resolved_bands
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._optimize.schedule import Origin, first_problem
from ocp_dolfinx._problem.controls import FieldControl
from ocp_dolfinx._problem.experiments import LONE, Problems, named_problems
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import report

# On another mesh the state touches its bounds elsewhere, which a stiff penalty finds slowly.
_PENALTY_RELIEF = 1e3
_USELESS_START = 0.9  # A start with a larger residual is no better than none.
_ROUGH_ACCURACY = 1e-6  # The first step from a coarser mesh moves the state by more than this.


def restart_name(controls: Sized, control: str) -> str:
    """The key of a control among the fields of a start."""
    return "unprojected" if len(controls) == 1 else f"unprojected_{control}"


def restart_values(unknown: Unknown, pieces: list[Any]) -> Vector:
    """What a start keeps of the projections of a control's pieces."""
    kept = "unprojected" if unknown.follows_gradient else "shrunk" if unknown.is_variational else "values"
    return unknown.joined([getattr(piece, kept) for piece in pieces])


def blank_start(problems: Problems) -> Start:
    """Zeroed functions to read a checkpoint into."""
    parts = {name: _blank_start(problem) for name, problem in named_problems(problems).items()}
    return parts.get(LONE) or joint_start(parts)


def _blank_start(problem: Problem) -> Start:
    with assembler_for(problem, Options()) as assembler:
        names = ("state", "adjoint") if problem.controls else ("state",)
        fields = {name: assembler.function(np.zeros(assembler.size), name) for name in names}
    series = {}
    for name, control in problem.controls.items():
        key, function = restart_name(problem.controls, name), None
        if isinstance(control, FieldControl):
            function = unknown_space(problem, control).function(None, key, control.shape)
        if problem.time is not None:
            series[name] = Series(np.zeros(0), np.zeros(0), problem.time.end, _template=function)
        elif function is not None:
            fields[key] = function
    return Start(fields, series=series)


def first_state(assembler: Assembler, start: Start | None) -> np.ndarray:
    """The start's state on this mesh, or else the values in `y`."""
    given = start.fields.get("state") if start else None
    state = assembler.read(assembler.problem.y) if given is None else assembler.transfer(given)
    _require_finite(assembler, state)
    return state


def _require_finite(assembler: Assembler, values: np.ndarray) -> None:
    if anywhere(assembler.comm, not np.isfinite(values).all()):
        raise InputError("the starting values of the control or the state are not finite")


class FirstIterate:
    """What a `start` says of the state, the adjoint, the controls and the multipliers."""

    def __init__(self, discrete: DiscreteProblem, start: Start) -> None:
        self._discrete, self._start, assembler = discrete, start, discrete.assembler
        self._has_adjoint = "adjoint" in start.fields
        adjoint = (
            assembler.transfer(start.fields["adjoint"]) if self._has_adjoint else np.zeros(assembler.size)
        )
        self.guesses: list[Any] = [FirstGuess(first_state(assembler, start), adjoint)]
        self.multipliers = np.array(
            [start.scalars.get(f"multiplier:{c.name}", 0.0) for c in discrete.constraints]
        )
        self.stored = [self._stored_field(unknown) for unknown in discrete.unknowns]
        self.values = np.concatenate(
            [
                plain_start(assembler, unknown, start.values[unknown.name], self._times(unknown))
                if unknown.name in start.values
                else self._values(unknown, stored)
                for unknown, stored in zip(discrete.unknowns, self.stored, strict=True)
            ]
        )
        _require_finite(assembler, self.values)

    def evaluated(self, tolerance: float) -> Iterate:
        """The start as an iterate of the optimizer. This uses up the guess, which takes much memory."""
        discrete = self._discrete
        problem = first_problem(discrete, self.values, tolerance, discrete.memory)
        projection = self._projection(problem.control)
        pairs = zip(discrete.unknowns, self.stored, strict=True)
        is_from_adjoint = self._has_adjoint and all(u.follows_gradient and z is None for u, z in pairs)
        is_rough = is_from_adjoint and problem.composite.is_quadratic
        try:
            return problem.start(projection, self.guesses.pop, is_rough * _ROUGH_ACCURACY)
        except MemoryError:
            raise
        except SolverError as error:
            if discrete.model.traits.is_state_affine:
                raise
            raise SolverError(
                f"{error}. This is at the starting control; other values in control.function, or for the "
                "control's `start` in a problem file, may help"
            ) from error

    def origin(self, iterate: Iterate) -> Origin:
        """Only a plain problem's residual tells whether a start from another result is worth anything."""
        discrete, start = self._discrete, self._start
        is_plain = not (discrete.constraints or discrete.state_bounds) and all(
            unknown.follows_gradient for unknown in discrete.unknowns
        )
        is_useful = self._is_from_result and not (is_plain and iterate.residual >= _USELESS_START)
        is_same_mesh = any(stored is not None for stored in self.stored)
        penalty = start.scalars.get("penalty", 0.0) / (1 if is_same_mesh else _PENALTY_RELIEF)
        return Origin(
            self.multipliers,
            penalty,
            start.is_resumed or is_useful,
            start.is_resumed,
            self._curvature(),
            self._contact(),
        )

    def _contact(self) -> Vector:
        """The multipliers of the bounds on the state. Only a shifted start needs them."""
        return np.zeros(0)

    def _curvature(self) -> np.ndarray | None:
        """The start's guess of the Hessian. Only one with time has that."""
        return None

    @property
    def _is_from_result(self) -> bool:
        return self._has_adjoint or bool(self._start.series)

    @contextmanager
    def _if_it_fits(self, unknown: Unknown) -> Iterator[None]:
        """The earlier control may have had another shape or region."""
        try:
            yield
        except InputError as error:
            message = f"the control '{unknown.name}' does not begin at the start's values: {error}"
            report(self._discrete.assembler.comm, logging.WARNING, message)

    def _times(self, unknown: Unknown) -> np.ndarray | None:
        """Those at which a control has values; None if it is steady."""
        return None

    def _stored_field(self, unknown: Unknown) -> Vector | None:
        """The start's own field of a control, if it has these very dofs."""
        given = self._start.fields.get(restart_name(self._discrete.problem.controls, unknown.name))
        if (
            given is None
            or not unknown.is_field
            or not same_dofs(given.function_space, unknown.u.function_space)
        ):
            return None
        return self._discrete.assembler.read(given)

    def _values(self, unknown: Unknown, stored: Vector | None) -> Vector:
        """A control's values: those that the start gives without a gradient, else its function's."""
        assembler, start = self._discrete.assembler, self._start
        values = assembler.read(unknown.u)
        if not unknown.is_field:
            return np.array(
                [start.scalars.get(f"parameter:{unknown.name}:{k}", v) for k, v in enumerate(values)]
            )
        if unknown.follows_gradient and self._has_adjoint:
            return values
        if stored is not None:
            return stored
        if unknown.trace and "state" in start.fields:
            return multiply(unknown.trace.matrix, self.guesses[0].state)
        if (given := start.fields.get(restart_name(assembler.problem.controls, unknown.name))) is not None:
            with self._if_it_fits(unknown):
                return unknown.carried(given)
        return values

    def _projection(self, control: ControlSet) -> Projection:
        """The first control. Its cost may exceed the problem's, as a stage of the continuation."""
        discrete, scalars = self._discrete, self._start.scalars
        cost = max(discrete.cost, scalars.get("cost", 0.0))
        following = [index for index, unknown in enumerate(discrete.unknowns) if unknown.follows_gradient]
        z = {
            i: discrete.unknowns[i].deviation(given)
            for i in following
            if (given := self.stored[i]) is not None
        }
        if following and len(z) == len(following):
            projection = self._joined(control, z, scalars.get("cost", cost))
            projection = projection if projection.cost == cost else projection.with_cost(cost)
        elif following and self._has_adjoint:
            point = Point(self.guesses[0].state, self.values, self.guesses[0].adjoint)
            gradient = control.riesz(discrete.model.with_multipliers(self.multipliers).gradient_at(point))
            if len(following) == len(discrete.unknowns):
                cost = cost_with_resolved_bands(control, gradient, cost)
            projection = self._joined(
                control, {i: -gradient[discrete.parts[i]] / cost for i in following}, cost
            )
        else:
            projection = control.nearest(self.values, cost)
        _require_finite(discrete.assembler, projection.z)
        return projection

    def _joined(self, control: ControlSet, given: Mapping[int, Vector], cost: float) -> Projection:
        """The projection with the `given` z for some controls, and the values of the others."""
        parts = self._discrete.parts
        z = (
            np.empty(len(self.values))
            if len(given) == len(parts)
            else control.nearest(self.values, cost).z.copy()
        )
        for index, values in given.items():
            z[parts[index]] = values
        return control.project(z, cost)
