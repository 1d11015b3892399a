"""Pictures show the right values in the right places, on any number of ranks."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from problems import lshape, tracking

import ocp_dolfinx as ocp
from ocp_dolfinx._pointwise import Region
from ocp_dolfinx.plot import _curves, _pictures, _raster
from ocp_dolfinx.plot._raster import View, rasterize

COMM = MPI.COMM_WORLD
ROOT = COMM.rank == 0
HOLED = ([(0, 0), (3, 0), (3, 2), (0, 2)], [[(1, 0.5), (2, 0.5), (2, 1.5), (1, 1.5)]])


@pytest.fixture(autouse=True)
def few_pixels(monkeypatch):
    monkeypatch.setattr(_raster, "_PIXELS", 60)


def quadratic(x):
    return x[0] ** 2 - 2 * x[0] * x[1] + x[2]


def interpolated(mesh, values=quadratic, shape=None):
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, shape)))
    function.interpolate(values)
    return function


def centres(view):
    return np.meshgrid(
        *(view.origin[k] + view.pixel[k] * (np.arange(view.shape[1 - k]) + 0.5) for k in (0, 1))
    )


def curves(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


@pytest.mark.parallel
@pytest.mark.parametrize("shape", ["lshape", "quadrilaterals", "fichera", "hexahedra"])
def test_each_pixel_holds_the_value_at_its_centre(shape):
    mesh = {
        "lshape": lambda: lshape(2).mesh,
        "quadrilaterals": lambda: dolfinx.mesh.create_unit_square(COMM, 100, 3, CellType.quadrilateral),
        "fichera": lambda: ocp.mesh.fichera(COMM, 1).mesh,
        "hexahedra": lambda: dolfinx.mesh.create_unit_cube(COMM, 2, 2, 3, CellType.hexahedron),
    }[shape]()
    view = View.of(mesh)
    image = rasterize(Region.of_cells(mesh), view, [interpolated(mesh)])
    x1, x2 = centres(view)
    missing = {"lshape": (x1 > 0) & (x2 < 0), "fichera": (x1 > 0) & (x2 > 0)}.get(shape, False)
    expected = np.where(missing, np.nan, quadratic([x1, x2, 0.5 * (shape == "hexahedra")]))
    if ROOT:
        np.testing.assert_allclose(image.values[0], expected, atol=1e-6)


@pytest.mark.parallel
def test_near_faces_hide_far_ones():
    domain = ocp.mesh.box(COMM, 1)
    eye, normal = [1.0, 2.0, 3.0], ufl.FacetNormal(domain.mesh)
    surface = Region.of_facets(domain.mesh, domain.facets())
    image = rasterize(surface, View.of(domain.mesh, eye), [ufl.dot(normal, ufl.as_vector(eye))])
    if ROOT:  # Each face towards the eye takes a part of the picture that is proportional to its value.
        values, counts = np.unique(image.values[0][image.covered].round(6), return_counts=True)
        assert values.tolist() == eye
        assert counts / counts.sum() == pytest.approx(values / 6, abs=0.01)


def test_edges_are_drawn_where_the_cells_meet():
    mesh = ocp.mesh.rectangle(COMM, 0).mesh
    view = View.of(mesh)
    x1, x2 = centres(view)
    distance = np.min([x1, x2, 1 - x1, 1 - x2, np.abs(x1 - x2) / 2**0.5], axis=0)
    np.testing.assert_allclose(
        rasterize(Region.of_cells(mesh), view).gap * view.pixel[0], distance, atol=1e-9
    )


@pytest.mark.parallel
def test_the_control_follows_the_boundary_and_its_hole():
    domain = ocp.mesh.polygon(COMM, *HOLED, level=1)
    x = ufl.SpatialCoordinate(domain.mesh)
    # These bounds leave the control no choice, and tell where each point of the curve lies.
    result = ocp.solve(tracking(domain, lower=-9 + x[1], upper=-7 + x[0]))
    figure = ocp.plot.control(result)
    assert (figure is not None) == ROOT
    if ROOT:
        s, u = curves(figure)["postprocessed"].T
        (gap,) = np.flatnonzero(np.isnan(s))
        assert u[:gap] + 7 == pytest.approx(np.interp(s[:gap], [0, 3, 5, 8, 10], [0, 3, 3, 0, 0]), abs=1e-6)
        around = s[gap + 1 :] - s[gap + 1]
        assert u[gap + 1 :] + 7 == pytest.approx(np.interp(around, range(5), [1, 1, 2, 2, 1]), abs=1e-6)
        assert curves(figure)["bounds"][:gap, 1] + 9 == pytest.approx(
            np.interp(s[:gap], [0, 3, 5, 8, 10], [0, 0, 2, 2, 0]), abs=1e-6
        )


@pytest.mark.parallel
@pytest.mark.parametrize("discretization", ["constant", "variational"])
def test_the_shading_covers_the_active_set(discretization):
    result = ocp.solve(tracking(lshape(2), discretization=discretization))
    figure = ocp.plot.control(result)
    if ROOT:
        shaded = sum(np.ptp(path.vertices[:, 0]) for path in figure.axes[0].collections[0].get_paths())
        assert 0.1 < shaded / 8 < 0.9
        assert shaded / 8 == pytest.approx(result.history[-1].active, abs=5e-3)


@pytest.mark.parallel
def test_all_pictures_are_written_even_if_a_rank_has_no_control(shared_tmp_path):
    result = ocp.solve(tracking(lshape(1), on="side1"))
    paths = ocp.plot.save_all(result, shared_tmp_path / "new")
    assert [path.stem for path in paths] == ["mesh", "state", "adjoint", "control", "history"]
    assert sorted((shared_tmp_path / "new").iterdir()) == sorted(paths)
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)
    if (figure := ocp.plot.history(result)) is not None:
        drawn = figure.axes[0].lines[0].get_ydata()
        assert drawn == pytest.approx([step.residual for step in result.history], abs=1e-16)


def test_a_control_in_a_part_is_drawn_there_alone():
    domain = ocp.mesh.rectangle(COMM, 2).with_regions({"west": lambda x: x[0] < 0.5})
    figure = ocp.plot.control(ocp.solve(tracking(domain, "distributed", on="west")))
    assert [axes.get_title() for axes in figure.axes] == ["control", "postprocessed", "active set"]
    for axes in figure.axes:
        grey = np.ptp(axes.images[0].get_array()[..., :3], axis=2) == 0
        assert grey[:, 30:].all() and not grey[:, :30].any()


@pytest.mark.parallel
def test_a_function_on_the_boundary_alone_is_one_curve():
    domain = lshape(2)
    boundary = dolfinx.mesh.create_submesh(domain.mesh, 1, domain.facets())[0]
    figure = ocp.plot.field(interpolated(boundary, lambda x: x[0] - x[1]))
    if ROOT:  # The values are the same in both directions round the L-shape.
        s, values = figure.axes[0].lines[0].get_xydata().T
        assert values == pytest.approx(np.interp(s, [0, 1, 4, 7, 8], [0, 1, -2, 1, 0]), abs=1e-6)


@pytest.mark.parametrize("unit", [1, 1e-14])
def test_a_loop_starts_nearest_to_the_origin_whichever_way_its_segments_point(unit):
    corners = unit * np.array([(1, 1), (2, 1), (2, 2), (1, 2)])
    segments = corners[[[1, 0], [1, 2], [2, 3], [3, 0]]]
    assert _curves._arrange([segments], 2, []).corners[0].tolist() == [unit, unit]


def test_a_vector_is_drawn_as_its_length():
    mesh = dolfinx.mesh.create_unit_interval(COMM, 5)
    figure = ocp.plot.field(interpolated(mesh, lambda x: [3 * x[0] ** 2, 4 * x[0] ** 2], (2,)))
    x, length = figure.axes[0].lines[0].get_xydata().T
    assert length == pytest.approx(5 * x**2, abs=1e-8)


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def projection(y, unknowns, tests):
    """The result of a problem whose solution is 1."""
    F = sum((u - 1) * v * ufl.dx for u, v in zip(unknowns, tests, strict=True))
    return ocp.solve(ocp.Problem(F, None, y))


def test_the_parts_of_a_mixed_state_are_numbered_unless_they_are_given_names():
    element = basix.ufl.mixed_element([basix.ufl.element("P", "triangle", 1)] * 2)
    y = fem.Function(fem.functionspace(lshape(0).mesh, element))
    result = projection(y, ufl.split(y), ufl.TestFunctions(y.function_space))
    assert titles(ocp.plot.field(result.state)) == ["state, part 1 of 2", "state, part 2 of 2"]
    assert titles(ocp.plot.field(result.state, names=["salt", "heat"])) == ["salt", "heat"]
    assert titles(ocp.plot.solution(result, names=["salt", "heat"]))[1:] == ["state: salt", "state: heat"]
    for wrong in (["salt"], "pq"):
        with pytest.raises(ocp.InputError, match="a list of 2"):
            ocp.plot.field(result.state, names=wrong)


def test_a_state_has_the_names_of_its_functions(monkeypatch):
    V = fem.functionspace(lshape(0).mesh, ("P", 1))
    y = [fem.Function(V, name="salt"), fem.Function(V.clone())]
    listed = projection(y, y, ufl.TestFunctions(ufl.MixedFunctionSpace(V, y[1].function_space)))
    assert titles(ocp.plot.field(listed.state)) == ["state: salt", "state, part 2 of 2"]
    alone = projection(y[0], y[:1], [ufl.TestFunction(V)])
    assert titles(ocp.plot.solution(alone))[1:] == ["state: salt"] and alone.state.name == "state"
    drawn = []
    monkeypatch.setattr(_pictures, "render", lambda comm, rows, *_: drawn.append(rows[0][0].title))
    ocp.plot.save_all(alone, "")
    ocp.plot.save_all(alone, "", names=["brine"])
    assert drawn[1::2] == ["state: salt", "state: brine"]


def levels(**more):
    return [
        {"h": h, "dofs": {"state": h**-2}, "errors": {"state_l2": 3 * h**2, "state_h1": h, "$x^$": h}, **more}
        for h in 0.5 ** np.arange(1, 6)
    ]


def test_convergence_shows_rates_and_reference_slopes():
    def texts(figure):
        axes = figure.axes[0]
        return [text.get_text() for text in (*axes.get_legend().get_texts(), *axes.texts)]

    assert texts(ocp.plot.convergence(levels())) == ["state_l2  (2.00)", "state_h1  (1.00)", "$h^{2}$", "$h$"]
    adaptive = ocp.plot.convergence({"levels": levels(estimate=1.0)}, names=["state_h1"])
    assert texts(adaptive) == ["state_h1  (−0.50)", "$N^{-1/2}$"]


def test_text_of_users_is_not_read_as_mathematics(tmp_path):
    text = r"cost in $ \nosuch{ $"
    ocp.plot.convergence(levels(), tmp_path / "errors.svg", names=["$x^$"], title=text)
    ocp.plot.mesh(lshape(0), tmp_path / "mesh.svg", title=text)
    assert all(text in (tmp_path / name).read_text() for name in ("errors.svg", "mesh.svg"))


@pytest.mark.parallel
def test_mistakes_are_named_on_all_ranks(shared_tmp_path):
    domain = lshape(0)
    with pytest.raises(ocp.InputError, match="must end in a format"):
        ocp.plot.mesh(domain, shared_tmp_path / "mesh.vtu")
    ocp.plot.mesh(domain, shared_tmp_path / "mesh.pdf")
    with pytest.raises(ocp.OcpError, match="Cannot write"):
        ocp.plot.mesh(domain, shared_tmp_path / "mesh.pdf" / "mesh.png")
    with pytest.raises(ocp.InputError, match="they have: state_l2"):
        ocp.plot.convergence(levels(), names=["control_l2"])
    with pytest.raises(ocp.InputError, match="Result"):
        ocp.plot.solution(domain)


def test_matplotlib_is_loaded_only_to_draw_and_needs_no_display(run):
    script = (
        "import sys, ocp_dolfinx as ocp; from mpi4py import MPI; print('matplotlib' in sys.modules);"
        "ocp.plot.mesh(ocp.mesh.rectangle(MPI.COMM_WORLD)); print('matplotlib.pyplot' in sys.modules)"
    )
    assert run("python", "-c", script).stdout.split() == ["False", "False"]
