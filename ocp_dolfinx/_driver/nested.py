"""`solve`: one problem, or a function that builds it on each level of a domain."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from ocp_dolfinx._driver.coarsening import coarsened, domain_to_coarsen
from ocp_dolfinx._driver.control_run import ControlRun
from ocp_dolfinx._driver.result import Result, Start
from ocp_dolfinx._driver.settings import Callback, Settings
from ocp_dolfinx._driver.state_run import solve_state
from ocp_dolfinx._driver.transient.simulation import simulate
from ocp_dolfinx._fem.assembler import Options, assembler_for
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.statement import variables_of
from ocp_dolfinx._runtime.compilation import compile_seconds
from ocp_dolfinx._runtime.exceptions import ConvergenceError, InputError, SolverError
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx.mesh._domain import Domain, MeshLike, as_domain
from ocp_dolfinx.mesh._refinement.nesting import level_below

type Build = Callable[[Domain], Problem]

_COARSE_TOLERANCE, _COARSE_TOLERANCE_IN_TIME = 1e-5, 1e-3


def solve(
    problem: Problem | Build,
    domain: MeshLike | None = None,
    *,
    tolerance: float = 1e-8,
    state_tolerance: float | None = None,
    max_iterations: int = 200,
    start: Result | Start | None = None,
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
            if there is no `start`, and `y` and `control.function` are constant.
        domain: Where the function builds the problem.
        tolerance: For the relative defect of the optimality condition.
        state_tolerance: How far the state may violate its bounds, in its own units. By default 1e-5 of
            the state's range.
        max_iterations: The limit on Newton steps on one level, and for one penalty of state bounds.
        start: An earlier result, on any mesh. By default, the values of `y` and `control.function`.
        callback: Called on all ranks as `callback(step, snapshot)` for each `Step`; `snapshot()`
            gives the iterate as a `Result`.
        petsc_options: Override those of the state equation's KSP and SNES.
        petsc_options_prefix: Under which PETSc's options database may hold more of them.
        jit_options: For the C compiler and its cache, as in `dolfinx.fem.form`.
        form_compiler_options: For FFCx, likewise.

    Returns:
        The solution, which has converged and passed its check.

    Raises:
        InputError: The problem is wrong, or a callback changed its data.
        ConvergenceError: The optimizer did not converge; `result` holds its last iterate.
        SolverError: The state equation could not be solved at the start, or a result failed its check.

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
    start = start.restart if isinstance(start, Result) else start
    if not isinstance(start, Start | None):
        raise InputError(f"start must be an earlier result, not {type(start).__name__}")
    domain = None if domain is None else as_domain(domain)
    if isinstance(problem, Problem):
        if start is None and (coarse_start := _start_from_twins(problem, options, settings)):
            try:
                return _solve_level(problem, domain, options, settings, coarse_start)
            except SolverError as error:  # Before the first step: that start may have no state.
                if isinstance(error, ConvergenceError):
                    raise
        return _solve_level(problem, domain, options, settings, start)
    if domain is None or not callable(problem):
        raise InputError("solve takes a Problem, or a function from a domain to a Problem and that domain")
    start = _nested_start(problem, _coarse_levels(domain, start), domain, options, settings, start)
    return _solve_level(problem(domain), domain, options, settings, start)


def _nested_start(
    build: Build,
    levels: list[Domain],
    finest: Domain,
    options: Options,
    settings: Settings,
    start: Start | None,
) -> Start | None:
    """Solve roughly on each level, from the result on the one before."""
    loose = replace(settings, tolerance=max(settings.tolerance, _COARSE_TOLERANCE), is_final=False)
    for coarse in levels:
        # A coarse mesh may miss a region, or make the operator singular. The finest one decides.
        with suppress(InputError, SolverError):
            problem, below = build(coarse), replace(loose, levels_below=finest.level - coarse.level)
            if getattr(problem, "time", None):  # The longer steps leave a larger error anyway.
                below = replace(below, tolerance=max(below.tolerance, _COARSE_TOLERANCE_IN_TIME))
            start = _solve_level(problem, coarse, options, below, start).restart
    return start


def _start_from_twins(problem: Problem, options: Options, settings: Settings) -> Start | None:
    """From the problem's twins on coarser levels. The callback knows nothing of those, so it sees none."""
    if (domain := domain_to_coarsen(problem)) is None:
        return None
    twins: dict[Domain, Problem] = {}
    with suppress(InputError, SolverError):
        for level in reversed(_coarse_levels(domain, None)):
            problem = twins[level] = coarsened(problem, level)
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
    problem: Problem,
    domain: Domain | None,
    options: Options,
    settings: Settings,
    start: Start | None,
) -> Result:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}")
    with assembler_for(problem, options, domain) as assembler, _restored_on_failure(problem):
        if problem.control is None and problem.time is not None:
            if not settings.is_final:
                raise InputError("a simulation needs no start from a coarser level")
            return simulate(assembler, settings)
        if problem.control is None:
            return solve_state(assembler, settings, start)
        return ControlRun(assembler, settings, start).solve()


@contextmanager
def _restored_on_failure(problem: Problem) -> Iterator[None]:
    """Without a last iterate to leave in them, the user's functions get their values back."""
    kept = [(f, f.x.array.copy() if f.x.array.any() else 0.0) for f in variables_of(problem).values()]
    try:
        yield
    except (InputError, SolverError) as error:
        if not isinstance(error, ConvergenceError):
            for function, values in kept:
                function.x.array[:] = values
        raise
