"""The command `mesh`, and the picture of the parts."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from test_mesh_files import DISC, TAGGED, meshed, write
from test_mesh_formats import SOLID

import ocp_dolfinx as ocp

WORLD = MPI.COMM_WORLD


def measures(listing):
    return {(name, part["dimension"]): part["measure"] for name, part in listing.items()}


@pytest.mark.parallel
def test_the_parts_of_a_file_are_measured(cli, shared_tmp_path):
    path = write(shared_tmp_path / "l.geo", TAGGED)
    document = cli("mesh", path, "--json", "--set", "mesh.scale=10", "--set", "mesh.level=1").document
    assert document["volume"] == pytest.approx(300) and document["extent"] == [[-10, 10], [-10, 10]]
    assert document["cells"] == ocp.mesh.read(WORLD, path, 1).mesh.topology.index_map(2).size_global
    areas = {("all of it", 2): 300, ("1", 2): 300, ("strip", 2): 100, ("20", 2): 100}
    lengths = {"côté entrée": 20, "inlet": 10, "7": 10, "seam": 20, "8": 20, "12": 20, "boundary": 80}
    assert measures(document["parts"]) == pytest.approx(areas | {(n, 1): m for n, m in lengths.items()})
    assert measures(document["namesakes"]) == pytest.approx({("1", 1): 20})
    (row,) = (line.split() for line in cli("mesh", path).stdout.splitlines() if line.startswith("seam"))
    assert row[:4] == ["seam,", "8", "1", "2"] and row[5:] == ["inner", "facets", "(-0.5,", "0)"]


def test_curved_cells_are_measured_as_they_are(cli, tmp_path):
    document = cli("mesh", meshed(tmp_path, DISC, ElementOrder=2), "--json").document
    found = document["volume"], document["parts"]["boundary"]["measure"]
    assert found == pytest.approx((np.pi, 2 * np.pi), rel=1e-4)


def test_the_mesh_of_a_problem_has_its_regions(cli, tmp_path):
    command = ("mesh", "mixed-subdomain", "--set", 'regions.none="x1 > 9"', "--json", "--output", tmp_path)
    document = cli(*command).document
    assert (
        measures(document["parts"])["core", 2] == pytest.approx(4)
        and document["parts"]["none"]["measure"] == 0
    )
    assert json.loads((tmp_path / "parts.json").read_text()) == document
    model = Path(__file__).parents[2] / "demos/heater_model.py"
    assert cli("mesh", model, "--set", "mesh.level=1", "--json").document["level"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.vtu"], "missing.vtu: The file does not exist"),
        (["a.msh", "--set", "control.cost=1"], "Known: mesh.level"),
        (["a.msh", "--set", "mesh.scale=-1"], "mesh.scale: must be a positive number"),
        (["neumann-lshape", "--plot"], "needs a folder"),
    ],
)
def test_bad_input(cli, arguments, message):
    assert message in cli("mesh", *arguments, code=2).stderr


def anchors(figure):
    """For each panel's title, the point that each label points to."""
    return [
        (axes.get_title(), {text.get_text(): text.xy for text in axes.texts if text.get_bbox_patch()})
        for axes in figure.axes
    ]


@pytest.mark.parallel
def test_labels_point_to_their_parts_in_the_plane(cli, shared_tmp_path):
    path = write(shared_tmp_path / "l.geo", TAGGED.replace("seam", "$seam^$"))
    cli("mesh", path, "--output", shared_tmp_path, "--plot")
    assert (shared_tmp_path / "parts.png").read_bytes().startswith(b"\x89PNG")
    if figure := ocp.plot.parts(ocp.mesh.read(WORLD, path)):
        (_, first), (_, second) = anchors(figure)
        assert set(first) == {"all of it, 1", "côté entrée, 1", "$seam^$, 8", "12"}
        assert [first["$seam^$, 8"][0], first["12"][0], second["inlet, 7"][0]] == pytest.approx([-0.5, -1, 1])
        assert second["strip, 20"][0] == pytest.approx(-0.75, abs=0.01)


def test_a_solid_shows_each_part_from_where_it_is_seen(tmp_path):
    figure = ocp.plot.parts(ocp.mesh.read(WORLD, write(tmp_path / "a.geo", SOLID)))
    assert {title: set(labels) for title, labels in anchors(figure)} == {
        "volumes": {"copper, 1", "steel, 2"},
        "surfaces, from behind and below": {"base, 5"},
        "hidden surfaces": {"joint, 6"},
    }


@pytest.mark.parametrize("typed", ["control.cost=1e-2,1e-3", "control.cost=[1e-2, 1e-3]"])
def test_a_list_for_one_number_gets_the_advice_to_sweep(cli, typed):
    stderr = cli("solve", "neumann-lshape", "--set", typed, code=2).stderr
    assert stderr.count("ocp-dolfinx sweep") == 1 and "--vary" in stderr


def test_a_wrong_list_for_a_key_that_takes_one_gets_no_such_advice(cli):
    assert "sweep" not in cli("solve", "mixed-subdomain", "--set", "mesh.corners=[1, 2]", code=2).stderr
