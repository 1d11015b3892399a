"""The tests marked `parallel`, again on several ranks."""

import os
import re

import pytest


@pytest.mark.alone
@pytest.mark.timeout(1860)
@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_pass_on_several_ranks(run, pytestconfig, ranks):
    # More ranks than cores are slow. RANKS_ALL_VARIANTS=1 runs all there too.
    is_whole = ranks == 2 or os.environ.get("RANKS_ALL_VARIANTS")
    chosen = ["parallel"] if is_whole else ["parallel and not many_sweeps", "--first-variants"]
    options = ["-q", "-m", *chosen, "-p", "no:cacheprovider", "-p", "no:xdist"]
    done = run("python", "-m", "pytest", *options, ranks=ranks, cwd=pytestconfig.rootpath, timeout=1800)
    assert len(re.findall(r"\d+ passed", done.stdout)) == ranks
