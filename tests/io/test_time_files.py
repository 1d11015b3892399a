"""Problem files with time."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp
from ocp_dolfinx._io.problem_files import load
from ocp_dolfinx._pointwise.interpolation import interpolate

WORLD = MPI.COMM_WORLD
# y = (1 + t) (x1 + 2 x2) lies in the discrete space, and all schemes are exact for it.
RAMP = """
parameters = { y0 = "x1 + 2*x2", solution = "(1 + t) * y0" }
mesh = { shape = "rectangle", level = 1 }
time = { end = 2, steps = 4, initial = "solution" }
exact = { state = "solution" }
[state]
capacity = "3 + t"
diffusion = "1 + t"
source = "(3 + t) * y0"
flux = "(1 + t) * dn(solution)"
dirichlet = { left = "solution" }
"""


def written(folder, name, text):
    if WORLD.rank == 0:
        (folder / name).write_text(text)
    WORLD.barrier()
    return folder / name


def solved(source, *overrides):
    file = load(WORLD, source, overrides)
    domain = file.domain()
    exact = file.exact(domain)  # Before the problem exists.
    return ocp.solve(file.build(domain)), exact


def distance(result, function, expression, time):
    """The largest at the nodes, relative to the expression."""
    result.problem.time.t.value, space = time, function.function_space
    exact = fem.Function(space)
    interpolate(exact, ufl.as_ufl(expression), "exact")
    sizes = [np.abs(values).max(initial=0) for values in (function.x.array - exact.x.array, exact.x.array)]
    return np.divide(*(WORLD.allreduce(size, op=MPI.MAX) for size in sizes))


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", ["midpoint", "euler", "BDF2", "Crank-Nicolson"])
def test_a_simulation_with_t_in_all_its_data_is_exact(shared_tmp_path, scheme):
    result, exact = solved(written(shared_tmp_path, "ramp.toml", RAMP), f"time.scheme={scheme}")
    states = result.series["state"]
    assert states.times.tolist() == [0, 0.5, 1, 1.5, 2]
    assert max(distance(result, states(t), exact["state"], t) for t in states.times) < 1e-9


def test_a_steady_parameter_is_found_from_measurements_with_times(tmp_path):
    rows = "".join(f"1,0.5,{t},{2 * (1 + t)}\n" for t in (0.3, 1, 2))
    written(tmp_path, "sensors.csv", "x1,x2,t,value\n" + rows)
    control = ["controls.q.kind=parameter", "controls.q.steady=true", "state.source=q * (3 + t) * y0"]
    result, _ = solved(written(tmp_path, "ramp.toml", RAMP), *control, "objective.points=sensors.csv")
    assert result.control == pytest.approx(1) and result.objective < 1e-14
    assert result.fits[0].times.tolist() == [0.3, 1, 2]
    written(tmp_path, "sensors.csv", "x1,x2,value\n1,0.5,2\n")
    with pytest.raises(ocp.InputError, match=r"objective.points.*no column t"):
        solved(tmp_path / "ramp.toml", *control, "objective.points=sensors.csv")


@pytest.mark.parametrize("name", ["heat-bounds", "heat-dimmer", "heat-initial"])
@pytest.mark.slow_variants
def test_the_examples_are_near_their_exact_solutions(name):
    result, exact = solved(name)
    time = result.problem.time.end / 2
    assert result.converged and distance(result, result.series["state"](time), exact["state"], time) < 0.03
    if "adjoint" in exact:
        assert distance(result, result.series["adjoint"](time), exact["adjoint"], time) < 0.03
    if name == "heat-dimmer":
        assert result.objective == pytest.approx(26 / (3 * np.pi**2) + 1 / 6, rel=0.01)
        assert result.postprocessed(0.25) == pytest.approx(0.75, rel=0.02)
    else:
        control = result.control if name == "heat-initial" else result.postprocessed(time)
        assert distance(result, control, exact["control"], time) < 0.03


@pytest.mark.slow
def test_bounds_follow_the_time_and_constraints_are_integrated_over_it():
    coarse = ["mesh.level=2", "time.steps=4"]
    result, _ = solved("heat-dimmer", *coarse, "controls.u.upper=t/4", "controls.u.lower=t/4 - 1e-9")
    assert result.control.values == pytest.approx(result.control.times / 4, abs=1e-8)
    budget = ["constraints.energy.integrand=u / pi^2", "constraints.energy.upper=0.1", "time.end=0.5"]
    result, _ = solved("heat-dimmer", *coarse, *budget)
    assert 0.5 * result.control.values.mean() == pytest.approx(0.1, rel=1e-6)


SLAB = """
mesh = { shape = "rectangle", corners = [[0, 0], [0.04, 1]], level = 0 }
parameters = { cap = 905 }
solver = { state_tolerance = 1e-4 }
[time]
times = [0, 10, 20, 40, 60, 100, 150, 225, 300, 400, 550, 750, 1000, "1300"]
initial = 300
scheme = "euler"
[state]
capacity = 3.9e6
diffusion = 30
flux = { left = "q" }
upper = "cap - t / end"
[controls.q]
kind = "parameter"
cost = 1e-8
lower = 0
rate = [-500, "inf"]
previous = 2e5
[objective]
target = 900
"""


@pytest.mark.parallel
def test_uneven_steps_a_cap_and_a_ramp(shared_tmp_path):
    file = load(WORLD, written(shared_tmp_path, "slab.toml", SLAB))
    result = ocp.solve(file.build(file.domain()), **file.solver)
    states, flux = result.series["state"], result.control
    assert states.times[[1, 2, -1]].tolist() == [10, 20, 1300]
    hottest = np.max(WORLD.allgather(states.values.max(axis=1, initial=0)), axis=0)
    assert (hottest - (905 - states.times / 1300)).max() == pytest.approx(0, abs=1e-4)
    rates = np.diff(flux.values, prepend=2e5) / np.diff(flux.times, prepend=0)
    assert rates.min() == pytest.approx(-500, rel=1e-12) and rates.max() > 500
    json.dumps(file.settings, allow_nan=False)


def test_an_enthalpy_keeps_its_latent_heat(tmp_path):
    text = 'mesh = { shape = "rectangle", level = 1 }\ntime = { end = 1, steps = 5 }\n'
    file = written(
        tmp_path, "melt.toml", text + 'state = { enthalpy = "y + 5*tanh(20*(y - 0.5))", source = 11 }'
    )
    assert solved(file)[0].state.x.array == pytest.approx(1, abs=1e-6)


def test_without_time_a_file_may_define_t():
    file = load(WORLD, "tracking-lshape", ["parameters.t=3", "control.cost=t", "state.source=T * x1"])
    assert file.settings["control"]["cost"] == 3 and "capacity" not in file.settings["state"]


@pytest.mark.parametrize(
    ("name", "overrides", "message"),
    [
        ("tracking-lshape", "state.source=t", r"state.source: unknown name 't'.*\[time\]"),
        ("tracking-lshape", "state.capacity=1", r"state.capacity: needs a section \[time\]"),
        ("tracking-lshape", "objective.final_target=1", r"final_target: needs a section \[time\]"),
        ("tracking-lshape", "control.steady=false", r"control.steady = false: needs a section \[time\]"),
        ("tracking-lshape", "control.kind=initial", r"initial.: needs a section \[time\]"),
        ("tracking-lshape", "time.end=1", "time.steps is missing"),
        ("heating-lshape", "time.steps=0", "time.steps: must be a whole number"),
        ("heating-lshape", "time.end=t", "time.end: cannot vary in time"),
        ("heating-lshape", "parameters.t=1", "parameters.t: .*t is the time"),
        ("heating-lshape", "state.source=T", "unknown name 'T'"),
        ("heating-lshape", "regions.hot=x1>t", "regions.hot: cannot vary in time"),
        ("heating-lshape", "control.steady=true control.upper=t", "control.upper: cannot vary in time"),
        ("heating-lshape", "objective.target_control=1", "target_control: does not apply"),
        ("heating-lshape", "state.enthalpy=-y", "state.enthalpy: its slope: must be positive"),
        ("heating-lshape", "state.enthalpy=3", "state.enthalpy: must hold y"),
        ("heating-lshape", "state.enthalpy=y state.capacity=2", "give only one"),
        ("heating-lshape", "time.times=[1,2]", "time.times: times must begin with 0"),
        ("heating-lshape", "time.times=[0,2,1]", "time.times: .* 2 is followed by 1"),
        ("heating-lshape", "time.times=3", "time.times: must be a list"),
        ("heating-lshape", "time.times=[0,1] time.steps=3", "time.steps and time.times: give either"),
        ("heating-lshape", "control.rate=3", "control.rate: must be a lower and an upper bound"),
        ("heating-lshape", "control.rate=[1,-1]", "control.rate: the bounds are crossed"),
        ("heating-lshape", "control.rate=[inf,1]", "control.rate: must be"),
        ("heating-lshape", "control.rate=[[0,0],1]", "control.rate: .*for each component"),
        ("heating-lshape", "control.rate=[-1,1] control.steady=true", "control.rate: does not apply"),
        ("heating-lshape", "control.previous=0", "control.previous: has no effect"),
        ("tracking-lshape", "control.rate=[-1,1]", r"control.rate: needs a section \[time\]"),
        ("heating-lshape", "state.degree=hp", "state.degree: .*hp"),
        ("heating-lshape", "state.capacity=0", "state.capacity: is zero everywhere"),
        ("heating-lshape", "state.capacity=-1", "state.capacity: must be positive or zero"),
        ("heating-lshape", "state.diffusion=0.9-t", "state.diffusion: must be positive.* t = 1"),
        ("heating-lshape", "state.source=sqrt(0.9-t)", "state.source: must be finite.* t = 1"),
        ("heat-dimmer", "controls.u.upper=x1", "must be a number, but depends on x1"),
        ("heat-initial", "time.initial=1", r"time.initial: \[control\] is the initial value"),
    ],
)
def test_mistakes_name_their_key(name, overrides, message):
    with pytest.raises(ocp.InputError, match=message):
        file = load(WORLD, name, ["mesh.level=1", *overrides.split()])
        file.build(file.domain())
