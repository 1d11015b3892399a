"""Adaptive meshes: solve, estimate, mark, refine."""

from ocp_dolfinx._adaptivity.cycles import Adaptation, Cycle, adapt, run_cycles

__all__ = ["Adaptation", "Cycle", "adapt", "run_cycles"]
