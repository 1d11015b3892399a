"""Input files of Abaqus and CalculiX.

meshio knows few element types, and neither surfaces nor instances. The text becomes cards (cards), those
a model with nodes, elements and sets (model, element_types) and surfaces (surfaces), and that blocks (parts).
"""

from ocp_dolfinx.mesh._formats.abaqus.parts import read_abaqus

__all__ = ["read_abaqus"]
