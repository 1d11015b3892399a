"""`solve`: one problem, or a function that builds it on each level of a domain."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from ocp_dolfinx._driver.level import Callback, ControlRun, Settings, solve_state
from ocp_dolfinx._driver.result import Result, Start
from ocp_dolfinx._fem.assembler import Options, assembler_for
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.compilation import compile_seconds
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx.mesh._domain import Domain, as_domain

Build = Callable[[Domain], Problem]

_COARSE_TOLERANCE = 1e-5


def solve(
    problem: Problem | Build,
    domain: Any = None,
    *,
    tolerance: float = 1e-8,
    state_tolerance: float = 1e-5,
    max_iterations: int = 200,
    start: Result | Start | None = None,
    callback: Callback | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    jit_options: Mapping[str, Any] | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a problem, and leave the solution in its `y` and `control.function` too.

    Args:
        problem: A `Problem`, or a function from a `Domain` to one. The function is faster on fine
            meshes, as coarser levels of `domain` then supply the start.
        domain: Where the function builds the problem.
        tolerance: For the relative defect of the optimality condition.
        state_tolerance: How far the state may violate its bounds.
        max_iterations: The limit on Newton steps on one level, and for one penalty of state bounds.
        start: An earlier result, on any mesh. By default, the values of `y` and `control.function`.
        callback: Called on all ranks as `callback(step, snapshot)` for each `Step`; `snapshot()`
            gives the iterate as a `Result`.
        petsc_options: Override those of the state equation's KSP and SNES.

    Raises:
        InputError: The problem is wrong.
        ConvergenceError: The optimizer did not converge; `result` holds its last iterate.
        SolverError: The state equation could not be solved at the start.
    """
    for name, value in (("tolerance", tolerance), ("state_tolerance", state_tolerance)):
        if not isinstance(value, Real) or not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, not {value!r}")
    if not isinstance(max_iterations, Integral) or max_iterations < 0:
        raise InputError(f"max_iterations must be a whole number, zero or more, not {max_iterations!r}")
    options = Options(petsc_options, petsc_options_prefix, jit_options, form_compiler_options)
    settings = Settings(tolerance, state_tolerance, max_iterations, callback, _stopwatch())
    start = start.restart if isinstance(start, Result) else start
    if not isinstance(start, Start | None):
        raise InputError(f"start must be an earlier result, not {type(start).__name__}")
    domain = None if domain is None else as_domain(domain)
    if isinstance(problem, Problem):
        return _solve_level(problem, domain, options, settings, start)
    if domain is None or not callable(problem):
        raise InputError("solve takes a Problem, or a function from a domain to a Problem and that domain")
    loose = replace(settings, tolerance=max(tolerance, _COARSE_TOLERANCE))
    for coarse in _coarse_levels(domain, start):
        # A coarse mesh may miss a region, or make the operator singular. The finest one decides.
        with suppress(InputError, SolverError):
            start = _solve_level(problem(coarse), coarse, options, loose, start, is_final=False).restart
    return _solve_level(problem(domain), domain, options, settings, start)


def _stopwatch() -> Callable[[], dict[str, float]]:
    began, compiled = time.perf_counter(), compile_seconds()

    def seconds() -> dict[str, float]:
        compiling = compile_seconds() - compiled
        return {"compile": compiling, "solve": time.perf_counter() - began - compiling}

    return seconds


def _coarse_levels(domain: Domain, start: Start | None) -> list[Domain]:
    """Every second level below `domain` and above the start's, coarsest first; more would not pay."""
    levels = [domain]
    while levels[-1].coarser is not None:
        levels.append(levels[-1].coarser)
    if start is None or "state" not in start.fields:
        return levels[2::2][::-1]
    mesh = start.fields["state"].function_space.mesh
    depth = next((k for k, level in enumerate(levels) if same(level.mesh, mesh)), 0)
    return levels[2 : depth + 1 : 2][::-1]


def _solve_level(
    problem: Problem,
    domain: Domain | None,
    options: Options,
    settings: Settings,
    start: Start | None,
    is_final: bool = True,
) -> Result:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    with assembler_for(problem, options, domain) as assembler:
        if problem.control is None:
            return solve_state(assembler, settings, start)
        return ControlRun(assembler, settings, is_final).solve(start)
