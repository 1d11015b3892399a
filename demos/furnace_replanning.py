"""Heating a steel bar under a cap and a ramp, and planning again after a disturbance.

    minimise ½ ∫ mean of (T - 900 K)² dt + cost/2 ∫ |q|² dt  with  ρc ∂T/∂t - k ΔT = 0,  T(0) = 300 K

Two burners give the heat fluxes q to the top and to the left side of the cross-section, and all sides
radiate. No point may exceed 910 K, and a burner changes by at most 500 W/m² in a second. At 400 s the door
opens, and the bar is found 60 K colder than planned. The demo writes the pictures furnace-plan.png and
furnace-state.png.
"""

from mpi4py import MPI

import matplotlib.figure
import numpy as np
import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import ocp_dolfinx as ocp

WIDTH, HEIGHT, CAP, RAMP = 0.06, 0.04, 910.0, 500.0
TIMES = np.concatenate([np.arange(0, 400, 40), np.arange(400, 800, 50), np.arange(800, 1201, 100)])
DOOR_OPENS = 400
comm = MPI.COMM_WORLD

domain = ocp.mesh.rectangle(comm, level=3, corners=[[0, 0], [WIDTH, HEIGHT]])
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
T, v, measured = fem.Function(V, name="temperature"), ufl.TestFunction(V), fem.Function(V)
measured.x.array[:] = 300
time = ocp.TimeGrid(domain, times=TIMES)
burners = ocp.ParameterControl(
    domain, (2,), name="burners", cost=1e-8, lower=0, upper=[1.5e5, 8e4], rate=(-RAMP, RAMP), previous=0
)
q = burners.function

F = 30 * dot(grad(T), grad(v)) * dx + 0.3 * 5.67e-8 * (T**4 - 300.0**4) * v * ufl.ds
F -= q[0] * v * domain.ds("top") + q[1] * v * domain.ds("left")
J = 0.5 * (T - 900) ** 2 / (WIDTH * HEIGHT) * dx
problem = ocp.Problem(F, J, T, burners, time=time, mass=3.9e6 * T * v * dx, initial=measured, state_upper=CAP)
plan = ocp.solve(problem)

# The same problem serves again: from the measured state, with the burners where they are.
measured.x.array[:] = plan.series["state"](DOOR_OPENS).x.array - 60
burners.previous = plan.postprocessed(DOOR_OPENS)
time.times = TIMES[TIMES >= DOOR_OPENS] - DOOR_OPENS
new_plan = ocp.solve(problem, start=plan.shifted(DOOR_OPENS))


def temperature_range(result):
    values = result.series["state"].values
    coldest = np.min(comm.allgather(values.min(axis=1, initial=np.inf)), axis=0)
    return coldest, np.max(comm.allgather(values.max(axis=1, initial=-np.inf)), axis=0)


figure = matplotlib.figure.Figure(figsize=(10, 3.6), layout="constrained")
fluxes, temperatures = figure.subplots(1, 2)
for result, begin, name, style in ((plan, 0, "plan", ":"), (new_plan, DOOR_OPENS, "new plan", "-")):
    ends = begin + result.series["state"].times
    for k, side in enumerate(["top", "left"]):
        values = result.control.values[:, k] / 1e3
        fluxes.stairs(values, ends, baseline=None, color=f"C{k}", linestyle=style, label=f"{side}, {name}")
    temperatures.fill_between(ends, *temperature_range(result), alpha=0.4, label=name)
temperatures.axhline(CAP, color="C3", linewidth=1, label="cap")
fluxes.set(xlabel="time in s", ylabel="heat flux in kW/m²")
temperatures.set(xlabel="time in s", ylabel="coldest to hottest point, in K")
fluxes.legend()
temperatures.legend()
ocp.plot.field(plan.series["state"], "furnace-state.png", title="temperature", times=[200, 400, 1200])
if comm.rank == 0:
    figure.savefig("furnace-plan.png", dpi=100)
    for name, result in (("plan", plan), ("new plan", new_plan)):
        print(
            f"{name}: at most {result.state_range[1]:.2f} K, {result.iterations['pde_solves']} PDE solves, "
            f"an error of {result.time_error:.1%} from the time steps"
        )
