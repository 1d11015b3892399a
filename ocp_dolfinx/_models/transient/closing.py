"""Whether the result of a midpoint stage may be shown as the state at the end of its step."""

import numpy as np

from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import Assembled, Variables
from ocp_dolfinx._interfaces import Point, Vector
from ocp_dolfinx._models.state_equation import NO_CONTROL
from ocp_dolfinx._models.transient.stages import Closing
from ocp_dolfinx._problem.schemes import Scheme, Steps
from ocp_dolfinx._problem.statement import dirichlet_expressions, mass_form
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.dependencies import holds


def needed_closing(assembler: Assembler, scheme: Scheme, steps: Steps, initial: Vector) -> Closing:
    """It may not if there are algebraic unknowns, or Dirichlet values that jump, as those of a control do."""
    if not scheme.has_midpoint_stages:
        return Closing.NOTHING
    problem = assembler.problem
    if _has_algebraic_part(assembler, initial):
        return Closing.PARABOLA if assembler.held_in_time([problem.F, *problem.bcs]) else Closing.HALF_STEP
    values, varying = dirichlet_expressions(problem), [c for c in problem.controls.values() if not c.steady]
    may_jump = assembler.held_in_time(values) or any(holds(g, c.function) for g in values for c in varying)
    if assembler.traces or may_jump or _dirichlet_values_ring(assembler, scheme, steps):
        return Closing.HALF_STEP
    return Closing.NOTHING


def _has_algebraic_part(assembler: Assembler, initial: Vector) -> bool:
    """Whether the mass form has empty rows, also where a capacity vanishes in a part of the domain."""
    rough = assembler.function(np.sqrt(np.arange(assembler.size) + 2.0), "rate")
    rows = Assembled(Variables(assembler), assembler.prepare(mass_form(assembler.problem, rough)))
    is_empty = np.zeros(assembler.size) + rows(Point(initial, NO_CONTROL)) == 0
    is_empty[assembler.fixed_dofs] = False
    return anywhere(assembler.comm, is_empty.any())


def _dirichlet_values_ring(assembler: Assembler, scheme: Scheme, steps: Steps) -> bool:
    """Whether the results miss the Dirichlet data by more than order 1 allows, as after a jump."""
    if not assembler.held_in_time(list(assembler.problem.bcs)):
        return False

    def data(time: float) -> Vector:
        assembler.set_time(time)
        return assembler.fixed_values

    result = first = data(steps.just_after_start(0))
    error, change = np.zeros((2, len(first)))
    for step in range(steps.count):
        for stage in scheme.stages(steps, step):
            result = stage.extrapolation * data(stage.time) + (1 - stage.extrapolation) * result
        wanted = data(steps.just_before_end(step))
        error, change = np.maximum(error, abs(result - wanted)), np.maximum(change, abs(wanted - first))
    return anywhere(assembler.comm, (error > change / steps.count).any())
