"""Geometry and finite element functions at given reference points of given cells."""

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
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.exchange import global_indices
from ocp_dolfinx._runtime.private_api import same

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


def scalar_part(space: fem.FunctionSpace, component: int, cells: np.ndarray) -> tuple[Any, np.ndarray]:
    """The Basix element and the cells' dofs of one flattened component of a space."""
    element = space.ufl_element()
    if element.is_mixed:
        for index, part in enumerate(element.sub_elements):
            if component < part.reference_value_size:
                return scalar_part(space.sub(index), component, cells)
            component -= part.reference_value_size
    if element.is_symmetric or element.is_quadrature or element.basix_element.value_size != 1:
        raise InputError(f"cannot evaluate a function of {element} pointwise; use a Lagrange space")
    dofs, block = space.dofmap.list[cells], space.dofmap.bs
    if block == element.block_size:
        return element.basix_element, dofs if block == 1 else dofs * block + component
    return element.basix_element, dofs[:, component :: element.block_size]


class Points:
    """Reference points, of shape (point, tdim) or (cell, point, tdim), in local cells of a mesh.

    `facets` gives the local facet of each cell that the points lie on. `twin` holds the same points
    as a submesh sees them, so that expressions may mix functions of both meshes.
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
        self._twin = twin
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
        raise InputError(f"cannot evaluate {type(node).__name__} pointwise")

    def function_values(
        self, function: fem.Function, component: Component, direction: int | None
    ) -> np.ndarray:
        """One component of a function, or its derivative in `direction`, of shape (cell, point)."""
        space = function.function_space
        if not same(space.mesh, self.mesh):
            if self._twin is None:
                raise InputError(f"the function '{function.name}' lives on another mesh")
            return self._twin.function_values(function, component, direction)
        flat = int(np.ravel_multi_index(component, function.ufl_shape)) if component else 0
        if direction is None or space.ufl_element().is_real:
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
        element, dofs = scalar_part(space, component, self.cells)
        if direction is None:
            return tabulate(element, self.reference)[0], dofs
        slopes, inverse = tabulate(element, self.reference, 1)[1:], self._inverse_jacobian[..., direction]
        return np.sum([slope * inverse[..., t, None] for t, slope in enumerate(slopes)], axis=0), dofs
