"""`adapt`: the loop, and when it ends."""

import math
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, fields
from itertools import count
from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from ocp_dolfinx._adaptivity.carrying import interpolate_to_refined
from ocp_dolfinx._adaptivity.estimate import estimate, require_estimable
from ocp_dolfinx._adaptivity.marking import mark
from ocp_dolfinx._driver import nested
from ocp_dolfinx._driver.nested import Build
from ocp_dolfinx._driver.record import describe, plain
from ocp_dolfinx._driver.result import Result, Start
from ocp_dolfinx._fem.assembler import Options
from ocp_dolfinx._problem.experiments import LONE, named_problems
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._studies import tables
from ocp_dolfinx._studies.levels import Exact, Study, exact_on, require_functions
from ocp_dolfinx._studies.norm_names import checked_names
from ocp_dolfinx._studies.norms import errors
from ocp_dolfinx.mesh._domain import Domain, MeshLike, as_domain
from ocp_dolfinx.mesh._wrap import require_refinable

# The default limits on the unknowns, without a tolerance and with one.
_MAX_DOFS, _MAX_DOFS_FOR_TOLERANCE = 100_000, 2_000_000
# The smallest cell that is refined, relative to its own coordinates and to the largest of the mesh.
_LOCAL_RESOLUTION, _GLOBAL_RESOLUTION = 1e-12, 1e-40


@dataclass(frozen=True, eq=False)
class Cycle:
    """One pass of solve, estimate and mark.

    Attributes:
        record: Its numbers, shaped like result.json.
        result: The solution on `domain`.
        domain: Its mesh.
        marked: The local cells that the next cycle refines; None in the last cycle.
        stop: In the last cycle, why it is the last.
    """

    record: dict[str, Any]
    result: Result
    domain: Domain
    marked: np.ndarray | None
    stop: str | None


@dataclass(frozen=True)
class Adaptation(Study):
    """What `adapt` returns: a `Study` with a record for each cycle, and rates in the number of unknowns.

    Attributes:
        records: A dict for each cycle, shaped like result.json, with its `estimate`, `errors` and `rates`.
        result: The solution on the last mesh.
        domain: The last mesh.
        stop: Why it is the last: "tolerance", "max_dofs", "max_cycles" or "resolution".

    Example:
        >>> def build(domain):
        ...     V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        ...     y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
        ...     return ocp.Problem((ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - x[0]) * v) * ufl.dx, None, y)
        >>> run = ocp.adapt(build, ocp.mesh.lshape(MPI.COMM_WORLD), max_cycles=2)
        >>> run.stop, len(run.records)
        ('max_cycles', 2)
    """

    domain: Domain = field(repr=False, compare=False)
    stop: str


def adapt(
    build: Build,
    domain: MeshLike,
    *,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    max_cycles: int = 100,
    fraction: float = 0.5,
    exact: Exact | None = None,
    names: Collection[str] | None = None,
    solver_tolerance: float = 1e-8,
    **options: Any,
) -> Adaptation:
    """Refine where the error of the objective arises, or without one the energy error. Collective.

    Args:
        build: A function from a `Domain` to a `Problem`.
        domain: The first mesh, of triangles or tetrahedra.
        tolerance: End when the estimate is safely below this.
        max_dofs: End before a mesh with more state unknowns: by default 100,000, or 2 million if there
            is a tolerance.
        max_cycles: End after this many solves.
        fraction: The marked cells hold this part of the sum of all indicators.
        exact: A function from a `Domain` to the keywords `state`, `adjoint`, `control` of `errors`.
        names: The error norms to compute; by default all.
        solver_tolerance: The `tolerance` of `solve`.
        options: Other keywords for `solve`.

    Returns:
        The record of each cycle, and the last mesh with its result.

    Raises:
        InputError: An argument is wrong, the mesh cannot be refined, or the estimate does not cover the
            problem.
        SolverError: A solve failed, or the estimate is not finite.

    Example:
        >>> def build(domain):
        ...     V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        ...     y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
        ...     return ocp.Problem((ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - x[0]) * v) * ufl.dx, None, y)
        >>> run = ocp.adapt(build, ocp.mesh.lshape(MPI.COMM_WORLD, level=1), max_cycles=3)
        >>> run.records[-1]["estimate"] < run.records[0]["estimate"]
        True
    """
    limits: dict[str, Any] = {"tolerance": tolerance, "max_dofs": max_dofs, "max_cycles": max_cycles}
    options["tolerance"] = solver_tolerance
    records = []
    for cycle in run_cycles(
        build, domain, **limits, fraction=fraction, exact=exact, names=names, options=options
    ):
        records.append(cycle.record)
    return Adaptation(tuple(tables.with_rates(records, "dofs")), cycle.result, cycle.domain, str(cycle.stop))


def run_cycles(
    build: Build,
    domain: Any,
    *,
    tolerance: float | None = None,
    max_dofs: int | None = None,
    max_cycles: int = 100,
    fraction: float = 0.5,
    exact: Exact | None = None,
    names: Collection[str] | None = None,
    options: dict[str, Any] | None = None,
    solve: Callable[[Domain, Any], Result] | None = None,
    first: int = 0,
) -> Iterator[Cycle]:
    """Cycles from number `first` on. `solve(domain, start)` may replace the solve with `options`."""
    require_functions(build, exact, "adaptivity")
    _check(tolerance, fraction, max_dofs=max_dofs, max_cycles=max_cycles)
    checked_names(names)
    max_dofs = max_dofs or (_MAX_DOFS if tolerance is None else _MAX_DOFS_FOR_TOLERANCE)
    keywords, domain = dict(options or {}), as_domain(domain)
    start = keywords.pop("start", None)
    meshing = 0.0  # The seconds that it took to make this cycle's mesh.
    compiling = Options(**{option.name: keywords.get(option.name) for option in fields(Options)})
    require_refinable(domain.mesh.topology.cell_name(), domain.mesh.geometry.cmaps[0].degree)
    if (problem := named_problems(build(domain)).get(LONE)) is None:
        raise InputError("the error estimate does not cover several experiments; use a study instead")
    require_estimable(problem)
    checked_names(names, problem)

    for number in count(first):
        result = solve(domain, start) if solve else nested.solve(build, domain, start=start, **keywords)
        began = time.perf_counter()
        found = estimate(result, build, domain, compiling)
        estimated = time.perf_counter()
        known = exact_on(domain, exact, result.problem)
        measured = errors(result, **known, names=names) if known else {}
        seconds = {"mesh": meshing, **result.seconds, "estimate": estimated - began}
        began = time.perf_counter()
        seconds["errors"] = began - estimated

        stop, marked = None, None
        if found.guarded <= (tolerance or 0):
            stop = "tolerance"
        elif number + 1 >= max_cycles:
            stop = "max_cycles"
        else:
            marked = mark(domain.mesh.comm, found.indicators, fraction)
            if _at_round_off(domain, marked):
                stop = "resolution"
            else:
                refined = domain.refine_marked(marked)
                space = fem.functionspace(refined.mesh, result.problem.y.ufl_element())
                if space.dofmap.index_map.size_global * space.dofmap.index_map_bs > max_dofs:
                    stop = "max_dofs"
                else:
                    functions = {
                        name: result.fields[name] for name in ("state", "adjoint") if name in result.fields
                    }
                    start = Start(
                        {name: interpolate_to_refined(old, refined, space) for name, old in functions.items()}
                    )
        meshing = time.perf_counter() - began

        record = describe(result) | {
            "cycle": number,
            "errors": measured,
            "estimate": found.value,
            "guarded_estimate": found.guarded,
            "contributions": found.contributions,
            "stop": stop,
            "seconds": seconds | {"total": sum(seconds.values())},
        }
        yield Cycle(plain(record), result, domain, None if stop else marked, stop)
        if stop:
            return
        domain = refined


def _check(tolerance: Any, fraction: Any, **counts: Any) -> None:
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < math.inf):
        raise InputError(f"tolerance must be a positive number, not {tolerance!r}")
    if not isinstance(fraction, Real) or not 0 < float(fraction) <= 1:
        raise InputError(f"fraction must be above 0 and at most 1, not {fraction!r}")
    for name, value in counts.items():
        absent = value is None and name == "max_dofs"
        if not absent and not (isinstance(value, Real) and float(value) >= 1 and float(value).is_integer()):
            raise InputError(f"{name} must be a whole number, 1 or more, not {value!r}")


def _at_round_off(domain: Domain, cells: np.ndarray) -> bool:
    """Whether one of the cells is too small for its coordinates to tell its halves apart."""
    mesh = domain.mesh
    reach = np.abs(mesh.geometry.x[mesh.geometry.dofmaps[0][cells, 0]]).max(axis=1)
    extent = mesh.comm.allreduce(float(np.abs(mesh.geometry.x).max(initial=0)), op=max)
    smallest = _LOCAL_RESOLUTION * reach + _GLOBAL_RESOLUTION * extent
    return anywhere(mesh.comm, (mesh.h(mesh.topology.dim, cells) < smallest).any())
