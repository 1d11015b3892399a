"""A declared control, discretized: its spaces, bounds and prior, and the control sets that they make."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ocp_dolfinx._controls.nodal import Bound, NodalControlSet
from ocp_dolfinx._controls.sobolev import SobolevControlSet
from ocp_dolfinx._controls.variational import VariationalControlSet
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._interfaces import BoundedValues, ControlSet, Vector
from ocp_dolfinx._linalg.definite import DefiniteSolver
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._linalg.products import explicit_sum, product
from ocp_dolfinx._pointwise.region_space import require_ordered
from ocp_dolfinx._problem.controls import Control, FieldControl, bounds_in, control_weights, data_pieces
from ocp_dolfinx._problem.state_values import StateValues

_LEAST_MASS = 0.1  # Over the least curvature of the smoothing. Less makes its matrix nearly singular.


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

    def __init__(
        self,
        assembler: Assembler,
        name: str,
        declared: Control,
        space: Any,
        state_bounds: BoundedValues | None = None,
    ) -> None:
        self._assembler, self.name, self.declared, self.space = assembler, name, declared, space
        self.cost, self.sparsity, self.smoothing, _ = control_weights(declared)
        self.is_field = isinstance(declared, FieldControl)
        self.is_variational = declared.discretization == "variational" and space.degree > 0
        self.u: fem.Function = declared.function
        if space.space is not declared.layout.space.space:
            self.u = self.function(None, "control")
            self.u.interpolate(declared.function)
        self.trace = next((trace for trace in assembler.traces if trace.control is declared), None)
        bounds, priors = bounds_in(declared, space), data_pieces(declared, "prior")
        self.given_bounds, self.size = bounds, len(bounds) * space.size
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

    @cached_property
    def pinned(self) -> Vector:
        """The values at which the problem's conditions hold a Dirichlet control, and NaN elsewhere."""
        return self.trace.pinned if self.trace else np.full(self.size, np.nan)

    def tiled(self, values: Vector) -> Vector:
        """The control's vector that has these dofs of `u` at all times."""
        return values

    @property
    def is_costless(self) -> bool:
        return not (self.cost or self.smoothing)

    @property
    def follows_gradient(self) -> bool:
        """Whether `u = Π(prior - gradient / cost)` pointwise, with a gradient that converges."""
        return (
            self.is_field
            and self.cost > 0
            and not self.smoothing
            and not isinstance(self.declared, StateValues)
        )

    def function(self, values: Vector | None, name: str) -> fem.Function:
        return self.space.function(values, name, self.declared.shape)

    def joined(self, parts: list[Any]) -> Vector:
        """The control's vector, from values or a number for each piece."""
        return np.column_stack([np.broadcast_to(part, self.space.size) for part in parts]).ravel()

    @cached_property
    def weights(self) -> Vector:
        """The lumped masses."""
        space = self.space
        return (
            space.positive_weights()
            if space.continuous and space.degree > 1
            else space.mass(np.ones(space.size))
        )

    @cached_property
    def metric_cost(self) -> float:
        """The weight of the mass in the optimizer's product.

        With smoothing it must hold the constants too.
        """
        return max(self.cost, _LEAST_MASS * self._least_curvature()) if self.smoothing else self.cost

    def _least_curvature(self) -> float:
        """Roughly that of the smoothing, on functions that are not constant."""
        return self.smoothing / self._extent() ** 2

    def _extent(self) -> float:
        comm, x = self.space.comm, self.space.space.mesh.geometry.x
        ends = np.array(comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]))
        return float(np.linalg.norm(ends[:, 1].max(axis=0) - ends[:, 0].min(axis=0)))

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

    @cached_property
    def _sobolev(self) -> tuple[PETSc.Mat, list[DefiniteSolver]]:
        """The product's matrix, a solver for it, and one for each piece's obstacle problem."""
        own, stiffness = self._assembler.own, product(self.smoothing / self.metric_cost, self.stiffness)
        matrix = own(explicit_sum(self.space.comm, [stiffness, self.weights]))
        return matrix, [
            own(DefiniteSolver(matrix, self.space.dimension)) for _ in range(len(self.pieces) + 1)
        ]

    def control_sets(self, centre: Vector | None = None) -> list[ControlSet]:
        """One for each piece. A `centre` takes the place of the prior."""
        space = self.space
        sets: list[ControlSet] = []
        for index, piece in enumerate(self.pieces):
            bounds, prior = (piece.lower, piece.upper), piece.prior if centre is None else centre[piece.dofs]
            if self.is_variational:
                sets.append(VariationalControlSet(self._cellwise_space, bounds, self.sparsity, prior))
                continue
            nodal = NodalControlSet(
                space.comm, self.weights, bounds, self.sparsity, space.dimension, space.rough_values, prior
            )
            if self.smoothing:
                matrix, solvers = self._sobolev
                sets.append(SobolevControlSet(nodal, matrix, solvers[-1], solvers[index]))
            else:
                sets.append(nodal)
        return sets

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

    def roughness(self, values: Vector) -> Vector:
        """The stiffness matrix times the values; zero without smoothing."""
        if not self.smoothing:
            return np.zeros(self.size)
        return self.joined([multiply(self.stiffness, values[piece.dofs]) for piece in self.pieces])

    def regularization(self, change: Vector) -> Vector:
        """The Hessian of cost and smoothing times a vector. At the `deviation`, that is their gradient."""
        return self.cost * self.mass(change) + self.smoothing * self.roughness(change)
