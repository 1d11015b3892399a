"""The tests that test_nfs.py runs in its guest, where nfs-init has mounted one export several times."""

import json
import tempfile
from pathlib import Path

import pytest
from daemons import wait_until
from test_batch import patched

pytestmark = pytest.mark.timeout(700)
SERVER = Path("/run/server")
ROUNDS = 50
# Nearly no work: solves on two ranks are slow on the guest's one core.
PROBLEM = ("solve", "neumann-lshape", "--set", "mesh.level=1", "--set", "control.cost=100", "--json")
RUN = ("ocp-dolfinx", *PROBLEM, "--output", "run")


@pytest.fixture(autouse=True)
def no_throttle(monkeypatch):
    """The guest's shortest sleep is 10 ms, which each collective call would take."""
    monkeypatch.setenv("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "0")


@pytest.fixture(params=["nfs3", "nfs4"])
def views(request):
    """An empty folder as the server and each of the two clients sees it."""
    server = Path(tempfile.mkdtemp(dir=SERVER))
    return server, *(Path("/run", request.param, client, server.name) for client in "ab")


@pytest.fixture(scope="module")
def optimum(cli):
    return pytest.approx(cli(*PROBLEM).document["objective"], rel=1e-8)


def across(first, second, *command):
    """One rank on each client."""
    return "mpirun", "-n", 1, "-wdir", first, *command, ":", "-n", 1, "-wdir", second, *command


def test_results_and_checkpoints_are_whole(run, views, tmp_path):
    server, a, b = views
    done = run(
        *across(a, b, "python", Path(__file__).with_name("nfs_writer.py"), ROUNDS, server, tmp_path),
        timeout=600,
    )
    report = json.loads(done.stdout)
    assert report["damaged"] == [] and set(report["compared"].values()) == {ROUNDS}
    assert {"checkpoint.ocp", "result.ocp", "result.json", "state.vtu"} <= set(report["compared"])


def test_a_run_resumes_and_is_overwritten_from_changing_nodes(run, views, optimum):
    _, a, b = views
    run(*across(a, b, *RUN, "--time-limit", 0), code=3)
    run(*across(b, a, *RUN, "--overwrite", "--time-limit", 0), code=3)
    resumed = run(*across(a, b, *RUN, "--resume"))
    assert "resuming" in resumed.stderr and json.loads(resumed.stdout)["objective"] == optimum


def test_a_second_job_on_another_node_is_refused(start, run, views, optimum):
    server, a, b = views
    stuck = patched("wording.step = lambda _: str(time.sleep(600 * os.path.exists('run/checkpoint.ocp')))")
    first = start(*stuck, *RUN[1:], cwd=a)
    wait_until((server / "run" / "checkpoint.ocp").exists, lambda: first.finish().stderr)
    assert "another job" in run(*RUN, "--resume", cwd=b, code=2).stderr
    first.kill()
    first.finish()
    assert json.loads(run(*RUN, "--resume", cwd=b).stdout)["objective"] == optimum
