"""The README's and the manual's examples run, their links lead somewhere, and the first demos are right."""

import ast
import re
import runpy
import shlex
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import unknowns

import ocp_dolfinx as ocp
from ocp_dolfinx._io.problem_files import load

ROOT = Path(__file__).parents[2]
PATTERNS = ["README.md", "CONTRIBUTING.md", "docs/*.md", "demos/README.md", "benchmarks/**/*.md"]
PAGES = [page for pattern in PATTERNS for page in sorted(ROOT.glob(pattern))]
WITH_OWN_TESTS = ["model-files", "tutorial-coefficient", "tutorial-measurements"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
@pytest.mark.slow_variants
def test_python_examples_run(page, tmp_path, monkeypatch, caplog):
    caplog.set_level("NOTSET", "ocp_dolfinx.solver")  # So pytest takes back an example's level.
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert all(value.converged for value in names.values() if isinstance(value, ocp.Result))


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [line for line in lines if re.match(r"(mpirun -n 2 )?ocp-dolfinx |printf ", line)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.stem not in WITH_OWN_TESTS and commands(page) + blocks(page, "toml")],
    ids=lambda page: page.name,
)
def test_files_and_commands_run(page, cli, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = commands(page)
    for block in blocks(page, "toml"):
        name = re.match(r"# (\S+\.toml)\n", block)[1]
        Path(name).write_text(block)
        lines += [f"ocp-dolfinx solve {name}"] * (name not in "".join(lines))
    for line in lines:
        if line.startswith("ocp-dolfinx") and ">" not in line:
            cli(*shlex.split(line)[1:])  # Quicker than a process.
        else:
            run("sh", "-c", line)


def test_the_tutorials_problem_file_is_its_python_problem(tmp_path):
    page, names = ROOT / "docs/tutorial.md", {}
    (tmp_path / "plate.toml").write_text(blocks(page, "toml")[0])
    file = load(MPI.COMM_WORLD, tmp_path / "plate.toml")
    exec(blocks(page, "python")[0], names)
    assert ocp.solve(file.build, file.domain()).objective == pytest.approx(
        names["result"].objective, rel=1e-8
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_names_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in ocp.__all__ if not re.search(rf"`(ocp\.)?{name}\b", text)] == []


def test_the_guide_for_contributors_names_real_code():
    package = ROOT / "ocp_dolfinx"
    recipes = (ROOT / "CONTRIBUTING.md").read_text().split("## Add a control")[1].split("## Write")[0]
    words = set(re.findall(r"\w+", " ".join(path.read_text() for path in package.rglob("*.py"))))
    for name in re.findall(r"`([^`]+)`", recipes):
        if name.endswith(("/", ".py")):
            assert (package / name).exists() or (ROOT / name).exists(), name
        else:
            assert set(name.split(".")) <= words, name


def test_imports_point_one_way():
    """Each part may import those in the rows above its own in the architecture page."""
    table = (ROOT / "docs/architecture.md").read_text().split("## Parts")[1].split("##")[0]
    rows = [
        re.findall(r"`(\w+)", line.split("|")[1]) for line in table.splitlines() if line.startswith("| `")
    ]
    layer = {part: number for number, row in enumerate(rows) for part in row}
    upwards = []
    for path in (ROOT / "ocp_dolfinx").rglob("*.py"):
        part = path.relative_to(ROOT / "ocp_dolfinx").parts[0].removesuffix(".py")
        if part.startswith("__"):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "ocp_dolfinx":
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upwards += [
                    (path.name, other) for other in used if other != part and layer[other] >= layer[part]
                ]
    assert upwards == []


@pytest.mark.slow
def test_the_ufl_demo_finds_a_strict_minimum_on_two_ranks(run):
    output = run("python", ROOT / "demos/boundary_control.py", ranks=2).stdout
    serial = runpy.run_path(str(ROOT / "demos/boundary_control.py"))
    assert float(output.split()[1]) == pytest.approx(serial["result"].objective, abs=1e-8)
    assert serial["curvature"] > 0


@pytest.mark.slow
def test_the_furnace_demo_keeps_its_cap_and_its_ramp(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = runpy.run_path(str(ROOT / "demos/furnace_replanning.py"))
    for result, previous in ((demo["plan"], [0, 0]), (demo["new_plan"], demo["burners"].previous)):
        changes = np.diff(result.control.values, axis=0, prepend=[previous])
        assert np.abs(changes.T / np.diff(result.control.times, prepend=0)).max() == pytest.approx(500)
        assert result.state_range[1] == pytest.approx(910, abs=0.01)
    assert {path.name for path in tmp_path.iterdir()} == {"furnace-plan.png", "furnace-state.png"}


@pytest.mark.parallel
def test_the_plain_dolfinx_demo_reaches_the_engines_minimum():
    demo = runpy.run_path(str(ROOT / "demos/plain_dolfinx.py"))
    domain = ocp.mesh.as_domain(demo["square"])
    y, v, x = unknowns(domain)
    control = ocp.DistributedControl(domain, cost=1, upper=0.75)
    F = (ufl.dot(ufl.grad(y), ufl.grad(v)) + (y - control.function) * v) * ufl.dx
    result = ocp.solve(ocp.Problem(F, 0.5 * (y - 1 - x[0]) ** 2 * ufl.dx, y, control))
    assert 0 < result.history[-1].active < 1
    assert demo["u"].x.array == pytest.approx(result.control.x.array, abs=1e-7)
