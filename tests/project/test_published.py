"""The published tables and the papers' demos, on small levels."""

import math
import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
sys.path.insert(0, str(ROOT / "benchmarks" / "published"))

import rerun  # noqa: E402
from compute import AT_NODES, our_figures  # noqa: E402
from tables import STATE_ALONE, Table, published_tables  # noqa: E402

TABLES = published_tables()


def order(table, errors, rows):
    first, last = rows[0], rows[-1]
    return math.log(errors[first] / errors[last]) / math.log(table.size(first) / table.size(last))


def check_rates(table, rows, tolerance):
    """Our order between two rows against the published one between the same rows."""
    ours = our_figures(table, rows)
    for quantity, theirs in table.figures.items():
        expected = pytest.approx(order(table, theirs, rows), abs=tolerance)
        errors = ours[AT_NODES if table.is_rough and quantity == "postprocessed_l2" else quantity]
        assert order(table, errors, rows) == expected, quantity
    return ours


def check_values(table, ours, tolerance):
    for quantity, errors in ours.items():
        assert errors == pytest.approx({row: table.figures[quantity][row] for row in errors}, rel=tolerance)


def names(pattern):
    return [name for name in TABLES if re.fullmatch(pattern, name)]


def test_every_published_figure_belongs_to_a_table():
    lines = sum(len(path.read_text().splitlines()) - 1 for path in ROOT.glob("benchmarks/published/*.csv"))
    assert sum(len(column) for table in TABLES.values() for column in table.figures.values()) == lines


def test_the_values_of_an_independent_code(cli):
    settings = ["--set", "mesh.level=5", "--set", "mesh.grading=0.5"]
    errors = cli("solve", "neumann-lshape", *settings, "--json").document["errors"]
    found = [errors[f"{name}_l2"] for name in ("state", "adjoint", "control", "postprocessed")]
    assert found == pytest.approx([1.138e-3, 6.971e-4, 1.3325e-2, 1.528e-3], rel=0.01)


@pytest.mark.parametrize("name", [name for name in names("pfefferer.*") if not TABLES[name].is_rough])
@pytest.mark.slow_variants
def test_pfefferer_with_exact_solutions(name):
    if name.removeprefix("pfefferer-") in ("4.4", "4.5", "4.14", "4.15"):
        check_values(TABLES[name], check_rates(TABLES[name], [4, 5, 6], 0.05), 0.2)
    elif name.startswith("pfefferer-4"):
        # At convex corners the errors swing by 10% with the place of the kinks, so take a longer span.
        check_rates(TABLES[name], [3, 7], 0.1)
    else:
        check_rates(TABLES[name], [4, 5], 0.05)


@pytest.mark.parametrize("name", [name for name in names("pfefferer.*") if TABLES[name].is_rough])
@pytest.mark.slow_variants
def test_pfefferer_with_reference_solutions(name):
    """The thesis's own rates scatter by 0.3 from row to row, as kinks and graded zones cross mesh lines."""
    table, rows = TABLES[name], [3, 5]
    ours = check_rates(table, rows, 0.2)
    if name in ("pfefferer-4.9", "pfefferer-4.19"):
        assert order(table, ours["postprocessed_l2"], rows) == pytest.approx(1.15, abs=0.05)


def test_winkler():
    """The postprocessed rate scatters from 1.1 to 2.7 between single rows, in the paper and here."""
    table = TABLES["winkler-1"]
    ours = our_figures(Table(table.name, table.problem, above=1, figures=table.figures), [3, 7])
    assert order(table, ours["control_l2"], [3, 7]) == pytest.approx(1, abs=0.05)
    assert order(table, ours["postprocessed_l2"], [3, 7]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("name", "rate"),
    [("1-mu1", 1.34), ("1-mu0.6", 1.95), ("2-mu1", 0.67), ("2-mu0.6", 1.12), ("2-mu0.3", 1.95)],
)
@pytest.mark.slow_variants
def test_apel_roesch_sirch(name, rate):
    """At the cost 1e-3 a large error of order 2 hides the corner's on small levels."""
    table, rows = TABLES[f"apel-roesch-sirch-{name}"].changed("control.cost=1"), [2000, 6000]
    assert order(table, our_figures(table, rows)["postprocessed_max"], rows) == pytest.approx(rate, abs=0.15)


@pytest.mark.parametrize("name", names("apel-mateos-roesch.*"))
@pytest.mark.slow_variants
def test_apel_mateos_roesch(name):
    ours = check_rates(TABLES[name], [4, 5], 0.05)
    check_values(TABLES[name], ours, 0.005 if name.endswith("mu1") else 0.1)


def test_the_noncoercive_state_equation_has_reduced_rates_on_uniform_meshes():
    table = Table(
        "", "noncoercive-lshape", (*STATE_ALONE, "mesh.grading=1"), figures={"state_l2": 0, "state_h1": 0}
    )
    rates = [order(table, errors, [6, 7]) for errors in our_figures(table, [6, 7]).values()]
    assert rates == pytest.approx([1.33, 0.66], abs=0.04)


@pytest.mark.parametrize("name", names("beuchler.*"))
def test_beuchler(name):
    table, rows = TABLES[name], [4, 6]
    ours = our_figures(Table(name, table.problem, table.settings, above=1, figures=table.figures), rows)
    assert all(1.9 < order(table, errors, rows) < 2.9 for errors in ours.values())


def test_the_command_prints_ours_beside_theirs(monkeypatch, capsys, tmp_path):
    def printed(*arguments):
        monkeypatch.setattr(sys, "argv", ["rerun.py", "pfefferer-4.5", "--highest-level", "2", *arguments])
        rerun.main()
        return capsys.readouterr().out

    first = printed("--store", str(tmp_path))
    assert re.search(r"^ +2 +3\.80e-02 +1\.60 +3\.\d\de-02 +1\.\d\d +0\.\d\d$", first, re.MULTILINE)
    monkeypatch.setattr(rerun, "our_figures", None)
    assert printed("--store", str(tmp_path)) == first
    assert "| 3.80e-02 (1.60) / 3." in printed("--store", str(tmp_path), "--last-rows")


@pytest.mark.parametrize(
    ("demo", "orders"),
    [
        ("neumann_corner", [7 / 6, 2]),
        ("robin_identification", [2]),
        ("distributed_sector", [2 / 3, 2]),
        ("noncoercive", [1]),
        ("boundary_concentrated", [2]),
    ],
)
@pytest.mark.slow_variants
def test_demo(demo, orders, capsys):
    runpy.run_path(str(ROOT / "demos" / f"{demo}.py"))
    studies = capsys.readouterr().out.strip().split("\n\n")
    assert [float(study.split()[-1]) for study in studies] == pytest.approx(orders, rel=0.1)
