"""Pictures of problems with time, and their demo."""

import runpy
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from time_problems import bounded_heating, dimmer, heating, square

import ocp_dolfinx as ocp
from ocp_dolfinx.plot import _raster

ROOT = MPI.COMM_WORLD.rank == 0


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(_raster, "_PIXELS", 60)


@pytest.mark.parallel
def test_a_boundary_control_is_a_map_over_arc_length_and_time():
    problem = heating(square(2), 4)
    control = problem.control
    control.lower = control.upper = problem.time.t
    result = ocp.solve(problem)
    flux, state = ocp.plot.control(result), ocp.plot.field(result.series["state"], times=[0.3, 1])
    if ROOT:
        patches = flux.axes[0].collections[0]
        assert patches.get_coordinates()[-1, -1].tolist() == pytest.approx([4, 1])
        for limit in (np.ma.min, np.ma.max):
            assert limit(patches.get_array(), axis=1).tolist() == pytest.approx([1 / 8, 3 / 8, 5 / 8, 7 / 8])
        assert [axes.get_title() for axes in state.axes] == ["state, t = 0.25", "state, t = 1"]
        early, late = (axes.child_axes[0].get_ylim() for axes in state.axes)
        assert early == late
    with pytest.raises(ocp.InputError, match=r"in \[0, 1\]"):
        ocp.plot.field(result.series["state"], times=[2])


def test_a_parameter_is_a_curve_over_time():
    axes = ocp.plot.control(ocp.solve(dimmer(square(4, np.pi), 16))).axes[0]
    (times, smooth), (values, edges, _) = axes.lines[0].get_data(), axes.patches[0].get_data()
    assert smooth == pytest.approx(1 - times, abs=0.02)
    assert values == pytest.approx(1 - (edges[1:] + edges[:-1]) / 2, abs=0.02)


def test_a_distributed_control_has_snapshots_and_a_norm():
    problem = bounded_heating(square(4), 4)[0]
    problem.control.lower = problem.control.upper = -3
    axes = ocp.plot.control(ocp.solve(problem)).axes
    assert len(axes) == 5 and axes[-1].patches[0].get_data().values == pytest.approx([3] * 4)


def test_measurements_are_drawn_over_time_beside_their_fit(tmp_path):
    plain = heating(square(2), 4)
    points, times = np.tile([[0.2, 0.3], [0.9, 0.5]], (3, 1)), np.repeat([1.0, 0.25, 0.5], 2)
    sensors = {r"$\nosuch$": (0.2, 0.3)}  # A user's text is not read as mathematics.
    J = ocp.PointMisfit(plain.y, points, times * points[:, 0], times=times, sensors=sensors)
    result = ocp.solve(ocp.Problem(plain.F, J, plain.y, plain.control, time=plain.time, mass=plain.mass))
    *_, values, residuals = ocp.plot.fit(result, tmp_path / "fit.png").axes
    measured, fitted = values.lines[2:]
    assert residuals.lines[1].get_ydata() == pytest.approx(fitted.get_ydata() - measured.get_ydata())
    assert measured.get_xydata() == pytest.approx(np.outer([0.25, 0.5, 1], [1, 0.9]))
    assert fitted.get_ydata() == pytest.approx(result.fits[0].fitted[[3, 5, 1]])


@pytest.mark.slow
def test_the_demo_moves_the_warm_spot_around_the_corner(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = runpy.run_path(str(Path(__file__).parents[2] / "demos/heating_in_time.py"))["result"]
    x = result.state.function_space.tabulate_dof_coordinates()
    for t in (0.4, 1, 1.8):
        x1, x2, _ = x[result.series["state"](t).x.array.argmax()]
        assert np.arctan2(x2, x1) % (2 * np.pi) == pytest.approx(0.75 * np.pi * t, abs=0.6)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["heating-control.png", "heating-state.png"]
