"""The error from the length of the steps, by Richardson's estimate from a simulation with half of it."""

import logging
from collections.abc import Iterable, Iterator

import numpy as np

from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._driver.transient.states import StateRecorder
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._models.transient.stage_equation import History
from ocp_dolfinx._models.transient.stages import Stages
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.reporting import report

_COMPARED = 16  # The most times at which the states are compared. Each may take closing stages.
_LARGE = 0.05  # An error above this gets a warning.
_ACCURACY = 1e-6  # Of these solves, over the change of the state.
_NOISE = 1e3  # A change of the state below this many times the accuracy of the solves counts as that.


def time_error(discrete: TransientProblem, states: StateRecorder) -> float | None:
    """The largest error over the largest change, in the dofs of the worst component. It may warn."""
    comm, solver = discrete.assembler.comm, discrete.model.equation.solver
    fields = solver.structure.fields
    units = np.abs(solver.field_scales[1])

    def largest(vectors: Iterable[Vector]) -> Vector:
        """The largest norm of each component."""
        return np.max([fields.norms(values) for values in vectors], axis=0) / units

    rows = np.unique(np.linspace(0, len(states.kept) - 1, _COMPARED + 1).round().astype(int))[1:]
    compared = {int(states.kept[row]): states.rows[row] for row in rows}
    size = float(np.linalg.norm(largest(compared.values())))
    changes = largest(state - states.rows[0] for state in compared.values())
    # The solver's error in one component reaches the others.
    changes = np.maximum(changes, _NOISE * states.accuracy * max(size, changes.max()))
    if not changes.any():
        return 0.0
    try:
        accuracy = max(states.accuracy, _ACCURACY * changes.min() / max(size, changes.max()))
        differences = largest(_differences(discrete, states.control, accuracy, compared))
    except MemoryError:
        raise
    except (InputError, SolverError) as error:
        report(
            comm, logging.WARNING, f"The error from the time steps is not known. With half of each, {error}"
        )
        return None
    error_share = float((differences / changes).max()) / (1 - 2.0**-discrete.scheme.order)
    if error_share > _LARGE:
        report(
            comm,
            logging.WARNING,
            f"The time steps are too long: they leave an error of about {error_share:.0%} of the state's "
            "change. Take more steps, or shorter ones where it changes fast.",
        )
    return error_share


def _differences(
    discrete: TransientProblem, control: Vector, accuracy: float, compared: dict[int, Vector]
) -> Iterator[Vector]:
    """Those of the `compared` states, whose keys number the steps' ends, from a run with half steps."""
    model = discrete.model
    halved = Stages.of(discrete.scheme, discrete.steps.halved(), discrete.stages.closing)
    history: History = (model.initial.at(control),)
    for index, stage in enumerate(halved.solved):
        step = stage.step // 2  # Whose controls it takes.
        result = model.solved(control, accuracy, True, stage._replace(step=step), history)
        history = (result, *history[: halved.depth])
        if index == halved.last[2 * step + 1] and step + 1 in compared:
            closings = [closing._replace(step=step) for closing in halved.postponed[stage.step]]
            yield model.closed(control, accuracy, closings, history) - compared[step + 1]
