"""A control of the state's values on the boundary."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._problem.controls import DEFAULT_COST, Cost, Data, Rate, Weight
from ocp_dolfinx._problem.matern import Matern
from ocp_dolfinx._problem.placement import locate_on_boundary
from ocp_dolfinx._problem.regions import ControlRegion
from ocp_dolfinx._problem.state_values import StateValues, restriction_of, shape_of
from ocp_dolfinx.mesh._domain import MeshLike
from ocp_dolfinx.mesh._parts import On


class DirichletControl(StateValues):
    """The state's values on a part of the boundary, imposed at the nodes. Collective.

    The control lies in the trace of `space`, with the exact mass matrix and bounds at the nodes. F needs no
    term for it. Where it meets the problem's `bcs`, they hold, and so does an earlier Dirichlet control.

    Args:
        domain: A `Domain`, a DOLFINx mesh or a `MeshData`.
        space: The space of the state, or a subspace such as `V.sub(0)` that is not collapsed. It holds
            continuous Lagrange elements, and gives the control its shape.
        on: The part, the list of parts or the measure that the control acts on; by default all boundary.
        cost: The weight of ½‖u - prior‖², or one for each component. It may be 0 if something else
            makes the problem well posed.
        lower: The lower bound: a number, a UFL expression, a `fem.Function`, a function of points of
            shape (3, n), or None. For a vector also a list of these, or one with the control's shape.
        upper: The upper bound, likewise.
        sparsity: The weight of ‖u‖₁, summed over the components.
        smoothing: The weight of ½‖∇(u - prior)‖², with the tangential gradient.
        prior: What cost and smoothing pull the control towards, given like a bound; zero by default.
        shape: If it is given, it must be that of `space`.
        name: The key in `result.controls`.
        steady: In a problem with time, whether the control stays the same. If not, its terms are
            integrated over time, and its bounds and prior may depend on the time.
        time_smoothing: The weight of ½‖∂(u - prior)/∂t‖².
        rate: (lower, upper) for the change between two steps over the distance of their middles, each
            given like a bound.
        previous: The control at t = 0, from which `rate` and `time_smoothing` count too; given like a bound.
        covariance: A `Matern` prior around `prior`, for a steady control. The cost is then 0 by default.
        norm: "l2", or "energy" for a steady control: the cost is then measured in H^(1/2), as ∫ |∇z|² for
            the harmonic z with the values u - prior, and with those of `bcs` less the prior where they hold.

    Raises:
        InputError: A value is not valid, the region is empty, or the space has no nodes on it.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 2, (2,)))
        >>> ocp.DirichletControl(domain, V.sub(0), on="top", cost=1e-2, upper=1).shape
        ()
    """

    def __init__(
        self,
        domain: MeshLike,
        space: fem.FunctionSpace,
        on: On | ufl.Measure = None,
        *,
        cost: Cost = DEFAULT_COST,
        lower: Data = None,
        upper: Data = None,
        sparsity: Weight = 0.0,
        smoothing: Weight = 0.0,
        prior: Data = None,
        shape: tuple[int, ...] | None = None,
        name: str | None = None,
        steady: bool = False,
        time_smoothing: Weight = 0.0,
        rate: Rate = None,
        previous: Data = None,
        covariance: Matern | None = None,
        norm: str = "l2",
    ) -> None:
        data: dict[str, Any] = {"lower": lower, "upper": upper, "prior": prior, "covariance": covariance}
        data |= {"rate": rate, "previous": previous, "norm": norm}
        weights = {
            "cost": cost,
            "sparsity": sparsity,
            "smoothing": smoothing,
            "time_smoothing": time_smoothing,
        }
        super().__init__(domain, name, shape_of(space, shape), data, weights, steady)
        self._discretize_like(space, on)

    def _locate(self, on: On) -> tuple[ufl.Measure, ControlRegion]:
        return locate_on_boundary(self.domain, on)

    def restrict(self, vector: fem.Function | np.ndarray) -> np.ndarray:
        """The entries at the controlled nodes, for `ocp_dolfinx.forms`. Collective.

        Of the assembled `forms.gradient(F, J, y, p)`, they are the derivative of J in this control.

        Args:
            vector: A state, or an array that begins with the rank's own dofs of one.

        Returns:
            An array of the rank's own dofs of the control.
        """
        matrix = restriction_of(self)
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
        matrix, lifted = restriction_of(self), [y.copy(), y.copy()]
        own = (self.function if control is None else control).x.array[: len(self.layout.state_dofs)]
        for function, values in zip(lifted, (own, np.ones(len(own))), strict=True):
            function.x.array[: matrix.getLocalSize()[1]] = multiply(matrix, values, transpose=True)
            function.x.scatter_forward()
        matrix.destroy()
        dofs = np.flatnonzero(lifted[1].x.array).astype(np.int32)
        return fem.dirichletbc(lifted[0], [dofs, dofs], y.function_space)
