"""A declared control, discretized: its spaces, bounds and prior, and the control sets that they make."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from ocp_dolfinx._controls.nodal import Bound, NodalControlSet
from ocp_dolfinx._controls.obstacle import SobolevProduct
from ocp_dolfinx._controls.product import Factor
from ocp_dolfinx._controls.sobolev import H1Product, SobolevControlSet
from ocp_dolfinx._controls.variational import VariationalControlSet
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.transfer import transfer
from ocp_dolfinx._interfaces import BoundedValues, Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.products import explicit_sum, product
from ocp_dolfinx._pointwise.bounding_boxes import bounding_box
from ocp_dolfinx._pointwise.region_space import require_ordered
from ocp_dolfinx._problem.controls import Control, FieldControl, bounds_in, control_weights, data_pieces
from ocp_dolfinx._problem.state_values import StateValues
from ocp_dolfinx._runtime.parallel import anywhere

_LEAST_MASS = 0.1  # Over the least curvature of the smoothing. Less makes its matrix nearly singular.


def diameter_of_box(mesh: Mesh) -> float:
    """That of the mesh's bounding box. Collective."""
    return math.dist(*bounding_box(mesh))


class Quadratic(NamedTuple):
    """The term `½ d·(Σ matrices) d` of a piece, for `d = u - centre`."""

    matrices: list[Any]
    centre: Vector


@dataclass(frozen=True)
class Piece:
    """A scalar part of a control: a component of a function, or all parameters.

    `dofs` are its places among the control's. `remainder` is the square of what the space misses of the
    prior.
    """

    dofs: slice
    lower: Bound
    upper: Bound
    prior: Bound
    remainder: float


class Unknown:
    """The control `declared` in a scalar `space` for each piece. The function `u` stands for it in the forms.

    `state_bounds` are those of the state, which a Dirichlet control inherits at its nodes.
    """

    is_shared = False  # With other experiments, so that one adjoint does not give its gradient.
    coupling_term = "smoothing"  # What a result calls the terms of `smoothing_gradient`.

    def __init__(
        self,
        assembler: Assembler,
        name: str,
        declared: Control,
        space: Any,
        state_bounds: BoundedValues | None = None,
    ) -> None:
        self._assembler, self.name, self.declared, self.space = assembler, name, declared, space
        cost, self.sparsity, self.smoothing, _ = control_weights(declared)
        self.costs = np.broadcast_to(cost, math.prod(declared.shape))  # Of each component.
        self.is_field = isinstance(declared, FieldControl)
        self.is_variational = declared.discretization == "variational" and space.degree > 0
        self.u: fem.Function = declared.function
        if space.space is not declared.layout.space.space:
            self.u = self.function(None, "control")
            self.u.interpolate(declared.function)
        self.trace = next((trace for trace in assembler.traces if trace.control is declared), None)
        bounds, priors = bounds_in(declared, space), data_pieces(declared, "prior")
        self.given_bounds, self.size = bounds, len(bounds) * space.size
        self._products: dict[int, SobolevProduct] = {}
        self.pieces = []
        for index, (ends, prior) in enumerate(zip(bounds, priors, strict=True)):
            dofs = slice(index, self.size, len(bounds))
            ends = self._with_state(dofs, ends, state_bounds) if self.trace else ends
            nearest = (
                (space.interpolate("the prior", prior), 0.0)
                if space.continuous
                else space.project("the prior", prior)
            )
            self.pieces.append(Piece(dofs, *ends, *nearest))

    def _with_state(
        self, dofs: slice, ends: tuple[Bound, Bound], state: BoundedValues | None
    ) -> tuple[Bound, Bound]:
        """A Dirichlet control's bounds, with those of the state and the values of its conditions."""
        assert self.trace is not None
        (lower, upper), pinned, matrix = ends, self.pinned[dofs], self.trace.matrix
        if state is not None:
            is_set = multiply(matrix, np.ones(len(state.lower))) > 0
            lower = np.where(is_set, np.maximum(lower, multiply(matrix, state.lower)), lower)
            upper = np.where(is_set, np.minimum(upper, multiply(matrix, state.upper)), upper)
        lower, upper = (np.where(np.isnan(pinned), end, pinned) for end in (lower, upper))
        require_ordered(self.space.comm, lower, upper)
        return lower, upper

    @property
    def base(self) -> Any:
        """The space of a piece at one time."""
        return self.space

    @property
    def shape_in_time(self) -> tuple[int, int]:
        """The number of its steps, and that of the rank's dofs in each."""
        return 1, self.size

    @cached_property
    def pinned(self) -> Vector:
        """The values at which the problem's conditions hold a Dirichlet control, and NaN elsewhere."""
        return self.trace.pinned if self.trace else np.full(self.size, np.nan)

    def tiled(self, values: Vector) -> Vector:
        """The control's vector that has these dofs of `u` at all times."""
        return values

    def at_dofs(self, numbers: Vector) -> Any:
        """A number for each component, as a factor for the control's vector."""
        return float(numbers[0]) if len(numbers) == 1 else np.resize(numbers, self.size)

    def of_piece(self, numbers: Vector, index: int) -> Any:
        """The same for the vector of one piece."""
        return float(numbers[index]) if len(numbers) == len(self.pieces) else self.at_dofs(numbers)

    @property
    def is_projected_gradient(self) -> bool:
        """Whether `u = Π(prior - gradient / cost)` pointwise."""
        return bool(self.costs.all()) and not self.smoothing

    @property
    def _has_convergent_gradient(self) -> bool:
        is_resolved = self.is_variational or (
            self.space.degree <= 1 and not self.declared.layout.has_own_mesh
        )
        return self.is_field and is_resolved and not isinstance(self.declared, StateValues)

    @property
    def follows_gradient(self) -> bool:
        """Whether it is a function that `is_projected_gradient`, with a gradient that converges."""
        return self.is_projected_gradient and self._has_convergent_gradient

    @cached_property
    def switches(self) -> bool:
        """Whether it has no cost, and is at the bound that its gradient's sign picks."""
        is_plain = not (self.costs.any() or self.has_sobolev_norm or self.is_variational)
        if not is_plain or (self.is_field and not (self._has_convergent_gradient and self.base.dimension)):
            return False
        is_bounded = all(np.isfinite(piece.upper - piece.lower).all() for piece in self.pieces)
        return not anywhere(self.space.comm, not is_bounded)

    def function(self, values: Vector | None, name: str) -> fem.Function:
        return self.space.function(values, name, self.declared.shape)

    def carried(self, function: fem.Function) -> Vector:
        """The dofs of `u` for a function on any mesh."""
        target = self.u.copy()
        transfer(function, target, self._assembler.domain)
        return self._assembler.read(target)

    def joined(self, parts: list[Any]) -> Vector:
        """The control's vector, from values or a number for each piece."""
        return np.column_stack([np.broadcast_to(part, self.space.size) for part in parts]).ravel()

    @property
    def _is_lumped(self) -> bool:
        """Whether the bounds hold at nodes whose mass matrix is not diagonal."""
        return self.space.degree > 0 and not self.is_variational

    @cached_property
    def weights(self) -> Vector:
        """The lumped masses."""
        space = self.space
        return (
            space.positive_weights()
            if self._is_lumped and space.degree > 1
            else space.mass(np.ones(space.size))
        )

    @cached_property
    def metric_costs(self) -> Vector:
        """The weight of each component's mass in the optimizer's product.

        With smoothing it must hold the constants too.
        """
        if not self.has_sobolev_norm:
            return self.costs
        return np.maximum(self.costs, _LEAST_MASS * self._least_curvature())

    @property
    def has_sobolev_norm(self) -> bool:
        """Whether the smoothing is a part of the optimizer's product."""
        return bool(self.smoothing)

    def missed_by_norm(self, index: int) -> list[Quadratic]:
        """The terms that make a piece's cost exact where the optimizer's product is lumped."""
        if not (self._is_lumped or self.has_sobolev_norm) or (self.is_field and not self.metric_costs[index]):
            return []
        exact = product(self.of_piece(self.costs, index), self.mass_matrix)
        lumped = self.of_piece(self.metric_costs, index) * self.weights
        return [Quadratic([exact, -lumped], self._prior(index))]

    def _prior(self, index: int) -> Vector:
        """That of a piece, as a new vector."""
        return np.full(self.space.size, self.pieces[index].prior)

    def first_change(self, index: int) -> list[Quadratic]:
        """The smoothing in time between a piece's previous value and its first step, if it has that."""
        return []

    def _least_curvature(self) -> float:
        """Roughly that of the smoothing, on functions that are not constant."""
        return self.smoothing / diameter_of_box(self.space.space.mesh) ** 2

    @property
    def _cellwise_space(self) -> Any:
        return self.space

    def _matrix(self, of: Any) -> PETSc.Mat:
        space = self.space.space
        integrand = ufl.inner(of(ufl.TrialFunction(space)), of(ufl.TestFunction(space)))
        return self._assembler.matrix(integrand * ufl.dx(domain=space.mesh))()

    @cached_property
    def mass_matrix(self) -> PETSc.Mat:
        return self._matrix(lambda function: function)

    @cached_property
    def stiffness(self) -> PETSc.Mat:
        """On a boundary it has the tangential gradient."""
        return self._matrix(ufl.grad)

    def _sobolev(self, component: int) -> SobolevProduct:
        own, cost = self._assembler.own, self.metric_costs[component]
        if component not in self._products:
            stiffness, weights = self._smoothing_of_one_component
            matrix = own(
                explicit_sum(self.space.comm, [product(float(self.smoothing / cost), stiffness), weights])
            )
            self._products[component] = H1Product(self._assembler, matrix, weights, self.space.dimension)
        return self._products[component]

    @cached_property
    def _smoothing_of_one_component(self) -> tuple[PETSc.Mat, Vector]:
        """The stiffness matrix and the lumped masses. The entries of a parameter share a piece."""
        if (stride := len(self.costs) // len(self.pieces)) == 1:
            return self.stiffness, self.weights
        first, end = self.stiffness.getOwnershipRange()
        rows = self._assembler.own(
            PETSc.IS().createStride((end - first) // stride, first, stride, self.space.comm)
        )
        return self._assembler.own(self.stiffness.createSubMatrix(rows, rows)), self.weights[::stride]

    def factors(self, weights: Vector, centre: Vector) -> list[Factor]:
        """The control sets with each component's weight. Without a cost, the `centre` is the prior."""
        factors, count = [], len(self.costs) // len(self.pieces)
        for index, piece in enumerate(self.pieces):
            prior = piece.prior
            if not self.metric_costs.all():
                prior = np.where(self.of_piece(self.metric_costs, index), prior, centre[piece.dofs])
            if self.has_sobolev_norm:
                factors += [self._smoothed(piece, index + entry, entry, weights) for entry in range(count)]
                continue
            control = self._pointwise_set(index, prior)
            factors.append(Factor(control, piece.dofs, self.of_piece(weights, index), count))
        return factors

    def _pointwise_set(self, index: int, prior: Bound) -> NodalControlSet:
        bounds, space = (self.pieces[index].lower, self.pieces[index].upper), self.space
        if self.is_variational:
            return VariationalControlSet(self._cellwise_space, bounds, self.sparsity, prior)
        return NodalControlSet(
            space.comm, self.weights, bounds, self.sparsity, space.dimension, space.rough_values, prior
        )

    def _smoothed(self, piece: Piece, component: int, entry: int, weights: Vector) -> Factor:
        """The factor of a component, which is the given `entry` at each node of its piece."""
        space, own = self.space, slice(entry, None, len(self.costs) // len(self.pieces))
        lower, upper, prior = (
            data[own] if isinstance(data, np.ndarray) else data
            for data in (piece.lower, piece.upper, piece.prior)
        )
        nodal = NodalControlSet(
            space.comm,
            self.weights[own],
            (lower, upper),
            self.sparsity,
            space.dimension,
            lambda: space.rough_values()[own],
            prior,
        )
        dofs = slice(component, self.size, len(self.costs))
        return Factor(SobolevControlSet(nodal, self._sobolev(component)), dofs, weights[component], 1)

    @property
    def missed_cost(self) -> float:
        """The cost term of what the space misses of the prior."""
        return float(np.sum(self.costs * [piece.remainder for piece in self.pieces])) / 2

    def deviation(self, values: Vector) -> Vector:
        return values - self.joined([piece.prior for piece in self.pieces])

    def mass(self, values: Vector) -> Vector:
        return self.joined([self.space.mass(values[piece.dofs]) for piece in self.pieces])

    def riesz(self, dual: Vector) -> Vector:
        """The inverse of `mass`; of the lumped one in a continuous space."""
        parts = (dual[piece.dofs] for piece in self.pieces)
        return self.joined(
            [part / self.weights if self.space.continuous else self.space.riesz(part) for part in parts]
        )

    def smoothing_gradient(self, deviation: Vector) -> Vector:
        """That of the terms that couple the control's values; zero without any."""
        if not self.smoothing:
            return np.zeros(self.size)
        return self.smoothing * self.joined(
            [multiply(self.stiffness, deviation[p.dofs]) for p in self.pieces]
        )

    def smoothing_square(self, deviation: Vector) -> float:
        """The rank's part of twice those terms. They ignore a constant, but their round-off does not."""
        total = self.space.comm.allreduce
        varying = deviation - total(float(deviation.sum())) / total(len(deviation))
        return float(varying @ self.smoothing_gradient(varying))

    def regularization(self, change: Vector) -> Vector:
        """The Hessian of cost and smoothing times a vector. At the `deviation`, that is their gradient."""
        return self.at_dofs(self.costs) * self.mass(change) + self.smoothing_gradient(change)
