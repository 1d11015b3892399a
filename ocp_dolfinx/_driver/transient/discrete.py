"""A problem with time, discretized."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._controls.repeated_space import RepeatedSpace
from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._controls.varying import VaryingUnknown
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._fem.assembler import Assembler, owned_size
from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import Point, Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.products import Selection, product, transposed
from ocp_dolfinx._models.transient.measurements import Measurements
from ocp_dolfinx._models.transient.model import TransientModel
from ocp_dolfinx._models.transient.stages import Stages
from ocp_dolfinx._models.transient.stepping import Layout, TimeTerms
from ocp_dolfinx._objectives.integrals import integral_terms
from ocp_dolfinx._objectives.points import PointTerm
from ocp_dolfinx._pointwise.interpolation import interpolate
from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._problem.initial import InitialControl
from ocp_dolfinx._problem.state_values import restriction_of
from ocp_dolfinx._problem.statement import final_integrals, final_misfits, mass_form, misfits_of
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere

_LEAST_COARSE_STEPS = 12  # Nested iteration halves the number of steps down to this.


class TransientProblem(DiscreteProblem):
    """The `DiscreteProblem` with time.

    `F` is the equation of one stage, and `variables` end with the last state.
    """

    model: TransientModel

    def __init__(self, assembler: Assembler, is_bare: bool = False, levels_below: int = 0) -> None:
        assert assembler.problem.time is not None
        self.grid = grid = assembler.problem.time
        steps = min(max(math.ceil(grid.steps / 2**levels_below), _LEAST_COARSE_STEPS), int(grid.steps))
        self.stages = Stages.of(float(grid.end), steps, grid.scheme)
        super().__init__(assembler, is_bare)

    @property
    def memory(self) -> float:
        """A quarter of the grid's, as those vectors grow with the steps."""
        return float(self.grid.memory) / 4

    def _unknown(self, name: str, control: Control, space: Any) -> Unknown:
        if control.steady:
            return Unknown(self.assembler, name, control, space)
        repeated = RepeatedSpace(space, self.grid, self.stages.middles, self.stages.step_length)
        return VaryingUnknown(self.assembler, name, control, repeated)

    def _model(self) -> TransientModel:
        assembler, problem = self.assembler, self.problem
        self.forget_time()
        last_state = problem.y.copy()
        rate = (problem.y - last_state) * fem.Constant(assembler.mesh, 1 / self.stages.rate_step)
        self.F = ufl.Form([*self._prepared(mass_form(problem, rate)).integrals(), *self.F.integrals()])
        self.variables = variables = Variables(
            assembler, [*(unknown.u for unknown in self.unknowns), last_state]
        )
        self.final = self._prepared(final_integrals(problem))
        self.final_point_terms = [PointTerm(variables, misfit) for misfit in final_misfits(problem)]
        terms = TimeTerms(
            [*integral_terms(variables, self.final, "the final term"), *self.final_point_terms],
            [
                Measurements(variables, misfit, self.stages)
                for misfit in misfits_of(problem)
                if misfit.times is not None
            ],
            self._lumping_errors(),
        )
        sizes = [owned_size(unknown.u.function_space) for unknown in self.unknowns]
        strides = [
            0 if unknown.declared.steady else size for unknown, size in zip(self.unknowns, sizes, strict=True)
        ]
        layout = Layout([part.start for part in self.parts], sizes, strides)
        stage = self._steady_model([])
        return TransientModel(
            stage, self.stages, layout, terms, *self._initial_state(), float(self.grid.memory)
        )

    def forget_time(self) -> None:
        """Set the clock to the first stage, where all data are defined, even if others have changed `t`."""
        assert self.assembler.clock is not None
        self.assembler.clock.forget_shown()
        self.assembler.set_time(float(self.stages.times[0]))

    def _initial_state(self) -> tuple[Vector, list[Any]]:
        """The given initial state, which is zero where controls set it, and those controls' liftings."""
        assembler, function = self.assembler, self.problem.y.copy()
        self.grid.timeline.show(0.0, self.problem.initial)
        interpolate(
            function, 0.0 if self.problem.initial is None else self.problem.initial, "the initial value"
        )
        self.forget_time()
        initial, liftings = assembler.read(function), []
        is_set = np.zeros(len(initial))
        for unknown, part in zip(self.unknowns, self.parts, strict=True):
            if isinstance(unknown.declared, InitialControl):
                restriction = assembler.own(restriction_of(unknown.declared))
                is_set += multiply(restriction, np.ones(unknown.size), transpose=True)
                liftings.append(product(transposed(restriction), Selection(assembler.comm, part, self.size)))
        if anywhere(assembler.comm, (is_set > 1).any()):
            raise InputError("two initial controls set the same part of the state")
        if anywhere(assembler.comm, not np.isfinite(initial).all()):
            raise InputError("the initial value is not finite: NaN or infinite somewhere")
        return np.where(is_set, 0.0, initial), liftings

    def publish(self, point: Point) -> None:
        """Leave the final state and the controls of the last step in the user's functions."""
        last = self.model.stage_vector(len(self.stages) - 1, point.control, point.state)
        super().publish(Point(point.state, last))
        self.forget_time()
        self.grid.timeline.set(self.stages.end, list(self.grid.timeline.followers))
