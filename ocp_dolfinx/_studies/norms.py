"""Errors of a result against an exact solution."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx.mesh import exterior_facet_indices

from ocp_dolfinx._exceptions import InputError
from ocp_dolfinx._parallel import shared_failure
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._result import Result


def _largest(region: Region, error: Any, degree: int) -> float:
    """Over the vertices and the points of a rule; singular data may be undefined at a vertex."""
    vertices = basix.geometry(region.cell_type)
    reference = np.vstack([vertices, region.rule(degree)[0]]) if vertices.size else region.rule(degree)[0]
    with shared_failure(region.mesh.comm):
        values = (region.points(batch, reference).evaluate(error) for batch in region.batches(len(reference)))
        largest = max((np.fmax.reduce(np.abs(part), axis=None) for part in values), default=0.0)
    return region.mesh.comm.allreduce(float(largest), op=MPI.MAX)


def _l2(region: Region, error: Any, degree: int, across_kinks: bool = False) -> float:
    return region.integrate(ufl.inner(error, error), degree, across_kinks) ** 0.5


def errors(
    result: Result, *, state: Any = None, adjoint: Any = None, control: Any = None
) -> dict[str, float]:
    """The norms of the errors against the exact solutions that are given, as UFL expressions."""
    mesh = result.state.function_space.mesh
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    cells, boundary = Region.of_cells(mesh), Region.of_facets(mesh, exterior_facet_indices(mesh.topology))
    degree = 2 * result.state.ufl_element().embedded_superdegree + 4
    found = {}
    for name, exact in (("state", state), ("adjoint", adjoint)):
        if exact is not None and getattr(result, name) is not None:
            error = getattr(result, name) - exact
            found[f"{name}_l2"] = _l2(cells, error, degree)
            found[f"{name}_h1"] = float(np.hypot(found[f"{name}_l2"], _l2(cells, ufl.grad(error), degree)))
            found[f"{name}_boundary_l2"] = _l2(boundary, error, degree + 6)
            found[f"{name}_max"] = _largest(cells, error, degree)
    if control is not None and result.problem.control is not None:
        declared = result.problem.control
        discrete = result.projection if declared.discretization == "variational" else result.control
        for name, function in (("control", discrete), ("postprocessed", result.projection)):
            found[f"{name}_l2"] = _l2(declared._region, function - control, degree + 6, across_kinks=True)
            found[f"{name}_max"] = _largest(declared._region, function - control, 19)
    if not np.isfinite(list(found.values())).all():
        raise InputError("the exact solution is not finite: NaN or infinite somewhere")
    return found
