"""The manual's table of what works with what is true."""

import importlib.util
from pathlib import Path

import pytest

from combinations.pairs import FEATURES, USES, row

PAGE = (Path(__file__).parents[2] / "docs/what-works.md").read_text(encoding="utf-8")
HEADER, _, *ROWS = (line for line in PAGE.splitlines() if line.startswith("|"))


def test_the_table_has_these_rows_and_columns():
    assert f"| | {' | '.join(USES)} |" == HEADER
    assert tuple(line.split("|")[1].strip() for line in ROWS) == FEATURES


@pytest.mark.slow
@pytest.mark.parametrize("feature", FEATURES)
def test_each_pair_is_solved_or_refused_as_the_table_says(feature):
    if feature == "`mpc`" and not importlib.util.find_spec("dolfinx_mpc"):
        pytest.skip("needs dolfinx_mpc")
    assert row(feature) == ROWS[FEATURES.index(feature)]
