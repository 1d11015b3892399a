"""Carrying a function to another mesh, well enough to start from."""

from functools import partial

import basix
import numpy as np
from dolfinx import fem

from ocp_dolfinx._fem.hierarchy import domain_of, is_lagrange, is_linear, vertex_dofs
from ocp_dolfinx._fem.quadratic import has_quadratic_level, refine_quadratic
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.interpolation import pieces_of, pieces_to_fill
from ocp_dolfinx._pointwise.locator import Locator, interpreted
from ocp_dolfinx._pointwise.piola import prepare_orientations
from ocp_dolfinx._pointwise.points import scalar_part, tabulate
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import fetch, global_indices
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx._ufl.blocks import blocks_of, own_values, owned_size, set_own_values
from ocp_dolfinx.mesh._domain import Domain
from ocp_dolfinx.mesh._refinement.nesting import (
    inherited_values,
    level_below,
    means_of_children,
    owned_corners,
    vertex_weights,
)

_P = basix.ElementFamily.P
_INWARD_SHIFT = 1e-8  # Of a node, as a share of its distance from the cell's centre.


def same_dofs(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether two spaces are one, or one is the other built again."""
    is_same = (
        first is second
        or len(blocks_of(first)) == len(blocks_of(second))
        and all(
            one.ufl_element() == other.ufl_element()
            and np.array_equal(one.dofmap.list, other.dofmap.list)
            and np.array_equal(one.mesh.geometry.x, other.mesh.geometry.x)
            for one, other in zip(blocks_of(first), blocks_of(second), strict=True)
        )
    )
    return not anywhere(first.mesh.comm, not is_same)


def transfer(source: fem.Function, target: fem.Function, domain: Domain | None) -> None:
    """Set `target`, which lives on `domain`. Both meshes must cover about the same region."""
    old, new = source.function_space, target.function_space
    if source.ufl_shape != target.ufl_shape or old.mesh.topology.dim != new.mesh.topology.dim:
        raise InputError("the start belongs to a state of another shape or dimension")
    if same_dofs(old, new):
        set_own_values(target, own_values(source))
    elif new.ufl_element().is_mixed:
        sources = pieces_of(source) if old.num_sub_spaces == new.num_sub_spaces else []
        if not sources:
            raise InputError("the start belongs to a state with other parts")
        for index, piece in enumerate(pieces_to_fill(target)):
            transfer(sources[index], piece, domain)
    else:
        _transfer_piece(source, target, domain_of(new, domain))
        target.x.scatter_forward()


def _transfer_piece(source: fem.Function, target: fem.Function, domain: Domain | None) -> None:
    old, new = source.function_space, target.function_space
    if old.ufl_element().is_real and new.ufl_element().is_real:
        target.x.array[: owned_size(new)] = new.mesh.comm.allreduce(own_values(source).tolist())[
            : owned_size(new)
        ]
    elif same(old.mesh, new.mesh):
        target.interpolate(source)
    elif levels := _levels_above(domain, old.mesh):
        _refine(source, target, levels)
    else:
        prepare_orientations([old])
        region, parts = Region.of_cells(old.mesh), [source[at] for at in np.ndindex(source.ufl_shape)]
        sample = partial(Locator(region, 1).sample, evaluate=interpreted(region, parts))
        if new.element.interpolation_ident and not new.ufl_element().is_symmetric:
            target.x.array[:] = sample(_nodes_of(new)).ravel()
        else:
            target.interpolate(lambda x: np.ascontiguousarray(sample(np.array(x[: new.mesh.geometry.dim])).T))


def _nodes_of(space: fem.FunctionSpace) -> np.ndarray:
    """Of shape (gdim, n). Those of a broken space lie just inside their cells, on one side of each jump."""
    x, cells = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim], space.dofmap.list
    if space.ufl_element().discontinuous and cells.shape[1] > 1:
        x[cells] += _INWARD_SHIFT * (x[cells].mean(axis=1, keepdims=True) - x[cells])
    return np.ascontiguousarray(x.T)


def _levels_above(domain: Domain | None, coarse_mesh: object) -> list[Domain]:
    """The levels above a mesh up to `domain`, coarsest first; none if it is not in that hierarchy."""
    found = []
    while domain is not None and domain.mesh is not coarse_mesh:
        found.append(domain)
        domain = level_below(domain)
    return [] if domain is None else found[::-1]


def _refine(coarse: fem.Function, fine: fem.Function, levels: list[Domain]) -> None:
    """Prolong through the `levels`: quadratic elements on uniform levels exactly, others linearly."""
    if all(has_quadratic_level(level, f.function_space) for level in levels for f in (coarse, fine)):
        element = fine.function_space.ufl_element()
        for level in levels:
            finer = fine if level is levels[-1] else fem.Function(fem.functionspace(level.mesh, element))
            refine_quadratic(coarse, finer, level)
            coarse = finer
        return
    source = coarse if is_lagrange(coarse.function_space) else _linear_like(coarse)
    target = fine if is_lagrange(fine.function_space) else _linear_like(fine)
    if source is not coarse:
        source.interpolate(coarse)
    block = source.function_space.dofmap.bs
    values = source.x.array.reshape(-1, block)[vertex_dofs(source.function_space)]
    mesh = source.function_space.mesh
    for level in levels:
        if (ends := level.vertex_parents) is not None:
            values = (values[ends[:, 0]] + values[ends[:, 1]]) / 2
        else:
            vertices, weights = vertex_weights(level)
            corners = fetch(mesh.comm, values[: mesh.topology.index_map(0).size_local], vertices.ravel())
            values = np.einsum("vk,vkb->vb", weights, corners.reshape(*weights.shape, block))
        mesh = level.mesh
    _interpolate_linearly(values, target)
    if target is not fine:
        target.x.scatter_forward()
        fine.interpolate(target)


def _linear_like(function: fem.Function) -> fem.Function:
    return fem.Function(fem.functionspace(function.function_space.mesh, ("P", 1, function.ufl_shape)))


def _interpolate_linearly(values: np.ndarray, target: fem.Function) -> None:
    """Set the own dofs of a Lagrange function from a row for each local vertex."""
    space = target.function_space
    rows = target.x.array.reshape(-1, space.dofmap.bs)
    if is_linear(space):
        rows[vertex_dofs(space)] = values
        return
    corners, linear = owned_corners(space.mesh), basix.create_element(_P, space.mesh.basix_cell(), 1)
    table = tabulate(linear, space.element.interpolation_points)[0]
    for row, column in zip(rows.T, values.T, strict=True):
        row[space.dofmap.list[: len(corners)]] = column[corners] @ table.T


def coarsen(fine: fem.Function, coarse: fem.Function, domain: Domain) -> None:
    """Set `coarse`, of the same element on a level below `domain`. Collective.

    A continuous function keeps its values at the vertices. Any other gets means, so that its jumps stay.
    """
    old, new = fine.function_space, coarse.function_space
    if old.ufl_element().is_real:
        return transfer(fine, coarse, None)
    levels = _levels_above(domain, new.mesh)[::-1]
    old_corners, new_corners = owned_corners(old.mesh), owned_corners(new.mesh)
    vertex_map, linear = old.mesh.topology.index_map(0), basix.create_element(_P, new.mesh.basix_cell(), 1)
    for component in range(old.ufl_element().reference_value_size):
        element, dofs = scalar_part(old, component, np.arange(len(old_corners)))
        if element.discontinuous:
            values = fine.x.array[dofs].mean(axis=1)
            for level in levels:
                values = means_of_children(level, values)
            by_cell = values[:, None]
        elif element.family == _P:
            values = np.empty(vertex_map.size_local + vertex_map.num_ghosts)
            values[old_corners] = fine.x.array[dofs[:, : linear.dim]]
            values = values[: vertex_map.size_local]
            for level in levels:
                values = inherited_values(level, values)
            values = fetch(new.mesh.comm, values, global_indices(new.mesh.topology.index_map(0)))
            by_cell = values[new_corners] @ tabulate(linear, element.points)[0].T
        else:
            raise InputError(f"cannot carry a function of {old.ufl_element()} to a coarser mesh")
        coarse.x.array[scalar_part(new, component, np.arange(len(new_corners)))[1]] = by_cell
    coarse.x.scatter_forward()
