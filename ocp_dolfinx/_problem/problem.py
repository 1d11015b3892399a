"""An optimal control problem, checked for the mistakes that would give a wrong answer silently."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._problem.dependencies import (
    require_independent_bound,
    require_independent_conditions,
    require_inside_region,
    require_known_meshes,
)
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import constrains, same
from ocp_dolfinx._ufl.dependencies import require_no_jumps, require_no_views
from ocp_dolfinx._ufl.integrals import has_degree


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `J` plus the control's cost, subject to `F == 0`, `bcs` and all bounds.

    Args:
        F: The state equation's residual: a form in `y`, a test function and `control.function`.
        J: The objective without the control's cost. A boundary value problem may have None.
        y: The state. Take its parts with `ufl.split(y)` or `y[i]`.
        control: None for a boundary value problem.
        bcs: Dirichlet conditions on the space of `y`.
        state_lower, state_upper: Bounds on a scalar state, given like those of a control.
        elements: `HpElements`, which replace the space of `y` in the solve.
    """

    F: ufl.Form
    J: ufl.Form | None
    y: fem.Function
    control: Control | None = None
    bcs: Sequence[fem.DirichletBC] = ()
    _: KW_ONLY
    state_lower: Any = None
    state_upper: Any = None
    elements: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bcs", tuple(self.bcs or ()))
        require_real_scalars()
        self._check_forms()
        if self.control is not None:
            self._check_control(self.control)
        elif self._bounds_state:
            raise InputError("bounds on the state need a control")
        self._check_dependencies()

    def _refresh(self) -> None:
        """Before a solve: follow a mesh that has moved, and check what may have been set anew."""
        if self.control is not None:
            self.control._place.follow_mesh()
            self._check_bounds()

    @property
    def _variables(self) -> dict[str, fem.Function]:
        return {"y": self.y} | ({"control.function": self.control.function} if self.control else {})

    @property
    def _forms(self) -> dict[str, ufl.Form]:
        return {"F": self.F} | ({} if self.J is None else {"J": self.J})

    @property
    def _bounds(self) -> dict[str, Any]:
        """Those that are given, by name."""
        bounds = {"state_lower": self.state_lower, "state_upper": self.state_upper}
        if self.control is not None:
            bounds |= {"lower": self.control.lower, "upper": self.control.upper}
        return {name: bound for name, bound in bounds.items() if bound is not None}

    def _check_dependencies(self) -> None:
        mesh = self.y.function_space.mesh
        for name, form in self._forms.items():
            for variable, function in self._variables.items():
                require_no_views(form, name, function, variable)
                if self.control is not None:
                    require_no_jumps(form, name, function, variable)
            require_known_meshes(form, name, mesh, self.control)
        require_independent_conditions(self.bcs, self._variables)
        self._check_bounds()

    def _check_bounds(self) -> None:
        for name, bound in self._bounds.items():
            require_independent_bound(bound, name, self._variables)

    @property
    def _bounds_state(self) -> bool:
        return self.state_lower is not None or self.state_upper is not None

    def _check_forms(self) -> None:
        if not isinstance(self.y, fem.Function):
            raise InputError(f"the state y must be a dolfinx.fem.Function, not {type(self.y).__name__}")
        space = self.y.function_space
        if not isinstance(self.F, ufl.Form) or [v.ufl_function_space() for v in self.F.arguments()] != [
            space
        ]:
            raise InputError("F must be a UFL form with one test function of y's space and no trial function")
        require_no_views(self.F, "F", self.y, "y")
        if not any(self.y is other for other in self.F.coefficients()):
            raise InputError("F does not depend on the state y")
        if self.J is not None and (not isinstance(self.J, ufl.Form) or self.J.arguments()):
            raise InputError("J must be an integral without test or trial functions, such as (y - 1)**2 * dx")
        if any(form.integrals_by_type("interior_facet") for form in (self.F, self.J) if form is not None):
            _check_ghosts(space.mesh)
        for condition in self.bcs:
            if not isinstance(condition, fem.DirichletBC) or not constrains(condition, space):
                raise InputError("bcs must hold Dirichlet conditions on y's space")

    def _check_control(self, control: Control) -> None:
        if not isinstance(control, Control):
            raise InputError(
                f"expected a BoundaryControl or DistributedControl, not {type(control).__name__}"
            )
        if self.J is None:
            raise InputError("a problem with a control needs an objective J")
        if not same(control.domain.mesh, self.y.function_space.mesh):
            raise InputError("the control and the state y live on different meshes")
        u = control.function
        if not any(u is other for other in self.F.coefficients()):
            raise InputError("F does not depend on control.function")
        for integral in (*self.F.integrals(), *self.J.integrals()):
            require_inside_region(integral, control)
        if control.discretization == "variational" and not all(
            has_degree(form, [u], 1) for form in (self.F, self.J)
        ):
            raise InputError("variational discretization needs F and J to be linear in the control")


def require_real_scalars() -> None:
    if (scalar := np.dtype(dolfinx.default_scalar_type)) != np.float64:
        raise InputError(
            f"this PETSc is built with {scalar} scalars, and bounds need real double precision: "
            "use the real build of PETSc and DOLFINx, not a complex one"
        )


def _check_ghosts(mesh: Any) -> None:
    mesh.topology.create_entities(mesh.topology.dim - 1)
    is_cut = anywhere(mesh.comm, len(mesh.topology.interprocess_facets()))
    if is_cut and not anywhere(mesh.comm, mesh.topology.index_map(mesh.topology.dim).num_ghosts):
        raise InputError(
            "integrals over dS need ghost cells on several ranks, and this mesh has none: "
            "use a DOLFINx mesh with GhostMode.shared_facet, or one rank"
        )
