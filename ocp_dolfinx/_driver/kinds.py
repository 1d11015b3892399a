"""What differs between the solves of steady problems and of those with time."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.start import FirstIterate
from ocp_dolfinx._driver.steady_result import steady_entries
from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._driver.transient.result import transient_entries
from ocp_dolfinx._driver.transient.start import FirstIterateInTime
from ocp_dolfinx._driver.transient.verification import verify_optimum_in_time
from ocp_dolfinx._driver.verification import verify_optimum
from ocp_dolfinx._problem.problem import Problem


class Kind(NamedTuple):
    """How a kind of problem is discretized, started and verified, and gives its result's entries."""

    discrete: type[DiscreteProblem]
    first_iterate: type[FirstIterate]
    verify: Callable[..., None]
    entries: Callable[..., dict[str, Any]]


def kind_of(problem: Problem) -> Kind:
    if problem.time is None:
        return Kind(DiscreteProblem, FirstIterate, verify_optimum, steady_entries)
    return Kind(TransientProblem, FirstIterateInTime, verify_optimum_in_time, transient_entries)
