"""A callback or Ctrl-C ends a solve, and leaves an iterate to go on from."""

import os
import signal
from functools import partial

from mpi4py import MPI

import pytest
from problems import lshape, tracking

import ocp_dolfinx as ocp

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
build = partial(tracking, cost=1e-3, cubic=True)


def on_the_last_rank(action, at):
    def callback(step, snapshot):
        if (step.level, step.iteration) == at and WORLD.rank == WORLD.size - 1:
            action()

    return callback


def stop():
    raise ocp.StopSolve


def require_resumable(last, domain):
    assert not last.converged and last.iterations["newton"] == 2
    assert (
        last.objective == pytest.approx(last.history[-1].objective)
        and last.objective < last.history[0].objective
    )
    resumed = ocp.solve(build(domain), start=last)
    assert resumed.objective == pytest.approx(ocp.solve(build(domain)).objective, rel=1e-10)


@pytest.mark.parametrize("level", [4, 6])
@pytest.mark.slow_variants
def test_a_callback_on_one_rank_stops_the_solve_on_any_level(level):
    domain = lshape(6)
    last = ocp.solve(build, domain, callback=on_the_last_rank(stop, (level, 2)))
    assert last.history[-1].level == level
    require_resumable(last, domain)


def test_ctrl_c_on_one_rank_arrives_on_all_with_the_last_iterate():
    domain, ctrl_c = lshape(3), partial(os.kill, os.getpid(), signal.SIGINT)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        ocp.solve(build(domain), callback=on_the_last_rank(ctrl_c, (3, 2)))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    require_resumable(interrupt.value.result, domain)
