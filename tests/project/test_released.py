"""Every released name, parameter, flag and file key is still there, and means what it meant."""

import json
from pathlib import Path

import pytest
import released

STORED = Path(__file__).parents[1] / "stored"
RELEASED = json.loads((STORED / "interface.json").read_text())


def test_released_names_and_parameters_remain():
    current = released.python_names()
    assert set(RELEASED["python"]) <= set(current)
    for name, before in RELEASED["python"].items():
        if before is not None:
            now = current[name]
            for key, old in before.items():  # A required parameter may get a default.
                assert now.get(key, {}) | ({} if old["default"] else {"default": None}) == old, (name, key)
            added = [now[key] for key in now if key not in before]
            assert all(new["default"] is not None or new["kind"].startswith("VAR") for new in added), name


@pytest.mark.parametrize("section", ["flags", "file_keys"])
def test_released_flags_and_file_keys_remain(section):
    current = getattr(released, section)()
    assert {name: current.get(name) for name in RELEASED[section]} == RELEASED[section]


def test_released_keys_of_a_result_remain(cli):
    before = json.loads((STORED / "result-1" / "result.json").read_text())
    now = cli("solve", "neumann-lshape", "--set", "mesh.level=2", "--json").document
    assert set(before) <= set(now)
    for key in ("dofs", "iterations", "seconds", "versions"):
        assert set(before[key]) <= set(now[key])
    assert set(before["history"][0]) <= set(now["history"][0])
