"""Data from files: measurements at points, and functions of space.

The rows of a CSV file (_csv) become columns (_columns, _numbers, _timestamps), a table (_tables, _wide), and
then measurements (_measurements) or scattered data (_scattered). A result, or a .vtu or .xdmf file (_vtu,
_xdmf, _grids), becomes a function on its own mesh (_mesh_data). Scattered data and such functions are sources
(_sources), which are interpolated on the mesh at hand (_interpolation).
"""

from ocp_dolfinx._io.data._interpolation import indicator, on_cells, on_facets, read_function
from ocp_dolfinx._io.data._measurements import Measurements, read_points
from ocp_dolfinx._io.data._sources import Source, open_source

__all__ = [
    "Measurements",
    "Source",
    "indicator",
    "on_cells",
    "on_facets",
    "open_source",
    "read_function",
    "read_points",
]
