"""Boundary-concentrated hp finite elements, after Khoromskij and Melenk."""

from ocp_dolfinx._fem.hp.elements import HpElements

__all__ = ["HpElements"]
