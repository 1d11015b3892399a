"""Controls that are numbers."""

import math
from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type

from ocp_dolfinx._pointwise import Region, evaluate_at
from ocp_dolfinx._pointwise.region_space import Bound, checked, require_ordered
from ocp_dolfinx._problem.controls import Control, Cost, Data, Rate, Weight, as_number, checked_name, prior_in
from ocp_dolfinx._problem.layout import Layout
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._domain import MeshLike


class ParameterSpace:
    """Numbers that one rank owns, with the methods of a `RegionSpace` and plain sums for integrals."""

    continuous, degree, dimension = False, 0, 0

    def __init__(self, mesh: Mesh, shape: tuple[int, ...]) -> None:
        self.comm, self._count = mesh.comm, math.prod(shape)
        self.space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), shape))
        self._original = fem.Function(self.space)
        self.size: int = self.space.dofmap.index_map.size_local * self._count

    def function(
        self, values: np.ndarray | None = None, name: str = "f", shape: tuple[int, ...] = ()
    ) -> fem.Function:
        function = self._original.copy()
        function.name = name
        function.x.array[: self.size] = 0 if values is None else values
        function.x.scatter_forward()
        return function

    def shared(self, own: np.ndarray) -> np.ndarray:
        """The owner's values, on all ranks."""
        return self.comm.allreduce(own if self.size else np.zeros(self._count))

    def mass(self, values: np.ndarray) -> np.ndarray:
        """The mass matrix is the identity."""
        return values

    riesz = mass

    def rough_values(self) -> np.ndarray:
        return 1.5 + np.sin(np.arange(self.size) ** 2.0)

    def interpolate(self, name: str, data: Any, absent: float = 0.0) -> Bound:
        data = _evaluated(name, data)
        if callable(data):
            raise InputError(
                f"{name} of a parameter takes numbers, or a UFL expression in time.t, but no "
                f"{type(data).__name__}; call it with a time for its value then"
            )
        data = data.ravel().tolist() if isinstance(data, np.ndarray) else data
        entries = data if isinstance(data, list | tuple) else [data]
        if len(entries) not in (1, self._count):
            raise InputError(f"{name} has {len(entries)} entries, but there are {self._count} parameters")
        numbers = np.array(
            [absent if entry is None else as_number(name, _evaluated(name, entry)) for entry in entries]
        )
        return np.broadcast_to(checked(self.comm, name, numbers, absent), self._count)[: self.size].copy()

    def project(self, name: str, data: Any) -> tuple[Bound, float]:
        return self.interpolate(name, data), 0.0

    def bounds(self, lower: Any, upper: Any, check: bool = True) -> tuple[Bound, Bound]:
        low = self.interpolate("the bound lower", lower, -np.inf)
        high = self.interpolate("the bound upper", upper, np.inf)
        if check:
            require_ordered(self.comm, low, high)
        return low, high


def _evaluated(name: str, data: Any) -> Any:
    """The present value of an expression of constants."""
    if not isinstance(data, ufl.core.expr.Expr):
        return data
    if extract_type(data, (ufl.Coefficient, ufl.classes.GeometricQuantity)):
        raise InputError(f"{name} of a parameter cannot vary in space")
    return evaluate_at(data, np.zeros((3, 1)))[0]


def checked_entry_names(names: Any) -> tuple[str, ...]:
    if not isinstance(names, list | tuple) or not names or None in names:
        raise InputError(f'names must list a name for each entry, such as ["k", "h"], not {names!r}')
    if len({str(checked_name(name)).casefold() for name in names}) < len(names):
        raise InputError(f"the names of the entries must differ, but are {', '.join(names)}")
    return tuple(names)


class ParameterControl(Control):
    """One number, or a vector of them. Collective.

    `control.function` may stand in any integral, in the initial value, in a `DirichletValue` and in a
    `PointMisfit`, also in problems on other meshes. Its norms are plain sums. Set `control.function.x.array`
    for another start than the prior.

    Args:
        domain: A `Domain`, a DOLFINx mesh or a `MeshData`.
        shape: (n,) for n numbers.
        cost: The weight of ½ Σ (u - prior)², or one for each entry. It may be 0 if the problem determines
            the parameters.
        lower: The lower bound: a number, one for each parameter, an expression of constants, or None.
        upper: The upper bound, likewise.
        sparsity: The weight of Σ |u|.
        prior: What the cost pulls the parameters towards, given like a bound; zero by default.
        name: The key in `result.controls`.
        steady: In a problem with time, whether the control stays the same. If not, its terms are
            integrated over time, and its bounds and prior may depend on the time.
        time_smoothing: The weight of ½‖∂(u - prior)/∂t‖².
        rate: (lower, upper) for the change between two steps over the distance of their middles, each
            given like a bound.
        previous: The control at t = 0, from which `rate` and `time_smoothing` count too; given like a bound.
        names: One for each entry, in place of `shape`. `control["k"]` is then that entry of `function`.

    Raises:
        InputError: A value is not valid.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> lamps = ocp.ParameterControl(domain, shape=(3,), cost=0, lower=0, upper=[40, 60, 100])
        >>> source = lamps.function[0] + lamps.function[1] * ufl.SpatialCoordinate(domain.mesh)[0]
    """

    discretization = "numbers"

    def __init__(
        self,
        domain: MeshLike,
        shape: tuple[int, ...] = (),
        *,
        cost: Cost = 1.0,
        lower: Data = None,
        upper: Data = None,
        sparsity: Weight = 0.0,
        prior: Data = None,
        name: str | None = None,
        steady: bool = False,
        time_smoothing: Weight = 0.0,
        rate: Rate = None,
        previous: Data = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.names = None if names is None else checked_entry_names(names)
        if self.names and shape not in ((), len(self.names), (len(self.names),)):
            raise InputError(f"there are {len(self.names)} names, but the shape is {shape}")
        shape = (len(self.names),) if self.names else shape
        data = {"lower": lower, "upper": upper, "prior": prior, "rate": rate, "previous": previous}
        weights = {"cost": cost, "sparsity": sparsity, "time_smoothing": time_smoothing}
        super().__init__(domain, name, shape, data, weights, steady)
        self.measure, self.layout = self.domain.dx(), Layout(ParameterSpace(self.domain.mesh, self.shape))
        self._make_function()

    def __getitem__(self, name: str) -> ufl.core.expr.Expr:
        """The entry of `function` that has this one of the `names`."""
        if name not in (self.names or ()):
            known = ", ".join(self.names) if self.names else "none; take an entry as control.function[0]"
            raise InputError(f"the parameters have no entry {name!r}. Their names: {known}")
        return self.function[list(self.names or ()).index(name)]

    __iter__ = None  # Python would otherwise try the indices 0, 1, 2.

    @property
    def cost_form(self) -> ufl.Form:
        mesh, space = self.domain.mesh, self.layout.space
        deviation = self.function - space.function(prior_in(self, space), "prior")
        volume = fem.Constant(mesh, Region.of_cells(mesh).integrate(1, 4))
        return self._weighted_square(deviation) / volume * self.measure
