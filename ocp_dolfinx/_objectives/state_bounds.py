"""The Moreau-Yosida penalty that stands for bounds on the state."""

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._runtime.exceptions import InputError


class StateBounds:
    """`weight/2 ‖y - Π y‖²`, summed over the state's nodes with lumped masses."""

    def __init__(self, assembler: Assembler, weight: float) -> None:
        problem, self._comm, self.weight = assembler.problem, assembler.comm, weight
        if problem.y.ufl_shape or problem.y.ufl_element().family_name != "P":
            raise InputError("bounds on the state need a scalar state in a Lagrange space")
        space = RegionSpace(Region.of_cells(assembler.mesh), problem.y.function_space)
        try:
            self._lower, self._upper = space.bounds(problem.state_lower, problem.state_upper)
        except InputError as error:
            raise InputError(f"the bounds on the state: {error}") from None
        self._masses = space.positive_weights()
        prescribed = np.clip(np.zeros(assembler.size), self._lower, self._upper)
        prescribed[assembler.fixed_dofs] = assembler.fixed_values
        if (violation := self.violation(prescribed)) > 1e-12:
            raise InputError(f"the Dirichlet data violate the bounds on the state by {violation:.3g}")

    def _excess(self, state: np.ndarray) -> np.ndarray:
        return state - np.clip(state, self._lower, self._upper)

    def violation(self, state: np.ndarray) -> float:
        return self._comm.allreduce(float(np.abs(self._excess(state)).max(initial=0)), op=MPI.MAX)

    def multiplier(self, state: np.ndarray) -> np.ndarray:
        return self.weight * self._excess(state)

    def value(self, state: np.ndarray) -> float:
        return self.weight / 2 * self._comm.allreduce(float(self._masses @ self._excess(state) ** 2))

    def slope(self, state: np.ndarray) -> np.ndarray:
        return self._masses * self.multiplier(state)

    def curvature(self, state: np.ndarray) -> np.ndarray:
        """The diagonal of the generalized second derivative."""
        return self.weight * self._masses * (self._excess(state) != 0)
