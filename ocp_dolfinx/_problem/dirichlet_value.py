"""A Dirichlet condition whose value is an expression."""

from numbers import Real

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._problem.state_values import shape_of
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import identity, same
from ocp_dolfinx.mesh._domain import MeshLike, as_domain
from ocp_dolfinx.mesh._parts import On


class DirichletValue(fem.DirichletBC):
    """A condition for the `bcs` of a `Problem`, whose value may hold parameters and the time. Collective.

    The value is taken at the nodes. Where conditions meet, the later one holds. Only this package reads the
    value: to DOLFINx itself the condition is one with zeros.

    Args:
        domain: A `Domain`, a DOLFINx mesh or a `MeshData`.
        space: The space of the state, or a subspace such as `V.sub(0)` that is not collapsed. It holds
            continuous Lagrange elements.
        value: A UFL expression with the shape of that space, or a scalar one for all its components.
        on: The part or the list of parts; the whole boundary by default. Or an array with the rank's own
            facets, as from `dolfinx.mesh.locate_entities_boundary`.

    Raises:
        InputError: The value does not fit the space, or the region is empty.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> wall = ocp.ParameterControl(domain, cost=0, name="wall")
        >>> bcs = [ocp.DirichletValue(domain, V, wall.function, on="left")]
    """

    def __init__(
        self,
        domain: MeshLike,
        space: fem.FunctionSpace,
        value: ufl.core.expr.Expr | float,
        on: On | np.ndarray = None,
    ) -> None:
        self.domain, self.space, self.on = as_domain(domain), space, on
        shape, mesh = shape_of(space, None, "a DirichletValue"), self.domain.mesh
        if not same(space.mesh, mesh):
            raise InputError("the space of a DirichletValue lives on another mesh than its domain")
        if not isinstance(value, ufl.core.expr.Expr | Real):
            raise InputError(f"a DirichletValue needs a UFL expression, not {type(value).__name__}")
        self.value = ufl.as_ufl(value)
        if self.value.ufl_shape not in ((), shape):
            raise InputError(f"a DirichletValue has the shape {self.value.ufl_shape}, but its space {shape}")
        facets = on if isinstance(on, np.ndarray) else self.domain.facets(on)
        if not anywhere(mesh.comm, len(facets)):
            raise InputError(f"the region of a DirichletValue is empty: {on!r} holds no facet")
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        spaces = (space, space.collapse()[0]) if space.component() else (space, space)
        dofs = fem.locate_dofs_topological(spaces, dim - 1, facets.astype(np.int32))
        super().__init__(identity(fem.dirichletbc(fem.Function(spaces[1]), dofs, space)))


def value_of_condition(condition: fem.DirichletBC) -> ufl.core.expr.Expr | None:
    """The expression of a `DirichletValue`, and None for a condition of DOLFINx."""
    return condition.value if isinstance(condition, DirichletValue) else None
