"""Interpolating a source on the cells or facets of the mesh at hand."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ocp_dolfinx._io.data._sources import Origin, Source, open_source
from ocp_dolfinx._io.storage.nodal import Lagrange
from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._pointwise.locator import vertices_of
from ocp_dolfinx._runtime.exceptions import InputError

# The nodes of discontinuous elements move this far into their entity, to see its own side of a jump.
_INWARD = 1e-9


def read_function(
    source: Origin, space: fem.FunctionSpace, field: str | None = None, *, scale: float | None = None
) -> fem.Function:
    """Interpolate data from a file, a result or another mesh. Collective.

    Args:
        source: The folder of a stored result, a .vtu or .xdmf file, a CSV file of scattered points, a
            `Result`, or a `fem.Function` on any mesh.
        space: Where the function is wanted. It may be on a submesh, like the space of a control.
        field: Which field or column to take. By default the state of a result, the only field of a
            .vtu or .xdmf file, and the column "value" of a table.
        scale: Multiplies the coordinates of the data: 1e-3 for millimetres.

    Returns:
        A new function of `space`.

    Raises:
        InputError: The file or field is missing or damaged, or the data do not cover the mesh of `space`,
            are not finite on it, or have another number of components.

    Example:
        >>> coarse, fine = (ocp.mesh.rectangle(MPI.COMM_WORLD, level=level).mesh for level in (1, 2))
        >>> given = fem.Function(fem.functionspace(coarse, ("Lagrange", 1)))
        >>> given.interpolate(lambda x: 3 * x[0])
        >>> space = fem.functionspace(fine, ("Lagrange", 2))
        >>> np.allclose(ocp.read_function(given, space).x.array, 3 * space.tabulate_dof_coordinates()[:, 0])
        True
    """
    if not isinstance(space, fem.FunctionSpace) or space.ufl_element().is_mixed or space.component():
        raise InputError("the space must be a fem.FunctionSpace; of a mixed one take .sub(i).collapse()[0]")
    opened = open_source(space.mesh.comm, source, field, scale)
    element, function = Lagrange.holding(space), fem.Function(space, name=field or "data")
    is_nodal = space.element.interpolation_ident and not space.ufl_element().is_symmetric
    nodal = function if is_nodal else fem.Function(element.space(space.mesh))
    cells = Region.of_cells(space.mesh).cells
    if element.discontinuous:
        _fill_cells(nodal, opened, cells)
    else:
        _fill_nodes(nodal, opened, np.arange(nodal.function_space.dofmap.index_map.size_local))
    if nodal is not function:
        function.interpolate(nodal)
        function.x.scatter_forward()
    return function


def on_cells(source: Source, mesh: Mesh, cells: np.ndarray, degree: int) -> fem.Function:
    """The source on the local `cells`, with its own kind of element but at least `degree`. Collective."""
    element = _element(source, mesh, degree)
    if not element.discontinuous:
        return _continuous(source, element, mesh, mesh.topology.dim, cells)
    function = fem.Function(element.space(mesh), name="data")
    _fill_cells(function, source, Region.of_cells(mesh, cells).cells)
    return function


def on_facets(source: Source, mesh: Mesh, facets: np.ndarray, degree: int, jumps: bool) -> ufl.core.expr.Expr:
    """The same for local `facets`. If `jumps` are to be kept, these must lie on the boundary. Collective."""
    element = _element(source, mesh, degree)
    if element.discontinuous and jumps and not element.shape and mesh.topology.dim == mesh.geometry.dim > 1:
        sample = partial(source.sample, mesh, shape=())
        return _facetwise(sample, Region.of_facets(mesh, facets), element.degree)
    element = replace(element, degree=max(element.degree, degree), discontinuous=False)
    return _continuous(source, element, mesh, mesh.topology.dim - 1, facets)


def indicator(mesh: Mesh, entities: np.ndarray, are_facets: bool) -> ufl.core.expr.Expr:
    """1 on the local cells or boundary facets, and 0 on the others. Collective."""
    if are_facets:
        return _facetwise(lambda x: np.ones(len(x)), Region.of_facets(mesh, entities), 0)
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="indicator")
    function.x.array[function.function_space.dofmap.list[entities]] = 1
    return function


def _element(source: Source, mesh: Mesh, degree: int) -> Lagrange:
    """An element that holds the data exactly on their own mesh, and on any refinement of that."""
    own = source.data.degree
    return Lagrange(own and max(own, degree), not source.data.is_continuous, source.shape(mesh.geometry.dim))


def _continuous(
    source: Source, element: Lagrange, mesh: Mesh, dim: int, entities: np.ndarray
) -> fem.Function:
    function = fem.Function(element.space(mesh), name="data")
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    dofs = fem.locate_dofs_topological(function.function_space, dim, entities)
    _fill_nodes(function, source, dofs[dofs < function.function_space.dofmap.index_map.size_local])
    return function


def _fill_nodes(function: fem.Function, source: Source, dofs: np.ndarray) -> None:
    space = function.function_space
    _fill(function, source, dofs, space.tabulate_dof_coordinates()[dofs, : space.mesh.geometry.dim])


def _fill_cells(function: fem.Function, source: Source, cells: np.ndarray) -> None:
    space = function.function_space
    region = Region(space.mesh, cells)
    reference = _inward(space.element.interpolation_points, vertices_of(region))
    x = region.points(np.arange(len(cells)), reference).x
    _fill(function, source, space.dofmap.list[cells].ravel(), x.reshape(len(x), -1).T)


def _fill(function: fem.Function, source: Source, dofs: np.ndarray, x: np.ndarray) -> None:
    space, block = function.function_space, function.function_space.dofmap.bs
    values = source.sample(space.mesh, x, function.ufl_shape)
    function.x.array.reshape(-1, block)[dofs] = values.reshape(len(dofs), block)
    function.x.scatter_forward()


def _inward(reference: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Towards a point off the middle, since midpoints lie on the facets of finer meshes."""
    inside = np.average(vertices, axis=-2, weights=np.sqrt(np.arange(vertices.shape[-2]) + 2))
    return reference + _INWARD * (inside[..., None, :] - reference)


def _facetwise(sample: Callable[[np.ndarray], np.ndarray], sides: Region, degree: int) -> ufl.core.expr.Expr:
    """Data that jump between boundary facets, as q·n for a discontinuous vector field q.

    A cell in a corner has several boundary facets, so a scalar function on cells cannot hold their values.
    But the normals that meet in a node are independent, so a vector there can.
    """
    assert sides.facets is not None
    mesh, dim = sides.mesh, sides.mesh.topology.dim
    field = fem.Function(Lagrange(max(degree, 1), True, (dim,)).space(mesh), name="data")
    space, cell = field.function_space, mesh.basix_cell()
    nodes = space.element.interpolation_points
    corners = basix.geometry(cell)[np.array(basix.topology(cell)[dim - 1])]
    heights = np.einsum("fnd,fd->fn", nodes - corners[:, :1], basix.cell.facet_outward_normals(cell))
    on_facet = np.array([np.flatnonzero(np.isclose(height, 0)) for height in heights])[sides.facets]
    corners = corners[sides.facets]
    reference = nodes[on_facet] if degree else corners.mean(axis=1, keepdims=True)
    x = Points(mesh, sides.cells, _inward(reference, corners)).x
    values = sample(x.reshape(dim, -1).T).reshape(x.shape[1:])
    normals = Points(mesh, sides.cells, nodes[on_facet], sides.facets).evaluate(ufl.FacetNormal(mesh))
    # For each node, one equation n·q = value from each local facet that it lies on.
    dofs, index = np.unique(space.dofmap.list[sides.cells[:, None], on_facet].ravel(), return_inverse=True)
    equation = index.reshape(on_facet.shape), sides.facets[:, None]
    matrix, right = np.zeros((len(dofs), len(heights), dim)), np.zeros((len(dofs), len(heights)))
    matrix[equation], right[equation] = normals, values
    field.x.array.reshape(-1, dim)[dofs] = np.einsum("ndf,nf->nd", np.linalg.pinv(matrix), right)
    field.x.scatter_forward()
    return ufl.dot(field, ufl.FacetNormal(mesh))
