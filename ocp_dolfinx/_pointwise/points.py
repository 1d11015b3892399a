"""Geometry and finite element functions at given reference points of given cells."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes

from ocp_dolfinx._pointwise.interpreter import Component, interpret
from ocp_dolfinx._pointwise.piola import oriented_basis, pushed_forward
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import global_indices
from ocp_dolfinx._runtime.private_api import same

_STEP = 1e-5  # Of a central difference in reference coordinates, which leaves an error near 1e-10.
_cell_nodes: WeakKeyDictionary[Mesh, np.ndarray] = WeakKeyDictionary()


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """The geometry's dofmap. DOLFINx copies all of it on each access, so batches must not ask it."""
    if mesh not in _cell_nodes:
        _cell_nodes[mesh] = mesh.geometry.dofmaps[0]
    return _cell_nodes[mesh]


def tabulate(element: Any, reference: np.ndarray, derivatives: int = 0) -> np.ndarray:
    """A scalar Basix element's basis, of shape (derivative, *points, dof)."""
    if reference.shape[-1] == 0:  # The boundary of an interval.
        return np.ones((1, *reference.shape[:-1], 1))
    flat = np.ascontiguousarray(reference.reshape(-1, reference.shape[-1]), dtype=element.dtype)
    if len(flat) == 0:
        return np.zeros((1 + derivatives * flat.shape[1], *reference.shape[:-1], element.dim))
    table = element.tabulate(derivatives, flat)[..., 0]
    return table.reshape(len(table), *reference.shape[:-1], element.dim)


def global_dofs(space: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    """The global numbers of places in a function's array."""
    block = space.dofmap.index_map_bs
    return global_indices(space.dofmap.index_map)[dofs // block] * block + dofs % block


def combine(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Values (cell, point) from a basis (point, dof) or (cell, point, dof) and coefficients (cell, dof)."""
    return coefficients @ basis.T if basis.ndim == 2 else np.einsum("cqd,cd->cq", basis, coefficients)


def _part_with(space: fem.FunctionSpace, component: int) -> tuple[fem.FunctionSpace, int]:
    """The subspace without mixed elements that has a flattened component, and its number there."""
    for index in range(space.num_sub_spaces * space.ufl_element().is_mixed):
        if component < (size := math.prod((part := space.sub(index)).value_shape)):
            return _part_with(part, component)
        component -= size
    return space, component


def _element_and_dofs(space: fem.FunctionSpace, copy: int, cells: np.ndarray) -> tuple[Any, np.ndarray]:
    """The Basix element of a space that repeats it, and the cells' dofs of one copy."""
    element = space.ufl_element()
    if element.is_quadrature:
        raise InputError(f"a function of {element} has values at the points of its rule alone")
    if element.is_symmetric and element.block_size > 1:  # It holds the lower triangle, row by row.
        column, row = sorted(divmod(copy, space.value_shape[0]))
        copy = row * (row + 1) // 2 + column
    dofs, block = space.dofmap.list[cells], space.dofmap.bs
    if block == element.block_size:
        return element.basix_element, dofs if block == 1 else dofs * block + copy
    return element.basix_element, dofs[:, copy :: element.block_size]


def _is_mapped(space: fem.FunctionSpace) -> bool:
    """Whether its basis on a cell is more than the reference one, as by a Piola map."""
    element = space.ufl_element()
    return not element.is_quadrature and (
        element.basix_element.value_size != 1 or space.element.needs_dof_transformations
    )


def scalar_part(space: fem.FunctionSpace, component: int, cells: np.ndarray) -> tuple[Any, np.ndarray]:
    """The Basix element and the cells' dofs of one flattened component of a space with values at nodes."""
    part, component = _part_with(space, component)
    if _is_mapped(part):
        raise InputError(f"a function of {part.ufl_element()} has no values at nodes; use a Lagrange space")
    return _element_and_dofs(part, component, cells)


class Points:
    """Reference points, of shape (point, tdim) or (cell, point, tdim), in local cells of a mesh.

    `facets` gives the local facet of each cell that the points lie on. `twin` holds the same points
    as a submesh or a parent sees them, so that expressions may mix functions of both meshes.
    """

    def __init__(
        self,
        mesh: Mesh,
        cells: np.ndarray,
        reference: np.ndarray,
        facets: np.ndarray | None = None,
        twin: "Points | None" = None,
    ) -> None:
        self.mesh, self.cells, self.reference, self.facets = mesh, cells, reference, facets
        self._twin, self._tables = twin, dict[Any, np.ndarray]()
        self.shape = (len(cells), reference.shape[-2])

    @cached_property
    def _geometry(self) -> tuple[np.ndarray, np.ndarray]:
        table = tabulate(self.mesh.ufl_domain().ufl_coordinate_element().basix_element, self.reference, 1)
        geometry = self.mesh.geometry
        return table, geometry.x[cell_nodes(self.mesh)[self.cells], : geometry.dim].transpose(2, 0, 1)

    @cached_property
    def x(self) -> np.ndarray:
        """Coordinates, of shape (gdim, cell, point)."""
        table, nodes = self._geometry
        return np.stack([combine(table[0], axis) for axis in nodes])

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The Jacobian of the cells' maps, of shape (cell, point, gdim, tdim); one point if affine."""
        table, nodes = self._geometry
        if self.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            table = table[..., :1, :]
        return np.stack([np.stack([combine(d, axis) for d in table[1:]], axis=-1) for axis in nodes], axis=-2)

    @cached_property
    def _inverse_jacobian(self) -> np.ndarray:
        gdim, tdim = self.jacobian.shape[-2:]
        return np.linalg.inv(self.jacobian) if gdim == tdim else np.linalg.pinv(self.jacobian)

    @cached_property
    def _normal(self) -> np.ndarray:
        if self.facets is None:
            raise InputError("the outer normal exists on the boundary only")
        outward = basix.cell.facet_outward_normals(self.mesh.basix_cell())[self.facets]
        normal = np.einsum("cqtg,ct->cqg", self._inverse_jacobian, outward)
        return normal / np.linalg.norm(normal, axis=-1, keepdims=True)

    def evaluate(self, expression: Any, given: Mapping[Any, Any] | None = None) -> np.ndarray:
        """Values of shape (cell, point, *value_shape). `given` overrides functions or their gradients."""

        def terminals(node: Any, component: Component) -> np.ndarray:
            if given and node in given:
                return given[node][(..., *component)]
            return self._terminal(node, component)

        return interpret(expression, terminals, self.shape)

    def _terminal(self, node: Any, component: Component) -> np.ndarray:
        match node:
            case classes.SpatialCoordinate():
                return self.x[component[0]]
            case classes.FacetNormal():
                return self._normal[..., component[0]]
            case classes.Coefficient():
                return self.function_values(node, component, None)
            case classes.Grad(ufl_operands=(classes.Coefficient() as function,)):
                return self.function_values(function, component[:-1], component[-1])
        what = "a second derivative of a function" if isinstance(node, classes.Grad) else type(node).__name__
        raise InputError(f"cannot evaluate {what} at points; interpolate it into a function, and use that")

    def function_values(
        self, function: fem.Function, component: Component, direction: int | None
    ) -> np.ndarray:
        """One component of a function, or its derivative in `direction`, of shape (cell, point)."""
        space = function.function_space
        flat = int(np.ravel_multi_index(component, function.ufl_shape)) if component else 0
        if space.ufl_element().is_real:
            return np.full(
                self.shape, function.x.array[flat] * (direction is None) if self.cells.size else 0.0
            )
        if not same(space.mesh, self.mesh):
            if self._twin is None:
                raise InputError(
                    f"the function '{function.name}' lives on another mesh than the one that needs its "
                    "values; interpolate it onto that, or write it in the coordinates"
                )
            return self._twin.function_values(function, component, direction)
        if direction is None or _is_mapped(_part_with(space, flat)[0]):
            basis, dofs = self.basis(space, flat, direction)
            return combine(basis, function.x.array[dofs])
        # Summing over the dofs first keeps the arrays small.
        element, dofs = scalar_part(space, flat, self.cells)
        slopes, inverse = tabulate(element, self.reference, 1)[1:], self._inverse_jacobian[..., direction]
        return np.sum(
            [combine(slope, function.x.array[dofs]) * inverse[..., t] for t, slope in enumerate(slopes)],
            axis=0,
        )

    def basis(
        self, space: fem.FunctionSpace, component: int, direction: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The basis of a flattened component or its derivative, as `combine` takes it, and its dofs."""
        if space.ufl_element().is_real:
            cells, points = self.shape
            return np.full((points, 1), float(direction is None)), np.full((cells, 1), component)
        if self._twin is not None and not same(space.mesh, self.mesh):
            return self._twin.basis(space, component, direction)
        space, component = _part_with(space, component)
        if _is_mapped(space):
            copy, component = divmod(
                component, math.prod(space.value_shape) // space.ufl_element().block_size
            )
            dofs = _element_and_dofs(space, copy, self.cells)[1]
            table = self._mapped_table(space, direction is not None)[..., component]
        else:
            element, dofs = _element_and_dofs(space, component, self.cells)
            table = tabulate(element, self.reference, int(direction is not None))
        if direction is None:
            return table[0], dofs
        inverse = self._inverse_jacobian[..., direction]
        return np.sum([slope * inverse[..., t, None] for t, slope in enumerate(table[1:])], axis=0), dofs

    def _mapped_table(self, space: fem.FunctionSpace, has_slopes: bool) -> np.ndarray:
        """The basis, and its reference derivatives, of shape (derivative, cell, point, dof, component)."""
        if (key := (space.ufl_element(), has_slopes)) not in self._tables:
            table = oriented_basis(space, self.cells, self.reference, int(has_slopes))
            element = space.ufl_element().basix_element
            mapped = np.array([pushed_forward(element, part, self.jacobian) for part in table])
            if not self.mesh.ufl_domain().is_piecewise_linear_simplex_domain():
                for slope, step in zip(mapped[1:], _STEP * np.eye(len(table) - 1), strict=True):
                    moved = (Points(self.mesh, self.cells, self.reference + shift) for shift in (step, -step))
                    ahead, behind = (pushed_forward(element, table[0], each.jacobian) for each in moved)
                    slope += (ahead - behind) / (2 * _STEP)  # The map itself varies over the cell.
            self._tables[key] = mapped
        return self._tables[key]

    def taken(self, rows: np.ndarray) -> "Points":
        """Those of some cells, if each has reference points of its own."""
        return Points(
            self.mesh, self.cells[rows], self.reference[rows], twin=self._twin and self._twin.taken(rows)
        )
