"""Shapes, parts and refinement."""

import gc
import signal
import weakref

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_checks import assert_inside, assert_sound, diameters, facets, quality, simplices, size, volumes

from ocp_dolfinx import InputError, mesh
from ocp_dolfinx.mesh._refinement import limits

pytestmark = pytest.mark.parallel
WORLD, SELF, PI = MPI.COMM_WORLD, MPI.COMM_SELF, np.pi
SQUARE, HOLE = [(0, 0), (3, 0), (3, 3), (0, 3)], [(1, 1), (2, 1), (2, 2), (1, 2)]


def near(domain, point, distance):
    cells = domain.cells()
    centres = dolfinx.mesh.compute_midpoints(domain.mesh, domain.mesh.topology.dim, cells)
    return cells[np.linalg.norm(centres - point, axis=1) < distance]


@pytest.mark.parametrize(
    ("angle", "grading", "published"),
    [
        (3 * PI / 2, 0.5, [0.707107, 0.425046, 0.258029]),
        (3 * PI / 4, 0.83, [0.707107, 0.370133, 0.195646]),
        (2 * PI / 3, 1, [0.577350, 0.288675, 0.144338]),
    ],
)
def test_mesh_sizes_are_those_of_pfefferers_tables(angle, grading, published):
    found = [diameters(simplices(mesh.corner(WORLD, angle, k, grading=grading))).max() for k in (1, 2, 3)]
    assert found == pytest.approx(published, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "volume", "sizes"),
    [
        (lambda: mesh.lshape(WORLD), 3, {"boundary": 8, "side1": 1, "side3": 2, "side6": 1, "bottom": 1}),
        (lambda: mesh.lshape(WORLD, 5, 0.3), 3, {"boundary": 8, "side1": 1, "side4": 2, "left": 2}),
        (lambda: mesh.corner(WORLD, 3 * PI / 4, 2), 1.5, {"boundary": 4 + 2**0.5, "side4": 2**0.5}),
        (lambda: mesh.rectangle(WORLD), 1, {"boundary": 4, "top": 1}),
        (lambda: mesh.rectangle(WORLD, 2, [(2, 1), (-1, 0)]), 3, {"boundary": 8, "left": 1, "side1": 3}),
        (
            lambda: mesh.box(WORLD, 2, [(0, 0, 0), (1, 2, 3)]),
            6,
            {"boundary": 22, "left": 6, "top": 3, "back": 2},
        ),
        (lambda: mesh.fichera(WORLD, 2), 7, {"boundary": 24, "notch": 3, "right": 3, "left": 4}),
        (lambda: mesh.polygon(WORLD, SQUARE, [HOLE], 2), 8, {"boundary": 16, "hole1": 4, "side2": 3}),
        (
            lambda: mesh.polygon(WORLD, [(0, 0), (0, 4), (3, 0), (0, 0)]),
            6,
            {"boundary": 12, "side1": 3, "side2": 5},
        ),
    ],
)
def test_shapes_have_their_volume_and_sides(make, volume, sizes):
    domain = make()
    assert_sound(domain, volume, sizes["boundary"])
    assert {name: size(domain, name) for name in sizes} == pytest.approx(sizes)


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(st.floats(0.2, 6.2), st.floats(0.3, 1), st.sampled_from(["transform", "bisection"]))
def test_corner_of_any_angle(angle, grading, method):
    domain = mesh.corner(SELF, angle, 3, grading=grading, method=method)
    phi = np.linspace(0, angle, 100_001)
    reach = 1 / np.maximum(np.abs(np.cos(phi)), np.abs(np.sin(phi)))
    outer = np.abs(np.diff(reach * np.exp(1j * phi))).sum()
    assert_sound(domain, (reach[1:] * reach[:-1]).sum() * phi[1] / 2, 1 + outer + reach[-1], 1e-4)


def test_rectangle_is_cut_from_lower_left_to_upper_right():
    cells = simplices(mesh.rectangle(WORLD, 3))
    assert len(cells) == 2 * 8 * 8
    for end in (cells.min(axis=1), cells.max(axis=1)):
        assert (cells == end[:, None]).all(axis=2).any(axis=1).all()


@pytest.mark.parametrize("method", ["transform", "bisection", "gmsh"])
def test_sector_stays_on_its_arc(method):
    domain = mesh.sector(WORLD, 3 * PI / 2, 2, grading=0.5, method=method).refine()
    for refined in (domain, domain.refine_marked(near(domain, [0, 1, 0], 0.5)).refine()):
        assert np.linalg.norm(facets(refined, "side2"), axis=2) == pytest.approx(1, abs=1e-14)
        assert_sound(refined, 3 * PI / 4, 2 + 3 * PI / 2, 3e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda comm: mesh.lshape(comm, 5, 0.5),
        lambda comm: mesh.lshape(comm, 4, 0.4, method="bisection"),
        lambda comm: mesh.box(comm, 3),
        lambda comm: mesh.fichera(comm, 2, grading="auto"),
        lambda comm: mesh.polygon(comm, SQUARE, [HOLE], 3, grading="auto", method="bisection"),
    ],
)
def test_cells_are_the_same_on_any_number_of_ranks_and_balanced(make):
    spread, whole = make(WORLD), make(SELF)
    for _ in range(2):
        assert np.array_equal(simplices(spread), simplices(whole))
        topology, geometry = spread.mesh.topology, spread.mesh.geometry
        counts = WORLD.allgather(topology.index_map(topology.dim).size_local)
        assert max(counts) <= 1.06 * np.mean(counts)
        owned_nodes = geometry.input_global_indices[: geometry.index_map().size_local]
        for numbers in (topology.original_cell_index[: counts[WORLD.rank]], owned_nodes):
            numbers = np.concatenate(WORLD.allgather(numbers))
            assert np.array_equal(numbers, np.arange(len(numbers)))
        spread, whole = (d.refine_marked(near(d, [0.41, 0.33, 0], 0.3)) for d in (spread, whole))


@pytest.mark.parametrize(
    "make",
    [
        lambda: mesh.lshape(WORLD, 4),
        lambda: mesh.box(WORLD, 3),
        lambda: mesh.as_domain(dolfinx.mesh.create_unit_square(WORLD, 23, 19)),
        lambda: mesh.as_domain(dolfinx.mesh.create_unit_interval(SELF, 600)),
    ],
)
def test_hierarchy_links_children_and_vertices_to_the_coarser_level(make):
    coarse = make()
    fine, dim = coarse.refine(), coarse.mesh.topology.dim
    assert coarse.coarser is None and fine.coarser is coarse and fine.level == coarse.level + 1
    assert_inside(simplices(fine), simplices(coarse).repeat(2**dim, axis=0))
    coarse.mesh.topology.create_connectivity(0, dim)
    nodes = dolfinx.mesh.entities_to_geometry(coarse.mesh, 0, fine.vertex_parents.ravel())
    assert np.array_equal(coarse.mesh.geometry.x[nodes.reshape(-1, 2)].mean(axis=1), fine.mesh.geometry.x)
    assert quality(simplices(fine)) == pytest.approx(quality(simplices(coarse)))
    assert_sound(fine, volumes(simplices(coarse)).sum(), volumes(facets(coarse)).sum())


def test_an_interval_without_ghost_cells_has_two_ends():
    domain = mesh.as_domain(
        dolfinx.mesh.create_unit_interval(WORLD, 30, ghost_mode=dolfinx.mesh.GhostMode.none)
    )
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(1 * domain.ds()))) == pytest.approx(2)
    if WORLD.size > 1:
        with pytest.raises(InputError, match="on one rank only"):
            domain.refine()


def test_dolfinx_builds_spaces_and_submeshes_on_refined_meshes():
    domain = mesh.box(WORLD, 3).refine()
    assert fem.functionspace(domain.mesh, ("Lagrange", 2)).dofmap.index_map.size_global == 33**3
    top = dolfinx.mesh.create_submesh(domain.mesh, 2, domain.facets("top"))[0]
    assert fem.functionspace(top, ("Lagrange", 2)).dofmap.index_map.size_global == 33**2


@pytest.mark.parametrize("all_edges", [True, False])
@pytest.mark.parametrize(("shape", "volume", "surface"), [(mesh.lshape, 3, 8), (mesh.fichera, 7, 24)])
def test_local_refinement_conforms_nests_and_keeps_shapes_and_parts(shape, volume, surface, all_edges):
    domain = shape(WORLD, 0, regions={"west": lambda x: x[0] < 0})
    start, west, left = quality(simplices(domain)), size(domain, "west"), size(domain, "left")
    for step in range(6):
        marked = near(domain, [0, 0, 0], (0.6 if all_edges else 0.85) ** step)
        old, is_marked = domain, np.isin(domain.cells(), marked)
        domain = old.refine_marked(marked, all_edges=all_edges)
        owned = domain.mesh.topology.index_map(domain.mesh.topology.dim).size_local
        parents = simplices(old)[np.concatenate(WORLD.allgather(domain.parent_cells[:owned]))]
        assert_inside(simplices(domain), parents)
        was_marked = np.concatenate(WORLD.allgather(domain.from_parents(is_marked)[:owned]))
        shrunk = (volumes(simplices(domain)) / volumes(parents))[was_marked]
        assert shrunk.max() < (0.26 if all_edges else 0.51)
    assert_sound(domain, volume, surface)
    assert (
        quality(simplices(domain)) > 0.9 * start
    )  # the worst of the three classes of Kuhn's tetrahedra is 0.92
    assert (size(domain, "west"), size(domain, "left")) == pytest.approx((west, left))


@pytest.mark.parametrize("dim", [2, 3])
def test_random_marks_on_a_distorted_ghosted_mesh(dim):
    create = (dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube)[dim - 2]
    own = create(WORLD, *[3] * dim, ghost_mode=dolfinx.mesh.GhostMode.shared_facet)
    x = own.geometry.x
    x += 0.2 * x * (1 - x) * np.sin(7 * np.roll(x, 1, axis=1) + 5 * np.roll(x, 2, axis=1) + 1)
    domain, random = mesh.as_domain(own), np.random.default_rng(WORLD.rank)
    start = quality(simplices(domain))
    assert np.array_equal(simplices(domain.refine_marked([])), simplices(domain))
    for _ in range(3):
        domain = domain.refine_marked(np.flatnonzero(random.random(len(domain.cells())) < 0.05))
        assert_sound(domain, 1, 2 * dim)
    assert quality(simplices(domain)) > start / 6
    with pytest.raises(InputError, match="indices of local cells"):
        domain.refine_marked([10**7] if WORLD.rank == 0 else [])


def test_overlapping_parts_and_regions_share_one_plain_form():
    regions = {"east": lambda x: x[0] > 0.5, "rim": lambda x: x[1] < 1e-9}
    domain = mesh.rectangle(WORLD, 1, regions=regions).with_complement("rest", ["rim", "left"])
    for level in (domain, domain.refine()):
        assert [level.parts[name] for name in ("east", "rim", "rest")] == [2, 1, 1]
        form = 1 * level.dx() + 2 * level.dx("east") + 10 * level.ds() + 100 * level.ds(["east", "top"])
        form += 1000 * level.ds("rest") + 10000 * level.ds("top")
        assert WORLD.allreduce(fem.assemble_scalar(fem.form(form))) == pytest.approx(12292)


def test_regions_are_tested_anew_and_reach_the_coarser_levels():
    disc = {"left": lambda x: x[0] ** 2 + x[1] ** 2 < 1}
    domain = mesh.rectangle(WORLD, 1, regions=disc)
    for _ in range(5):
        domain = domain.refine()
    assert size(domain, "left") == pytest.approx(PI / 4, rel=2e-3)
    assert size(mesh.rectangle(WORLD, 6).with_regions(disc).coarser, "left") == size(domain.coarser, "left")


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_tags_of_a_ghosted_mesh_become_parts(cell):
    own = dolfinx.mesh.create_unit_square(
        WORLD, 4, 4, dolfinx.mesh.CellType[cell], ghost_mode=dolfinx.mesh.GhostMode.shared_facet
    )
    cells = dolfinx.mesh.locate_entities(own, 2, lambda x: x[0] < 0.3)
    edge = dolfinx.mesh.locate_entities(own, 1, lambda x: x[1] < 1e-9)
    tags = dolfinx.mesh.meshtags(own, 2, cells, 1), dolfinx.mesh.meshtags(own, 1, edge, 1)
    data = dolfinx.io.gmsh.MeshData(own, *tags, None, None, {"strip": (2, 1), "floor": (1, 1)})
    domain = mesh.as_domain(data).with_regions({"east": lambda x: x[0] > 0.5})
    assert np.array_equal(domain.cells(1), cells) and np.array_equal(domain.facets("floor"), edge)
    form = 1 * domain.dx("strip") + 10 * domain.ds(1) + 100 * domain.ds("east") + 1000 * ufl.dx(own)
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(form))) == pytest.approx(1210.25)
    if cell == "triangle":
        assert [size(domain.refine(), name) for name in ("strip", "floor")] == pytest.approx([0.25, 1])
    else:
        with pytest.raises(InputError, match="quadrilateral cells can be solved on, but not refined"):
            domain.refine()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mesh.rectangle(WORLD).ds("Lft"), "Did you mean 'left'.*boundary, side1"),
        (lambda: mesh.rectangle(WORLD).dx("left"), "no cell part 'left'"),
        (lambda: mesh.rectangle(WORLD).ds([]), "empty"),
        (lambda: mesh.rectangle(WORLD, regions={"boundary": np.sum}), "name of its own"),
        (lambda: mesh.rectangle(WORLD, regions={"a": lambda x: x > 0}), "Region 'a'"),
        (lambda: mesh.rectangle(WORLD, regions={"a": lambda x: None}), "truth values.* not None"),
        (lambda: mesh.rectangle(WORLD, regions={"a": lambda x: x[0] - 0.5}), "must return truth values"),
        (lambda: mesh.rectangle(WORLD, 0, [(0, 0), (0, 1)]), "differ in every coordinate"),
        (lambda: mesh.box(WORLD, 0, [(0, 0), (1, 1)]), "3 finite coordinates"),
        (lambda: mesh.lshape(3), "communicator"),
        (lambda: mesh.lshape(WORLD, -1), "level"),
        (lambda: mesh.lshape(WORLD, 1.5), "level"),
        (lambda: mesh.lshape(WORLD, 16), "GB of memory"),
        (lambda: mesh.lshape(WORLD, 10**9, method="bisection"), "indices cannot count"),
        (lambda: mesh.lshape(WORLD, 20, method="gmsh"), "too fine"),
        (lambda: mesh.corner(WORLD, 270), "radians"),
        (lambda: mesh.as_domain("lshape"), "not str"),
        (lambda: mesh.polygon(WORLD, [(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses"),
        (lambda: mesh.polygon(WORLD, [(0, 0), (1, 0), (2, 0)]), "touches"),
        (lambda: mesh.polygon(WORLD, [(0, 0), (1, 0), (1, 0), (0, 1)]), "twice|touches"),
        (lambda: mesh.polygon(WORLD, [(0, 0), (1, 0)]), "three points"),
        (lambda: mesh.polygon(WORLD, HOLE, [SQUARE]), "Hole 1 must lie inside"),
        (lambda: mesh.polygon(WORLD, SQUARE, [[(0, 1), (1, 1), (1, 2)]]), "touches"),
    ],
)
def test_bad_input_is_named_on_all_ranks(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    ("entry", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_batch_jobs_memory_limit_counts(tmp_path, monkeypatch, entry, file):
    for name, text in [("proc/self/cgroup", entry), (f"sys/fs/cgroup/{file}", "30000000\n")]:
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    limit = limits.memory_limit(tmp_path)
    monkeypatch.setattr(limits, "memory_limit", lambda: limit)
    with pytest.raises(InputError, match=r"Level 7 .* offer 0\.03 GB"):
        mesh.lshape(WORLD, 6).refine()


def test_domains_free_their_communicators_without_the_garbage_collector():
    gc.disable()
    try:
        domain = weakref.ref(mesh.lshape(WORLD, 5, regions={"a": lambda x: x[0] > 0}))
        assert domain() is None
    finally:
        gc.enable()


def test_gmsh_leaves_signal_handlers_and_the_callers_session_alone():
    import gmsh

    caught = []
    before = signal.signal(signal.SIGUSR1, lambda *_: caught.append(True))
    alone = simplices(mesh.polygon(SELF, SQUARE))
    signal.raise_signal(signal.SIGUSR1)
    assert caught
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.add("other")
        gmsh.model.setCurrent("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
        assert np.array_equal(simplices(mesh.polygon(SELF, SQUARE)), alone)
        assert gmsh.model.getCurrent() == "mine"
        assert [gmsh.option.getNumber(f"Mesh.{name}") for name in ("ElementOrder", "MeshSizeMax")] == [2, 0.3]
    finally:
        gmsh.finalize()
        signal.signal(signal.SIGUSR1, before)
