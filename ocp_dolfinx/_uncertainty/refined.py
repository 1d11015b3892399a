"""The gradient with one degree more and time steps of half the length, which shows their error."""

from copy import copy
from dataclasses import replace
from functools import reduce
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._driver.result import Result, problems_of
from ocp_dolfinx._fem.assembler import Options
from ocp_dolfinx._fem.enrichment import EXTRA_QUADRATURE, enriched_element
from ocp_dolfinx._fem.transfer import transfer
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._problem.dirichlet_value import DirichletValue
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.state_values import StateValues
from ocp_dolfinx._problem.statement import functions_of_integrals, is_plain, listed
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._problem.time_grid import TimeGrid
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._ufl.integrals import raise_quadrature
from ocp_dolfinx._uncertainty.linearized import linearized

_NO_ESTIMATE = "there is no estimate with {}, so compare with the result on a finer mesh"
_ACCURACY = 1e-9
_ALL_FIXED = 1 - 1e-9  # An indicator's value at a node among Dirichlet nodes, but for round-off.


def refined_gradient(result: Result, options: Options) -> Vector:
    """That of J with the finer discretization, in the result's own controls."""
    problems = {name: _refined(problem) for name, problem in problems_of(result).items()}
    plain = replace(options, petsc_options=None, petsc_options_prefix=None)
    with linearized(result, problems, plain, _ACCURACY) as at:
        gradient, parts = at.gradient(), []
        for unknown, part in zip(at.program.unknowns, at.program.parts, strict=True):
            steps, size = unknown.shape_in_time
            halves = gradient[part].reshape(max(steps // 2, 1), min(steps, 2), size)
            parts.append(halves.sum(axis=1).ravel())
    return np.concatenate(parts)


def _refined(problem: Problem) -> Problem:
    if problem.elements or any(isinstance(control, StateValues) for control in problem.controls.values()):
        raise InputError(_NO_ESTIMATE.format("hp elements, Dirichlet controls or initial controls"))
    if not is_plain(problem) or functions_of_integrals(problem.J, problem.final):
        raise InputError(_NO_ESTIMATE.format("lists of states, other meshes, mpc or functions of integrals"))
    y = fem.Function(
        fem.functionspace(problem.y.function_space.mesh, enriched_element(problem.y.ufl_element()))
    )
    grid = problem.time and _halved(problem.time)

    def carried(term: Any) -> Any:
        if isinstance(term, PointMisfit):
            twin = copy(term)
            twin.expression = ufl.replace(term.expression, {problem.y: y})
            return twin
        arguments = {v: ufl.Argument(y.function_space, v.number()) for v in term.arguments()}
        return ufl.replace(raise_quadrature(term, EXTRA_QUADRATURE), arguments | {problem.y: y})

    return replace(
        problem,
        F=carried(problem.F),
        mass=None if problem.mass is None else carried(problem.mass),
        J=list(map(carried, listed(problem.J))) or None,
        final=list(map(carried, listed(problem.final))) or None,
        y=y,
        time=grid,
        bcs=[_condition(problem, condition, y, grid) for condition in problem.bcs],
    )


def _halved(grid: TimeGrid) -> TimeGrid:
    """A grid with the same `t` and functions of time, to which more can be added."""
    halved = copy(grid)
    halved.steps, halved.timeline = 2 * grid.steps, copy(grid.timeline)
    halved.timeline.followers = dict(grid.timeline.followers)
    return halved


def _condition(
    problem: Problem, given: fem.DirichletBC, y: fem.Function, grid: TimeGrid | None
) -> fem.DirichletBC:
    """The same condition for `y`. One of DOLFINx has only its nodal values to pass on."""
    space = y.function_space
    if isinstance(given, DirichletValue):
        part = reduce(fem.FunctionSpace.sub, given.space.component(), space)
        return DirichletValue(given.domain, part, given.value, given.on)
    coarse, values, indicator = problem.y.copy(), y.copy(), y.copy()
    coarse.x.array[:] = 0
    coarse.x.array[given.dof_indices()[0]] = 1
    transfer(coarse, indicator, None)
    is_fixed = indicator.x.array > _ALL_FIXED
    # Two fixed nodes on the boundary do not fix an inner edge between them.
    if not anywhere(space.mesh.comm, coarse.x.array[~_on_boundary(coarse)].any()):
        is_fixed &= _on_boundary(y)

    def fill() -> None:
        if problem.time is not None:
            problem.time.timeline.show(float(problem.time.t.value), given)
        given.set(coarse.x.array)
        transfer(coarse, values, None)

    fill()
    if grid is not None and grid.timeline.held_by(given):
        grid.timeline.follow(values, fill)
    dofs = np.flatnonzero(is_fixed).astype(np.int32)
    return fem.dirichletbc(values, [dofs, dofs], space)


def _on_boundary(function: fem.Function) -> np.ndarray:
    space, topology = function.function_space, function.function_space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    found = np.zeros(len(function.x.array), dtype=bool)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    found.reshape(-1, space.dofmap.bs)[fem.locate_dofs_topological(space, topology.dim - 1, facets)] = True
    return found
