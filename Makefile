# Every target first installs what it needs into .venv; see docs/installation.md.
# PYTHON=/path/to/python chooses the interpreter that .venv is made from.

export PATH := $(CURDIR)/.venv/bin:$(PATH)
MPIRUN ?= mpirun

.PHONY: demo test test-slow test-cluster lint docs check-install install

demo: .venv/.has-run
	$(MPIRUN) -n 2 .venv/bin/ocp-dolfinx solve neumann-lshape --set mesh.level=5 --set mesh.grading=0.5

test: .venv/.has-dev
	.venv/bin/python -m pytest -n 2 --dist worksteal -m "not slow and not alone"

test-slow: .venv/.has-dev
	.venv/bin/python -m pytest -n 2 --dist worksteal -m "slow and not alone"
	.venv/bin/python -m pytest -m alone

test-cluster: .venv/.has-dev
	bash .ci/test-cluster

lint: .venv/.has-dev
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/.has-docs
	rm -rf build/site build/site-source
	.venv/bin/python docs/site/pages.py build/site-source
	.venv/bin/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/site-source/.doctrees build/site-source build/site
	@echo "The site is at build/site/index.html"

check-install: .venv/.has-dev
	bash .ci/check-install

install: .venv/.has-run

.venv/.has-%: pyproject.toml constraints.txt .ci/make-venv
	@PYTHON="$(PYTHON)" bash .ci/make-venv $*
	@touch $@ .venv/.has-run
