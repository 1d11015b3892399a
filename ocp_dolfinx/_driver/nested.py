"""`solve`: one problem, or a function that builds it on each level of a domain."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Protocol

from ocp_dolfinx._driver.coarsening import coarsened, domain_to_coarsen
from ocp_dolfinx._driver.control_run import ControlRun
from ocp_dolfinx._driver.discretization import discretization_of
from ocp_dolfinx._driver.joint import discretized
from ocp_dolfinx._driver.notebook import notebook_progress
from ocp_dolfinx._driver.result import Result, Start, mesh_of
from ocp_dolfinx._driver.settings import Callback, Settings
from ocp_dolfinx._fem.assembler import Options, assembler_for
from ocp_dolfinx._linalg.options import unread_among
from ocp_dolfinx._problem.experiments import LONE, Named, Problems, joint_controls, named_problems
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.statement import variables_of
from ocp_dolfinx._runtime.compilation import compile_seconds
from ocp_dolfinx._runtime.exceptions import ConvergenceError, InputError, SolverError, StopSolve
from ocp_dolfinx._runtime.interruption import ctrl_c_together
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._runtime.reporting import report
from ocp_dolfinx.mesh._domain import Domain, MeshLike, as_domain
from ocp_dolfinx.mesh._refinement.nesting import level_below

type Build = Callable[[Domain], Problems]


class HasRestart(Protocol):
    """A `Result` or a `StoredResult`."""

    @property
    def restart(self) -> Start:
        """What another solve starts from."""


def solve(
    problem: Problems | Build,
    domain: MeshLike | None = None,
    *,
    tolerance: float = 1e-8,
    state_tolerance: float | None = None,
    max_iterations: int = 200,
    start: HasRestart | Start | Mapping[str, Any] | None = None,
    callback: Callback | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    jit_options: Mapping[str, Any] | None = None,
    form_compiler_options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a problem, and leave the solution in its `y` and `control.function` too. Collective.

    Args:
        problem: A `Problem`, or a function from a `Domain` to one, which is solved on the coarser
            levels of `domain` first. A large `Problem` with a control is carried to those levels too,
            if there is no `start`, and `y` and `control.function` are constant. A list or a dictionary of
            problems, given or built, are experiments: their objectives are summed, and a control that is the
            same object in several is shared, with its own terms counted once.
        domain: Where the function builds the problem.
        tolerance: For the relative defect of the optimality condition.
        state_tolerance: How far the state may violate its bounds, in its own units. By default 1e-5 of
            the state's range, and for several functions of each one's own.
        max_iterations: The limit on Newton steps on one level, and for one penalty of state bounds.
        start: An earlier result on any mesh, also a loaded or a `shifted` one. Or a dictionary from the
            names of controls to numbers, arrays, functions or a `Series`. By default, the values of `y` and
            `control.function`.
        callback: Called on all ranks as `callback(step, snapshot)` for each `Step`; `snapshot()`
            gives the iterate as a `Result`. It may raise `StopSolve`.
        petsc_options: Override those of the state equation's KSP and SNES.
        petsc_options_prefix: Under which PETSc's options database may hold more of them.
        jit_options: For the C compiler and its cache, as in `dolfinx.fem.form`.
        form_compiler_options: For FFCx, likewise.

    Returns:
        The solution, which has converged and passed its check; or, not `converged`, the iterate at which
        the callback has raised `StopSolve`, which may be on a coarser level.

    Raises:
        InputError: The problem is wrong, or a callback changed its data.
        ConvergenceError: The optimizer did not converge; `result` holds its last iterate.
        SolverError: The state equation could not be solved at the start, or a result failed its check.
        KeyboardInterrupt: After Ctrl-C. If the present level has an iterate, `result` holds it.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        >>> problem = ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u)
        >>> round(ocp.solve(problem).objective, 6)
        0.25
    """
    given = {"tolerance": tolerance} | (
        {} if state_tolerance is None else {"state_tolerance": state_tolerance}
    )
    for name, value in given.items():
        if not isinstance(value, Real) or not 0 < value < math.inf:
            raise InputError(f"{name} must be a positive number, not {value!r}")
    if not isinstance(max_iterations, Integral) or max_iterations < 0:
        raise InputError(f"max_iterations must be a whole number, zero or more, not {max_iterations!r}")
    options = Options(petsc_options, petsc_options_prefix, jit_options, form_compiler_options)
    settings = Settings(tolerance, state_tolerance, max_iterations, callback, _stopwatch())
    try:
        with notebook_progress() as progress, unread_among(petsc_options) as unread:
            domain = None if domain is None else as_domain(domain)
            result = _solve(problem, domain, options, replace(settings, progress=progress), _as_start(start))
    except _Stopped as stop:
        return stop.result
    if unread:
        message = (
            f"PETSc has not read {', '.join(unread)} in petsc_options: misspelt, or meant for a solver that "
            "did not run."
        )
        report(mesh_of(result).comm, logging.WARNING, message)
    return result


def _as_start(given: Any) -> Start | None:
    start = Start({}, values=dict(given)) if isinstance(given, Mapping) else getattr(given, "restart", given)
    if not isinstance(start, Start | None):
        raise InputError(
            f"start must be an earlier result, or a dictionary of values by the controls' names, "
            f"not {type(given).__name__}"
        )
    return start


class _Stopped(Exception):
    """A callback has ended the solve, on any level, at this result."""

    def __init__(self, result: Result) -> None:
        self.result = result


def _solve(
    problem: Problems | Build,
    domain: Domain | None,
    options: Options,
    settings: Settings,
    start: Start | None,
) -> Result:
    if (
        isinstance(problem, Problem)
        and start is None
        and (coarse_start := _start_from_twins(problem, options, settings))
    ):
        try:
            return _solve_level({LONE: problem}, domain, options, settings, coarse_start)
        except SolverError as error:  # Before the first step: that start may have no state.
            if isinstance(error, ConvergenceError):
                raise
            report(
                problem.y.function_space.mesh.comm,
                logging.INFO,
                f"the start from coarser levels fails: {error}",
            )
    if not callable(problem):
        return _solve_level(named_problems(problem), domain, options, settings, start)
    if domain is None:
        raise InputError("a function that builds the problem needs its domain: solve(build, domain)")
    start = _nested_start(problem, _coarse_levels(domain, start), domain, options, settings, start)
    return _solve_level(named_problems(problem(domain)), domain, options, settings, start)


def _nested_start(
    build: Build,
    levels: list[Domain],
    finest: Domain,
    options: Options,
    settings: Settings,
    start: Start | None,
) -> Start | None:
    """Solve roughly on each level, from the result on the one before."""
    for coarse in levels:
        # A coarse mesh may miss a region, or make the operator singular. The finest one decides.
        with _dispensable(coarse):
            problems = named_problems(build(coarse))
            tolerance = max(
                settings.tolerance, *(discretization_of(p).coarse_tolerance for p in problems.values())
            )
            loose = replace(
                settings, tolerance=tolerance, is_final=False, levels_below=finest.level - coarse.level
            )
            start = _solve_level(problems, coarse, options, loose, start).restart
    return start


@contextmanager
def _dispensable(domain: Domain) -> Iterator[None]:
    """Work on a coarser level, whose failure is only logged."""
    try:
        yield
    except (InputError, SolverError) as error:
        report(domain.mesh.comm, logging.INFO, f"level {domain.level} gives no start: {error}")


def _start_from_twins(problem: Problem, options: Options, settings: Settings) -> Start | None:
    """From the problem's twins on coarser levels. The callback knows nothing of those, so it sees none."""
    if (domain := domain_to_coarsen(problem)) is None:
        return None
    twins: dict[Domain, Problem] = {}
    for level in reversed(_coarse_levels(domain, None)):
        with _dispensable(level):
            problem = twins[level] = coarsened(problem, level)
        if level not in twins:
            break
    return _nested_start(
        twins.pop, list(twins)[::-1], domain, options, replace(settings, callback=None), None
    )


def _stopwatch() -> Callable[[], dict[str, float]]:
    began, compiled = time.perf_counter(), compile_seconds()

    def seconds() -> dict[str, float]:
        compiling = compile_seconds() - compiled
        return {"compile": compiling, "solve": time.perf_counter() - began - compiling}

    return seconds


def _coarse_levels(domain: Domain, start: Start | None) -> list[Domain]:
    """The levels from the start's to below `domain`, coarsest first. In 2D only every second one pays."""
    levels, stride = [domain], 1 if domain.mesh.topology.dim == 3 else 2
    while (below := level_below(levels[-1])) is not None:
        levels.append(below)
    if start is None or "state" not in start.fields:
        return levels[stride::stride][::-1]
    mesh = start.fields["state"].function_space.mesh
    depth = next((k for k, level in enumerate(levels) if same(level.mesh, mesh)), 0)
    return levels[stride : depth + 1 : stride][::-1]


def _solve_level(
    problems: Named,
    domain: Domain | None,
    options: Options,
    settings: Settings,
    start: Start | None,
) -> Result:
    _require_fitting(start or Start({}), problems)
    if (problem := problems.get(LONE)) and problem.control is None:
        with assembler_for(problem, options, domain) as assembler, _restored_on_failure(problems):
            return discretization_of(problem).simulate(assembler, settings, start)
    with (
        _restored_on_failure(problems),
        discretized(problems, options, False, settings.levels_below) as discrete,
    ):
        run = ControlRun(discrete, settings, start)
        with ctrl_c_together(discrete.program.comm) as are_ranks_in_step:
            try:
                return run.solve()
            except StopSolve:
                raise _Stopped(run.result(converged=False)) from None
            except KeyboardInterrupt as interrupt:
                if are_ranks_in_step():
                    vars(interrupt)["result"] = run.result(converged=False)
                raise


def _require_fitting(start: Start, problems: Named) -> None:
    for name in start.values:
        if name not in (controls := joint_controls(problems)):
            known = ", ".join(map(repr, controls)) or "none"
            raise InputError(f"start has values for {name!r}, but the problem's controls are: {known}")
    if start.shift is not None and all(problem.time is None for problem in problems.values()):
        raise InputError("a shifted start needs a problem with time")


@contextmanager
def _restored_on_failure(problems: Named) -> Iterator[None]:
    """Without a last iterate to leave in them, the user's functions get their values back."""
    functions = [f for problem in problems.values() for f in variables_of(problem).values()]
    kept = [(f, f.x.array.copy() if f.x.array.any() else 0.0) for f in functions]
    try:
        yield
    except (InputError, SolverError) as error:
        if not isinstance(error, ConvergenceError):
            for function, values in kept:
                function.x.array[:] = values
        raise
