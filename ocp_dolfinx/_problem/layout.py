"""Where the dofs of a control lie. It is the attribute `layout`, which is for the package, not for users."""

from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._pointwise.region_space import RegionSpace
from ocp_dolfinx._problem.regions import ControlRegion
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx.mesh._parts import On


@dataclass(eq=False)
class Layout:
    """The `space` of each piece: of a function's scalar component, or of all parameters."""

    space: Any

    def follow_mesh(self) -> None:
        """Take over the mesh's coordinates if they have changed."""

    def publish(self) -> None:
        """Pass the function's values on to a control that this one stands for."""


@dataclass(eq=False)
class FieldLayout(Layout):
    """That of a function on the parts `on`. Controls on the same entities share their `place`."""

    space: RegionSpace
    place: ControlRegion
    on: On
    state_dofs: np.ndarray = field(init=False)  # For `StateValues`, the state's global dof of each own one.

    @property
    def region(self) -> Region:
        return self.place.region

    def follow_mesh(self) -> None:
        self.place.follow_mesh()

    def with_true_gradients(self, form: ufl.Form) -> ufl.Form:
        """The form with `gradient` for that of each function on the control's facets."""
        if self.region.facets is None or form.empty():
            return form
        expanded, submesh = expand_derivatives(form), self.region.submesh
        slopes = [
            node
            for node in extract_type(expanded, ufl.classes.Grad)
            if isinstance(node.ufl_operands[0], fem.Function)
        ]
        slopes = [node for node in slopes if same(node.ufl_operands[0].function_space.mesh, submesh)]
        slopes.sort(key=lambda node: node.ufl_operands[0].count())
        return (
            ufl.replace(expanded, {node: self.gradient(*node.ufl_operands) for node in slopes})
            if slopes
            else form
        )

    def gradient(self, expression: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """The gradient along the region, of an expression in functions of the control's space.

        FFCx 0.11 takes a facet's Jacobian from the first vertices of its cell. The gradient of the
        coordinates has the same fault, so the chain rule removes it.
        """
        if self.region.facets is None:
            return ufl.grad(expression)
        mesh, space = self.region.mesh, self.place.space("Lagrange", max(self.space.degree, 1))
        axes = range(mesh.geometry.dim)
        nodes = np.column_stack([space.interpolate("x", itemgetter(axis)) for axis in axes])
        frame, normal = ufl.grad(space.function(nodes.ravel(), "x", (len(axes),))), ufl.FacetNormal(mesh)
        return ufl.dot(ufl.grad(expression), frame.T * ufl.inv(frame * frame.T + ufl.outer(normal, normal)))
