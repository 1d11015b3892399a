"""Problems in UFL as jobs of the command line."""

import json
import re
import runpy
import shlex
import signal
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from test_cli import settings
from test_docs import blocks
from test_mesh_files import BY_HAND, write

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD
ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs/model-files.md"
(MODEL,) = blocks(PAGE, "python")
DOMAIN = "    return ocp.mesh.rectangle(comm, level, corners=[(0, 0), (length, 1)])"
OBJECTIVE = "    J = 0.5 * (y - cos(pi * x[0] / length)) ** 2 * dx"
PLAIN_MESH = "    import dolfinx\n    return dolfinx.mesh.create_unit_square(comm, 2**level, 2**level)"
BOUNDED = settings("upper=1", "cost=1e-4")


def changed(old, new):
    assert MODEL.count(old) == 1
    return MODEL.replace(old, new)


def line_of(text, source=MODEL):
    return source[: source.index(text)].count("\n") + 1


@pytest.fixture
def model(shared_tmp_path):
    return lambda text=MODEL: write(shared_tmp_path / "model.py", text)


def test_the_manuals_commands_run(cli, model, shared_tmp_path, monkeypatch):
    model()
    monkeypatch.chdir(shared_tmp_path)
    lines = blocks(PAGE, "sh")[0].splitlines()
    solved, study, adapted = (cli(*shlex.split(line)[1:], "--json").document for line in lines)
    names = runpy.run_path("model.py")
    direct = ocp.solve(names["build"](names["domain"](WORLD, 5), 1.0, cost=1e-3, upper=2))
    assert solved["objective"] == pytest.approx(direct.objective, rel=1e-9)
    assert solved["problem"] == {
        "mesh": {"level": 5, "length": 1.0},
        "parameters": {"cost": 1e-3, "upper": 2},
        "solver": {"tolerance": 1e-10},
    }
    assert ocp.load_result(WORLD, "run").objective == solved["objective"]
    assert study["levels"][-1]["rates"]["state_l2"] == pytest.approx(2, abs=0.05)
    assert adapted["levels"][-1]["errors"]["state_l2"] < adapted["levels"][0]["errors"]["state_l2"]


@pytest.mark.slow
def test_the_demo_holds_its_plate_near_the_target(cli):
    result = cli(
        "solve", ROOT / "demos/heater_model.py", "--json", *settings("target=650", "level=2")
    ).document
    mean_square = 2 * result["objective"] / 0.1**2
    assert result["converged"] and mean_square < 3**2


@pytest.mark.parallel
@pytest.mark.parametrize(
    "text",
    [
        changed(DOMAIN, PLAIN_MESH),
        changed("level=4, ", "").replace("comm, level,", "comm, 1,"),
        changed("comm, level,", "comm, level - 1,").replace("(length, 1)])", "(length, 1)]).refine()"),
        changed("comm, level,", "comm, level + 1,"),
    ],
    ids=["plain mesh", "no level", "refined", "other numbers"],
)
def test_each_kind_of_domain_has_levels(cli, model, text):
    records = cli("study", model(text), "--levels", "3:4", "--json").document["levels"]
    assert [record["level"] for record in records] == [3, 4]
    assert records[0]["h"] == pytest.approx(2 * records[1]["h"])
    single = cli("solve", model(text), "--json", "--set", "mesh.level=4").document
    assert single["level"] == 4 and single["objective"] == pytest.approx(records[1]["objective"], rel=1e-9)


def test_values_take_the_kind_of_their_default_and_are_never_run(cli, model, shared_tmp_path):
    signature = "a=1, b=1.0, c=False, d='x', e=(1.0, 2.0), f=None, g=Path('.'), h=1, top=math.inf, other=abs"
    text = changed("upper=None):\n", f"upper=None, {signature}):\n    seen[:] = a, b, c, d, e, f, g, h\n")
    path = model(f"import math, sys; from pathlib import Path\nseen = sys.seen = []\n{text}")
    attack = f"open('{shared_tmp_path}/touched', 'w')"
    typed = settings("a=2^3", "b=2", "c=yes", "d=1.50", "e=[3]", f"f={attack}", "g=a/b", "h=0.5", "level=1")
    output = ("--output", shared_tmp_path / "run", "--resume")
    cli("solve", path, *typed, *output)
    assert repr(sys.__dict__.pop("seen")) == repr([8, 2.0, True, "1.50", (3.0,), attack, Path("a/b"), 0.5])
    assert "holds a finished result" in cli("solve", path, *typed, *output).stderr
    cli("solve", path, "--set", f"b={attack}", code=2)
    del sys.seen
    assert not (shared_tmp_path / "touched").exists()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("text", "typed", "message"),
    [
        (MODEL, "costs=1", "unknown setting 'costs'; did you mean"),
        (MODEL, "mesh.cost=1", "unknown setting 'mesh.cost'"),
        (MODEL, "cost", "--set needs KEY=VALUE"),
        (MODEL, "cost=small", "parameters.cost: unknown name"),
        (MODEL, "cost=1e-3,1e-4", "these are 2 values"),
        (MODEL, "mesh.level=1.5", "mesh.level: must be a whole number"),
        (MODEL, "solver.tol=1", "did you mean solver.tolerance"),
        (MODEL, "solver.tolerance=-1", "solver.tolerance: must be a positive number"),
        (MODEL, "cost=-1", f"line {line_of('control = ')}, in build: .*cost"),
        (changed("cost=1e-2", "cost"), "", "parameters.cost: this has no default"),
        (changed("length, cost):", "length, cost=1):"), "", "cost has two defaults"),
        (changed("def build", "def make"), "", r"no `build`. A model needs def build\(domain\)"),
        (MODEL + "domain = 1\n", "", "its `domain` is no function"),
        (changed(DOMAIN, "    pass"), "", "`domain`: Expected a Domain"),
        (
            changed("    return ocp.Problem", "    ocp.Problem"),
            "",
            "must return an ocp.Problem, not NoneType",
        ),
        (changed('{"state": state,', '{"y": state,'), "", "`exact` must return a dict"),
        (changed("level=4, ", "").replace("comm, level,", "comm, 3,"), "level=2", "on level 3, above 2"),
        (changed(OBJECTIVE, OBJECTIVE + ")"), "", f"line {line_of(OBJECTIVE)}: SyntaxError: unmatched"),
        (changed("import ufl", "import ulf"), "", "line 2: ModuleNotFoundError.*\n    import ulf"),
        (MODEL + "raise SystemExit(0)\n", "", r"ends the program, with sys.exit\(0\)"),
        (changed("/ length)) **", "/ lenght)) **"), "", re.escape(blocks(PAGE, "text")[0].split(", ", 1)[1])),
    ],
    ids=lambda value: value[:20] if len(value) < 200 else "",
)
def test_mistakes_are_named(cli, model, text, typed, message):
    done = cli("solve", model(text), *(settings(typed) if typed else ()), code=2)
    assert re.search(f"error: .*model.py.*{message}", done.stderr), done.stderr


@pytest.mark.parallel
def test_an_error_on_the_last_rank_reaches_all(cli, model):
    text = changed(OBJECTIVE, f"{OBJECTIVE}\n    1 / (domain.mesh.comm.size - 1 - domain.mesh.comm.rank)")
    text = text.replace("    return ocp.Problem(F, J, y, control)", "")
    error = cli("solve", model(text), "--json", code=2).document["error"]
    assert f"line {line_of(OBJECTIVE) + 1}, in build: ZeroDivisionError" in error


@pytest.mark.parallel
def test_an_error_in_a_region_that_refinement_calls_names_its_line(cli, model):
    region = "def few(x):\n    assert x.shape[1] < 40, 'too many'\n    return x[0] > 0\n"
    path = model(region + changed("(length, 1)])", "(length, 1)], regions={'few': few})"))
    done = cli("adapt", path, "--set", "level=1", code=2)
    assert "line 2, in few: AssertionError: too many" in done.stderr


@pytest.mark.slow
def test_an_error_on_one_rank_ends_those_that_wait_for_it(run, model):
    text = changed(DOMAIN, f"    assert comm.rank == 0, 'not here'\n{DOMAIN}")
    done = run("ocp-dolfinx", "solve", model(text), ranks=2, code=2)
    assert f"model.py, line {line_of(DOMAIN)}, in domain: AssertionError: not here" in done.stderr


@pytest.mark.slow_variants
@pytest.mark.parametrize("domain", [DOMAIN, PLAIN_MESH], ids=["domain", "plain mesh"])
def test_a_signal_stops_two_ranks_and_one_resumes(run, cli, model, tmp_path, domain):
    asking = "    import os; os.environ.get('SIGNAL') and os.kill(os.getpid(), int(os.environ['SIGNAL']))\n"
    job = ("solve", model(changed(DOMAIN, asking + domain)), *BOUNDED, "--json")
    stopped = run(
        "ocp-dolfinx", *job, "--output", tmp_path, ranks=2, code=3, env={"SIGNAL": signal.SIGTERM.value}
    )
    assert "SIGTERM" in json.loads(stopped.stdout)["stopped"]
    resumed = cli(*job, "--output", tmp_path, "--resume", "--set", "solver.tolerance=1e-11")
    assert "resuming" in resumed.stderr
    assert resumed.document["objective"] == pytest.approx(cli(*job).document["objective"], rel=1e-9)


@pytest.mark.parametrize(
    ("command", "first", "last"),
    [("study", "--levels=2:3", "--levels=2:4"), ("adapt", "--max-cycles=2", "--max-cycles=4")],
)
@pytest.mark.slow
def test_a_series_on_a_plain_mesh_is_extended_on_other_ranks(run, cli, model, tmp_path, command, first, last):
    text = changed(DOMAIN, PLAIN_MESH).replace("/ length)) **", "/ length) + x[1] ** 3) **")
    job = (command, model(text), *BOUNDED, "--set", "level=2", "--json")
    run("ocp-dolfinx", *job, first, "--output", tmp_path, ranks=2)
    resumed, whole = cli(*job, last, "--output", tmp_path, "--resume").document, cli(*job, last).document
    assert resumed["levels"][0]["ranks"] == 2
    assert [record["objective"] for record in resumed["levels"]] == pytest.approx(
        [record["objective"] for record in whole["levels"]], rel=1e-9
    )


def test_resuming_refuses_whatever_has_changed(run, cli, model, shared_tmp_path):
    reading = "    return ocp.mesh.read(comm, Path(__file__).parent / 'a.msh', level)"
    texts = {
        "model.py": "from pathlib import Path\nimport data_of_the_plate\n" + changed(DOMAIN, reading),
        "data_of_the_plate.py": "conductivity = 1\n",
        "a.msh": BY_HAND,
    }
    for name, text in texts.items():
        write(shared_tmp_path / name, text)
    job = ("solve", shared_tmp_path / "model.py", *BOUNDED, "--output", shared_tmp_path / "run", "--resume")
    run("ocp-dolfinx", *job, "--time-limit", 0, code=3)
    assert "parameters.cost was 0.0001 and is now 0.5" in cli(*job, "--set", "cost=0.5", code=2).stderr
    assert "mesh.level was 4 and is now 3" in cli(*job, "--set", "mesh.level=3", code=2).stderr
    for name, text in texts.items():
        write(shared_tmp_path / name, text + "\n")
        assert re.search(
            f"{name.removesuffix('.py')}.* has changed", cli(*job, code=2).stderr.split("problem:")[1]
        )
        write(shared_tmp_path / name, text)
    assert "resuming" in cli(*job).stderr


def test_the_command_line_prints_the_librarys_warnings_and_not_the_solvers_records(cli, model):
    logs = "import logging\nlog = logging.getLogger('ocp_dolfinx.solver')\nlog.warning('loud')\n"
    logs += "log.handle(log.makeRecord(log.name, logging.INFO, '', 0, 'quiet', (), None))\n"
    printed = cli("solve", model(logs + MODEL)).stderr
    assert "warning: loud" in printed and "quiet" not in printed
