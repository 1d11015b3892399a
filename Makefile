# Every target first installs what it needs into .venv; see docs/installation.md.
# PYTHON=/path/to/python chooses the interpreter that .venv is made from.

export PATH := $(CURDIR)/.venv/bin:$(PATH)
MPIRUN ?= mpirun

.PHONY: demo test test-slow test-cluster lint check-install install

demo: .venv/.has-run
	$(MPIRUN) -n 2 .venv/bin/ocp-dolfinx solve neumann-lshape --set mesh.level=5 --set mesh.grading=0.5

test: .venv/.has-dev
	.venv/bin/python -m pytest -n 2 --dist worksteal -m "not alone"

test-slow: .venv/.has-dev
	.venv/bin/python -m pytest -m alone

test-cluster: .venv/.has-dev
	bash .ci/test-cluster

lint: .venv/.has-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

check-install: .venv/.has-dev
	bash .ci/check-install

install: .venv/.has-run

.venv/.has-%: pyproject.toml constraints.txt .ci/make-venv
	@PYTHON="$(PYTHON)" bash .ci/make-venv $*
	@touch $@ .venv/.has-run
