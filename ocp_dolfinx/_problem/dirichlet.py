"""A control of the state's values on the boundary."""

from collections.abc import Callable
from functools import reduce
from typing import Any, Self

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._linalg.matrices import multiply, selection_matrix
from ocp_dolfinx._pointwise.points import global_dofs
from ocp_dolfinx._problem.controls import Data, FieldControl, MeshLike, Weight, locate_on_boundary
from ocp_dolfinx._problem.regions import ControlRegion
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import shared_failure
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx.mesh._domain import Domain
from ocp_dolfinx.mesh._parts import On

_AT_NODE = 1 - 1e-10  # The value of a basis function at its own node.


class DirichletControl(FieldControl):
    """The state's values on a part of the boundary, imposed at the nodes. Collective.

    The control lies in the trace of `space`, with the exact mass matrix and bounds at the nodes. F needs no
    term for it. Where it meets the problem's `bcs`, they hold, and so does an earlier Dirichlet control.

    Args:
        domain: A `Domain`, a DOLFINx mesh or a `MeshData`.
        space: The space of the state, or a subspace such as `V.sub(0)` that is not collapsed. It holds
            continuous Lagrange elements, and gives the control its shape.
        on: The part or the list of parts that the control acts on; the whole boundary by default.
        cost: The weight of ½‖u - prior‖². It may be 0 if something else makes the problem well posed.
        lower: The lower bound: a number, a UFL expression, a `fem.Function`, a function of points of
            shape (3, n), or None. For a vector also a list of these, or one with the control's shape.
        upper: The upper bound, likewise.
        sparsity: The weight of ‖u‖₁, summed over the components.
        smoothing: The weight of ½‖∇(u - prior)‖², with the tangential gradient.
        prior: What cost and smoothing pull the control towards, given like a bound; zero by default.
        shape: If it is given, it must be that of `space`.
        name: The key in `result.controls`.

    Raises:
        InputError: A value is not valid, the region is empty, or the space has no nodes on it.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
        >>> ocp.DirichletControl(domain, V.sub(0), on="top", cost=1e-2, upper=1).shape
        ()
    """

    discretization = "trace"

    def __init__(
        self,
        domain: MeshLike,
        space: fem.FunctionSpace,
        on: On = None,
        *,
        cost: Weight = 1.0,
        lower: Data = None,
        upper: Data = None,
        sparsity: Weight = 0.0,
        smoothing: Weight = 0.0,
        prior: Data = None,
        shape: tuple[int, ...] | None = None,
        name: str | None = None,
    ) -> None:
        element = _lagrange_element(space)
        data = {"lower": lower, "upper": upper, "prior": prior}
        weights = {"cost": cost, "sparsity": sparsity, "smoothing": smoothing}
        super().__init__(
            domain, name, element.reference_value_shape if shape is None else shape, data, weights
        )
        if self.shape != element.reference_value_shape:
            raise InputError(
                f"the shape {self.shape} is not that of the space, {element.reference_value_shape}"
            )
        if not same(space.mesh, self.domain.mesh):
            raise InputError("the space of a Dirichlet control lives on another mesh than its domain")
        self.space = space
        self._settle(on, "Lagrange", element.degree)
        self._state_dofs = self._match_nodes()

    def _locate(self, on: On) -> tuple[ufl.Measure, ControlRegion]:
        return locate_on_boundary(self.domain, on)

    def _match_nodes(self) -> np.ndarray:
        """The state's global dof for each own dof of the control."""
        trace, region, columns = self._own_space, self._region, []
        nodes = trace.element.points if trace.dimension else np.zeros((1, 0))
        points = region.points(np.arange(len(region.cells)), nodes)
        for component in range(int(np.prod(self.shape))):
            with shared_failure(trace.comm):
                basis, dofs = points.basis(self.space, component, None)
                if (basis.max(axis=2) < _AT_NODE).any():
                    raise InputError("a Dirichlet control needs Lagrange elements with their default nodes")
            numbers = global_dofs(self.space, np.take_along_axis(dofs, basis.argmax(axis=2), 1))
            columns.append(np.rint(trace.mean(numbers)))
        return np.column_stack(columns).ravel()

    def _restriction(self) -> PETSc.Mat:
        """A new matrix that takes a state to its trace."""
        dofmap = self.space.dofmap
        width = dofmap.index_map.size_local * dofmap.index_map_bs
        return selection_matrix(self.domain.mesh.comm, self._state_dofs, width)

    def restrict(self, vector: fem.Function | np.ndarray) -> np.ndarray:
        """The entries at the controlled nodes, for `ocp_dolfinx.forms`. Collective.

        Args:
            vector: A state, or an array that begins with the rank's own dofs of one.

        Returns:
            An array of the rank's own dofs of the control.
        """
        matrix = self._restriction()
        values = vector.x.array if isinstance(vector, fem.Function) else vector
        restricted = multiply(matrix, values[: matrix.getLocalSize()[1]])
        matrix.destroy()
        return restricted

    def condition(self, y: fem.Function, control: fem.Function | None = None) -> fem.DirichletBC:
        """The condition with the present values of a control, for plain DOLFINx. Collective.

        Args:
            y: The state.
            control: A function in the space of `function`; by default that one.

        Returns:
            A condition on the space of `y`. Put it before the others, so that they hold where they meet it.
        """
        matrix, lifted = self._restriction(), [y.copy(), y.copy()]
        own = (self.function if control is None else control).x.array[: len(self._state_dofs)]
        for function, values in zip(lifted, (own, np.ones(len(own))), strict=True):
            function.x.array[: matrix.getLocalSize()[1]] = multiply(matrix, values, transpose=True)
            function.x.scatter_forward()
        matrix.destroy()
        dofs = np.flatnonzero(lifted[1].x.array).astype(np.int32)
        return fem.dirichletbc(lifted[0], [dofs, dofs], y.function_space)

    def _on(self, domain: Domain, carry: Callable[[Any], Any], state_space: fem.FunctionSpace) -> Self:
        space = reduce(lambda whole, index: whole.sub(index), self.space.component(), state_space)
        return type(self)(domain, space, self._parts, **self._keywords(carry))


def _lagrange_element(space: Any) -> Any:
    if not isinstance(space, fem.FunctionSpace):
        raise InputError(f"a Dirichlet control needs the state's function space, not {type(space).__name__}")
    element = space.ufl_element()
    if element.is_mixed:
        raise InputError("a Dirichlet control acts on one part of a mixed space: pass space.sub(i)")
    if element.family_name != "P" or element.discontinuous or len(element.reference_value_shape) > 1:
        raise InputError(f"a Dirichlet control needs continuous Lagrange elements, not {element}")
    return element
