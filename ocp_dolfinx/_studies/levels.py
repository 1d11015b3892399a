"""`study`: one problem on a sequence of levels, with its errors and their rates."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import repeat
from numbers import Integral
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import exterior_facet_indices

from ocp_dolfinx._driver.nested import Build, solve
from ocp_dolfinx._driver.record import FORMAT, describe, plain, to_json
from ocp_dolfinx._driver.result import Result, mesh_of
from ocp_dolfinx._pointwise.interpolation import needs_two_arguments
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._studies import tables
from ocp_dolfinx._studies.norm_names import checked_names
from ocp_dolfinx._studies.norms import errors
from ocp_dolfinx._studies.refinement import Refinement
from ocp_dolfinx.mesh._domain import Domain, MeshLike, as_domain

type Exact = Callable[..., Mapping[str, Any]]

_NEAR_START = 20  # A start with at least one cell for this many needs no levels between.


@dataclass(frozen=True)
class Study:
    """What `study` returns. `print` shows it as a table of errors and rates.

    Attributes:
        records: A dict for each level, shaped like result.json, with its `level`, `errors` and `rates`.
        result: The result on the last level.

    Example:
        >>> def build(domain):
        ...     V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        ...     y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain)
        ...     F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        ...     return ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u)
        >>> square = ocp.mesh.rectangle(MPI.COMM_WORLD)
        >>> found = ocp.study(build, square, [1, 2], exact=lambda domain: {"state": 0.5})
        >>> max(found.errors["state_l2"]) < 1e-7, len(found.to_csv().splitlines())
        (True, 3)
    """

    records: tuple[dict[str, Any], ...]
    result: Result = field(repr=False, compare=False)

    @property
    def errors(self) -> dict[str, list[float]]:
        """For each norm, its value on each level."""
        return self._columns("errors")

    @property
    def rates(self) -> dict[str, list[float | None]]:
        """For each norm, the order since the level before, in h or in the step length; None on the first."""
        return self._columns("rates")

    def __str__(self) -> str:
        return tables.to_text(self.records)

    def to_json(self) -> str:
        """One JSON document: `{"format": 1, "levels": records}`."""
        return to_json({"format": FORMAT, "levels": self.records})

    def to_csv(self, name: str | None = None) -> str:
        """The table for a spreadsheet.

        Args:
            name: If given, it fills a first column `problem`.

        Returns:
            CSV text with a row for each record, and all numbers at full precision.
        """
        return tables.to_csv(self.records, name)

    def to_latex(self, name: str | None = None) -> str:
        """The table for a paper.

        Args:
            name: If given, it heads each table.

        Returns:
            `tabular` environments with up to four norms each. They need no package.
        """
        return tables.to_latex(self.records, name)

    def _columns(self, key: str) -> dict[str, list]:
        return {name: [record[key].get(name) for record in self.records] for name in self.records[-1][key]}


def study(
    build: Build,
    domain: MeshLike | Callable[[int], MeshLike],
    levels: Iterable[int],
    *,
    exact: Exact | None = None,
    reference_level: int | None = None,
    reference: Result | MeshLike | None = None,
    names: Collection[str] | None = None,
    refine: str | None = None,
    **options: Any,
) -> Study:
    """Solve on each level, starting from the one before, and measure the errors. Collective.

    Args:
        build: A function from a `Domain` to a `Problem`.
        domain: A domain on the first level or below, which is refined; or a function from a level to one.
        levels: In rising order, such as `range(2, 7)`.
        exact: A function from a `Domain` to the keywords `state`, `adjoint`, `control` of `errors`.
            With time it may take the problem's `t` as its second argument.
        reference_level: Compare with the solution on this finer level instead.
        reference: Or with this `Result`, or the solution on this `Domain`, which may be graded otherwise.
        names: The error norms to compute; by default all.
        refine: "space", "time" or "both"; by default all that the problem has. With "both" the problem's
            steps belong to the level of `domain`, or for a function to the first level, and double with
            each level. With "time" the mesh stays `domain`, and level n has 2ⁿ times the problem's steps.
            A `TimeGrid` that all levels share is left with the steps of the last solve.
        options: Keywords for `solve`.

    Returns:
        The record of each level with its errors and rates, and the last result.

    Raises:
        InputError: An argument is wrong, or more than one of `exact`, `reference_level` and `reference` is
            given.
        SolverError: A solve failed.

    Example:
        >>> def build(domain):
        ...     V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        ...     y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
        ...     return ocp.Problem((ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - x[0]) * v) * ufl.dx, None, y)
        >>> found = ocp.study(build, ocp.mesh.rectangle(MPI.COMM_WORLD), [2, 3], reference_level=5)
        >>> round(found.rates["state_l2"][-1]), round(found.rates["state_h1"][-1])
        (2, 1)
    """
    keywords = {"exact": exact, "reference_level": reference_level, "reference": reference, "names": names}
    start, levels = options.pop("start", None), checked_levels(levels, reference_level)
    domain = domain if callable(domain) else as_domain(domain)
    first = levels[0] if callable(domain) else domain.level
    refinement = Refinement(refine, lambda: first)
    records = []
    for record, result in run_levels(
        build,
        domain,
        levels,
        **keywords,
        refinement=refinement,
        start=start,
        solve=partial(_solve_from, **options),
    ):
        records.append(record)
        last = result
    return Study(tuple(tables.with_rates(records)), last)


def _solve_from(
    build: Build, domain: Domain, level: int, start: Result | None = None, **options: Any
) -> Result:
    """Solve one level: directly from a start that is near, and else by nested iteration."""
    cells = _cells(domain.mesh)
    if isinstance(start, Result) and cells <= _NEAR_START * _cells(mesh_of(start)):
        return solve(build(domain), domain, start=start, **options)
    return solve(build, domain, start=start, **options)


def run_levels(
    build: Build,
    domain: Any,
    levels: Iterable[int],
    *,
    exact: Any = None,
    reference_level: Any = None,
    reference: Any = None,
    names: Any = None,
    refinement: Refinement | None = None,
    start: Any = None,
    solve: Callable[..., Result] = _solve_from,
) -> Iterator[tuple[dict[str, Any], Result]]:
    """Each level's record, without rates, and result; `solve(build, domain, level, start=)` solves.

    A reference that is not a `Result` is solved last, from the finest level; the records come then.
    """
    levels = checked_levels(levels, reference_level)
    refinement = refinement or Refinement()
    checked_names(names)
    if sum(choice is not None for choice in (exact, reference_level, reference)) > 1:
        raise InputError("give only one of exact, reference_level and reference")
    require_functions(build, exact, "a study")
    if not isinstance(reference, Result | None):
        reference = as_domain(reference)
    if refinement.keeps_mesh and (callable(domain) or isinstance(reference, Domain)):
        raise InputError("a study in time alone takes a single domain, and no other one as its reference")
    needed = levels if reference_level is None else [*levels, reference_level]
    domains = repeat((as_domain(domain), 0.0)) if refinement.keeps_mesh else _domains(domain, needed)
    waiting = []

    def measured(
        entries: dict, here: Domain, meshing: float, result: Result
    ) -> tuple[dict[str, Any], Result]:
        began = time.perf_counter()
        known = exact_on(here, exact, result.problem)
        found = errors(result, **known, reference=reference, names=names) if known or reference else {}
        seconds = {"mesh": meshing, **result.seconds, "errors": time.perf_counter() - began}
        more = entries | {"errors": found, "seconds": seconds | {"total": sum(seconds.values())}}
        more["corners"] = [asdict(corner) for corner in here.corners]
        return plain(describe(result) | _boundary_size(result) | more), result

    for level, (here, meshing) in zip(levels, domains, strict=False):
        start = solve(refinement.on_level(build, level), here, level, start=start)
        checked_names(names, start.problem)
        entries = {"level": level} | refinement.entries(start.problem)
        if reference_level is None and not isinstance(reference, Domain):
            yield measured(entries, here, meshing, start)
        else:
            waiting.append((entries, here, meshing, start))
    if waiting:
        finest = reference or next(domains)[0]
        level = reference_level or max(finest.level, levels[-1] + 1)
        reference = solve(refinement.on_level(build, level), finest, level, start=start)
        yield from (measured(*entry) for entry in waiting)


def require_functions(build: Any, exact: Any, task: str) -> None:
    """Refuse a problem or an exact solution that belongs to one mesh. The message names the `task`."""
    if isinstance(build, Problem) or not callable(build):
        raise InputError(f"{task} needs a function from a domain to a Problem, to build it on each mesh")
    if exact is not None and not callable(exact):
        raise InputError("exact must be a function from a domain to a dict, to write it on each mesh")


def checked_levels(levels: Iterable[int], reference_level: int | None = None) -> list[int]:
    def is_level(value: Any) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0

    listed = list(levels) if isinstance(levels, Iterable) else []
    if not listed or not all(map(is_level, listed)) or listed != sorted(set(listed)):
        raise InputError(f"levels must be whole numbers, 0 or more, in rising order, not {levels!r}")
    if reference_level is not None and not (is_level(reference_level) and reference_level > listed[-1]):
        raise InputError(
            f"the reference level must be above the last level, {listed[-1]}, not {reference_level!r}"
        )
    return [int(level) for level in listed]


def _domains(source: Any, levels: list[int]) -> Iterator[tuple[Domain, float]]:
    """Each level's domain, and the seconds that it took to make."""
    domain = None if callable(source) else as_domain(source)
    if domain is not None and domain.level > levels[0]:
        raise InputError(f"the domain is on level {domain.level}, above the study's first level, {levels[0]}")
    for level in levels:
        began = time.perf_counter()
        if domain is None or callable(source):
            domain = as_domain(source(level))
        else:
            while domain.level < level:
                domain = domain.refine()
        yield domain, time.perf_counter() - began


def exact_on(domain: Domain, exact: Exact | None, problem: Problem) -> Mapping[str, Any]:
    if exact is None:
        return {}
    known = exact(domain, problem.time.t) if problem.time and needs_two_arguments(exact) else exact(domain)
    if not isinstance(known, Mapping) or not set(known) <= {"state", "adjoint", "control"}:
        raise InputError("exact must return a dict with the keys state, adjoint or control")
    return known


def _boundary_size(result: Result) -> dict[str, float]:
    """With hp elements, the entry `boundary_h`: only the cells at the boundary shrink with the level."""
    if result.problem.elements is None:
        return {}
    mesh = mesh_of(result)
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    sizes = mesh.h(mesh.topology.dim - 1, exterior_facet_indices(mesh.topology))
    return {"boundary_h": mesh.comm.allreduce(float(sizes.max(initial=0)), op=MPI.MAX)}


def _cells(mesh: Any) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global
