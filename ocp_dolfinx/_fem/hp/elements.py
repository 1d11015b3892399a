"""What a user passes to `Problem`, and the problems that it suits."""

import math
from dataclasses import dataclass
from numbers import Real

from ocp_dolfinx._fem.assembler import Assembler, Options
from ocp_dolfinx._fem.hp.assembler import HpAssembler
from ocp_dolfinx._problem.field_controls import DistributedControl
from ocp_dolfinx._problem.parameters import ParameterControl
from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._problem.statement import has_state_bounds, is_plain, misfits_of, named_forms
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._domain import Domain


@dataclass(frozen=True)
class HpElements:
    """Boundary-concentrated elements, for a `y` of degree 1 on a mesh from `mesh.concentrated`.

    A cell of diameter d has the degree `1 + slope * ln(d / h)`, rounded up and at most 10, where h is the
    largest diameter at the boundary.

    Args:
        slope: How fast the degree rises with the size of the cells; positive.

    Raises:
        InputError: The slope is no positive number.

    Example:
        >>> domain = ocp.mesh.concentrated(ocp.mesh.lshape(MPI.COMM_WORLD), level=3)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, flux = fem.Function(V), ufl.TestFunction(V), ocp.BoundaryControl(domain)
        >>> F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + y * v) * ufl.dx - flux.function * v * flux.measure
        >>> problem = ocp.Problem(F, 0.5 * (y - 1) ** 2 * ufl.dx, y, flux, elements=ocp.HpElements(slope=1.5))
    """

    slope: float = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.slope, bool) or not isinstance(self.slope, Real) or not 0 < self.slope < math.inf:
            raise InputError(f"the slope of hp elements must be a positive number, not {self.slope!r}")

    def assembler(self, problem: Problem, options: Options, domain: Domain | None) -> Assembler:
        """The assembler of the hp space. `solve` calls this; a user has no need to."""
        _check(problem)
        return HpAssembler(problem, options, domain, float(self.slope))


def _check(problem: Problem) -> None:
    """Raise `InputError` unless hp elements suit the problem."""
    element, mesh = problem.y.ufl_element(), problem.y.function_space.mesh
    if any(isinstance(control, DistributedControl) for control in problem.controls.values()):
        raise InputError(
            "hp elements do not suit distributed control: its kinks lie inside the domain, where their "
            "cells are large and need a smooth solution; use ordinary elements"
        )
    if misfits_of(problem) or any(
        isinstance(control, ParameterControl) for control in problem.controls.values()
    ):
        raise InputError("hp elements take neither point measurements nor parameters; use ordinary elements")
    if not is_plain(problem):
        raise InputError(
            "hp elements take neither a list of states, other meshes nor mpc; use ordinary elements"
        )
    if has_state_bounds(problem):
        raise InputError(
            "hp elements do not suit bounds on the state, which make the adjoint rough inside the domain, "
            "where their cells are large; use ordinary elements"
        )
    shape = (mesh.topology.cell_name(), mesh.geometry.dim)
    if shape != ("triangle", 2) or not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        raise InputError("hp elements need a plane mesh of straight triangles")
    if problem.y.ufl_shape or (element.family_name, element.degree, element.discontinuous) != ("P", 1, False):
        raise InputError(
            "hp elements need a scalar y in the Lagrange space of degree 1, and raise the degree themselves"
        )
    forms = named_forms(problem).values()
    if {part.integral_type() for form in forms for part in form.integrals()} - {"cell", "exterior_facet"}:
        raise InputError("hp elements take integrals over cells (dx) and over the boundary (ds) only")
