"""Problem files: as typed, as mistyped, and solved."""

import json
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp_dolfinx as ocp
from ocp_dolfinx._io.problem_files import example_description, example_names, example_text, load
from ocp_dolfinx._io.problem_files._decoding import parse_toml
from ocp_dolfinx._io.problem_files._document import assemble
from ocp_dolfinx._io.problem_files._keys import KEYS
from ocp_dolfinx._io.problem_files._settings import check_used, normalise
from ocp_dolfinx._pointwise import Region

COMM = MPI.COMM_WORLD
MANUAL = (Path(__file__).parents[2] / "docs" / "problem-files.md").read_text(encoding="utf-8")
CLEAN = """# Wärme für 3°
[parameters]
s = "r^(2/3) * cos(2/3*phi)"
[mesh]
shape = "corner"
angle = "3*pi/2"
level = 2
[state]
reaction = "y"
source = "-2*s"
dirichlet = { side1 = -1 }
[control]
kind = "neumann"
cost = 0.01
lower = -0.5
[solver]
second_order_check = true
"""
WALL = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n3\n1 3 "Cold"\n1 4 "warm side"\n2 1 "steel"\n$EndPhysicalNames
$Nodes\n6\n1 0 0 0\n2 1 0 0\n3 2 0 0\n4 0 1 0\n5 1 1 0\n6 2 1 0\n$EndNodes
$Elements\n6\n1 1 2 3 1 1 4\n2 1 2 4 2 3 6
3 2 2 1 1 1 2 5\n4 2 2 1 1 1 5 4\n5 2 2 2 2 2 3 6\n6 2 2 2 2 2 6 5\n$EndElements
"""


def settings_of(tmp_path, content, *overrides):
    path = tmp_path / "plate.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load(MPI.COMM_SELF, path, overrides).settings


def solved(name, *overrides, level=None):
    file = load(COMM, name, overrides)
    domain = file.domain(level)
    with file.explained():
        return ocp.solve(file.build, domain, **file.solver), file.exact(domain)


def errors(name, *overrides, level=None):
    result, exact = solved(name, *overrides, level=level)
    return ocp.errors(result, **exact)


def norm(expression, mesh):
    return Region.of_cells(mesh).integrate(expression**2, 6) ** 0.5


def test_the_stored_sample_keeps_its_meaning(tmp_path):
    assert settings_of(tmp_path, CLEAN) == {
        "parameters": {"s": "r^(2/3) * cos(2/3*phi)"},
        "mesh": {"shape": "corner", "angle": 1.5 * np.pi, "level": 2, "grading": 1},
        "state": {"degree": 1, "diffusion": 1, "reaction": "y", "source": "-2*s", "dirichlet": {"side1": -1}},
        "control": {
            "kind": "neumann",
            "cost": 0.01,
            "sparsity": 0,
            "lower": -0.5,
            "discretization": "constant",
        },
        "objective": {"target": 0},
        "solver": {"tolerance": 1e-8, "second_order_check": True},
    }


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_encodings(tmp_path, encoding, line_end):
    assert settings_of(tmp_path, CLEAN.replace("\n", line_end).encode(encoding)) == settings_of(
        tmp_path, CLEAN
    )


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("[mesh]\nshape", "[Mesh]\nSHAPE"),
        ('"neumann"', '" Neumann"'),
        ('"neumann"', "neumann  # no quotes"),
        ('"neumann"', "“neumann”"),
        ("0.01", '"1e-2"'),
        ("0.01", ".01"),
        ("0.01", '"10⁻²"'),
        ("level = 2", 'level\u00a0= "2.0"'),
        ("-0.5", "−0.5"),
        ("-0.5", '"–1/2"\nupper = inf'),
        ("= -1 }", "= −1 }"),
        ("-2*s", "−2·s"),
        ('"3*pi/2"', "3π/2"),
        ("phi", "ϕ"),
        ("second_order_check = true", "Second-Order-Check = True"),
    ],
)
def test_spellings(tmp_path, clean, typed):
    assert clean in CLEAN
    assert settings_of(tmp_path, CLEAN.replace(clean, typed)) == settings_of(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("0.01", "0,01", "control.cost: .*decimal comma; write 0.01"),
        ("0.01", "-1", "control.cost: must be a number that is not negative, not -1"),
        ("0.01", "nan", "control.cost: .*NaN"),
        ("0.01", "true", "control.cost: needs a number"),
        ("0.01", '"x1"', "control.cost: must be a number, but depends on x1"),
        ("0.01", '"2*cost"', "control.cost: circular"),
        ("cost = 0.01", "", "control.cost is missing"),
        ("cost", "cots", "control.cots: unknown key 'cots'; did you mean 'cost'.*kind, on"),
        ("cost", "alpha", "control.alpha: .*control.cost"),
        ("cost = 0.01", "cost = 1\nCost = 2", "control.cost: this is given twice"),
        ("cost = 0.01", "cost = 1\ncost = 2", "line 15, .*given twice"),
        ("[control]", "[contrl]", "unknown section 'contrl'; did you mean 'control'"),
        ("[control]", "", "state.kind: .*control.kind"),
        ("[control]", "[control", "line 12"),
        ('"neumann"', '"newman"', "control.kind: .*did you mean 'neumann'"),
        ("-0.5", "1\nupper = 0", "control.lower and control.upper: .*crossed"),
        ("-0.5", "inf", "control.lower: must be"),
        ("level = 2", "level = 2.5", "mesh.level: must be a whole number"),
        ("level = 2", "grading = 1.5", r"mesh.grading: must be a number in \(0, 1\]"),
        ('"3*pi/2"', "270", "mesh.angle: .*radians"),
        ('"corner"', '"box"', "mesh.angle: does not apply to a box"),
        ('shape = "corner"\nangle = "3*pi/2"', 'file = "gone.msh"', "mesh.file: no such file"),
        ('"y"', "2", r"state.reaction: .*\(2.0\)\*y"),
        ('"y"\nsource = "-2*s"\ndirichlet = { side1 = -1 }', "0", "state: .*singular.*state.dirichlet"),
        ("-2*s", "x*y", "state.source: .*x1, x2"),
        ("-2*s", "dn(s)", "state.source: the normal"),
        ("r^(2/3)", "s", "parameters.s: circular"),
        ("s =", "r =", "parameters.r: r has a fixed meaning"),
    ],
)
def test_faults_name_file_key_and_cause(tmp_path, clean, typed, message):
    with pytest.raises(ocp.InputError, match=f"^{re.escape(str(tmp_path))}/plate.toml: {message}"):
        settings_of(tmp_path, CLEAN.replace(clean, typed, 1))


def test_a_legacy_code_page_is_not_guessed_in_values(tmp_path):
    with pytest.raises(ocp.InputError, match="state.source: .*UTF-8"):
        settings_of(tmp_path, CLEAN.replace("-2*s", "–2*s").encode("cp1252"))


def test_overrides(tmp_path):
    overrides = ["Mesh.Level=3", "mesh.shape=rectangle", "state.dirichlet.top=x1 * angle", "control.lower="]
    found = settings_of(
        tmp_path, CLEAN, *overrides, "control.on=[left, top]", "solver.petsc_options.pc_type=lu"
    )
    assert found["mesh"] == {"shape": "rectangle", "level": 3, "grading": 1}
    assert found["state"]["dirichlet"] == {"side1": -1, "top": "x1 * angle"}
    assert found["control"]["on"] == ["left", "top"] and "lower" not in found["control"]
    assert found["solver"]["petsc_options"] == {"pc_type": "lu"}
    assert load(COMM, "tracking-lshape", ["mesh.angle=pi/2"]).settings["mesh"]["shape"] == "corner"
    for override, message in [
        ("mesh.level", "KEY=VALUE"),
        ("level=3", "mesh.level"),
        ("parameters.t=1", "no effect"),
    ]:
        with pytest.raises(ocp.InputError, match=message):
            settings_of(tmp_path, CLEAN, override)


VALUES = [
    "1",
    "-1",
    "inf",
    "nan",
    "true",
    "[]",
    "{}",
    "[1, 2]",
    "[[0, 0], [1, 1]]",
    "{a = 1}",
    "{a = []}",
    "x1",
]
VALUES += [
    "",
    '""',
    "2020-01-01",
    "auto",
    "hp",
    "box",
    "1e400",
    "9" * 400,
    "x1 > 0",
    "1 > 0",
    "lower",
    "grad(1)",
]
DOTTED = [
    *KEYS,
    "parameters.s",
    "regions.a",
    *(f"{section}.{key}" for section in KEYS for key in KEYS[section]),
]


@settings(derandomize=True, deadline=None, max_examples=500, database=None)
@given(
    st.lists(
        st.builds("{}{}={}".format, *map(st.sampled_from, (DOTTED, ["", "", ".a"], VALUES))), max_size=2
    ),
    st.just((0, "")) | st.tuples(st.integers(0, len(CLEAN)), st.text("[]{}\"'=.,#\n\\é1 ", max_size=3)),
)
def test_any_document_is_normalised_or_refused(overrides, insertion):
    place, inserted = insertion
    try:
        document, changed = assemble(parse_toml(CLEAN[:place] + inserted + CLEAN[place:]), overrides)
        found, used = normalise(document)
        check_used(found.get("parameters", {}), used, changed)
    except ocp.InputError:
        return
    assert normalise(json.loads(json.dumps(found, allow_nan=False)))[0] == found


def test_the_manual_lists_every_key_and_example(tmp_path):
    keys = [(key, f"{section}.{key}") for section in KEYS for key in KEYS[section]]
    assert [dotted for key, dotted in keys if f"`{key}`" not in MANUAL and f"`{dotted}`" not in MANUAL] == []
    assert [name for name in example_names() if f"`{name}`" not in MANUAL] == []
    (tmp_path / "plate.toml").write_text(re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1])
    assert solved(tmp_path / "plate.toml", level=2)[0].converged


@pytest.mark.parametrize("name", example_names())
def test_a_printed_example_is_the_same_problem(tmp_path, name):
    assert example_description(name)
    assert settings_of(tmp_path, example_text(name)) == load(COMM, name).settings


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["control.on=lft"], "control.on: .*[Dd]id you mean 'left'"),
        (["objective.on=tpo"], "objective.on: .*did you mean 'top'"),
        (["state.dirichlet.lft=0", "mesh.grading=auto"], "state.dirichlet.lft: .*'left'"),
        (["regions.far=x1 > 9", "control.on=far"], "control.on: far is empty"),
        (["control.on=top"], "control.on: the control region is empty"),
        (["control.on=", "state.dirichlet=0"], "control.on: the control region is empty"),
        (["regions.odd=x1"], "regions.odd: must be a condition"),
        (["control.lower=20 * x1"], "control.lower and control.upper: crossed"),
        (["state.source=sqrt(0.9 - x1)"], r"state.source: must be finite, but is NaN at x = \(0.9"),
        (["state.source=1 / (x1 - 0.5)"], r"state.source: is infinite at x = \(0.5"),
        (["objective.target=1 / r"], r"objective.target: is infinite at x = \(0, 0\)"),
        (["state.source=inf"], "state.source: must be finite"),
        (["state.dirichlet.top=log(x1)"], r"state.dirichlet.top: .*infinite at x = \(0, 1\)"),
        (["state.convection=[1, 2, 3]"], "state.convection: must be a vector of length 2, not .* 3"),
        (["state.diffusion=0"], "state.diffusion: must be positive"),
        (["state.diffusion=[[1, 2], [2, 1]]"], "state.diffusion: must be positive definite"),
        (["state.reaction=y * sqrt(0.5 - x1)"], "state.reaction: must be finite"),
        (["state.lower=x1", "state.upper=0.5"], "state.lower and state.upper: .*crossed"),
        (["mesh.level=30"], "mesh.level: .*too fine"),
        (["mesh.level=7", "state.source=r^-2"], r"state.source: is infinite at x = \(0, 0\)"),
        (["mesh.level=7", "state.source=sqrt(1.995 - x1 - x2)"], "state.source: .*NaN"),
        (["regions.half=x1 < 0.5", "state.diffusion={half = 2}"], "state.diffusion: .*cover"),
        (["state.flux={left = 1, boundary = 2}"], "state.flux: .*overlap"),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_faults_that_need_a_mesh(overrides, message):
    with pytest.raises(ocp.InputError, match=f"^mixed-diffusion: {message}"):
        solved("mixed-diffusion", "mesh.level=2", *overrides)


def test_integrable_poles_are_accepted():
    file = load(
        COMM,
        "mixed-diffusion",
        ["state.source=r^-1.9 + log(x1)", "objective.target=r^-0.9", "state.dirichlet.top=sqrt(x1)"],
    )
    assert file.build(file.domain(2)).control.cost == 0.01
    # Here dn(s) is round-off on the sides at the corner, and grows like a pole.
    file = load(COMM, "neumann-lshape", ["mesh.method=gmsh"])
    assert file.build(file.domain()).control.cost == 1


@pytest.mark.parallel
def test_independent_values_on_the_lshape():
    found = errors("neumann-lshape", level=5)
    expected = {
        "state_l2": 1.138e-3,
        "adjoint_l2": 6.971e-4,
        "control_l2": 1.3325e-2,
        "postprocessed_l2": 1.528e-3,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.01)


@pytest.mark.slow_variants
@pytest.mark.parametrize("name", ["neumann-lshape", "noncoercive-lshape", "distributed-sector"])
def test_exact_solutions_follow_angle_cost_and_bounds(name):
    overrides = ["mesh.angle=3*pi/4", "mesh.grading=0.7", "control.cost=0.5", "control.lower=-0.1"]
    # With constant controls the state's error swings with the place of the kink in its facet.
    overrides.append("control.discretization=variational")
    coarse, fine = (errors(name, *overrides, level=level) for level in (4, 5))
    for key in ("state_l2", "adjoint_l2", "postprocessed_l2"):
        assert np.log2(coarse[key] / fine[key]) > 1.7


@pytest.mark.parallel
def test_every_term_of_the_state_equation():
    """Degree 2 reproduces a quadratic solution only if each term has its sign and its place."""
    result, exact = solved(
        "poisson-corner",
        "mesh={shape = 'rectangle', level = 2}",
        "parameters={s = 'x1^2 - x1*x2', D = [[2, 1], [0, 3]], b = '[1, x1]'}",
        "parameters.g=dot(D*grad(s), n) + 2*s",
        "regions={west = 'x1 < 0.5', east = 'x1 > 0.5'}",
        "state={degree = 2, diffusion = 'D', convection = 'b', reaction = {East = 'y^3'}}",
        "state.boundary_reaction=2*y",
        "parameters.f=-div(D*grad(s)) + dot(b, grad(s))",
        "state.source={west = 'f', east = 'f + s^3'}",
        "state.flux={left = 'g', right = 'g', bottom = 'g'}",
        "state.dirichlet.top=s",
    )
    assert norm(result.state - exact["state"], result.state.function_space.mesh) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("observed", ["right", "edge"])
def test_trace_observation_and_the_default_control_region(observed):
    """With y = 0 on the left and bounds that free only the right side, y = u x1 and u = 1 / (1 + cost)."""
    result, _ = solved(
        "mixed-diffusion",
        "regions.edge=x1 == 1",
        "state={dirichlet = {left = 0}}",
        "control={kind = 'neumann', cost = 0.25, lower = 0, upper = '9 * (x1 == 1)'}",
        f"objective={{on = '{observed}', target = 1}}",
        level=2,
    )
    mesh = result.state.function_space.mesh
    assert result.dofs["control"] == 12
    assert norm(result.state - 0.8 * ufl.SpatialCoordinate(mesh)[0], mesh) < 1e-7
    assert result.objective == pytest.approx(0.1)


@pytest.mark.parallel
def test_a_target_that_is_the_state_of_a_control():
    """Bounds that pin the control to the target's own leave nothing but its cost."""
    overrides = ["objective.target_control=2", "control.lower=2", "control.upper=2"]
    result, _ = solved("robin-identification", *overrides, level=3)
    assert result.objective == pytest.approx(0.01 / 2 * 2**2 * 4, rel=1e-10)


@pytest.mark.parallel
def test_a_mesh_file_beside_the_problem_with_two_materials(shared_tmp_path):
    """Unit flux through two layers gives a piecewise linear state."""
    if COMM.rank == 0:
        (shared_tmp_path / "wall.msh").write_text(WALL, encoding="utf-8")
        (shared_tmp_path / "wall.toml").write_text(
            """mesh = { file = "wall.msh", level = 1 }
            state.diffusion = { steel = 4, 2 = 0.5 }
            state.flux = { "warm side" = 1 }
            state.dirichlet = { COLD = 0 }
            exact.state = "min(x1, 1) / 4 + 2 * max(x1 - 1, 0)"
            """
        )
    result, exact = solved(shared_tmp_path / "wall.toml")
    assert norm(result.state - exact["state"], result.state.function_space.mesh) < 1e-9


def test_sweeps_and_levels_share_their_forms():
    def signatures(level, *overrides):
        file = load(COMM, "noncoercive-lshape", overrides)
        problem = file.build(file.domain(level))
        return problem.F.signature(), problem.J.signature()

    assert signatures(1) == signatures(2, "mesh.angle=2", "control.cost=3", "parameters.delta=2")
