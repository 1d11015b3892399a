"""Elements with one degree more, by which errors are estimated."""

from typing import Any

import basix.ufl

from ocp_dolfinx._runtime.exceptions import InputError

EXTRA_QUADRATURE = 2  # One degree more for each of the state and the test function.


def enriched_element(element: Any) -> Any:
    """A continuous Lagrange element, or a product of such, with one degree more."""
    if element.is_mixed:
        return basix.ufl.mixed_element([enriched_element(part) for part in element.sub_elements])
    if element.family_name != "P" or element.discontinuous or element.is_symmetric:
        raise InputError(
            f"an estimate of the error needs a state of continuous Lagrange elements, not {element}"
        )
    return basix.ufl.element(
        "P", element.cell_type, element.degree + 1, shape=element.reference_value_shape or None
    )
