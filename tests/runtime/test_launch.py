"""What the package makes of the way it was launched. tests/cluster does the same under a real Slurm."""

import os

from mpi4py import MPI

import pytest

from ocp_dolfinx._runtime.launch import default_environment, lacks_pmix, may_hang_between_nodes

THREADS, THROTTLE, MODULE = "OMP_NUM_THREADS", "MPIR_CVAR_CH4_PROGRESS_THROTTLE", "MPIR_CVAR_CH4_NETMOD"
ONE_NODE, SEVERAL_NODES = {"UCX_TLS": "self,sm,tcp"}, {MODULE: "ofi"}
NO_PMIX = pytest.mark.skipif(not lacks_pmix(MPI.Get_library_version()), reason="this MPI may know PMIx")
MPICH = (
    "MPICH Version:      {}\nMPICH Device:       ch4:{}\nMPICH configure: --with-device=ch4:ucx,ofi\n".format
)
SMALL = ("solve", "poisson-corner", "--set", "mesh.level=2")
THROTTLED = {THROTTLE: "1", f"{THROTTLE}_NO_PROGRESS_COUNT": "64"}


def hydra(tasks, here):
    return {"PMI_SIZE": str(tasks), "MPI_LOCALNRANKS": str(here)}


def srun(tasks, layout, node=0, **more):
    step = {"STEP_NUM_TASKS": tasks, "STEP_TASKS_PER_NODE": layout, "NODEID": node, "PROCID": 0, "STEP_ID": 0}
    return {f"SLURM_{name}": str(value) for name, value in (step | more).items()}


@pytest.mark.parametrize(
    ("environment", "cores", "wheel", "expected"),
    [
        ({}, 2, True, ONE_NODE),
        ({}, 2, False, {}),
        ({"UCX_TLS": "rc"}, 2, True, {}),
        ({"SLURM_NTASKS": "64", "PMI_SIZE": ""}, 2, True, ONE_NODE),  # a command of a batch script
        (hydra(4, 2), 2, True, {THREADS: "1"} | SEVERAL_NODES),
        (hydra(4, 2), 2, False, {THREADS: "1"}),
        (hydra(2, 1) | {MODULE: "ucx"}, 2, True, {}),
        (hydra(2, 2) | {"MPIR_CVAR_NOLOCAL": "1"}, 2, True, {THREADS: "1"} | SEVERAL_NODES),
        (hydra(3, 3) | {THREADS: "2"}, 2, False, THROTTLED),
        (hydra(8, 8) | {"HYDRA_USER_PROVIDED_BINDING": "1"}, 1, False, {THREADS: "1"}),
        (hydra(9, 9) | {"HYDRA_USER_PROVIDED_BINDING": "1"}, 1, False, {THREADS: "1"} | THROTTLED),
        (hydra(8, 4) | srun(2, "1(x2)"), 8, False, {THREADS: "1"}),  # mpirun in a Slurm job
        ({"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, 2, False, {THREADS: "1"}),
        (srun(4, "4", CPUS_ON_NODE=4) | {"PMI_SIZE": "4"}, 1, True, {THREADS: "1"} | ONE_NODE),
        (srun(9, "4(x2),1", node=1, CPUS_ON_NODE=2), 2, True, {THREADS: "1"} | THROTTLED | SEVERAL_NODES),
        (srun(9, "4(x2),1", node=2), 8, True, SEVERAL_NODES),
        (srun(2, "2", CPUS_PER_TASK=4), 8, False, {THREADS: "4"}),
        (srun(2, "2", CPUS_PER_TASK=4), 1, False, {THREADS: "1"}),  # The step got fewer than the job.
    ],
)
def test_defaults_yield_to_the_user_and_fit_the_launch(environment, cores, wheel, expected):
    library = MPICH("5.0.2", "ucx ofi") if wheel else "Open MPI v5.0.10"
    assert default_environment(environment, cores, 8, wheel, library) == expected


@pytest.mark.parametrize(
    ("library", "may_hang", "is_avoided"),
    [
        (MPICH("5.0.1", "ucx ofi"), True, True),
        (MPICH("5.0.2", "ucx"), True, False),
        (MPICH("5.0.1", "ofi ucx"), False, False),
        (MPICH("4.3.2", "ucx ofi"), False, False),
        ("Open MPI v5.0.10, package: Open MPI", False, False),
    ],
)
def test_the_hang_between_nodes_is_known_by_the_library_and_not_by_its_source(library, may_hang, is_avoided):
    assert may_hang_between_nodes(hydra(2, 1), library) == may_hang
    assert default_environment(hydra(2, 1), 2, 8, False, library) == (SEVERAL_NODES if is_avoided else {})
    assert not may_hang_between_nodes(hydra(2, 2), library)


def test_only_an_mpich_without_pmix_is_kept_from_seeing_it():
    assert lacks_pmix("MPICH configure: --with-pm=hydra") and not lacks_pmix("Open MPI v5.0.10")
    assert not any(lacks_pmix(f"MPICH configure: --with-{how}") for how in ("pmi=pmix", "pmix=/usr"))


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs a core for each rank")
def test_core_binding_does_not_throttle(run):
    show = f"import os, ocp_dolfinx; print(os.environ.get('{THROTTLE}'))"
    done = run("env", "-u", THROTTLE, "mpirun", "-n", 2, "--bind-to", "core", "python", "-c", show)
    assert done.stdout.count("None") == 2


@pytest.mark.parametrize(
    ("environment", "advice"),
    [
        (srun(2, "1(x2)"), "srun --mpi=pmi"),
        pytest.param(
            srun(2, "2") | {"PMIX_NAMESPACE": "step", "PRTE_LAUNCHED": "1"}, "--mpi=pmi2", marks=NO_PMIX
        ),
        ({"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, "Use the mpirun of"),
    ],
)
def test_a_lone_task_is_refused_before_it_writes(run, tmp_path, environment, advice):
    done = run("ocp-dolfinx", *SMALL, "--output", tmp_path / "run", env=environment, code=2)
    assert done.stderr.count(advice) == 1 and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("arguments", "environment"),
    [
        (SMALL, srun(2, "2") | {"OCP_DOLFINX_TASK_FARM": "1"}),
        (SMALL, {"SLURM_NTASKS": "64", "SLURM_PROCID": "0"}),
        (("info",), srun(2, "2")),
    ],
)
def test_farms_batch_scripts_and_info_may_be_alone(run, arguments, environment):
    run("ocp-dolfinx", *arguments, env=environment)


def test_an_interactive_shell_may_be_alone(run):
    terminal = os.openpty()
    run("ocp-dolfinx", *SMALL, env=srun(2, "2"), stdin=terminal[1])
    for descriptor in terminal:
        os.close(descriptor)


def test_a_program_is_warned_and_its_child_may_be_alone_but_not_its_next_step(run):
    program = (
        "import os, subprocess, ocp_dolfinx\n"
        "for step in '01':\n"
        f"    command, env = ('ocp-dolfinx', *{SMALL}), os.environ | {{'SLURM_STEP_ID': step}}\n"
        "    print(subprocess.run(command, env=env, capture_output=True).returncode)"
    )
    done = run("python", "-c", program, env=srun(2, "2"))
    assert done.stdout.split() == ["0", "2"] and "RuntimeWarning: srun started 2 tasks" in done.stderr


NO_SHARED_MEMORY = {"MPIR_CVAR_NOLOCAL": 1, "UCX_TLS": "self,sm", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
MAY_HANG = pytest.mark.skipif(
    not may_hang_between_nodes(hydra(2, 1), MPI.Get_library_version()), reason="concerns MPICH 5.0 with UCX"
)


@MAY_HANG
@pytest.mark.parametrize("imports", ["mpi4py.MPI, ocp_dolfinx", "ocp_dolfinx, mpi4py.MPI"])
def test_a_program_that_starts_mpi_itself_is_warned_between_nodes(run, imports):
    done = run("python", "-c", f"import {imports}", ranks=2, env=NO_SHARED_MEMORY)
    assert done.stderr.count("RuntimeWarning: MPI was started") == imports.startswith("mpi4py")


@MAY_HANG
@pytest.mark.alone
def test_mumps_ends_where_ranks_share_no_memory(run):
    large = ("solve", "neumann-lshape", "--set", "mesh.level=8")
    assert "on 2 ranks" in run("ocp-dolfinx", *large, ranks=2, env=NO_SHARED_MEMORY, timeout=120).stderr
