# Every target first installs what it needs into .venv; see docs/installation.md.
# PYTHON=/path/to/python chooses the interpreter that .venv is made from.

VENV := .venv
OPEN_MPI := build/open-mpi
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)
MPIRUN ?= mpirun

.PHONY: demo test test-slow test-open-mpi test-cluster lint docs benchmark check-install install

# Open MPI would refuse root, as in a container, and a machine with one core.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

demo: $(VENV)/.has-run
	$(MPIRUN) -n 2 $(VENV)/bin/ocp-dolfinx solve neumann-lshape --set mesh.level=5 --set mesh.grading=0.5

test: $(VENV)/.has-dev
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal -m "not slow and not alone"

test-slow: $(VENV)/.has-dev
	$(VENV)/bin/python -m pytest -n 2 --dist worksteal -m "slow and not alone"
	$(VENV)/bin/python -m pytest -m alone

test-open-mpi: $(OPEN_MPI)/.has-dev
	$(MAKE) demo VENV=$(OPEN_MPI)
	PATH="$(CURDIR)/$(OPEN_MPI)/bin:$$PATH" bash .ci/test-open-mpi

test-cluster: $(VENV)/.has-dev $(OPEN_MPI)/.has-dev
	bash .ci/test-cluster

lint: $(VENV)/.has-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

docs: $(VENV)/.has-docs
	rm -rf build/site build/site-source
	$(VENV)/bin/python docs/site/pages.py build/site-source
	$(VENV)/bin/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/site-source/.doctrees build/site-source build/site
	@echo "The site is at build/site/index.html"

# Every figure of docs/performance.md, in about 40 minutes. Run nothing else meanwhile.
benchmark: export OMP_NUM_THREADS := 1
benchmark: $(VENV)/.has-run
	python benchmarks/speed --repeats 1 --only ratios,peer,scaling,startup
	python benchmarks/speed --repeats 3 --only ranks
	python benchmarks/workloads --repeats 1 quadratic bisection elastic quadratic-3d own-3d own-2d \
		semilinear state-bounds nearly-reached
	python benchmarks/peers
	python benchmarks/inverse --limit 60
	python benchmarks/stokes.py
	python benchmarks/hp.py --repeat 1
	python benchmarks/blocks.py
	python benchmarks/edges_and_energy.py energy
	python benchmarks/workloads --repeats 1 --scaling
	python benchmarks/time_dependent
	python benchmarks/time_dependent --memory
	python benchmarks/algebraic_multigrid.py
	python benchmarks/speed --only collectives

check-install: $(VENV)/.has-dev
	bash .ci/check-install

install: $(VENV)/.has-run

$(VENV)/.has-%: pyproject.toml constraints.txt .ci/make-venv
	@PYTHON="$(PYTHON)" bash .ci/make-venv $* $(VENV)
	@touch $@ $(VENV)/.has-run

$(OPEN_MPI)/.has-dev: pyproject.toml constraints.txt .ci/make-venv
	@bash .ci/make-venv dev $(OPEN_MPI) .ci/conda-linux-64-open-mpi.txt
	@touch $@ $(OPEN_MPI)/.has-run
