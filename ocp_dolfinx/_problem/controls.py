"""What the user declares about a control: its region, cost, bounds and discretization."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._problem.regions import ControlRegion, control_region
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere, require_communicators
from ocp_dolfinx.mesh._domain import Domain, as_domain

_ELEMENTS = {"constant": ("DG", 0), "linear": ("Lagrange", 1), "variational": ("DG", 1)}


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, not {value!r}") from None


class Control:
    """A control `function` for use in forms, under its `measure`.

    Args:
        domain: A `Domain`, a DOLFINx mesh or a `MeshData`.
        on: The part or the list of parts that the control acts on; everywhere by default.
        cost: The positive weight of ½‖u‖².
        lower, upper: A number, a UFL expression, a `fem.Function`, a function of points of shape
            (3, n), or None. A bound may depend on neither the state nor the control.
        discretization: "constant", "linear" or "variational".
        sparsity: The weight of ‖u‖₁.

    `cost`, `sparsity`, `lower` and `upper` may be changed between solves.
    """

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
        require_communicators(self.domain.mesh.comm)
        self._cost_in_forms = fem.Constant(self.domain.mesh, 1.0)
        self.cost, self.sparsity, self.lower, self.upper = cost, sparsity, lower, upper
        self.discretization = discretization
        self._weights()
        self._parts = on
        self.measure, self._place = self._locate(on)
        self._region, self.entity_maps = self._place.region, list(self._place.entity_maps)
        if not anywhere(self.domain.mesh.comm, len(self._region.cells)):
            raise InputError(f"the control region is empty: {on!r} holds no part of the mesh")
        self._own_space = self._space(*_ELEMENTS[discretization])
        self.function: fem.Function = self._own_space.function(name="control")
        self._own_space.bounds(lower, upper)

    @property
    def cost(self) -> Any:
        """The weight of ½‖u‖², as it was given."""
        return self._cost

    @cost.setter
    def cost(self, cost: Any) -> None:
        self._cost = cost
        with suppress(InputError):  # It is refused where it is used.
            self._cost_in_forms.value = _number("cost", cost)

    @property
    def cost_form(self) -> ufl.Form:
        """`cost/2 ‖u‖²`, which `solve` adds by itself, for `ocp_dolfinx.forms`. It follows a changed cost."""
        self._weights()
        cost = self.cost if isinstance(self.cost, fem.Constant) else self._cost_in_forms
        return cost / 2 * self.function**2 * self.measure

    def _locate(self, on: Any) -> tuple[ufl.Measure, ControlRegion]:
        raise NotImplementedError

    def _on(self, domain: Domain, carry: Any) -> "Control":
        """Its twin on another domain. `carry` maps the bounds."""
        cost, sparsity = self._weights()
        bounds = {"lower": carry(self.lower), "upper": carry(self.upper)}
        return type(self)(
            domain, on=self._parts, cost=cost, sparsity=sparsity, discretization=self.discretization, **bounds
        )

    def _weights(self) -> tuple[float, float]:
        cost, sparsity = _number("cost", self.cost), _number("sparsity", self.sparsity)
        if not 0 < cost < math.inf:
            raise InputError(f"cost must be positive and finite, not {cost:g}")
        if not 0 <= sparsity < math.inf:
            raise InputError(f"sparsity must be zero or positive, and finite, not {sparsity:g}")
        return cost, sparsity

    def _space(self, family: str, degree: int) -> RegionSpace:
        return self._place.space(family, degree)


class BoundaryControl(Control):
    """A control on the boundary, or on its parts `on`. See `Control` for the parameters."""

    def _locate(self, on: Any) -> tuple[ufl.Measure, ControlRegion]:
        domain = self.domain
        measure, facets = domain.ds(on), np.intersect1d(domain.facets(on), domain.facets())
        return measure, control_region(domain.mesh, domain.mesh.topology.dim - 1, facets)


class DistributedControl(Control):
    """A control in the domain, or in its parts `on`. See `Control` for the parameters."""

    def _locate(self, on: Any) -> tuple[ufl.Measure, ControlRegion]:
        domain = self.domain
        measure, cells = domain.dx(on), None if on is None else domain.cells(on)
        return measure, control_region(domain.mesh, domain.mesh.topology.dim, cells)
