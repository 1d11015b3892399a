"""Starts from a coarser level, and the steps with the coarse Hessian that follow them in a volume."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from problems import tracking

import ocp_dolfinx as ocp
from ocp_dolfinx._fem.transfer import transfer
from ocp_dolfinx._optimize.steps import conjugate_gradients as cg_steps

WORLD = MPI.COMM_WORLD


def cube(cells):
    return ocp.mesh.as_domain(mesh.create_unit_cube(WORLD, cells, cells, cells))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("domain", "levels"), [(partial(ocp.mesh.lshape, WORLD, 4), 2), (partial(cube, 5), 1)]
)
def test_a_quadratic_field_reaches_finer_levels_exactly(domain, levels):
    def field(x):
        return np.array([x[0] * x[1] - x[2] ** 2, x[0] ** 2 + 3 * x[1] * x[2] - x[1]])

    fine = coarse = domain()
    for _ in range(levels):
        fine = fine.refine()
    source, target = (fem.Function(fem.functionspace(level.mesh, ("P", 2, (2,)))) for level in (coarse, fine))
    source.interpolate(field)
    transfer(source, target, fine)
    wanted = field(target.function_space.tabulate_dof_coordinates().T).T.ravel()
    assert np.abs(target.x.array - wanted).max() < 1e-12


@pytest.mark.slow
def test_a_control_in_a_volume_needs_no_exact_hessian_and_survives_a_bad_step(monkeypatch):
    build, domain = partial(tracking, kind="distributed", cost=1e-2, lower=-3, upper=3), cube(9).refine()
    direct = ocp.solve(build(domain), petsc_options={"pc_type": "lu"})
    result = ocp.solve(build, domain)
    # The start, each step, and one that may be evaluated twice.
    assert result.iterations["pde_solves"] <= 2 * (result.iterations["newton"] + 2) <= 14
    assert result.control.x.array == pytest.approx(direct.control.x.array, abs=1e-6)

    assert {step.method for step in result.history[1:]} == {"coarse cg"}

    def uphill_once(system, load, *goals):
        monkeypatch.undo()
        return cg_steps.conjugate_gradients(system, -load, *goals)

    def on_the_finest_level(step, _):
        if (step.level, step.iteration) == (domain.level, 0):
            monkeypatch.setattr(cg_steps, "conjugate_gradients", uphill_once)

    misled = ocp.solve(build, domain, callback=on_the_finest_level)
    assert misled.iterations["pde_solves"] > result.iterations["pde_solves"]
    assert misled.control.x.array == pytest.approx(direct.control.x.array, abs=1e-6)
