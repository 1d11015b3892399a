"""A run changes only files that it wrote, and notices a change in any that it read."""

import shutil
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocp_dolfinx._io.storage.ledger import Ledger
from ocp_dolfinx._io.storage.stamps import Stamp, stamp_of_piece
from ocp_dolfinx._runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
STORED = Path(__file__).parents[1] / "stored"
SENSORS = "x,y,value,note\n0.1,0.1,1,calibrated\n0.9,0.1,2,loose\n0.1,0.9,1,new\n"
PHYSICS = 'state.reaction = "y"\ncontrol = { kind = "neumann", cost = 1e-2 }\n'
PROBLEM = PHYSICS + 'mesh = { shape = "rectangle", level = 1 }\nobjective.points = "sensors.csv"\n'


@pytest.fixture
def write(shared_tmp_path):
    def write(name, text):
        path = shared_tmp_path / name
        on_root(WORLD, lambda: (path.parent.mkdir(parents=True, exist_ok=True), path.write_text(text)))
        return path

    write("sensors.csv", SENSORS)
    return write


def contents(folder):
    files = lambda: filter(Path.is_file, folder.rglob("[!.]*"))  # noqa: E731
    return on_root(WORLD, lambda: {str(path.relative_to(folder)): path.read_bytes() for path in files()})


@pytest.mark.parallel
@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
@pytest.mark.parametrize(
    ("name", "command", "cause"),
    [
        ("fit.csv", ("solve", "--set", "objective.points=fit.csv"), "which it reads"),
        ("control.csv", ("solve",), "which no run has written"),
        ("result.json", ("solve",), "which no run has written"),
        ("state.png", ("solve", "--plot"), "which no run has written"),
        ("convergence.csv", ("study", "--levels", "1:2", "--reference-level", 3), "which no run has written"),
        ("value-1/state.vtu", ("sweep", "--vary", "control.cost=1,2"), "which no run has written"),
    ],
)
def test_a_file_in_the_way_is_refused_before_anything_is_written(cli, write, flag, name, command, cause):
    problem = write("a.toml", PROBLEM)
    write(name, SENSORS)
    before = contents(problem.parent)
    done = cli(command[0], problem, *command[1:], "--output", problem.parent, flag, code=2)
    assert f"{name}, {cause}" in done.stderr and contents(problem.parent) == before


@pytest.mark.parallel
def test_files_with_names_like_ours_outlast_all_runs(cli, write):
    problem = write("a.toml", PROBLEM)
    for name in ("control-old.csv", "mesh.png", "fit-2.csv", "level-1/notes.txt", "fit.csv.partial"):
        write(name, SENSORS)
    cli("solve", problem, "--output", problem.parent / "level-7")
    own, output = contents(problem.parent), ("--output", problem.parent)
    cli("mesh", problem, *output)
    cli("study", problem, "--levels", "1:2", "--reference-level", 3, *output)
    cli("solve", problem, *output, "--overwrite")
    cli("solve", problem, *output, "--resume", "--set", "solver.tolerance=1e-9")
    cli("mesh", problem, *output)
    after = contents(problem.parent)
    assert own.items() <= after.items() and "parts.json" in after
    assert not on_root(WORLD, (problem.parent / "level-2").exists)


def test_a_result_that_was_edited_or_is_read_is_the_users(cli, write, monkeypatch):
    problem = write("a.toml", PROBLEM)
    monkeypatch.chdir(problem.parent)
    command = ("solve", problem, "--output", "run", "--overwrite")
    cli(*command)
    before = contents(problem.parent)
    assert "which it reads" in cli(*command, "--set", "objective.points=run/fit.csv", code=2).stderr
    assert contents(problem.parent) == before
    write("run/control.csv", before["run/control.csv"].decode().replace("1", "2"))
    before = contents(problem.parent)
    assert "control.csv, which has been changed" in cli(*command, code=2).stderr
    assert contents(problem.parent) == before


def test_the_mesh_command_keeps_a_users_file(cli, write):
    own = write("parts.json", "[1, 2]")
    assert (
        "no run has written" in cli("mesh", write("a.toml", PROBLEM), "--output", own.parent, code=2).stderr
    )
    assert own.read_text() == "[1, 2]"


def test_a_folder_without_a_ledger_is_known_by_its_record(cli, write):
    problem = write("a.toml", PROBLEM)
    command = ("solve", problem, "--output", problem.parent, "--overwrite")
    cli(*command)
    (problem.parent / ".ocp-files").unlink()
    kept = [write(name, SENSORS) for name in ("control-old.csv", "fit-2.csv", "sweep.csv")]
    cli("solve", "poisson-corner", "--set", "mesh.level=1", *command[2:])
    assert all(map(Path.exists, kept)) and not (problem.parent / "fit.csv").exists()
    assert {path.name for path in problem.parent.glob("overwritten-*/*")} == {"control.csv", "fit.csv"}


def test_a_ledger_of_format_1_still_knows_its_files(tmp_path):
    folder = shutil.copytree(STORED / "ledger-1", tmp_path / "moved")
    assert Ledger(folder / ".ocp-files").has_written(folder / "control.csv")


@settings(derandomize=True, deadline=None, database=None)
@given(st.binary(min_size=1), st.data())
def test_the_stamp_of_a_file_is_that_of_its_pieces(content, data):
    cuts = sorted([0, *data.draw(st.lists(st.integers(0, len(content)))), len(content)])
    whole = Stamp()
    for start, end in data.draw(st.permutations(list(zip(cuts, cuts[1:], strict=False)))):
        whole = whole.joined(stamp_of_piece(start, content[start:end]))
    assert whole == stamp_of_piece(0, content) != stamp_of_piece(0, bytes([content[0] ^ 1]) + content[1:])


NODES = "*NODE\n1,0,0\n2,{0},0\n3,{0},1\n4,0,1\n"
XDMF = """<Xdmf><Domain><Grid><Topology Type="Triangle"><DataItem>0 1 2</DataItem></Topology>
<Geometry Type="XY"><DataItem Format="Binary" NumberType="UChar" Dimensions="3 2">more.geo</DataItem>
</Geometry></Grid></Domain></Xdmf>"""


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "text", "more"),
    [
        ("a.inp", "*INCLUDE, INPUT=more.geo\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n2,1,3,4\n", NODES),
        (
            "a.geo",
            'SetFactory("OpenCASCADE"); Include StrCat("more", ".geo");\n',
            "Disk(1) = {{0, 0, 0, {0}}};\n",
        ),
        ("a.xdmf", XDMF, "00{0}009"),
    ],
)
def test_a_resumed_run_notices_a_change_in_an_included_file(cli, write, name, text, more):
    problem = write("a.toml", PHYSICS + f'objective.target = 1\nmesh.file = "mesh/{name}"\n')
    command = ("solve", problem, "--output", problem.parent / "run", "--resume")
    for folder in ("mesh", "moved"):
        write(f"{folder}/{name}", text)
        write(f"{folder}/more.geo", more.format(1))
    cli(*command, "--time-limit", 0, code=3)
    write("mesh/more.geo", more.format(3))
    assert "more.geo, which the run has read, has changed" in cli(*command, code=2).stderr
    assert "resuming" in cli(*command, "--set", f"mesh.file=moved/{name}").stderr
    assert "has changed" in cli(*command, code=2).stderr


def test_a_resumed_run_notices_a_change_in_a_file_that_a_later_experiment_includes(cli, write):
    first = '[experiments.a]\nmesh = { shape = "rectangle", level = 0 }\n'
    later = '[experiments.b]\nmesh.file = "a.inp"\ncontrol.cost = 1\n'
    problem = write("a.toml", PHYSICS + "objective.target = 1\n" + first + later)
    write("a.inp", "*INCLUDE, INPUT=nodes.inp\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n")
    write("nodes.inp", NODES.format(1))
    command = ("solve", problem, "--output", problem.parent, "--resume")
    cli(*command)
    write("nodes.inp", NODES.format(2))
    assert "nodes.inp, which the run has read, has changed" in cli(*command, code=2).stderr


def test_a_resumed_run_notices_a_file_that_hides_an_included_one(cli, write):
    problem = write("a.toml", PHYSICS + 'objective.target = 1\nmesh.file = "a.inp"\n')
    write("a.inp", "*INCLUDE, INPUT=more/b.inp\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n")
    write("more/b.inp", "*INCLUDE, INPUT=nodes.inp")
    write("more/nodes.inp", NODES.format(1))
    command = ("solve", problem, "--output", problem.parent, "--resume")
    cli(*command)
    write("nodes.inp", NODES.format(2))
    assert "nodes.inp" in cli(*command, code=2).stderr


MODEL = """from pathlib import Path
import numpy as np, ufl, ocp_dolfinx as ocp
from dolfinx import fem

def domain(comm):
    return ocp.mesh.rectangle(comm, level=1)

def build(domain):
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, v = fem.Function(V), ufl.TestFunction(V)
    comm, file = domain.mesh.comm, Path(__file__).with_name("source.txt")
    source = comm.allreduce(float(np.loadtxt(file)) if comm.rank == comm.size - 1 else 0.0)
    return ocp.Problem((y - source) * v * ufl.dx, None, y)
"""


@pytest.mark.parallel
def test_a_resumed_run_notices_a_file_that_the_models_own_code_has_read(cli, write):
    model = write("model.py", MODEL)
    command = ("solve", model, "--output", model.parent, "--resume")
    write("source.txt", "1")
    assert list(cli(*command, "--json").document["inputs"]) == ["source.txt"]
    write("source.txt", "2")
    assert "source.txt, which the run has read, has changed" in cli(*command, code=2).stderr
