"""Write temperatures.csv: simulated readings of the plate under an air jet, with noise.

The mesh is finer and the elements are of higher degree than those that identify the coefficient, so the
data do not share their discretization error.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp

HERE, NOISE = Path(__file__).parent, 0.2

domain = ocp.mesh.read(MPI.COMM_WORLD, HERE / "plate.geo", level=1, scale=1e-3)
V = fem.functionspace(domain.mesh, ("Lagrange", 2))
y, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
h = 80 + 220 * ufl.exp(-((x[0] - 0.065) ** 2 + (x[1] - 0.03) ** 2) / 0.025**2)
F = 15 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
F += h * (y - 20) * v * domain.ds("cooled") - 8000 * v * domain.ds("heated")

# A grid in millimetres, without the place of the bolt hole.
sensors = np.array([(a, b, 6) for a in range(5, 100, 10) for b in range(6, 60, 12) if (a, b) != (25, 30)])
probes = ocp.PointMisfit(y, 1e-3 * sensors, np.zeros(len(sensors)))
readings = ocp.solve(ocp.Problem(F, probes, y)).fits[0].fitted
readings = readings + np.random.default_rng(1).normal(0, NOISE, len(sensors))

if MPI.COMM_WORLD.rank == 0:
    rows = ["Plate under an air jet (simulated);;;;", ";;;;", "Sensor;X [mm];Y [mm];Z [mm];Value [°C]"]
    for number, ((a, b, c), reading) in enumerate(zip(sensors, readings, strict=True), start=1):
        rows.append(f"T{number};{a};{b};{c};{reading:.2f}".replace(".", ","))
    (HERE / "temperatures.csv").write_text("\n".join(rows) + "\n", encoding="utf-8")
