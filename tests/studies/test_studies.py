"""`study`, its rates and its tables."""

import csv
import json
from io import StringIO

from mpi4py import MPI

import dolfinx
import pytest
import ufl
from problems import lshape, tracking

import ocp_dolfinx as ocp
from ocp_dolfinx._io.problem_files import load
from ocp_dolfinx._studies import tables

COMM = MPI.COMM_WORLD


@pytest.mark.parallel
def test_a_reference_with_another_grading_gives_the_errors_of_the_exact_solution():
    file = load(COMM, "neumann-lshape")
    exact = ocp.study(file.build, lshape(2, 1), [2, 3], exact=file.exact)
    compared = ocp.study(file.build, lshape(2, 1), [2, 3], reference=lshape(6, 0.4))
    assert len(exact.errors) == 12
    for name, errors in exact.errors.items():
        assert compared.errors[name] == pytest.approx(errors, rel=0.06), name
    assert exact.rates["state_h1"] == [None, pytest.approx(2 / 3, abs=0.06)]

    document = json.loads(exact.to_json())
    assert document["format"] == 1 and [record["dofs"]["state"] for record in document["levels"]] == [65, 225]
    assert document["levels"][1]["rates"].keys() == exact.errors.keys()
    assert set(document["levels"][1]["seconds"]) == {"mesh", "compile", "solve", "errors", "total"}
    assert exact.result.dofs["state"] == 225


def test_each_level_is_meshed_and_solved_once_from_the_one_before(monkeypatch):
    built, refined, first_residuals, refine = [], [], {}, ocp.mesh.Domain.refine

    def build(domain):
        built.append(domain.level)
        return tracking(domain)

    def note(step, snapshot):
        first_residuals.setdefault(step.level, step.residual)

    monkeypatch.setattr(ocp.mesh.Domain, "refine", lambda self: refined.append(self.level) or refine(self))
    study = ocp.study(build, lshape(0), [3, 4], reference_level=6, names=["control_l2"], callback=note)
    assert built == [3, 4, 6] and refined == [0, 1, 2, 3, 4, 5]
    assert max(first_residuals[4], first_residuals[6]) < 0.3 * first_residuals[3]
    assert list(study.errors) == ["control_l2"]


@pytest.mark.parallel
def test_levels_without_a_hierarchy_start_warm_too():
    residuals = {}
    domain = ocp.mesh.lshape(COMM, 4, grading=0.5, method="bisection")
    ocp.study(
        tracking, domain, [4, 5], callback=lambda step, _: residuals.setdefault(step.level, step.residual)
    )
    assert residuals[5] < 0.1 * residuals[4]


def test_meshes_from_a_function_and_no_errors():
    study = ocp.study(
        tracking, lambda level: dolfinx.mesh.create_unit_square(COMM, 2**level, 2**level), [1, 2]
    )
    assert [(record["level"], record["dofs"]["state"]) for record in study.records] == [(1, 9), (2, 25)]
    assert study.errors == {} and str(study).split()[:4] == ["level", "h", "dofs", "objective"]


@pytest.mark.parametrize(
    ("levels", "keywords", "message"),
    [
        ([], {}, "rising order"),
        (3, {}, "rising order"),
        ([3, 2], {}, "rising order"),
        ([2, 2], {}, "rising order"),
        ([1.5, 2], {}, "whole numbers"),
        ([0, 1], {}, "is on level 1"),
        ([1, 2], {"reference_level": 2}, "above the last level"),
        ([1], {"reference_level": 2, "exact": dict}, "only one of"),
        ([1], {"exact": {"state": 0}}, "function from a domain"),
        ([1], {"exact": lambda domain: ufl.SpatialCoordinate(domain.mesh)[0]}, "must return a dict"),
        ([1], {"names": ["l2"]}, "unknown error norm"),
    ],
)
def test_refusals(levels, keywords, message):
    with pytest.raises(ocp.InputError, match=message):
        ocp.study(tracking, lshape(1), levels, **keywords)


def records(**more):
    rows = [(1, 0.9, 10, 0.81, 0.5), (2, 0.3, 100, 0.09, 0.0), (3, 0.3, 1000, 0.009, 0.25)]
    return [
        {"level": level, "h": h, "dofs": {"state": dofs}, "errors": {"state_l2": l2, "control_max": largest}}
        | {key: values[level - 1] for key, values in more.items()}
        for level, h, dofs, l2, largest in rows
    ]


def test_rates():
    def rates(*arguments, name="state_l2"):
        return [record["rates"][name] for record in tables.with_rates(*arguments)]

    assert rates(records()) == [None, pytest.approx(2), None]
    assert rates(records(), name="control_max") == [None] * 3
    assert rates(records(), "dofs")[2] == pytest.approx(1)
    assert rates(records(boundary_h=[81, 9, 0.9])) == [None, pytest.approx(1), pytest.approx(1)]


def test_tables():
    rated = tables.with_rates(records())
    assert tables.to_text(rated).splitlines()[:3] == [
        "level    h  dofs   state_l2  rate  control_max  rate",
        "    1  0.9    10  8.100e-01          5.000e-01",
        "    2  0.3   100  9.000e-02  2.00    0.000e+00",
    ]
    rows = list(csv.DictReader(StringIO(tables.to_csv(rated))))
    assert [row["state_l2"] for row in rows] == ["0.81", "0.09", "0.009"]
    assert rows[0]["state_l2_rate"] == "" and float(rows[1]["state_l2_rate"]) == pytest.approx(2)
    latex = tables.to_latex(rated)
    assert r"$2$ & $0.3$ & $100$ & $9.000 \cdot 10^{-2}$ & $2.00$ & $0.000 \cdot 10^{0}$ &  \\" in latex
    assert latex.startswith(r"\begin{tabular}{rrrrrrr}") and r"$\|y - y_h\|_{L^2}$" in latex


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@A1", "\t=1", '=a,"b"\nc'])
def test_a_name_is_no_formula_in_csv(name):
    rows = list(csv.DictReader(StringIO(tables.to_csv(records(), name))))
    assert [row["problem"] for row in rows] == ["'" + name.replace("\t", " ").replace("\n", " ")] * 3


def test_a_name_is_no_command_in_latex():
    assert r"{\textbackslash{}input\{a\_b\} 5\% \& \$\#\textasciicircum{} x}" in tables.to_latex(
        records(), "\\input{a_b} 5% & $#^\nx"
    )
