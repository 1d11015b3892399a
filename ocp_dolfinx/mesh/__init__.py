"""Domains with named parts: built-in shapes, mesh files, grading and refinement."""

from ocp_dolfinx.mesh._domain import Domain, as_domain
from ocp_dolfinx.mesh._shapes import box, lshape, rectangle

__all__ = ["Domain", "as_domain", "box", "lshape", "rectangle"]
