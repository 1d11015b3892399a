"""Our figures for a published table."""

from collections import defaultdict
from dataclasses import replace
from functools import lru_cache, partial

from mpi4py import MPI

import numpy as np

import ocp_dolfinx as ocp
from ocp_dolfinx._io.problem_files import load
from ocp_dolfinx._studies.levels import run_levels
from ocp_dolfinx._studies.stand_ins import StandIns

AT_NODES = "postprocessed_l2 at the nodes"


def our_figures(table, rows, reference_degree=2):
    """`{quantity: {row: error}}` for some of a table's rows. Collective."""
    file, names = load(MPI.COMM_WORLD, table.problem, table.settings), list(table.figures)
    run = partial(ocp.study, file.build, names=names, **file.solver)
    if table.by_dofs:
        return _at_equal_dofs(file, run, rows)
    if table.is_rough:
        return _rough(file, table, rows, reference_degree)
    if table.above:
        study = run(file.domain(rows[0]), rows, reference_level=rows[-1] + table.above)
    else:
        study = run(file.domain(rows[0]), rows, exact=file.exact)
    return {name: dict(zip(rows, errors, strict=True)) for name, errors in study.errors.items()}


def _rough(file, table, rows, degree):
    """Quadratic elements on the last row's h make a better reference than the thesis's, for less."""
    level = rows[-1] + table.above if degree == 1 else min(rows[-1] + 1, table.rows[-1])
    shared = tuple(setting for setting in table.settings if not setting.startswith("mesh.grading"))
    reference, ours = _rough_reference(table.problem, shared, level, degree), defaultdict(dict)
    levels = run_levels(file.build, _bisected(file, rows[0]), rows, reference=reference, names=table.figures)
    for record, result in levels:
        for name, error in record["errors"].items():
            ours[name][record["level"]] = error
        if result.control is not None:
            ours[AT_NODES][record["level"]] = _at_nodes(result, reference)
    return dict(ours)


def _at_nodes(result, reference):
    """The norm of the linear interpolant of the control's error, which the thesis's figures follow."""
    region, space = result.problem.control.layout.region, result.postprocessed.function_space
    given = StandIns(reference.problem.control.layout.region, {"u": reference.projection}, space, slack=1)
    edges = np.arange(len(region.cells))
    ends = region.points(edges, np.array([[0.0], [1.0]]))
    a, b = ends.evaluate(result.projection - given.terms["u"], given(ends)).T
    return (
        MPI.COMM_WORLD.allreduce(float(region.density(edges, ends)[:, 0] @ (a * a + a * b + b * b) / 3))
        ** 0.5
    )


def _bisected(file, level):
    """The thesis bisects down to the diameter 2^-level. Our own levels begin at that of the coarsest mesh."""
    domain = file.domain(0)
    domain.record = replace(domain.record, grading=replace(domain.record.grading, size=1.0))
    while domain.level < level:
        domain = domain.refine()
    return domain


@lru_cache(maxsize=1)
def _rough_reference(problem, shared, level, degree):
    settings = [*shared, "mesh.grading=0.4", f"state.degree={degree}"]
    if "neumann" in problem and degree > 1:
        settings.append("control.discretization=variational")
    file = load(MPI.COMM_WORLD, problem, settings)
    return ocp.solve(file.build, _bisected(file, level), **file.solver)


def _at_equal_dofs(file, run, rows):
    """The paper's meshes are not ours: interpolate between our levels, linearly in the logarithms."""

    def vertices(domain):
        return domain.mesh.topology.index_map(0).size_global

    domains = [file.domain(0)]
    while vertices(domains[-1]) < rows[-1]:
        domains.append(domains[-1].refine())
    first = max(domain.level for domain in domains if vertices(domain) <= rows[0])
    study = run(domains.__getitem__, range(first, len(domains)), exact=file.exact)
    dofs = np.log([record["dofs"]["state"] for record in study.records])
    return {
        name: dict(zip(rows, np.exp(np.interp(np.log(rows), dofs, np.log(errors))).tolist(), strict=True))
        for name, errors in study.errors.items()
    }
