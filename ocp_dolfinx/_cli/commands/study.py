"""`ocp-dolfinx study`: a convergence study, with a stored result for each level."""

from argparse import Namespace
from collections.abc import Iterator
from functools import cache
from typing import Any

from mpi4py import MPI

from ocp_dolfinx._cli.console import Console
from ocp_dolfinx._cli.series import Series
from ocp_dolfinx._cli.session import Session, session
from ocp_dolfinx._driver.nested import Build
from ocp_dolfinx._driver.result import Result
from ocp_dolfinx._io.storage.checkpoints import cell_count
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._studies.levels import checked_levels, run_levels
from ocp_dolfinx._studies.refinement import Refinement
from ocp_dolfinx.mesh import Domain
from ocp_dolfinx.mesh._grading.concentrated import is_concentrated
from ocp_dolfinx.mesh._refinement.limits import require_room

_REFERENCE = "reference-solution"
_MAX_DOUBLINGS = 200  # Caps the estimated growth of the mesh, so that it does not overflow.


def run(comm: MPI.Comm, options: Namespace, console: Console) -> None:
    levels = checked_levels(options.levels, options.reference_level)
    with session(
        comm, options, console, reference_level=options.reference_level, refine=options.refine
    ) as job:
        job.identity["given_level"] = given = job.file.settings["mesh"].get("level")
        _require_same_steps(job)
        refinement = Refinement(
            options.refine, cache(lambda: job.file.domain().level if given is None else given)
        )
        if options.reference_level is None and not job.file.has_exact:
            console.say("warning: without an exact solution or --reference-level there are no errors")
        series, last = Series(job, options, "level"), None
        for level in levels:
            if record := job.finished(_place(level)):
                series.add(record)
        missing = sorted(set(levels) - {record["level"] for record in series.records})
        for measured, result in _solve(job, refinement, missing, options.reference_level):
            record = job.record(result, measured)
            series.add(record)
            job.store(result, record, _place(record["level"]))
            last = result if record["level"] == levels[-1] else None
            if record["level"] != missing[-1]:
                job.stop_if_asked()
        series.finish()
        if options.plot:
            series.draw(last or _reloaded(job, refinement, levels[-1]))
    series.print()


def _place(level: int) -> str:
    return f"level-{level}"


def _reloaded(job: Session, refinement: Refinement, level: int) -> Result:
    """The `Result` of a finished level, by a solve that starts at the stored solution."""
    domain = job.domain(None if refinement.keeps_mesh else level)
    return job.solve(domain, _place(level), build=refinement.on_level(job.file.build, level))


def _require_same_steps(job: Session) -> None:
    """Refuse to resume a study with time whose levels had other meshes or other steps."""

    def defining(record: dict[str, Any]) -> str:
        refine = record.get("refine") or "both"
        return f"--refine {refine}" + (
            "" if refine == "space" else f" at mesh.level = {record.get('given_level')}"
        )

    for record in job.earlier.values():
        has_time = "time" in record or "time" in record["problem"] or record.get("refine") == "time"
        if has_time and defining(record) != defining(job.identity):
            raise InputError(
                f"--resume: {job.folder()} holds a study with {defining(record)}, and this one has "
                f"{defining(job.identity)}. Restore that, choose another folder, "
                "or start afresh with --overwrite."
            )


def _solve(
    job: Session, refinement: Refinement, levels: list[int], reference_level: int | None
) -> Iterator[tuple[dict, Result]]:
    if not levels:
        return

    def solve(build: Build, domain: Domain, level: int, start: Result | None) -> Result:
        return job.solve(domain, _place(level), start, build)

    kept = job.domain() if refinement.keeps_mesh else None
    measure: dict[str, Any] = {"exact": job.file.exact}
    if reference_level is not None:  # It comes first, so that each level can be finished and stored in turn.
        is_stored = job.finished(_REFERENCE) is not None
        build = refinement.on_level(job.file.build, reference_level)
        reference = job.solve(kept or job.domain(reference_level), _REFERENCE, build=build)
        if not is_stored:
            entries = {"level": reference_level} | refinement.entries(reference.problem)
            job.store(reference, job.record(reference, entries), _REFERENCE)
        measure = {"reference": reference}
    domains = kept or _domains(job, levels)
    yield from run_levels(job.file.build, domains, levels, refinement=refinement, solve=solve, **measure)


def _domains(job: Session, levels: list[int]) -> Any:
    """The first level's domain, or a function that makes each."""
    first = job.domain(levels[0])
    if not is_concentrated(first):  # Refuse a last level that cannot fit before any work.
        dim = first.mesh.topology.dim
        growth = 2.0 ** min(dim * (levels[-1] - levels[0]), _MAX_DOUBLINGS)
        require_room(job.comm, growth * cell_count(first.mesh), dim, levels[-1])

    def made_anew(level: int) -> Domain:
        return first if level == levels[0] else job.domain(level)

    return made_anew if job.file.makes_each_level else first
