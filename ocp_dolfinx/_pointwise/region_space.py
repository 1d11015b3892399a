"""A scalar finite element space on a region of a mesh. Vectors hold a rank's own dofs."""

import math
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms import extract_type

from ocp_dolfinx._pointwise import Points, Region
from ocp_dolfinx._pointwise.interpolation import broadcast_values, called_at
from ocp_dolfinx._pointwise.points import tabulate
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere, shared_failure

Bound = float | np.ndarray

_EXTRA_DEGREE = 6  # Of the rule for data that are no polynomials.
_EXTRA_DEGREE_IF_CURVED = 4  # Of the mass matrix's rule on cells that are not affine.
_INWARD_SHIFT = 1e-10  # Of a node, as a share of its distance from the cell's centre.
_HUGE = 1e150  # Stands for an infinite bound in a function; its square is still finite.


class RegionSpace:
    """The space, its mass matrix cell by cell, and the values of bounds at its nodes."""

    def __init__(self, region: Region, space: fem.FunctionSpace) -> None:
        self.region, self.space, self.comm = region, space, region.mesh.comm
        self.degree = space.ufl_element().degree
        self.continuous = not space.ufl_element().discontinuous
        self.element = self.space.ufl_element().basix_element
        self.size = self.space.dofmap.index_map.size_local
        self.dofs = self.space.dofmap.list[: len(region.cells)]
        self._work = fem.Function(self.space)
        self._originals: dict[tuple[int, ...], fem.Function] = {(): self._work}
        self.dimension = space.mesh.topology.dim
        self._is_affine = region.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        self.measure()

    def measure(self) -> None:
        """Compute the mass matrix for the mesh's present coordinates."""
        basis, weights, density = self._rule()
        # A cell's mass matrix is scale * block; affine cells share their block.
        self._scale = density if self._is_affine else np.ones((len(density), 1))
        self._block = np.einsum(
            "cq,qi,qj->cij", [weights] if self._is_affine else density * weights, basis, basis
        )
        self._inverse = np.linalg.inv(self._block)

    def _rule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The basis at the points of the mass matrix's rule, its weights, and the cells' densities."""
        region = self.region
        reference, weights = region.rule(
            2 * self.degree + (0 if self._is_affine else _EXTRA_DEGREE_IF_CURVED)
        )
        density = np.zeros((len(region.cells), 1 if self._is_affine else len(weights)))
        for batch in region.batches(len(weights)):
            density[batch] = region.density(batch, region.points(batch, reference))
        return tabulate(self.element, reference)[0], weights, density

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """The mass matrix's rule: the basis (point, dof), and the physical weights (cell, point)."""
        basis, weights, density = self._rule()
        return basis, density * weights

    def function(
        self, values: np.ndarray | None = None, name: str = "f", shape: tuple[int, ...] = ()
    ) -> fem.Function:
        """A new function with these own dofs. With a `shape` it is a vector, given node by node."""
        if shape not in self._originals:
            element = basix.ufl.blocked_element(self.space.ufl_element(), shape)
            self._originals[shape] = fem.Function(fem.functionspace(self.space.mesh, element))
        # A copy shares the communicators of its original, so kept results do not use them up.
        function = self._originals[shape].copy()
        function.name = name
        function.x.array[: self.size * math.prod(shape)] = 0 if values is None else values
        function.x.scatter_forward()
        return function

    def prefer(self, space: fem.FunctionSpace) -> None:
        """Make vectors in this `space` from now on, if it numbers its nodes alike. Collective."""
        if space.value_shape and not anywhere(
            self.comm, not np.array_equal(space.dofmap.list, self.space.dofmap.list)
        ):
            self._originals[tuple(space.value_shape)] = fem.Function(space)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The values at the dofs of each owned cell, of shape (cell, dof). Collective."""
        if not self.continuous:
            return values[self.dofs]
        self._work.x.array[: self.size] = values
        self._work.x.scatter_forward()
        return self._work.x.array[self.dofs]

    def summed(self, by_cell: np.ndarray) -> np.ndarray:
        """The sum at each dof of the cells' values."""
        work = self._work.x
        if self.continuous:
            work.array[:] = np.bincount(self.dofs.ravel(), by_cell.ravel(), len(work.array))
            work.scatter_reverse(la.InsertMode.add)
            return work.array[: self.size].copy()
        values = np.empty(self.size)
        values[self.dofs] = by_cell
        return values

    def cell_mass(self, by_cell: np.ndarray) -> np.ndarray:
        """Each cell's mass matrix times its row of `by_cell`."""
        return self._scale * self._multiply(self._block, by_cell)

    def inverse_blocks(self, cells: np.ndarray) -> np.ndarray:
        """The inverse mass matrices of the cells, of shape (cell, dof, dof)."""
        return (self._inverse if self._is_affine else self._inverse[cells]) / self._scale[cells, :, None]

    def _multiply(self, blocks: np.ndarray, by_cell: np.ndarray) -> np.ndarray:
        return by_cell @ blocks[0] if self._is_affine else np.einsum("cij,cj->ci", blocks, by_cell)

    def mass(self, values: np.ndarray) -> np.ndarray:
        """The mass matrix times a vector. Collective."""
        return self.summed(self.cell_mass(self.by_cell(values)))

    def positive_weights(self) -> np.ndarray:
        """Lumped masses by diagonal scaling (HRZ lumping), which stay positive for any degree."""
        diagonal = np.einsum("cii->ci", self._block)
        share = self._block.sum(axis=(1, 2)) / diagonal.sum(axis=1)
        return self.summed(self._scale * share[:, None] * diagonal)

    def riesz(self, dual: np.ndarray) -> np.ndarray:
        """The inverse of `mass`, for a discontinuous space."""
        return self.summed(self._multiply(self._inverse, self.by_cell(dual)) / self._scale)

    def rough_values(self) -> np.ndarray:
        """A vector with smooth and oscillating parts, in place of a random one.

        It is a chirp along an oblique direction, and so does not depend on the partition.
        """
        with shared_failure(self.comm):
            x = self._at_nodes("", lambda x: x[0] + 0.7548 * x[1] + 0.5698 * x[2])
        low = -self.comm.allreduce(-x.min(initial=np.inf), MPI.MAX)
        high = self.comm.allreduce(x.max(initial=-np.inf), MPI.MAX)
        t = self.mean((x - low) / (high - low or 1.0))
        return 0.5 + t + np.sin(1e3 * t**2) + np.cos(20 * t**2)

    def mean(self, by_cell: np.ndarray) -> np.ndarray:
        """The mean at each dof of the cells' values."""
        return self.summed(by_cell) / self.summed(np.ones(self.dofs.shape))

    def bounds(self, lower: Any, upper: Any, check: bool = True) -> tuple[Bound, Bound]:
        """The bounds at the nodes, checked against each other."""
        low = self.interpolate("the bound lower", lower, -np.inf)
        high = self.interpolate("the bound upper", upper, np.inf)
        if check:
            require_ordered(self.comm, low, high)
        return low, high

    def interpolate(self, name: str, data: Any, absent: float = 0.0) -> Bound:
        """A number, or values at the nodes.

        They may be infinite only where `absent` is, which stands for None.
        """
        if data is None or isinstance(data, (int, float, np.number)):
            return checked(self.comm, name, absent if data is None else float(data), absent)
        with shared_failure(self.comm):
            at_nodes = self._at_nodes(name, data)
        return checked(self.comm, name, self.mean(at_nodes), absent)

    def project(self, name: str, data: Any) -> tuple[Bound, float]:
        """The L² projection onto a discontinuous space, and the square of its error."""
        if not isinstance(at_nodes := self.interpolate(name, data), np.ndarray):
            return at_nodes, 0.0
        region = self.region
        reference, weights = region.rule(2 * self.degree + _EXTRA_DEGREE)
        basis = tabulate(self.element, reference)[0]
        cells = self.by_cell(at_nodes)
        square = 0.0
        with shared_failure(self.comm):
            for batch in region.batches(len(weights)):
                points = region.points(batch, reference)
                weighted = weights * region.density(batch, points)
                rest = _at(points, data, name) - cells[batch] @ basis.T
                change = np.einsum("cij,cj->ci", self.inverse_blocks(batch), (weighted * rest) @ basis)
                cells[batch] += change
                square += float(np.sum(weighted * (rest - change @ basis.T) ** 2))
        return checked(self.comm, name, self.summed(cells), 0.0), self.comm.allreduce(square)

    def _at_nodes(self, name: str, data: Any) -> np.ndarray:
        """The data at the nodes of each owned cell, of shape (cell, node)."""
        if data.ufl_shape if isinstance(data, ufl.core.expr.Expr) else not callable(data):
            raise InputError(f"{name} must be a number, a scalar UFL expression or a function")
        nodes = self.element.points
        if not self.continuous:  # Just inside, so that each cell sees its own side of a jump.
            nodes = nodes + _INWARD_SHIFT * (nodes.mean(axis=0) - nodes)
        values = np.empty(self.dofs.shape)
        for batch in self.region.batches(len(nodes)):
            values[batch] = _at(self.region.points(batch, nodes), data, name)
        return values

    def bound_expression(self, bound: Any, at_nodes: Bound) -> Any:
        """A bound as UFL, with copies of its data so that it stays as it is now; None if it is absent."""
        if isinstance(bound, ufl.core.expr.Expr):
            copies = {function: function.copy() for function in extract_type(bound, fem.Function)}
            for constant in extract_type(bound, fem.Constant):
                copies[constant] = fem.Constant(constant.ufl_domain(), constant.value.copy())
            return ufl.replace(bound, copies) if copies else bound
        if isinstance(at_nodes, np.ndarray):
            return self.function(np.clip(at_nodes, -_HUGE, _HUGE))
        return at_nodes if np.isfinite(at_nodes) else None


def _at(points: Points, data: Any, name: str) -> np.ndarray:
    """UFL, or a function of points of shape (3, n), at the `points`; of shape (cell, point)."""
    if isinstance(data, ufl.core.expr.Expr):
        return points.evaluate(data)
    x = np.zeros((3, *points.shape))
    x[: len(points.x)] = points.x
    return broadcast_values(called_at(data, x.reshape(3, -1), name), (x[0].size,), name).reshape(points.shape)


def checked(comm: MPI.Comm, name: str, values: Bound, absent: float) -> Bound:
    """The values, which must be finite or `absent`."""
    with shared_failure(comm):
        if np.any(~np.isfinite(values) & (values != absent)):
            raise InputError(f"{name} is NaN or {-absent or 'infinite'} somewhere")
    return values


def require_ordered(comm: MPI.Comm, low: Bound, high: Bound) -> None:
    """Raise on all ranks if the lower bound is above the upper one anywhere."""
    with shared_failure(comm):
        if np.any(low > high):
            worst = np.argmax(np.atleast_1d(low - high))
            a, b = (np.ravel(bound)[worst if np.ndim(bound) else 0] for bound in (low, high))
            raise InputError(f"crossed bounds: lower ({a:g}) is above upper ({b:g})")
