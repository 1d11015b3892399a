"""All that differs between the solves of steady problems and of those with time."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ocp_dolfinx._driver.diagnosis import round_off_advice
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.result import Result, Start
from ocp_dolfinx._driver.settings import Settings
from ocp_dolfinx._driver.start import FirstIterate
from ocp_dolfinx._driver.state_run import solve_state
from ocp_dolfinx._driver.steady_result import steady_entries
from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._driver.transient.result import transient_entries
from ocp_dolfinx._driver.transient.simulation import simulate
from ocp_dolfinx._driver.transient.start import FirstIterateInTime
from ocp_dolfinx._driver.transient.verification import gradient_error_in_time, verify_optimum_in_time
from ocp_dolfinx._driver.unknowns import Outcome
from ocp_dolfinx._driver.verification import steady_gradient_error, verify_optimum
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._problem.problem import Problem


class Discretization(NamedTuple):
    """How a kind of problem is discretized, started, verified and recorded, and solved without a control.

    The `advisers` may each name a cause of a failure. Coarser levels are solved to `coarse_tolerance`.
    One of several experiments is checked by its `gradient_error`.
    """

    discrete: type[DiscreteProblem]
    first_iterate: type[FirstIterate]
    verify: Callable[[Any, Iterate, float], None]
    gradient_error: Callable[[Any, Outcome, float], Vector]
    entries: Callable[[Any, Outcome, bool, bool], dict[str, Any]]
    simulate: Callable[[Assembler, Settings, Start | None], Result]
    advisers: tuple[Callable[[DiscreteProblem, Outcome, float], str | None], ...]
    coarse_tolerance: float


_STEADY = Discretization(
    DiscreteProblem,
    FirstIterate,
    verify_optimum,
    steady_gradient_error,
    steady_entries,
    solve_state,
    (round_off_advice,),
    1e-5,
)
# The longer steps of a coarser level leave a larger error anyway.
_IN_TIME = Discretization(
    TransientProblem,
    FirstIterateInTime,
    verify_optimum_in_time,
    gradient_error_in_time,
    transient_entries,
    simulate,
    (),
    1e-3,
)


def discretization_of(problem: Problem) -> Discretization:
    return _STEADY if problem.time is None else _IN_TIME
