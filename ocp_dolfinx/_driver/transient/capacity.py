"""A warning of an enthalpy that falls, as one with a wrong sign of its latent heat does."""

import logging

import numpy as np

from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._driver.transient.states import StateRecorder
from ocp_dolfinx._fem.operators import Assembled, Variables
from ocp_dolfinx._interfaces import Point
from ocp_dolfinx._models.state_equation import NO_CONTROL
from ocp_dolfinx._problem.statement import has_nonlinear_mass
from ocp_dolfinx._runtime.reporting import report

_SAMPLES = 101  # Values between the least and the largest of the state. A step may leap over a bad range.
_MASS_NOISE = 1e-9  # A change below this share of the largest total mass has no sign.


def warn_of_falling_enthalpy(discrete: TransientProblem, states: StateRecorder) -> None:
    """For a scalar state: does the total mass of a uniform one rise in one range, and fall in another?"""
    problem, assembler = discrete.problem, discrete.assembler
    if problem.y.ufl_shape or not has_nonlinear_mass(problem):
        return
    assert problem.mass is not None
    mass = Assembled(Variables(assembler), assembler.prepare(problem.mass))
    low, high = states.ranges()["state_range"]
    values = np.linspace(low, high, _SAMPLES)
    one = 1.0 * ~assembler.is_slave
    totals = [np.sum(one * mass(Point(value * one, NO_CONTROL))) for value in values]
    changes = np.diff(totals := assembler.comm.allreduce(np.array(totals)))
    noise = _MASS_NOISE * np.abs(totals).max()
    if changes.min() < -noise and changes.max() > noise:
        report(
            assembler.comm,
            logging.WARNING,
            f"The mass, or enthalpy, falls as the state rises near {values[changes.argmin()]:.4g}, and rises "
            "elsewhere. Such an equation is not well posed: check the sign of the latent heat.",
        )
