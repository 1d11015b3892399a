"""A control of the initial value."""

import ufl
from dolfinx import fem

from ocp_dolfinx._problem.controls import DEFAULT_COST, Cost, Data, Weight
from ocp_dolfinx._problem.matern import Matern
from ocp_dolfinx._problem.regions import ControlRegion, control_region
from ocp_dolfinx._problem.state_values import StateValues, shape_of
from ocp_dolfinx.mesh._domain import MeshLike
from ocp_dolfinx.mesh._parts import On


class InitialControl(StateValues):
    """The state at the time zero. It replaces the problem's `initial` value in its space. Collective.

    Args:
        domain: A `Domain`, a DOLFINx mesh or a `MeshData`.
        space: The space of the state, or a subspace such as `V.sub(0)` that is not collapsed. It holds
            continuous Lagrange elements, and gives the control its shape.
        cost: The weight of ½‖u - prior‖², or one for each component. It may be 0 if something else
            makes the problem well posed.
        lower: The lower bound at the nodes: a number, a UFL expression, a `fem.Function`, a function of
            points of shape (3, n), or None. For a vector also a list of these.
        upper: The upper bound, likewise.
        sparsity: The weight of ‖u‖₁, summed over the components.
        smoothing: The weight of ½‖∇(u - prior)‖².
        prior: What cost and smoothing pull the control towards, given like a bound; zero by default.
        name: The key in `result.controls`.
        covariance: A `Matern` prior around `prior`. The cost is then 0 by default.

    Raises:
        InputError: A value or the space is not valid.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> ocp.InitialControl(domain, V, cost=1e-3, prior=293).steady
        True
    """

    def __init__(
        self,
        domain: MeshLike,
        space: fem.FunctionSpace,
        *,
        cost: Cost = DEFAULT_COST,
        lower: Data = None,
        upper: Data = None,
        sparsity: Weight = 0.0,
        smoothing: Weight = 0.0,
        prior: Data = None,
        name: str | None = None,
        covariance: Matern | None = None,
    ) -> None:
        data = {"lower": lower, "upper": upper, "prior": prior, "covariance": covariance}
        weights = {"cost": cost, "sparsity": sparsity, "smoothing": smoothing}
        super().__init__(domain, name, shape_of(space, None), data, weights, steady=True)
        self._discretize_like(space, None)

    def _locate(self, on: On) -> tuple[ufl.Measure, ControlRegion]:
        return self.domain.dx(), control_region(self.domain.mesh, self.domain.mesh.topology.dim, None)
