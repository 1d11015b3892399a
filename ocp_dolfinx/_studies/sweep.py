"""`sweep`: one problem for several values of one of its numbers."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from numbers import Real
from typing import Any

from ocp_dolfinx._driver.nested import solve
from ocp_dolfinx._driver.record import FORMAT, describe, plain, to_json
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._problem.experiments import Problems
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._studies import sweep_tables
from ocp_dolfinx._studies.discrepancy import Discrepancy, NoiseMissed
from ocp_dolfinx._studies.weights import weighted_terms, with_norms
from ocp_dolfinx.mesh._domain import Domain, MeshLike, as_domain


@dataclass(frozen=True)
class Sweep:
    """What `sweep` returns. `print` shows it as a table.

    Attributes:
        name: What was varied.
        records: A dict for each solve in turn, shaped like result.json, with its `value` and its `norm`.
        value: The one that the noise has chosen, and without a noise level the last.
        result: The result for that value.
        discrepancy: With a noise level: `noise`, the `aim` for the misfit, and the chosen `value` with its
            `misfit` and its position `run` in `records`.

    Example:
        >>> def build(domain, cost):
        ...     V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        ...     y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain, cost=cost)
        ...     F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        ...     return ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u)
        >>> found = ocp.sweep(build, ocp.mesh.rectangle(MPI.COMM_WORLD, 2), [4, 1], name="cost")
        >>> [round(record["objective"], 6) for record in found.records]
        [0.4, 0.25]
    """

    name: str
    records: tuple[dict[str, Any], ...] = field(repr=False)
    value: float | str
    result: Result = field(repr=False, compare=False)
    discrepancy: dict[str, float] | None = None

    def __str__(self) -> str:
        return sweep_tables.to_text(self.records, self.name, self.discrepancy)

    def to_json(self) -> str:
        """One document, with the records as `runs`."""
        chosen = {"discrepancy": self.discrepancy} if self.discrepancy else {}
        return to_json({"format": FORMAT, "vary": self.name, "runs": self.records, **chosen})

    def to_csv(self) -> str:
        """A row for each solve, with all numbers at full precision."""
        return sweep_tables.to_csv(self.records, self.name)

    def to_latex(self) -> str:
        """The printed table as `tabular` environments."""
        return sweep_tables.to_latex(self.records, self.name)


def sweep(
    build: Callable[[Domain, Any], Problems],
    domain: MeshLike,
    values: Iterable[float | str],
    *,
    name: str = "value",
    noise: float | None = None,
    **options: Any,
) -> Sweep:
    """Solve for each value in turn, starting from the result before. Collective.

    Args:
        build: A function from the domain and a value to a `Problem`, or to experiments. It may return the
            same one each time, with a changed cost or constant.
        domain: Where the problem is built.
        values: Distinct numbers or words. Weights are best given from large to small.
        name: What tables and messages call the value.
        noise: The standard deviation of a measured value. The values must then be those of a cost or a
            smoothing, and further ones are tried until the misfit is within 0.1 % of the one that this
            noise causes (Morozov's discrepancy principle).
        options: Keywords for `solve`.

    Returns:
        The records of all solves, and one result.

    Raises:
        InputError: An argument is wrong, or no weight gives the misfit of the noise. The error's `sweep`
            then holds all solves, with the result that came nearest.
        SolverError: A solve failed; the message names its value.

    Example:
        >>> def build(domain, cost):
        ...     V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        ...     y, v, u = fem.Function(V), ufl.TestFunction(V), ocp.DistributedControl(domain, cost=cost)
        ...     F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - u.function) * v) * ufl.dx
        ...     return ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, u)
        >>> found = ocp.sweep(build, ocp.mesh.rectangle(MPI.COMM_WORLD, 2), [1, 0.1], noise=0.2)
        >>> round(found.value, 2)
        0.25
    """
    if isinstance(build, Problem) or not callable(build):
        raise InputError("a sweep needs a function from a domain and a value to a Problem")
    given, domain = checked_values(values, name), as_domain(domain)
    built = partial(_built, build, domain)
    search = None if noise is None else Discrepancy.of(name, built, given, noise)
    records: list[dict[str, Any]] = []
    last = options.pop("start", None)
    try:
        for value in chain(given, search.further_values(records) if search else ()):
            with naming(name, value):
                last = solve(built(value), domain, start=last, **options)
            records.append(plain(describe(last) | {"value": value} | weighted_terms(last)))
            if search is None or search.best(records) == len(records) - 1:
                chosen = value, last  # Each result that is kept holds on to MPI's communicators.
    except NoiseMissed as error:
        error.sweep = Sweep(name, tuple(with_norms(records)), *chosen)
        raise
    return Sweep(name, tuple(with_norms(records)), *chosen, search.outcome(records) if search else None)


def checked_values(values: Iterable[Any], name: str) -> list[Any]:
    listed = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
    if not listed or not all(
        isinstance(v, str) or (isinstance(v, Real) and math.isfinite(v)) for v in listed
    ):
        raise InputError(f"the values of {name} must be a list of finite numbers or of words, not {values!r}")
    if repeated := [value for k, value in enumerate(listed) if value in listed[:k]]:
        raise InputError(f"the value {repeated[0]} of {name} is given twice")
    return plain(listed)


@contextmanager
def naming(name: str, value: Any) -> Iterator[None]:
    """Say in an error which of the solves it belongs to."""
    try:
        yield
    except (InputError, SolverError) as error:
        error.args = (f"{str(error).rstrip('.')} (with {name} = {value})", *error.args[1:])
        raise


def _built(build: Callable[[Domain, Any], Problems], domain: Domain, value: Any) -> Problems:
    if not isinstance(problem := build(domain, value), Problem | list | tuple | Mapping):
        raise InputError(f"build must return a Problem, not {type(problem).__name__}")
    return problem
