"""The tests marked `parallel`, again on several ranks."""

import os
import re

import pytest


@pytest.mark.alone
@pytest.mark.timeout(1860)
@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_pass_on_several_ranks(run, pytestconfig, ranks):
    options = ["-q", "-m", "parallel", "-p", "no:cacheprovider", "-p", "no:xdist"]
    # More ranks than cores are slow. RANKS_ALL_VARIANTS=1 runs all there too.
    options += ["--first-variants"] * (ranks > 2 and not os.environ.get("RANKS_ALL_VARIANTS"))
    done = run("python", "-m", "pytest", *options, ranks=ranks, cwd=pytestconfig.rootpath, timeout=1800)
    assert len(re.findall(r"\d+ passed", done.stdout)) == ranks
