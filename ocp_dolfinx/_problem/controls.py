"""What the user declares about a control: its region, cost, bounds and discretization."""

import math
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh

from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.points import cell_nodes
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh._domain import Domain, as_domain

_ELEMENTS = {"constant": ("DG", 0), "linear": ("Lagrange", 1), "variational": ("DG", 1)}


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None


class Control:
    """A control `function` for use in forms, under its `measure`.

    `cost`, `sparsity`, `lower` and `upper` may be changed between solves. A bound is a number,
    a UFL expression, a `fem.Function`, a function of points of shape (3, n), or None.
    """

    measure: ufl.Measure
    _region: Region

    def __init__(
        self,
        domain: Any,
        *,
        on: Any = None,
        cost: Any = 1.0,
        lower: Any = None,
        upper: Any = None,
        discretization: str = "constant",
        sparsity: Any = 0.0,
    ) -> None:
        if discretization not in _ELEMENTS:
            raise InputError(f"unknown discretization {discretization!r}; choose from {', '.join(_ELEMENTS)}")
        self.domain: Domain = as_domain(domain)
        self.cost, self.sparsity, self.lower, self.upper = cost, sparsity, lower, upper
        self.discretization = discretization
        self._weights()
        self.entity_maps: list[Any] = []
        self._locate(on)
        if not anywhere(self.domain.mesh.comm, len(self._region.cells)):
            raise InputError(f"the control region is empty: {on!r} holds no part of the mesh")
        self._spaces: dict[tuple[str, int], RegionSpace] = {}
        self._own_space = self._space(*_ELEMENTS[discretization])
        self.function: fem.Function = self._own_space.function(name="control")
        self._own_space.bounds(lower, upper)

    @property
    def cost_form(self) -> ufl.Form:
        """`cost/2 ‖u‖²`, which `solve` adds by itself, for use with `ocp_dolfinx.forms`."""
        return fem.Constant(self.domain.mesh, self._weights()[0] / 2) * self.function**2 * self.measure

    def _locate(self, on: Any) -> None:
        raise NotImplementedError

    def _weights(self) -> tuple[float, float]:
        cost, sparsity = _number("cost", self.cost), _number("sparsity", self.sparsity)
        if not 0 < cost < math.inf:
            raise InputError(f"cost must be positive and finite, not {cost:g}")
        if not 0 <= sparsity < math.inf:
            raise InputError(f"sparsity must be zero or positive, and finite, not {sparsity:g}")
        return cost, sparsity

    def _space(self, family: str, degree: int) -> RegionSpace:
        if self._region.cell_type == basix.CellType.point:
            family, degree = "DG", 0
        if (family, degree) not in self._spaces:
            space = fem.functionspace(self._region.submesh or self._region.mesh, (family, degree))
            self._spaces[family, degree] = RegionSpace(self._region, space)
        return self._spaces[family, degree]

    def _submesh(self, dim: int, entities: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """The submesh, the parent entity of each of its owned cells, and the parent of each of its nodes."""
        submesh, entity_map, _, nodes = create_submesh(self.domain.mesh, dim, entities.astype(np.int32))
        self.entity_maps = [entity_map]
        owned = np.arange(submesh.topology.index_map(dim).size_local, dtype=np.int32)
        return submesh, entity_map.sub_topology_to_topology(owned, False), np.asarray(nodes)


class BoundaryControl(Control):
    """A control on the boundary, or on its parts `on`."""

    def _locate(self, on: Any) -> None:
        mesh = self.domain.mesh
        dim = mesh.topology.dim
        self.measure = self.domain.ds(on)
        chosen = np.intersect1d(self.domain.facets(on), self.domain.facets())
        submesh, facets, nodes = self._submesh(dim - 1, chosen)
        sides = Region.of_facets(mesh, facets)
        # The submesh may run through a facet in another direction than the cell behind it.
        corners = nodes[submesh.geometry.dofmaps[0][: len(facets), :dim]]
        in_cell = (corners[:, :, None] == cell_nodes(mesh)[sides.cells][:, None, :]).argmax(axis=2)
        frames = basix.geometry(mesh.basix_cell())[in_cell]
        self._region = Region(mesh, sides.cells, sides.facets, frames, submesh)


class DistributedControl(Control):
    """A control in the domain, or in its parts `on`."""

    def _locate(self, on: Any) -> None:
        mesh = self.domain.mesh
        self.measure = self.domain.dx(on)
        if on is None:
            self._region = Region.of_cells(mesh)
        else:
            submesh, cells, _ = self._submesh(mesh.topology.dim, self.domain.cells(on))
            self._region = Region(mesh, cells, submesh=submesh)
