"""A problem with time, discretized."""

import math
from collections.abc import Container
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._controls.repeated_space import RepeatedSpace
from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._controls.varying import RateLimitedUnknown, VaryingUnknown
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._fem.assembler import Assembler, owned_size
from ocp_dolfinx._fem.operators import Variables
from ocp_dolfinx._interfaces import BoundedValues, Point, Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.products import Selection, product, transposed
from ocp_dolfinx._models.optimality_system import OptimalitySystem
from ocp_dolfinx._models.transient.all_stages import AllStages
from ocp_dolfinx._models.transient.closing import needed_closing
from ocp_dolfinx._models.transient.measurements import Measurements
from ocp_dolfinx._models.transient.model import TransientModel
from ocp_dolfinx._models.transient.readers import AllStates
from ocp_dolfinx._models.transient.stage_equation import Rate, RateOfMass, RateOfState, StageEquation
from ocp_dolfinx._models.transient.stages import Stages, state_interpolation
from ocp_dolfinx._models.transient.stepping import Layout, TimeTerms
from ocp_dolfinx._objectives.integrals import integral_terms
from ocp_dolfinx._objectives.points import PointTerm
from ocp_dolfinx._objectives.state_bounds import penalized_state_bounds
from ocp_dolfinx._pointwise.interpolation import interpolate
from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._problem.initial import InitialControl
from ocp_dolfinx._problem.schemes import SCHEMES
from ocp_dolfinx._problem.state_values import restriction_of
from ocp_dolfinx._problem.statement import (
    final_integrals,
    final_misfits,
    has_nonlinear_mass,
    has_state_bounds,
    misfits_of,
)
from ocp_dolfinx._problem.time_grid import steps_of
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere

_LEAST_COARSE_STEPS = 12  # Nested iteration halves the number of steps down to this.


class TransientProblem(DiscreteProblem):
    """The `DiscreteProblem` with time.

    `F` is the equation of one stage, and `variables` end with its inputs from earlier stages.
    """

    model: TransientModel

    def __init__(self, assembler: Assembler, is_bare: bool = False, levels_below: int = 0) -> None:
        assert assembler.problem.time is not None
        self.grid = grid = assembler.problem.time
        count = min(max(math.ceil(grid.steps / 2**levels_below), _LEAST_COARSE_STEPS), int(grid.steps))
        self.scheme, self.steps = SCHEMES[grid.scheme], steps_of(grid, count)
        super().__init__(assembler, is_bare)

    @property
    def memory(self) -> float:
        """A quarter of the grid's, as those vectors grow with the steps."""
        return float(self.grid.memory) / 4

    def _unknown(self, name: str, control: Control, space: Any) -> Unknown:
        if control.steady:
            return Unknown(self.assembler, name, control, space)
        kind = VaryingUnknown if control.rate is None else RateLimitedUnknown
        return kind(self.assembler, name, control, RepeatedSpace(space, self.grid, self.steps))

    def _model(self) -> TransientModel:
        assembler, problem = self.assembler, self.problem
        initial, liftings = self._initial_state()
        is_bounded = has_state_bounds(problem) and not self._is_bare
        self.stages = Stages.of(
            self.scheme,
            self.steps,
            needed_closing(assembler, self.scheme, self.steps, initial),
            self._read_steps(is_bounded),
        )
        self.forget_time()
        equation = self._stage_equation()
        if self.stages[0].extrapolation != 1:  # A jump to the Dirichlet values would ring for ever.
            assembler.set_time(self.steps.just_after_start(0))
            is_free = np.ones(assembler.size, dtype=bool)
            for condition in problem.bcs:
                dofs, owned = condition.dof_indices()
                is_free[dofs[:owned]] = False
            initial = np.where(is_free, initial, assembler.prescribed()[: assembler.size])
            liftings = [product(1.0 * is_free, lifting) for lifting in liftings]
            self.forget_time()
        variables = self.variables
        self.final = self._prepared(final_integrals(problem))
        self.final_point_terms = [PointTerm(variables, misfit) for misfit in final_misfits(problem)]
        terms = TimeTerms(
            [*integral_terms(variables, self.final, "the final term"), *self.final_point_terms],
            [
                Measurements(variables, misfit, self.stages)
                for misfit in misfits_of(problem)
                if misfit.times is not None
            ],
            self._corrections(),
            AllStates(assembler.size, self.steps.count) if is_bounded else None,
        )
        sizes = [owned_size(unknown.u.function_space) for unknown in self.unknowns]
        strides = [
            0 if unknown.declared.steady else size for unknown, size in zip(self.unknowns, sizes, strict=True)
        ]
        layout = Layout([part.start for part in self.parts], sizes, strides)
        stage = self._steady_model(equation, [])
        model = TransientModel(stage, self.stages, layout, terms, initial, liftings, float(self.grid.memory))
        if self._suits_all_at_once(model):
            system = OptimalitySystem(equation, variables, len(self.stages))
            model.all_stages = AllStages(model, system, float(self.grid.memory))
        return model

    def _suits_all_at_once(self, model: TransientModel) -> bool:
        """Whether nothing couples distant steps, and the Hessian may be far from one of low rank."""
        terms, equation = model.terms, model.equation
        if self._is_bare or terms.measurements or terms.corrections or equation.liftings:
            return False
        controls = self.problem.controls.values()
        if equation.rate.count > 1 or any(each.steady or each.rate is not None for each in controls):
            return False
        dimensions = [each.space.base.dimension for each in self.unknowns]
        is_distributed = self.assembler.mesh.topology.dim in dimensions and model.traits.readings == np.inf
        return min(dimensions, default=0) > 0 and (is_distributed or terms.bounded is not None)

    def _read_steps(self, is_bounded: bool) -> Container[int]:
        """The steps at whose ends the optimizer reads the state. The last one gives the final state."""
        if is_bounded:
            return range(self.steps.count)
        read = {self.steps.count - 1}
        for misfit in misfits_of(self.problem):
            if misfit.times is not None:
                ends, weights = state_interpolation(self.scheme, self.steps, misfit.times)
                read.update((np.unique(ends[weights != 0]) - 1).tolist())
        return read

    def _stage_equation(self) -> StageEquation:
        """It also sets `F` and the `variables`."""
        assembler, problem = self.assembler, self.problem
        assert assembler.clock is not None
        rate: Rate = RateOfMass(self.stages.width) if has_nonlinear_mass(problem) else RateOfState()
        inputs = [problem.y.copy() for _ in range(rate.count)]
        assembler.clock.weights = fem.Constant(assembler.mesh, np.array(rate.weights(self.stages[0])))
        mass = self._prepared(rate.form(problem, inputs, assembler.clock.weights))
        self.F = ufl.Form([*mass.integrals(), *self.F.integrals()])
        self.variables = Variables(assembler, [*(unknown.u for unknown in self.unknowns), *inputs])
        return StageEquation(self.variables, self.F, rate, float(self.grid.memory))

    def penalized_bounds(self) -> BoundedValues:
        """Those at the end of each step, one after the other."""
        assembler, given = self.assembler, [self.problem.state_lower, self.problem.state_upper]
        each: list[BoundedValues] = []
        for last in self.stages.last:
            if each and not assembler.held_in_time([given, list(self.problem.bcs)]):
                each.append(each[0])
                continue
            assembler.set_time(self.stages[last].time)
            self.grid.timeline.show(float(self.steps.ends[self.stages[last].step + 1]), given)
            each.append(penalized_state_bounds(assembler, are_inherited=False))
            self.forget_time()
        lower, upper = (np.concatenate([getattr(own, name) for own in each]) for name in ("lower", "upper"))
        weights = np.outer(self.steps.lengths, each[0].weights).ravel()
        return replace(each[0], lower=lower, upper=upper, weights=weights)

    def forget_time(self) -> None:
        """Set the clock to the first stage, where all data are defined, even if others have changed `t`."""
        assert self.assembler.clock is not None
        self.assembler.clock.forget_shown()
        self.assembler.set_time(self.scheme.stages(self.steps, 0)[0].time)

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
        inputs = [point.state] * self.model.equation.rate.count
        last = self.model.layout.stage_vector(self.steps.count - 1, point.control, inputs)
        super().publish(Point(point.state, last))
        self.forget_time()
        self.grid.timeline.set(self.steps.end, list(self.grid.timeline.followers))
