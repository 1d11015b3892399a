"""Pictures, drawn without a display.

Every function is collective, writes to `path` if one is given, and returns the Matplotlib figure on
rank 0 and None elsewhere.
"""

from ocp_dolfinx.plot._charts import convergence, history
from ocp_dolfinx.plot._l_curve import l_curve
from ocp_dolfinx.plot._parts import parts
from ocp_dolfinx.plot._pictures import control, field, fit, mesh, save_all, solution
from ocp_dolfinx.plot._uncertainty import uncertainty

__all__ = [
    "control",
    "convergence",
    "field",
    "fit",
    "history",
    "l_curve",
    "mesh",
    "parts",
    "save_all",
    "solution",
    "uncertainty",
]
