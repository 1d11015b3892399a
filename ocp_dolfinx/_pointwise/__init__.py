"""UFL expressions at points that differ from cell to cell, which compiled kernels cannot do."""

from ocp_dolfinx._pointwise.interpreter import evaluate_at
from ocp_dolfinx._pointwise.points import Points
from ocp_dolfinx._pointwise.regions import Region

__all__ = ["Points", "Region", "evaluate_at"]
