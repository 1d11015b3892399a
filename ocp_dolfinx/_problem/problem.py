"""An optimal control problem, checked for the mistakes that would give a wrong answer silently."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Protocol
from zlib import crc32

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._problem.control_checks import by_name, check_controls, require_well_posed
from ocp_dolfinx._problem.controls import Control, Data, Scalar
from ocp_dolfinx._problem.dependencies import (
    require_independent_bound,
    require_independent_conditions,
    require_known_meshes,
)
from ocp_dolfinx._problem.terms import IntegralBound, PointMisfit
from ocp_dolfinx._problem.time_checks import check_time, check_time_forms
from ocp_dolfinx._problem.time_grid import TimeGrid
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.private_api import is_subspace
from ocp_dolfinx._ufl.dependencies import require_no_jumps, require_no_views
from ocp_dolfinx._ufl.integrals import derivative
from ocp_dolfinx.mesh._domain import Domain

type Objective = ufl.Form | PointMisfit | Sequence[ufl.Form | PointMisfit] | None


class Elements(Protocol):
    """Finite elements that replace the space of `y` in a solve, such as `HpElements`."""

    def assembler(self, problem: "Problem", options: Any, domain: Domain | None) -> Any:
        """The assembler of their space. `solve` calls this; a user has no need to."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise `J` plus the controls' own terms, subject to `F == 0`, `bcs` and all bounds. Collective.

    Args:
        F: The state equation's residual: a form in `y`, a test function and the controls' functions.
        J: The objective without the controls' own terms: an integral, a `PointMisfit`, or a list of
            these. A boundary value problem may have None.
        y: The state. Take its parts with `ufl.split(y)` or `y[i]`.
        control: A control, or a list of controls of any kinds. None for a boundary value problem.
        bcs: Dirichlet conditions on the space of `y`.
        state_lower: A lower bound on a scalar state, given like that of a control.
        state_upper: An upper bound, likewise.
        elements: `HpElements`, which replace the space of `y` in the solve.
        constraints: Bounds on integrals. With time they are integrated over time too.
        time: Makes the state equation `d/dt mass + F == 0`, and integrates J over time.
        mass: A form in `y` and the test function, such as `capacity * y * v * dx`. It may leave out
            algebraic parts of the state. A bilinear form is applied to the time derivative of `y`.
        initial: The state at the time zero: a number, a UFL expression, a `fem.Function`, a function of
            points of shape (3, n), or a list with one for each subspace. Zero by default.
        final: The objective's term at the final time, given like `J`. With it, `J` may be None.

    Raises:
        InputError: The parts do not fit together, or the problem is plainly not well posed.

    Example:
        >>> domain = ocp.mesh.lshape(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, flux = fem.Function(V), ufl.TestFunction(V), ocp.BoundaryControl(domain, upper=0.2)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - flux.function * v * flux.measure
        >>> list(ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, flux).controls)
        ['control']
    """

    F: ufl.Form
    J: Objective
    y: fem.Function
    control: Control | Sequence[Control] | None = None
    bcs: Sequence[fem.DirichletBC] = ()
    _: KW_ONLY
    state_lower: Scalar = None
    state_upper: Scalar = None
    elements: Elements | None = None
    constraints: Sequence[IntegralBound] = ()
    time: TimeGrid | None = None
    mass: ufl.Form | None = None
    initial: Data = None
    final: Objective = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bcs", tuple(self.bcs or ()))
        object.__setattr__(self, "constraints", _listed(self.constraints))
        if len(controls := _listed(self.control)) < 2:
            object.__setattr__(self, "control", controls[0] if controls else None)
        require_real_scalars()
        self._check_kinds()
        if isinstance(self.J, list | tuple) and not self._misfits:
            object.__setattr__(self, "J", self._integrals if self.J else None)
        if self.time is not None and isinstance(self.y, fem.Function):
            check_time_forms(self)
        check_time(self)
        self._check_forms()
        if self.controls and self.J is None and self.final is None:
            raise InputError("a problem with a control needs an objective J")
        if not self.controls and (self._bounds_state or self.constraints):
            raise InputError(f"bounds on {'integrals' if self.constraints else 'the state'} need a control")
        check_controls(self)
        self._check_dependencies()
        self._check_data()

    @cached_property
    def controls(self) -> dict[str, Control]:
        """The controls by name. One without a name is "control", or among several "control1" and so on."""
        return by_name(_listed(self.control), "control")

    @cached_property
    def _constraints(self) -> dict[str, IntegralBound]:
        return by_name(self.constraints, "constraint")

    @cached_property
    def _integrals(self) -> ufl.Form:
        """The integrals of J as one form, which may be empty."""
        return _integrals_of(self.J)

    @property
    def _misfits(self) -> list[PointMisfit]:
        misfits = [term for term in _listed(self.J) if isinstance(term, PointMisfit)]
        return [misfit._at_one_time() for misfit in misfits] if self.time is None else misfits

    @cached_property
    def _final_integrals(self) -> ufl.Form:
        return _integrals_of(self.final)

    @property
    def _final_misfits(self) -> list[PointMisfit]:
        return [term._at_one_time() for term in _listed(self.final) if isinstance(term, PointMisfit)]

    @property
    def _measured(self) -> list[ufl.core.expr.Expr]:
        """The expression of each `PointMisfit`."""
        return [misfit.expression for misfit in (*self._misfits, *self._final_misfits)]

    @cached_property
    def _capacity(self) -> ufl.Form:
        """The bilinear form that the time derivative of y enters."""
        assert self.mass is not None
        return self.mass if len(self.mass.arguments()) == 2 else derivative(self.mass, self.y)

    def _mass_of(self, rate: Any) -> ufl.Form:
        """The mass form, with `rate` in place of the time derivative of y."""
        return ufl.replace(self._capacity, {self._capacity.arguments()[1]: rate})

    @cached_property
    def _residual(self) -> ufl.Form:
        """F, and with time the mass form too, for questions about what they hold."""
        return self.F if self.time is None else _integrals_of([self.F, self._mass_of(self.y)])

    @cached_property
    def _goals(self) -> ufl.Form:
        """The integrals of J, the final term and the constraints as one form, to ask what they hold."""
        return _integrals_of([self._integrals, self._final_integrals, *(c.form for c in self.constraints)])

    def _refresh(self) -> None:
        """Before a solve: follow a mesh that has moved, and check what may have been set anew."""
        for control in self.controls.values():
            control._follow_mesh()
        self._check_data()

    def _label(self, name: str) -> str:
        """What a message calls a control."""
        return "control.function" if len(self.controls) == 1 else f"the control '{name}'"

    @property
    def _variables(self) -> dict[str, fem.Function]:
        """The state and the controls' functions, by what a message calls them."""
        return {"y": self.y} | {
            self._label(name): control.function for name, control in self.controls.items()
        }

    @property
    def _forms(self) -> dict[str, ufl.Form]:
        """All forms that are not empty, by what a message calls them."""
        forms = {"F": self._residual, "J": self._integrals, "the final term": self._final_integrals}
        forms = {name: form for name, form in forms.items() if not form.empty()}
        return forms | {f"the constraint '{name}'": bound.form for name, bound in self._constraints.items()}

    @property
    def _bounds(self) -> dict[str, Any]:
        """The bounds and priors that are given, by what a message calls them."""
        bounds = {"the bound state_lower": self.state_lower, "the bound state_upper": self.state_upper}
        for name, control in self.controls.items():
            own = {
                "the bound lower": control.lower,
                "the bound upper": control.upper,
                "the prior": control.prior,
            }
            bounds |= {key + f" of '{name}'" * (len(self.controls) > 1): data for key, data in own.items()}
        return {name: bound for name, bound in bounds.items() if bound is not None}

    def _check_dependencies(self) -> None:
        mesh = self.y.function_space.mesh
        for name, form in self._forms.items():
            for variable, function in self._variables.items():
                require_no_views(form, name, function, variable)
                if self.control is not None:
                    require_no_jumps(form, name, function, variable)
            require_known_meshes(form, name, mesh, self.controls.values())
        for expression in self._measured:
            for variable, function in self._variables.items():
                require_no_views(expression, "a PointMisfit", function, variable)
        require_independent_conditions(self.bcs, self._variables)

    def _check_data(self) -> None:
        """The checks of what a user may change between solves."""
        check_time(self)
        require_well_posed(self)
        require_independent_bound(self.initial, "the initial value", self._variables)
        for misfit in (*self._misfits, *self._final_misfits):
            _check_points(misfit, self.y.function_space.mesh)
        for name, bound in self._bounds.items():
            require_independent_bound(bound, name, self._variables)

    @property
    def _bounds_state(self) -> bool:
        return self.state_lower is not None or self.state_upper is not None

    def _check_kinds(self) -> None:
        kinds = [
            (self.control, Control, "control must be a control such as a BoundaryControl, or a list of them"),
            (self.J, (ufl.Form, PointMisfit), "J must be an integral, a PointMisfit, or a list of these"),
            (
                self.final,
                (ufl.Form, PointMisfit),
                "final must be an integral, a PointMisfit, or a list of these",
            ),
            (self.constraints, IntegralBound, "constraints must be a list of IntegralBound"),
        ]
        for given, kind, rule in kinds:
            for item in _listed(given):
                if not isinstance(item, kind):  # type: ignore[arg-type]
                    raise InputError(f"{rule}, not {type(item).__name__}")

    def _check_forms(self) -> None:
        if not isinstance(self.y, fem.Function):
            raise InputError(f"the state y must be a dolfinx.fem.Function, not {type(self.y).__name__}")
        space = self.y.function_space
        arguments = self.F.arguments() if isinstance(self.F, ufl.Form) else ()
        if [v.ufl_function_space() for v in arguments] != [space]:
            raise InputError("F must be a UFL form with one test function of y's space and no trial function")
        require_no_views(self.F, "F", self.y, "y")
        if not any(self.y is other for other in self._residual.coefficients()):
            raise InputError("F does not depend on the state y")
        if self._integrals.arguments():
            raise InputError("J must be an integral without test or trial functions, such as (y - 1)**2 * dx")
        if any(form.integrals_by_type("interior_facet") for form in self._forms.values()):
            _check_ghosts(space.mesh)
        for condition in self.bcs:
            if not isinstance(condition, fem.DirichletBC) or not is_subspace(condition.function_space, space):
                raise InputError("bcs must hold Dirichlet conditions on y's space")


def _listed(given: Any) -> tuple[Any, ...]:
    """A list, a single item or None as a tuple."""
    return tuple(given) if isinstance(given, list | tuple) else () if given is None else (given,)


def _integrals_of(terms: Any) -> ufl.Form:
    """The sum of the forms among `terms`."""
    forms = [term for term in _listed(terms) if isinstance(term, ufl.Form)]
    return forms[0] if len(forms) == 1 else ufl.Form([part for form in forms for part in form.integrals()])


def _check_points(misfit: PointMisfit, mesh: Any) -> None:
    misfit._check()
    checksum = [crc32(np.ascontiguousarray(part)) for part in (misfit.points, misfit.values, misfit.weights)]
    if anywhere(mesh.comm, mesh.comm.bcast(checksum) != checksum):
        raise InputError("all ranks must give a PointMisfit the same points, values and weights")
    if misfit.points.shape[1] < mesh.geometry.dim:
        raise InputError(
            f"the points have {misfit.points.shape[1]} coordinates, and the mesh {mesh.geometry.dim}"
        )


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
