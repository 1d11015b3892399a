"""The optimality condition as an equation: Robinson's normal map `N(z) = cost z + ∇f(Π z)` vanishes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocp_dolfinx._interfaces import ControlSet, Projection, Vector
from ocp_dolfinx._optimize import stopping
from ocp_dolfinx._optimize.composite import Composite, CompositeEvaluation
from ocp_dolfinx._optimize.constants import BEST_ACCURACY, ESTIMATE, LOOSE_FORCING, ROUND_OFF, SAFETY
from ocp_dolfinx._optimize.stopping import Magnitude
from ocp_dolfinx._runtime.exceptions import SolverError

_WORST_ACCURACY = 1e-4  # No PDE solve is allowed a larger relative error.
_CLOSE = 0.05  # An iterate is close if a gradient step would change the control by at most this share.


@dataclass(frozen=True)
class NormalMap:
    """The problem of one stage. `memory` is the bytes that a step solver's vectors may take on a rank.

    If there is an `allowed_violation` for given values of the state, a step may choose the penalty by it.
    `log` gets the reason why a trial control has no state.
    """

    composite: Composite
    control: ControlSet
    tolerance: float
    memory: float = np.inf
    allowed_violation: Callable[[Vector], float] | None = None
    log: Callable[[str], None] = lambda _: None

    def start(
        self, projection: Projection, take_guess: Callable[[], Any], accuracy: float = 0.0
    ) -> "Iterate":
        """The first iterate. Its solves begin at a guess, and have the `accuracy` if that is enough."""
        final = max(LOOSE_FORCING * self.tolerance, BEST_ACCURACY)
        evaluation = self.composite.at(
            projection.values, final if self.composite.model.is_exact else max(accuracy, final), take_guess()
        )
        return self.iterate(projection, evaluation, final)

    def iterate(
        self,
        projection: Projection,
        evaluation: CompositeEvaluation,
        accuracy: float,
        earlier: Magnitude | None = None,
    ) -> "Iterate":
        """Add the gradient to an evaluation, which is repeated if its error may hide the residual.

        `accuracy` is the one that the tolerance has called for so far. `earlier` belongs to this problem.
        """
        control, values = self.control, evaluation.control
        gradient = control.riesz(evaluation.lagrangian.gradient())
        if earlier is None or control.norm(values - earlier.control) > control.norm(values) / 2:
            earlier = self._magnitude(evaluation, earlier)
        found = self.measured(projection, evaluation, gradient, earlier, accuracy)
        if self.composite.model.is_exact or not earlier.terms.any():
            return found
        needed = max(found.accuracy_for(self.tolerance), BEST_ACCURACY)
        accuracy = max(needed / 2, BEST_ACCURACY) if needed < accuracy else accuracy
        if evaluation.accuracy <= max(
            accuracy, 0 if found.is_converged else found.accuracy_for(found.residual)
        ):
            return replace(found, accuracy=accuracy)
        again = self.composite.at(values, accuracy, evaluation.inner)
        return self.iterate(projection, again, accuracy, found.magnitude)

    def _magnitude(self, evaluation: CompositeEvaluation, earlier: Magnitude | None) -> Magnitude:
        control = self.control
        terms = control.norms(control.riesz(evaluation.gradient_magnitude()))
        if earlier and self.composite.is_quadratic:
            return Magnitude(terms, earlier.curvatures, evaluation.control)
        return Magnitude(terms, stopping.row_norms(control, evaluation.hessian), evaluation.control)

    def measured(
        self,
        projection: Projection,
        evaluation: CompositeEvaluation,
        gradient: Vector,
        magnitude: Magnitude,
        accuracy: float,
    ) -> "Iterate":
        """The iterate with a known gradient."""
        control, projection = self.control, projection.aligned_with(gradient)
        defect = projection.cost * projection.z + gradient
        scales = stopping.scales(control, projection, gradient, evaluation.value, magnitude)
        defects = control.norms(defect)
        residual = max(float(np.max(defects / scales)) if scales.all() else 0.0, projection.gap)
        # Round-off may excuse a defect only if it was measured at this very control.
        if (
            residual <= self.tolerance
            and magnitude.control is not evaluation.control
            and (defects > self.tolerance * stopping.plain_scales(control, projection, gradient)).any()
        ):
            fresh = self._magnitude(evaluation, magnitude)
            return self.measured(projection, evaluation, gradient, fresh, accuracy)
        return Iterate(self, projection, evaluation, gradient, defect, magnitude, scales, residual, accuracy)


@dataclass(frozen=True)
class Iterate:
    """An admissible control of a `problem`, with its gradient. `defect` is N(z).

    `residual` is the largest norm of a component's part of it over that component's entry in `scales`.
    `accuracy` is that of PDE solves which can prove convergence.
    """

    problem: NormalMap
    projection: Projection
    evaluation: CompositeEvaluation
    gradient: Vector
    defect: Vector
    magnitude: Magnitude
    scales: Vector
    residual: float
    accuracy: float

    @property
    def cost(self) -> float:
        return self.projection.cost

    @property
    def objective(self) -> float:
        return self.evaluation.value + self.projection.control_term(self.cost)

    @property
    def noise(self) -> float:
        """Changes of the objective below this cannot be told from the error of the solves."""
        return self.evaluation.value_error() + ROUND_OFF * self.projection.control_term(self.cost)

    @property
    def is_converged(self) -> bool:
        return self.residual <= self.problem.tolerance

    @property
    def is_close(self) -> bool:
        """Whether a gradient step would hardly move the control. Thin inactive bands allow it less."""
        if self.is_converged:
            return True
        norm, projection = self.problem.control.norm, self.projection
        allowed = min(_CLOSE, max(1 - projection.active, 0) ** 0.5 / 2)
        moved = projection.moved(-self.defect / self.cost).values
        return norm(moved - projection.values) <= allowed * norm(projection.values)

    def accuracy_for(self, residual: float) -> float:
        """The accuracy of PDE solves that resolve such a residual."""
        sensitivity = float(np.max(self.magnitude.terms / self.scales)) if self.scales.all() else 0.0
        return SAFETY * residual / sensitivity if sensitivity else 0.0

    def trial(self, values: Vector, guess: Any = None, expected: float = 0.0) -> CompositeEvaluation:
        """The evaluation at another control, as rough as the `expected` residual there allows."""
        composite = self.problem.composite
        rough = min(self.accuracy_for(ESTIMATE * expected), _WORST_ACCURACY)
        is_rough = not composite.model.is_exact and self.accuracy < ESTIMATE * rough
        return composite.at(values, rough if is_rough else self.accuracy, guess or self.evaluation.inner)

    def attempt(self, values: Vector, guess: Any = None, expected: float = 0.0) -> CompositeEvaluation | None:
        """The `trial`, or None if that control has no state."""
        try:
            return self.trial(values, guess, expected)
        except MemoryError:
            raise
        except SolverError as error:
            self.problem.log(f"a trial control is rejected: {error}")
            return None

    def successor(self, projection: Projection, evaluation: CompositeEvaluation) -> "Iterate":
        """The iterate of a trial, whose penalty on the state may be another one."""
        is_alike = evaluation.composite is self.problem.composite and evaluation.has_same_contact(
            self.evaluation
        )
        problem = self.problem if is_alike else replace(self.problem, composite=evaluation.composite)
        return problem.iterate(projection, evaluation, self.accuracy, self.magnitude if is_alike else None)

    def under(self, problem: NormalMap, projection: Projection) -> "Iterate":
        """This control as the `projection` of another problem or cost, with no solve that can be spared."""
        if problem is self.problem and projection is self.projection:
            return self
        is_same = problem.composite is self.problem.composite and problem.control is self.problem.control
        if problem.control.max(not np.array_equal(projection.values, self.projection.values)):
            evaluation = problem.composite.at(projection.values, self.accuracy, self.evaluation.inner)
        else:
            evaluation = self.evaluation if is_same else self.evaluation.under(problem.composite)
        return problem.iterate(projection, evaluation, self.accuracy, self.magnitude if is_same else None)

    def with_penalty(self, penalty: float) -> "Iterate":
        """The same control under another state penalty. It keeps the magnitude: it only starts a step."""
        problem = replace(self.problem, composite=self.problem.composite.with_penalty(penalty))
        evaluation = self.evaluation.under(problem.composite)
        gradient = problem.control.riesz(evaluation.lagrangian.gradient())
        return problem.measured(self.projection, evaluation, gradient, self.magnitude, self.accuracy)
