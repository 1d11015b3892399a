"""Problem files that are valid but hardly meant, and the advice in the errors of an engineer's first file."""

from mpi4py import MPI

import pytest

from ocp_dolfinx._runtime.parallel import on_root

WORLD = MPI.COMM_WORLD
PLATE = """
[mesh]
shape = "rectangle"
corners = [[0, 0], [0.2, 0.1]]
level = 2

[regions]
steel = "x1 < 0.1"
foam = "x1 > 0.1"

[state]
diffusion = 50
boundary_reaction = { left = "3000*(y - 60)" }
flux = { right = "q" }

[controls.q]
kind = "parameter"

[objective]
points = { file = "readings.csv", sigma = 0.1 }
"""
# The state is 60 + q/3000 + q x1/50, and these are its values for q = 15000.
READINGS = "x1,x2,value\n0.05,0.05,80\n0.1,0.05,95\n0.15,0.05,110\n"
POWER = ("constraints.power.integrand=q", "constraints.power.upper=1e30")


@pytest.fixture
def solve(cli, shared_tmp_path):
    for name, text in (("plate.toml", PLATE), ("readings.csv", READINGS)):
        on_root(WORLD, lambda name=name, text=text: (shared_tmp_path / name).write_text(text))

    def solve(*words, code=0):
        typed = [part for word in words for part in ([word] if word.startswith("--") else ["--set", word])]
        return cli("solve", shared_tmp_path / "plate.toml", *typed, code=code)

    return solve


@pytest.mark.parallel
def test_a_sound_file_gets_no_warning_and_a_far_bound_reports_an_integral(solve):
    done = solve(*POWER, "constraints.power.on=right", "solver.petsc_options.pc_type=bjacobi", "--json")
    assert "warning" not in done.stderr
    assert done.document["controls"]["q"] == {"value": pytest.approx(15000, rel=1e-6)}
    assert done.document["constraints"]["power"] == {"value": pytest.approx(1500, rel=1e-6), "multiplier": 0}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keys", "warning"),
    [
        (["state.boundary_reaction.left=3000*(60 - y)"], "state.boundary_reaction.left: falls as y rises"),
        (POWER, "constraints.power: the bounds hold for the integral over the whole domain, though q stands"),
        (["controls.u.kind=neumann", "controls.u.cost=1"], "controls.u.on is not given, so the control acts"),
        (["objective.on=foam"], "objective.on: has no effect without a target"),
        (["state.flux.rigth="], "--set state.flux.rigth=: there is no such entry"),
        (["regions.stel="], "--set regions.stel=: there is no such entry"),
        (["solver.petsc_options.pc_tpye=gamg"], "PETSc has not read pc_tpye in petsc_options"),
        (["state.diffusion=0.5"], "the result misses 3 of 3 readings by over 4 sigma"),
    ],
)
def test_a_likely_mistake_gets_one_warning(solve, keys, warning):
    assert solve(*keys).stderr.count(f"warning: {warning}") == 1


def test_a_source_in_the_whole_domain_needs_no_region(solve):
    assert "constraints.power" not in solve(*POWER, "state.source=q").stderr


@pytest.mark.parallel
def test_the_summary_says_that_a_parameter_is_at_its_bound(solve):
    assert "14990, at its upper bound" in solve("controls.q.upper=14990").stdout
    assert solve("controls.q.lower=15010", "--json").document["controls"]["q"]["at_bound"] == -1


def test_a_bound_adds_no_column_to_a_sweep(solve, cli, shared_tmp_path):
    def heads(bounds):
        done = cli(
            "sweep", shared_tmp_path / "plate.toml", "--vary", f"controls.q.upper={bounds}", "--table=csv"
        )
        return done.stdout.splitlines()[0]

    assert heads("14000,16000") == heads("16000,17000")


def test_readings_in_hours_against_steps_in_seconds_get_a_warning(solve, shared_tmp_path):
    (shared_tmp_path / "readings.csv").write_text("t,x1,x2,value\n0.5,0.2,0.05,80\n1,0.2,0.05,95\n")
    keys = ("time.end=3600", "time.steps=4", "controls.q.steady=true")
    assert "warning: All readings lie within the first time step" in solve(*keys).stderr
    assert "first time step" not in solve(*keys, "objective.points.time_scale=3600").stderr


@pytest.fixture
def logged(solve, shared_tmp_path):
    """A run of two hours, with a table `air` whose file has these times."""

    def logged(times, call="air(t)", *keys):
        rows = "".join(f"2026-06-13 {hour}:00,0.2,0.05,80\n" for hour in ("08", "09", "10"))
        (shared_tmp_path / "readings.csv").write_text("time,x1,x2,value\n" + rows)
        (shared_tmp_path / "air.csv").write_text("time,T\n" + "".join(f"{time},60\n" for time in times))
        in_time = ("time.end=7200", "time.steps=4", "controls.q.steady=true", "tables.air.file=air.csv")
        done = solve(*in_time, f"state.boundary_reaction.left=3000*(y - {call})", *keys)
        return [line for line in done.stderr.splitlines() if "warning: tables.air" in line]

    return logged


def test_a_table_on_another_clock_gets_the_shift_to_write(logged):
    early = ["13.06.2026 07:56", "13.06.2026 09:00", "13.06.2026 10:00"]
    assert logged(early)[0].endswith("is not on the clock of objective.points. Write air(t + 240).")
    assert logged(early, "air(t)", "objective.points.time_origin=60")[0].endswith("air(t + 300).")
    assert logged(["08:01", "09:00", "10:00"])[0].endswith("air(t - 60).")
    assert logged(early, "air(t + 240)") == logged(["13.06.2026 08:00", *early[1:]]) == []


def test_a_table_that_ends_early_gets_a_warning(logged):
    assert "covers the times 0 to 2, but the run lasts from 0 to 7200" in logged([0, 1, 2])[0]
    assert logged([0, 1, 2], "air(t/3600)") == logged([0, 3600, 7000]) == []


def test_a_mark_of_a_failed_reading_gets_a_warning(solve, shared_tmp_path):
    (shared_tmp_path / "readings.csv").write_text(READINGS + "0.2,0.05,-9999\n")
    assert "row 5 has the value -9999. If that marks a failed reading" in solve().stderr
    assert "marks a failed" not in solve("objective.points.missing=-9999").stderr


def test_a_conductivity_that_varies_in_time_by_default_gets_a_warning(solve):
    keys = (
        "time.end=1",
        "time.steps=2",
        "state.diffusion=50 + q^2",
        "controls.q.cost=1",
        "objective={target=60}",
    )
    assert "controls.q: it stands in state.diffusion, and gets a value for each" in solve(*keys).stderr
    assert "gets a value for each" not in solve(*keys, "controls.q.steady=false").stderr


@pytest.mark.parallel
def test_an_integrand_by_parts_bounds_the_sum_of_two_heaters(solve):
    keys = ["controls=", "state.flux=", "objective={ target = 500 }"]
    for name, face in (("lamp", "top"), ("stove", "bottom")):
        keys += [f"controls.{name}.kind=neumann", f"controls.{name}.on={face}", f"controls.{name}.cost=1e-9"]
    assert (
        'by parts: { top = "lamp"'
        in solve(
            *keys, "constraints.sum={ integrand = 'lamp + stove', on = 'bottom', upper = 1 }", code=2
        ).stderr
    )
    keys.append("constraints.sum={ integrand = { top = 'lamp', bottom = 'stove' }, upper = 300 }")
    heaters = solve(*keys, "--json").document["controls"].values()
    assert sum(heater["integral"] for heater in heaters) == pytest.approx(300, rel=1e-7)
    assert "constraints.sum.on: has no effect" in solve(*keys, "constraints.sum.on=top", code=2).stderr


def test_a_step_file_without_a_scale_gets_a_warning(solve, shared_tmp_path):
    (shared_tmp_path / "part.STEP").write_text("")
    warning = "warning: mesh.file: a STEP file is read in millimetres"
    assert warning in solve("mesh.file=part.STEP", code=2).stderr
    assert warning not in solve("mesh.file=part.STEP", "mesh.scale=1", code=2).stderr


def test_verbose_shows_the_choices_of_the_solver(solve):
    assert "ksp_type" not in solve().stderr and "ksp_type" in solve("--verbose").stderr


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("key", "advice"),
    [
        ("state.boundary_reaction.left=3000", "(3000.0)*(y - 20)"),
        ("state.flux.top=10*(20 - y)", "is a boundary_reaction"),
        ("state.upper={ steel = 100 }", "takes no table by part"),
        ("state.source={ steel = { flie = 'a.csv' } }", "did you mean 'file'"),
        ("state.conductivity=1", "did you mean state.diffusion"),
        ("controls.q.upper=0.7 kW", "Numbers take no unit"),
        ("state.diffusion={ steel = 1 }", "leave out cells of foam"),
        ("state.flux={ right = 'q', top = 1, boundary = 0 }", "one place: see right, top, boundary"),
    ],
)
def test_an_error_says_what_to_write(solve, key, advice):
    assert advice in solve(key, code=2).stderr
