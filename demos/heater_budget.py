"""Heaters under a power budget, in SI units: bring an aluminium plate as near to 80 °C as 100 W allow.

Three cartridges of P watts lie in the plate, and a foil along its upper edge gives q watts per square metre.
The faces lose heat to the room, and the left edge is clamped to a cold frame. With the thickness d:

    minimise ½ ∫ (T - 80)² + cost/2 ∫ q²  with  -k d ΔT + 2 h (T - 20) = Σ Pᵢ spotᵢ,
    k ∂ₙT = q on the upper edge,  k ∂ₙT = -contact (T - 20) on the left one,
    0 ≤ Pᵢ ≤ 30,  0 ≤ q ≤ 1e5,  Σ Pᵢ + d ∫ q ≤ 100

The demo writes the picture heater-budget.png.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from ufl import dot, dx, grad

import ocp_dolfinx as ocp

LENGTH, WIDTH, THICKNESS = 0.3, 0.2, 0.002  # m
CONDUCTIVITY = 200.0  # W / (m K)
CONVECTION, CONTACT = 12.0, 2000.0  # W / (m² K)
ROOM, TARGET = 20.0, 80.0  # °C
CARTRIDGES, RADIUS = [(0.06, 0.06), (0.15, 0.06), (0.24, 0.06)], 0.015  # m
BUDGET = 100.0  # W


def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    T, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain.mesh)
    cartridges = ocp.ParameterControl(domain, shape=(3,), cost=0, lower=0, upper=30, name="cartridges")
    foil = ocp.BoundaryControl(domain, on="top", cost=1e-10, lower=0, upper=1e5, name="foil")
    P, q = cartridges.function, foil.function

    # Each spot has the integral 1.
    distances = [x - ufl.as_vector(centre) for centre in CARTRIDGES]
    spots = ufl.as_vector([ufl.exp(-dot(r, r) / RADIUS**2) for r in distances]) / (ufl.pi * RADIUS**2)
    heating = dot(P, spots)

    F = CONDUCTIVITY * THICKNESS * dot(grad(T), grad(v)) * dx + 2 * CONVECTION * (T - ROOM) * v * dx
    F += THICKNESS * CONTACT * (T - ROOM) * v * domain.ds("left")
    F -= heating * v * dx(degree=4) + THICKNESS * q * v * foil.measure
    J = 0.5 * (T - TARGET) ** 2 * dx
    power = ocp.IntegralBound(
        heating * dx(degree=4) + THICKNESS * q * foil.measure, upper=BUDGET, name="power"
    )
    return ocp.Problem(F, J, T, [foil, cartridges], constraints=[power])


result = ocp.solve(build, ocp.mesh.rectangle(MPI.COMM_WORLD, level=6, corners=[(0, 0), (LENGTH, WIDTH)]))

ocp.plot.solution(result, "heater-budget.png")
if MPI.COMM_WORLD.rank == 0:
    budget, (coldest, hottest) = result.constraints["power"], result.state_range
    watts = result.controls["cartridges"].values.round(1)
    print(f"{budget.value:.1f} W in all, of which {watts} in the cartridges")
    print(f"the plate is between {coldest:.1f} and {hottest:.1f} °C")
    print(f"one more watt would lower the objective by {budget.multiplier / result.objective:.1%}")
