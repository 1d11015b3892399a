"""A result's functions on the control's region."""

from typing import Any

import numpy as np
import ufl

from ocp_dolfinx._controls.nodal import NodalProjection, project
from ocp_dolfinx._controls.variational import VariationalProjection
from ocp_dolfinx._driver.discrete import DiscreteProblem, gradient_space
from ocp_dolfinx._fem.operators import Assembled
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._ufl.dependencies import is_pointwise_in
from ocp_dolfinx._ufl.integrals import derivative, raise_quadrature


class Postprocessing:
    """The pointwise projection of the gradient; where that is no function, the control itself."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self._discrete, self._space = discrete, discrete.space
        self._moments: Assembled | None = None
        kind = discrete.declared.measure.integral_type()
        has_pointwise_gradient = is_pointwise_in(discrete.lagrangian, discrete.u, kind)
        if has_pointwise_gradient and discrete.declared.discretization != "variational":
            self._space = gradient_space(discrete.problem)
            form = derivative(discrete.lagrangian, discrete.u, ufl.TestFunction(self._space.space))
            self._moments = Assembled(discrete.variables, raise_quadrature(form, self._space.degree))

    def fields(self, projection: NodalProjection, point: Point) -> dict[str, Any]:
        control, declared, own = self._discrete.control, self._discrete.declared, self._discrete.space
        active = 1.0 * (projection.shrunk >= control.upper) - 1.0 * (projection.shrunk <= control.lower)
        space, z, bounds = self._space, projection.z, (control.lower, control.upper)
        at_nodes = postprocessed = np.clip(projection.shrunk, *bounds)
        if self._moments is not None:
            bounds = space.bounds(declared.lower, declared.upper, check=False)
            z = -space.riesz(self._moments(point) + np.zeros(space.size)) / projection.cost
            postprocessed = project(z, projection.threshold, *bounds)
        unprojected = space.function(z, "unprojected")
        fields = {
            "control": own.function(at_nodes, "control"),
            "active_set": own.function(active, "active_set"),
            "postprocessed": space.function(postprocessed, "postprocessed"),
            "projection": self._expression(unprojected, projection.threshold, bounds),
            "_unprojected": unprojected,
        }
        if self._moments is None and not isinstance(projection, VariationalProjection):
            fields["projection"] = fields["postprocessed"]
        return fields

    def _expression(self, z: Any, threshold: float, at_nodes: tuple[Any, Any]) -> Any:
        declared = self._discrete.declared
        expression = ufl.max_value(z - threshold, 0) + ufl.min_value(z + threshold, 0) if threshold else z
        clips = zip((ufl.max_value, ufl.min_value), (declared.lower, declared.upper), at_nodes, strict=True)
        for clip, bound, values in clips:
            if (limit := self._space.bound_expression(bound, values)) is not None:
                expression = clip(expression, limit)
        return expression
