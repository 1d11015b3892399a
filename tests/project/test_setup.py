"""The files that install the package, as far as they can be checked without installing it."""

import json
import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def test_every_requirement_is_pinned_and_only_an_extra_brings_dolfinx():
    pinned = set(re.findall(r"^([\w-]+)==", (ROOT / "constraints.txt").read_text(), re.MULTILINE))
    for extra, requirements in {None: PROJECT["dependencies"], **PROJECT["optional-dependencies"]}.items():
        names = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
        assert names <= pinned
        assert extra == "wheels" or not any(re.search("dolfinx|petsc|mpi", name) for name in names)


def test_the_dockerfile_copies_what_exists_and_its_command_runs(run, tmp_path):
    lines = (ROOT / "Dockerfile").read_text().splitlines()
    let_through = {line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line.startswith("!")}
    copied = {source for line in lines if line.startswith("COPY") for source in line.split()[1:-1]}
    assert {"pyproject.toml", PROJECT["readme"], *PROJECT["license-files"]} <= copied <= let_through
    assert all((ROOT / source).exists() for source in copied)
    (command,) = (json.loads(line.removeprefix("CMD")) for line in lines if line.startswith("CMD"))
    assert "on 2 ranks" in run(*command, cwd=tmp_path).stderr


def test_an_old_python_gets_advice(run, tmp_path):
    shutil.copytree(ROOT / ".ci", tmp_path / ".ci")
    (tmp_path / "old").write_text(
        f'#!/bin/sh\nexec "{sys.executable}" -c "import sys; sys.version_info = (3, 11); $2"'
    )
    (tmp_path / "old").chmod(0o755)
    done = run("bash", tmp_path / ".ci" / "make-venv", env={"PYTHON": tmp_path / "old"}, code=1)
    assert "No Python 3.12 or newer" in done.stderr and "pyenv install" in done.stderr
    assert not (tmp_path / ".venv").exists()


def test_the_cluster_tests_say_when_they_cannot_run(run, tmp_path):
    (tmp_path / "unshare").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "unshare").chmod(0o755)
    done = run(
        "bash", ROOT / ".ci" / "test-cluster", env={"PATH": f"{tmp_path}:{os.environ['PATH']}"}, code=77
    )
    assert "cannot run here" in done.stderr
