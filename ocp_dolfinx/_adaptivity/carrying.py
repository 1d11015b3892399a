"""Carrying a function to a locally refined mesh, without a search for points."""

import numpy as np
from dolfinx import fem

from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._pointwise.points import combine, scalar_part, tabulate
from ocp_dolfinx.mesh._domain import Domain


def interpolate_to_refined(function: fem.Function, refined: Domain, space: fem.FunctionSpace) -> fem.Function:
    """The function in `space`, which has the same element on a domain from `refine_marked`. Collective."""
    old, target = function.function_space, fem.Function(space, name=function.name)
    parents, cells = Region.of_cells(old.mesh).cells, Region.of_cells(refined.mesh).cells
    geometry = old.mesh.geometry
    corners = refined.from_parents(geometry.x[geometry.dofmaps[0][parents], : geometry.dim])[cells]
    edges = corners[:, 1:] - corners[:, :1]
    inverse = np.linalg.inv(edges) if geometry.dim == old.mesh.topology.dim else np.linalg.pinv(edges)
    for component in range(old.ufl_element().reference_value_size):
        element, dofs = scalar_part(old, component, parents)
        x = Points(refined.mesh, cells, element.points).x.transpose(1, 2, 0)
        basis = tabulate(element, (x - corners[:, :1]) @ inverse)[0]
        values = combine(basis, refined.from_parents(function.x.array[dofs])[cells])
        target.x.array[scalar_part(space, component, cells)[1]] = values
    target.x.scatter_forward()
    return target
