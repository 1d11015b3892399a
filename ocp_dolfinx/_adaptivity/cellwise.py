"""The control's and the quadrature's share of the objective's error, for each owned cell."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx import forms
from ocp_dolfinx._adaptivity.enriched import EXTRA_QUADRATURE
from ocp_dolfinx._controls.projection import project
from ocp_dolfinx._integrals import cheapen_quadrature, raise_quadrature
from ocp_dolfinx._parallel import shared_failure
from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._result import Result
from ocp_dolfinx._solve.discrete import control_of, gradient_space
from ocp_dolfinx._solvers.assembler import Assembler


def control_gap(result: Result) -> np.ndarray:
    """How much lower the Lagrangian is at the pointwise projection than at the discrete control."""
    declared, space = control_of(result.problem), gradient_space(result.problem)
    region, (cost, sparsity) = declared._region, declared._weights()
    functions = ufl.algorithms.extract_coefficients(result.projection)
    unprojected = next(function for function in functions if function.name == "unprojected")
    bounds = space.bounds(declared.lower, declared.upper, check=False)
    nodal_bounds = [space.bound_expression(None, bound) for bound in bounds]
    # The discrete sparsity term is that of the nodal values.
    size = declared._own_space.function(np.abs(declared.function.x.array[: declared._own_space.size]))

    def discrete(points: Points, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if declared.discretization != "variational":
            return points.evaluate(result.control), points.evaluate(size)
        limits: list[Any] = [
            plain if nodal is None else points.evaluate(nodal)
            for plain, nodal in zip(bounds, nodal_bounds, strict=True)
        ]
        u = project(z, sparsity / cost, *limits)[0]
        return u, np.abs(u)

    gaps = np.zeros(len(Region.of_cells(region.mesh).cells))
    with shared_failure(region.mesh.comm):
        for points, weights in region.quadrature(2 * space.degree + 1, across=result.projection):
            z, best = points.evaluate(unprojected), points.evaluate(result.projection)
            u, magnitude = discrete(points, z)
            gap = cost * (best - u) * ((best + u) / 2 - z) + sparsity * (np.abs(best) - magnitude)
            np.add.at(gaps, points.cells, np.sum(gap * weights, axis=1))
    return gaps


def quadrature_error(plain: Assembler, adjoint: fem.Function) -> np.ndarray:
    """How the Lagrangian changes under finer rules, which matters for rough data."""
    problem, cells = plain.problem, Region.of_cells(plain.mesh).cells
    lagrangian = forms.lagrangian(plain.prepare(problem.F), plain.prepare(problem.J), adjoint)
    space = fem.functionspace(plain.mesh, ("DG", 0))
    cell, integrals = ufl.TestFunction(space), []
    for part in lagrangian.integrals():
        alone = ufl.Form([part])
        used, finer = (
            cheapen_quadrature(form).integrals()[0]
            for form in (alone, raise_quadrature(alone, EXTRA_QUADRATURE))
        )
        if used.metadata() != finer.metadata():
            integrand = part.integrand() * (
                ufl.avg(cell) if part.integral_type() == "interior_facet" else cell
            )
            integrals += [finer.reconstruct(integrand=integrand), used.reconstruct(integrand=-integrand)]
    if not integrals:
        return np.zeros(len(cells))
    return plain.vector(ufl.Form(integrals))()[space.dofmap.list[cells, 0]]
