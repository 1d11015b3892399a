"""Bounds on a control's rate, and on the state in time."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from time_problems import heated_block, heating, slab, square

import ocp_dolfinx as ocp
from ocp_dolfinx._controls.chains import Chains

WORLD = MPI.COMM_WORLD


def rates_of(series, previous):
    values = series.values.reshape(len(series), -1)
    return np.diff(values, axis=0, prepend=previous) / np.diff(series.times, prepend=0)[:, None]


def random_chains(seed, steps, is_whole):
    """Bounds around a path, so that they can be met. Whole numbers make many of them coincide."""
    stream = np.random.default_rng(seed)

    def numbers(rows):
        return stream.integers(-3, 4, (rows, 3)) * 1.0 if is_whole else 2 * stream.normal(size=(rows, 3))

    def around(path):
        rooms = (
            np.where(stream.random(path.shape) < stream.random(), np.inf, abs(numbers(len(path))))
            for _ in "+-"
        )
        return path - next(rooms), path + next(rooms)

    path = numbers(steps) * stream.integers(2)
    chains = Chains(0.1 + stream.random(steps), *around(path), *around(np.diff(path, axis=0)))
    return chains, 3 * numbers(steps), abs(numbers(steps)) * stream.integers(2)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.integers(0, 2**32), st.integers(1, 9), st.booleans())
def test_no_admissible_chain_descends_from_the_projection(seed, steps, is_whole):
    chains, targets, thresholds = random_chains(seed, steps, is_whole)
    assert not chains.are_blocked().any()
    found, identity = chains.minimum(targets, thresholds), np.eye(steps)
    assert (chains.lower <= found).all() and (found <= chains.upper).all()
    changes, D = np.diff(found, axis=0), np.diff(identity, axis=0)
    assert (chains.least - 1e-12 <= changes).all() and (changes <= chains.most + 1e-12).all()
    for k, u in enumerate(found.T):  # A linear program in u and in its absolute values.
        slopes = np.concatenate([chains.lengths * (u - targets[:, k]), chains.lengths * thresholds[:, k]])
        rows = np.block([[D, 0 * D], [-D, 0 * D], [identity, -identity], [-identity, -identity]])
        ends = np.minimum(np.concatenate([chains.most[:, k], -chains.least[:, k], np.zeros(2 * steps)]), 1e3)
        box = [*np.clip([chains.lower[:, k], chains.upper[:, k]], -100, 100).T, *[(0, None)] * steps]
        assert slopes @ [*u, *abs(u)] <= scipy.optimize.linprog(slopes, rows, ends, bounds=box).fun + 1e-9


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("cap", "rate", "objective", "hottest"),
    [
        pytest.param(905, 500, 40_662_139.44, 905, marks=pytest.mark.parallel),
        (None, None, 23_410_331.64, 924.540),
        (905, None, 23_424_362.23, 905),
        (None, 500, 40_660_519.50, 910.201),
    ],
)
@pytest.mark.many_sweeps
def test_the_slab_has_the_minima_that_slsqp_finds(cap, rate, objective, hottest):
    result = ocp.solve(slab(cap, rate), state_tolerance=1e-6)
    assert result.objective == pytest.approx(objective, abs=0.01)
    assert result.state_range[1] == pytest.approx(hottest, abs=1e-3)
    assert not rate or np.abs(rates_of(result.control, 0)).max() == pytest.approx(rate, rel=1e-12)


@pytest.mark.slow
def test_recomputed_states_give_the_same_minimum():
    result = ocp.solve(slab(905, 500, memory=1), state_tolerance=1e-4)
    assert result.objective == pytest.approx(40_662_139.44, abs=1) and not result.series["state"].is_complete


@pytest.mark.slow
def test_the_multiplier_of_a_cap_is_the_objectives_slope():
    result, nearby = (
        ocp.solve(slab(905)),
        [ocp.solve(slab(cap), state_tolerance=1e-6) for cap in (904.9, 905.1)],
    )
    series, lengths = result.series["multiplier"], np.diff(result.problem.time.times)
    total = sum(
        length * fem.assemble_scalar(fem.form(series[k] * ufl.dx)) for k, length in enumerate(lengths)
    )
    assert total == pytest.approx((nearby[0].objective - nearby[1].objective) / 0.2, rel=0.02)


def controlled_block(cost, steps=20, **keywords):
    time = ocp.TimeGrid(square(2), 2.0, steps, scheme="euler")
    u = ocp.ParameterControl(time.domain, cost=cost, **keywords)
    block = heated_block(time, u.function)
    return replace(block, J=(block.y - 100) ** 2 / 2 * ufl.dx, control=u)


@pytest.mark.parametrize("cost", [1e-2, 1e-12, 0])
def test_a_far_target_gives_the_steepest_ramp_up_to_the_bound(cost):
    result = ocp.solve(controlled_block(cost, upper=3, rate=(None, 2), previous=1))
    assert result.control.values == pytest.approx(np.minimum(1 + 2 * result.control.times, 3), rel=1e-12)
    assert [result.postprocessed(t) for t in (0, 0.5, 2)] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("rate", [None, (-1e3, 1e3)])
def test_time_smoothing_counts_from_the_previous_value(rate):
    steps, k = 5, 0.4
    result = ocp.solve(controlled_block(0.1, steps, time_smoothing=2, previous=-7, rate=rate))
    S, D = k * np.tri(steps), np.eye(steps) - np.eye(steps, k=-1)
    weights = np.sqrt(2 / np.array([k / 2, *[k] * (steps - 1)]))[:, None]
    rows = np.vstack([k**0.5 * S, (0.1 * k) ** 0.5 * np.eye(steps), weights * D])
    wanted = np.concatenate(
        [np.full(steps, 100 * k**0.5), np.zeros(steps), -7 * weights[0], np.zeros(steps - 1)]
    )
    u, (square_sum,) = np.linalg.lstsq(rows, wanted)[:2]
    assert result.control.values == pytest.approx(u, rel=1e-6)
    assert result.objective == pytest.approx(square_sum / 2, rel=1e-10)
    with ocp.ReducedFunctional(result.problem) as j:
        assert j(result.control) == pytest.approx(square_sum / 2, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("keywords", [{}, {"discretization": "linear", "smoothing": 1e-4, "sparsity": 1e-2}])
def test_a_function_keeps_its_rate_at_each_node_on_any_ranks(keywords):
    def solved(comm):
        domain = ocp.mesh.rectangle(comm, 2)
        previous = ufl.SpatialCoordinate(domain.mesh)[0] / 2
        return ocp.solve(heating(domain, 6, rate=(-0.5, 1), previous=previous, **keywords))

    result = solved(WORLD)
    previous = (
        result.control[0].function_space.tabulate_dof_coordinates()[: result.control.values.shape[1], 0] / 2
    )
    rates = np.concatenate(WORLD.allgather(rates_of(result.control, previous[None]).ravel()))
    assert (rates.min(), rates.max()) == pytest.approx((-0.5, 1), rel=1e-9)
    assert result.objective == pytest.approx(solved(MPI.COMM_SELF).objective, rel=1e-9)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"rate": 5}, "must be a pair"),
        ({"rate": (1, -1)}, "rate: crossed bounds"),
        ({"rate": (np.nan, 1)}, "rate: .*NaN"),
        ({"rate": (-1, 1), "steady": True}, "is steady, so it has no rate"),
        ({"previous": 0}, "previous has no effect"),
        ({"rate": (-1, 1), "previous": 9, "upper": 3}, "cannot be met: at the time 0.05"),
        ({"rate": (1, 2), "lower": 0, "upper": 1}, "cannot be met: at the time 1.15"),
        ({"rate": (-1, 1), "previous": [1, 2]}, "previous value has 2 entries"),
    ],
)
def test_mistakes_are_named(keywords, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.solve(controlled_block(1, **keywords))


def test_a_misspelt_attribute_gets_a_warning(caplog):
    control = controlled_block(1).control
    control.previuos, control.my_label = 0, "burner"
    assert "Did you mean 'previous'?" in caplog.text and "my_label" not in caplog.text


@pytest.mark.parallel
def test_the_control_of_a_loaded_result_serves_as_the_previous_value(shared_tmp_path):
    problem, objectives = heating(square(4), 4, rate=(-0.5, 0.5)), []
    ocp.save_result(first := ocp.solve(problem), shared_tmp_path)
    for each in (first, ocp.load_result(WORLD, shared_tmp_path)):
        problem.control.previous = each.control[3]
        objectives.append(ocp.solve(problem).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-9) and objectives[0] > 1.01 * first.objective


def test_a_rate_needs_time_and_values_at_nodes():
    with pytest.raises(ocp.InputError, match="rate needs the discretization"):
        heating(square(2), rate=(-1, 1), discretization="variational")
    with pytest.raises(ocp.InputError, match="rate needs a problem with time"):
        replace(heating(square(2), rate=(-1, 1)), time=None, mass=None)
