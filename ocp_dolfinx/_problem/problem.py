"""An optimal control problem, checked for the mistakes that would give a wrong answer silently."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._problem.controls import Control
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import constrains, same
from ocp_dolfinx._ufl.integrals import entities_of, has_degree


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `J` plus the control's cost, subject to `F == 0`, `bcs` and all bounds.

    `F` is a form in the state `y`, a test function and `control.function`. Without `J` and
    `control` this is a boundary value problem. `elements` replaces the space of `y` in the solve.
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
            if any(u is other for other in ufl.algorithms.extract_coefficients(integral)):
                _check_inside(integral, control)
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


def _check_inside(integral: Any, control: Control) -> None:
    """DOLFINx reads arbitrary values for a submesh function outside its submesh."""
    region, measure = control._region, control.measure
    outside = integral.integral_type() != measure.integral_type()
    if not outside and measure.subdomain_id() != "everywhere":
        entities = entities_of(integral)
        if entities is None:
            whole = control.domain.cells() if region.facets is None else control.domain.facets()
            owned = region.mesh.topology.index_map(region.mesh.topology.dim - (region.facets is not None))
            outside = np.count_nonzero(whole < owned.size_local) > len(region.cells)
        elif region.facets is None:
            outside = not np.isin(entities, region.cells).all()
        else:
            pairs = np.column_stack([region.cells, region.facets])
            outside = not np.isin(entities.reshape(-1, 2) @ [8, 1], pairs @ [8, 1]).all()
    if anywhere(region.mesh.comm, outside):
        raise InputError("control.function is integrated outside the control's region; use control.measure")
