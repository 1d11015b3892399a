"""Bounds on integrals, and controls without a cost, by Rockafellar's proximal method of multipliers.

Each stage is a problem that the optimizer knows. The integrals enter an augmented Lagrangian, and a costless
control gets a cost for its distance from the last stage's result. At a fixed point both leave no trace.
"""

import math
from collections.abc import Callable

import numpy as np

from ocp_dolfinx._driver.discrete import DiscreteProblem, Proximal
from ocp_dolfinx._driver.start import FirstIterate
from ocp_dolfinx._interfaces import ControlSet, Model, Projection, Vector
from ocp_dolfinx._optimize.augmented_lagrangian import AugmentedEvaluation, AugmentedLagrangian
from ocp_dolfinx._optimize.coarse_steps import corrected_start
from ocp_dolfinx._optimize.normal_map import Iterate, NormalMap
from ocp_dolfinx._optimize.strategy import Steps
from ocp_dolfinx._problem.statement import named_constraints
from ocp_dolfinx._problem.terms import range_of
from ocp_dolfinx._runtime.exceptions import SolverError

type Stage = Callable[[Iterate, bool], Steps]  # Solves from an iterate, which may be a warm start.

_USELESS_START = 0.9  # A start with a larger residual is no better than none.
_MAX_STAGES = 40
_STAGE_TOLERANCE = 1e-3  # Over the error that the last stage left.
# Proximal weights over the control's curvature: at first, the factor of each stage, and the least one.
_CONVEX_WEIGHTS, _CAUTIOUS_WEIGHTS, _LEAST_WEIGHT = (1e-6, 1e-3), (1e-1, 3e-2), 1e-14
_WARM_WEIGHT = 1e-5
_LIKE_CURVATURES = 100.0  # Components whose curvatures are within this factor may share a weight.
# A penalty's curvature over that of the objective. It grows if a stage gains little.
_FIRST_STIFFNESS, _LEAST_STIFFNESS, _MOST_STIFFNESS = 10.0, 0.1, 1e12
_STIFFENING, _SLOW_GAIN = 10.0, 0.01
_CG_SHARE = 0.25  # Of a time grid's memory. CG's directions grow with the steps.
# Of the largest so far. A constraint's slope vanishes near its own minimum, where an impossible bound leads.
_LEAST_SQUARED_SLOPE = 1e-4
_STALLED = 0.9  # A violation that keeps this share of the last one has not fallen.


def _components(discrete: DiscreteProblem, index: int) -> int:
    return math.prod(discrete.unknowns[index].declared.shape)


class OuterIteration:
    """The sequence of stages, and the `problem` of the present one."""

    def __init__(
        self, discrete: DiscreteProblem, first: FirstIterate, tolerance: float, state_penalty: float = 0.0
    ) -> None:
        self._discrete, self._tolerance = discrete, tolerance
        costless = [index for index, unknown in enumerate(discrete.unknowns) if unknown.is_costless]
        self.proximal = {
            i: Proximal(discrete.cost, first.values[discrete.parts[i]], np.ones(_components(discrete, i)))
            for i in costless
        }
        self.multipliers, self._penalties = first.multipliers, np.zeros(len(first.multipliers))
        self._squared_slopes = np.zeros(len(first.multipliers))
        self._is_affine = np.array(
            [discrete.model.is_affine(k) for k in range(len(first.multipliers))], dtype=bool
        )
        # A stiff penalty on a curved constraint is a narrow valley, and its slope at the start says little.
        self._stiffness = np.where(
            self._is_affine, _FIRST_STIFFNESS, _LEAST_STIFFNESS * (first.multipliers != 0)
        )
        self._ranges = np.reshape([range_of(bound) for bound in discrete.problem.constraints], (-1, 2)).T
        self.has_stages = bool(costless or len(first.multipliers))
        memory = _CG_SHARE * float(grid.memory) if (grid := discrete.problem.time) else np.inf
        self.problem = NormalMap(
            self._model(state_penalty), discrete.control_set(self.proximal), tolerance, memory
        )

    def _model(self, state_penalty: float) -> Model:
        plain = self._discrete.model.with_penalty(state_penalty)
        if not len(self.multipliers):
            return plain
        total = self._discrete.assembler.comm.allreduce
        lower, upper = self._ranges
        return AugmentedLagrangian(
            plain, total, lower, upper, self.multipliers, self._penalties, bool(self._is_affine.all())
        )

    def first_iterate(self, first: FirstIterate) -> Iterate:
        problem = self.problem
        projection = first.projection(problem.control)
        try:
            if first.is_from_adjoint and not self.has_stages:
                return corrected_start(problem, projection, first.take_guess())
            return problem.complete(projection, problem.evaluate(projection.values, first.guess))
        except MemoryError:
            raise
        except SolverError as error:
            if self._discrete.model.equation.is_affine:
                raise
            advice = (
                "This is at the starting control; other values in control.function, or for the control's "
                "`start` in a problem file, may help"
            )
            raise SolverError(f"{error}. {advice}") from error

    def is_near(self, first: Iterate) -> bool:
        """Whether a start from another result is worth more than none.

        Only a plain problem's residual tells.
        """
        is_plain = not len(self.multipliers) and all(u.follows_gradient for u in self._discrete.unknowns)
        return not is_plain or first.residual < _USELESS_START

    def steps(self, iterate: Iterate, is_warm: bool, solve_stage: Stage) -> Steps:
        """Yield the steps of all stages, from an iterate of the first `problem`."""
        if not self.has_stages:
            return (yield from solve_stage(iterate, is_warm))
        iterate = self._in_own_units(iterate)
        is_convex = self.problem.model.is_convex
        weight, shrinking = _CONVEX_WEIGHTS if is_convex else _CAUTIOUS_WEIGHTS
        weight = min(weight, _WARM_WEIGHT) if is_warm else weight
        weight = max(min(weight, self._least_relative_cost(iterate) / 10), _LEAST_WEIGHT)
        error, violations = 1.0, [np.full(len(self.multipliers), np.inf)]
        for _ in range(_MAX_STAGES):
            iterate = self.next_stage(
                iterate, weight, max(self._tolerance, _STAGE_TOLERANCE * min(error, 1.0))
            )
            try:
                iterate = yield from solve_stage(iterate, is_warm)
            except MemoryError:
                raise
            except SolverError as failure:
                raise SolverError(f"{failure}{self._conflict(violations)}") from failure
            errors = self._constraint_errors(iterate)
            error, is_warm = max(self._proximal_error(iterate), errors.max(initial=0)), True
            if max(error, iterate.residual) <= self._tolerance:
                self.problem.tolerance = self._tolerance
                return iterate
            weight = max(weight * shrinking, _LEAST_WEIGHT)
            if isinstance(evaluation := iterate.evaluation, AugmentedEvaluation):
                violations.append(np.abs(evaluation.violations) * (errors > self._tolerance))
                self.multipliers = evaluation.multipliers
                self._stiffen(violations, evaluation)
        raise SolverError(self._cause(iterate, errors))

    def next_stage(
        self, iterate: Iterate, weight: float, tolerance: float, stiffness: float = 0.0
    ) -> Iterate:
        """Set up the next stage, with proximal terms of `weight` times the curvature around the iterate."""
        discrete, problem = self._discrete, self.problem
        evaluation, projection = iterate.evaluation, iterate.projection
        plain = evaluation.plain if isinstance(evaluation, AugmentedEvaluation) else evaluation
        control = problem.control
        if self.proximal:
            self.proximal = {
                index: term._replace(
                    weight=weight * self._curvature(iterate, index),
                    centre=projection.values[discrete.parts[index]],
                )
                for index, term in self.proximal.items()
            }
            control = discrete.control_set(self.proximal)
            projection = self._carried(projection, control)
        if isinstance(evaluation, AugmentedEvaluation):
            probe = control.probe()
            action = control.riesz(plain.hessian(probe, 0.1, problem.model.has_coarse_hessian))
            curvature = control.norm(action) / control.norm(probe) + discrete.cost
            gradients = map(evaluation.plain.constraint_gradient, range(len(self.multipliers)))
            squares = np.array([control.norm(control.riesz(gradient)) ** 2 for gradient in gradients])
            self._squared_slopes = np.maximum(self._squared_slopes, squares)
            squares = np.maximum(squares, _LEAST_SQUARED_SLOPE * self._squared_slopes)
            self._penalties = np.divide(
                np.maximum(self._stiffness, stiffness) * curvature,
                squares,
                np.zeros(len(squares)),
                where=squares > 0,
            )
        problem.change(self._model(plain.bounded.penalty if plain.bounded else 0.0), control, tolerance)
        return problem.complete(projection, problem.evaluate(projection.values, evaluation))

    def _in_own_units(self, iterate: Iterate) -> Iterate:
        """Weigh each component of a costless control by its curvature (Marquardt's scaling)."""
        problem, shares = self.problem, {index: self._shares(iterate, index) for index in self.proximal}
        if all(np.array_equal(shares[index], term.shares) for index, term in self.proximal.items()):
            return iterate
        self.proximal = {index: term._replace(shares=shares[index]) for index, term in self.proximal.items()}
        control = self._discrete.control_set(self.proximal)
        projection = self._carried(iterate.projection, control)
        problem.change(problem.model, control, problem.tolerance)
        return problem.complete(projection, problem.evaluate(projection.values, iterate.evaluation))

    def _shares(self, iterate: Iterate, index: int) -> Vector:
        """The components' curvatures over the largest. They are rounded, so that like ones form a group."""
        control, part, shares = self.problem.control, self._discrete.parts[index], self.proximal[index].shares
        if len(shares) == 1:
            return shares
        evaluation, rough, curvatures = iterate.evaluation.gauss_newton(), control.probe(), []
        for component in range(len(shares)):
            is_own = np.zeros(len(rough))
            is_own[part][component :: len(shares)] = 1
            probe, size = is_own * rough, control.norm(is_own * iterate.projection.values)
            action = evaluation.hessian(probe, 0.1, self.problem.model.has_coarse_hessian)
            curvature = control.norm(is_own * control.riesz(action)) / control.norm(probe)
            curvatures.append(curvature or (abs(iterate.objective) / size**2 if size else 0.0))
        if not (plain := shares * curvatures).any():
            return shares
        orders = np.log(np.where(plain > 0, plain / plain.max(), 1.0)) / np.log(_LIKE_CURVATURES)
        return _LIKE_CURVATURES ** np.ceil(orders)

    def _carried(self, projection: Projection, control: ControlSet) -> Projection:
        """The same control in the set of the next stage."""
        pairs = zip(self._discrete.unknowns, self._discrete.pieces_of(projection), strict=True)
        shrunk = np.concatenate(
            [unknown.joined([piece.shrunk for piece in pieces]) for unknown, pieces in pairs]
        )
        return control.nearest(shrunk, projection.cost)

    def _block_norm(self, iterate: Iterate, index: int) -> float:
        """An estimate of the norm of a control's own block of the Hessian, in the optimizer's product."""
        control = self.problem.control
        part = self._discrete.parts[index]
        probe = np.zeros(len(iterate.gradient))
        probe[part] = control.probe()[part]
        action = iterate.evaluation.gauss_newton().hessian(probe, 0.1, self.problem.model.has_coarse_hessian)
        return control.norms(control.riesz(action))[index] / control.norm(probe)

    def _curvature(self, iterate: Iterate, index: int) -> float:
        """The `_block_norm` of a costless control in L², or a substitute if it vanishes."""
        control, curvature = self.problem.control, self._block_norm(iterate, index)
        # The objective's own size gives the step at which the slope would have used it up.
        slope, size = control.norms(iterate.gradient)[index], control.norms(iterate.projection.values)[index]
        stand_in = slope / size if size else slope**2 / (abs(iterate.objective) or 1.0)
        return (
            (curvature or stand_in or self._discrete.cost) * self.proximal[index].weight / self._discrete.cost
        )

    def _least_relative_cost(self, iterate: Iterate) -> float:
        """The least ratio of cost to curvature among the controls that have a cost.

        A cheaper one would do the work of the costless ones.
        """
        others = [index for index in range(len(self._discrete.unknowns)) if index not in self.proximal]
        if not self.proximal or self._discrete.model.is_convex:
            return np.inf
        largest = max((self._block_norm(iterate, index) for index in others), default=0.0)
        return self._discrete.cost / largest if largest else np.inf

    def _proximal_error(self, iterate: Iterate) -> float:
        """What the proximal terms add to the residual and, relative to it, to the objective."""
        if not self.proximal:
            return 0.0
        step, parts = np.zeros(len(iterate.gradient)), self._discrete.parts
        for index, (_, centre, _) in self.proximal.items():
            step[parts[index]] = iterate.projection.values[parts[index]] - centre
        distances = self.problem.control.norms(step)
        if not distances.any():
            return 0.0
        gain = iterate.cost * float(distances @ distances)
        allowed = abs(iterate.objective) + iterate.noise / self._tolerance
        return max(
            float(np.max(iterate.cost * distances / iterate.scales)), gain / allowed if allowed else 0.0
        )

    def _constraint_errors(self, iterate: Iterate) -> Vector:
        """Each violation over what a change of the control by its own size would do to the integral."""
        if not isinstance(evaluation := iterate.evaluation, AugmentedEvaluation):
            return np.zeros(0)
        control, errors = self.problem.control, np.abs(evaluation.violations)
        for index in np.flatnonzero(errors).tolist():
            gradient, values = evaluation.plain.constraint_gradient(index), iterate.projection.values
            value = abs(evaluation.plain.constraints[index])
            terms = control.sum(float(np.abs(gradient) @ np.abs(values))) + 1e-3 * value
            errors[index] /= terms or errors[index]
        return errors

    def _stiffen(self, violations: list[Vector], evaluation: AugmentedEvaluation) -> None:
        """Raise the penalties of the bounds whose violations fall slowly, or give up on them."""
        is_slow = violations[-1] > _SLOW_GAIN * violations[-2]
        is_stalled = violations[-1] > _STALLED * violations[-2]
        self._stiffness = np.maximum(
            self._stiffness * _STIFFENING ** (1.0 * is_slow + is_stalled), _LEAST_STIFFNESS
        )
        is_hopeless = (self._stiffness > _MOST_STIFFNESS) & is_stalled
        if is_hopeless.any():
            raise SolverError(self._infeasibility(evaluation, is_hopeless))
        self._stiffness = np.minimum(self._stiffness, _MOST_STIFFNESS)

    def _infeasibility(self, evaluation: AugmentedEvaluation, is_missed: Vector) -> str:
        names, values = list(named_constraints(self._discrete.problem)), evaluation.plain.constraints
        wanted = np.clip(values, *self._ranges)
        missed = [
            f"'{names[k]}' stays at {values[k]:.6g}, not {wanted[k]:.6g}" for k in np.flatnonzero(is_missed)
        ]
        return (
            f"the bounds on the integrals cannot be met: {' and '.join(missed)}, however strongly that is "
            "penalized; widen them or the bounds on the controls"
        )

    def _conflict(self, violations: list[Vector]) -> str:
        """The end of an error message, which names the bounds that the earlier stages have missed."""
        names = named_constraints(self._discrete.problem)
        missed = [f"'{name}'" for name, by in zip(names, violations[-1], strict=True) if 0 < by < np.inf]
        return (
            f"; the bound on {' and '.join(missed)} is not met either, and may be the cause" if missed else ""
        )

    def _cause(self, iterate: Iterate, errors: Vector) -> str:
        """The error message if the stages do not converge."""
        if isinstance(iterate.evaluation, AugmentedEvaluation) and errors.max() > self._proximal_error(
            iterate
        ):
            return self._infeasibility(iterate.evaluation, errors > self._tolerance)
        return (
            "a control with the cost 0 does not settle, so the problem is probably not well posed; give it "
            "bounds on both sides, or a cost"
        )
