"""The tests marked `parallel`, again on several ranks."""

import re

import pytest


@pytest.mark.alone
@pytest.mark.timeout(1860)
@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_pass_on_several_ranks(run, pytestconfig, ranks):
    options = ["-q", "-m", "parallel", "-p", "no:cacheprovider", "-p", "no:xdist"]
    done = run("python", "-m", "pytest", *options, ranks=ranks, cwd=pytestconfig.rootpath, timeout=1800)
    assert len(re.findall(r"\d+ passed", done.stdout)) == ranks
