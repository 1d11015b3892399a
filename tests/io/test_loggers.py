"""A logger's export: a column for each sensor, timestamps, and gaps."""

from datetime import datetime, timedelta
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ocp_dolfinx as ocp
from ocp_dolfinx._io.data._timestamps import seconds

LOGGER = Path(__file__).parents[2] / "demos/quench/logger.csv"
SENSORS = {"A": [1, 2], "B": [3, 4]}
SPELLINGS = [
    "%Y-%m-%d %H:%M:%S.%f",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y-%m-%dT%H:%M:%S.%f+01:00",
    "%Y/%m/%d %I:%M:%S.%f %p",
    "%d.%m.%Y %H:%M:%S,%f",
    "%d-%b-%Y %H:%M:%S.%f",
    "%b %d, %Y %H:%M:%S.%f",
    "%H:%M:%S.%f",
]


def read(tmp_path, text, **keywords):
    (tmp_path / "log.csv").write_text(text)
    return ocp.read_points(MPI.COMM_WORLD, tmp_path / "log.csv", **{"sensors": SENSORS} | keywords)


@pytest.mark.parallel
def test_the_tutorials_export(caplog):
    sensors = {"TC1": [18.5], "TC2": [15], "TC3": [8]}
    found = ocp.read_points(
        MPI.COMM_WORLD, LOGGER, sensors=sensors, scale=1e-3, time="Date&Time", missing="skip"
    )
    assert (len(found.values), found.skipped) == (568, 11)
    assert (found.times[4], found.points[4, 0], found.values[4], found.names[4]) == (
        0.341,
        0.015,
        849.2,
        "TC2",
    )
    assert MPI.COMM_WORLD.rank or "11 of 579 readings are skipped: 11 of TC2" in caplog.text
    with pytest.raises(ocp.InputError, match=r"row 75, column TC2: 'BURNOUT'.*missing=\"skip\""):
        ocp.read_points(MPI.COMM_WORLD, LOGGER, sensors=sensors, time="Date&Time")


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)),
    st.lists(st.integers(0, 40_000_000), max_size=6),
    st.sampled_from(SPELLINGS),
)
def test_any_timestamps_count_from_the_first(first, pauses, spelling):
    milliseconds = np.cumsum([0, *pauses])
    cells = [(first + timedelta(milliseconds=int(each))).strftime(spelling) for each in milliseconds]
    assert seconds(cells, str)[0] == pytest.approx(milliseconds / 1000, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("t,A,B\ns,K,K\n0,1,2\n60,3,4\n", {}),
        (
            "Date;Time;B [K];A [K]\n31.12.26;23:59:30;2,0;1,0\n01.01.27;00:00:30;4,0;3,0\n",
            {"time": ["Date", "Time"]},
        ),
        ("time,A,B\n12/24/2026 11:59 AM,1,2\n12/24/2026 12:00 PM,3,4\n", {}),
        ("time,A,B\n2026-10-25 02:59:30+02:00,1,2\n2026-10-25 02:00:30+01:00,3,4\n", {}),
        ("time,A,B\n26/01/31 23:59:30,1,2\n26/02/01 00:00:30,3,4\n", {}),
        ("t;A;B\n0;1,000;2,000\n60;3,000;4,000\n", {"decimal": ","}),
        (
            "t [min],A,B\n4,,9\n5,1,2\n6,3,4\n7,9,9\n",
            {"time_origin": 5, "time_scale": 60, "time_end": 60, "missing": "skip"},
        ),
        ("t,A,B\n0,1,2\n30,-9999,\n60,3,4\n", {"missing": -9999}),
    ],
)
def test_exports_of_other_loggers(tmp_path, text, keywords):
    found = read(tmp_path, text, **keywords)
    assert (found.times.tolist(), found.values.tolist()) == ([0, 0, 60, 60], [1, 2, 3, 4])
    assert found.points[:, :2].tolist() == [[1, 2], [3, 4]] * 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,A,B\n01/02/2026 10:00,1,2\n02/02/2026 10:00,3,4\n", "ambiguous"),
        ("time,A,B\n02:58,1,2\n02:59,1,2\n02:00,1,2\n02:01,1,2\n", "row 4.*out of order"),
        ("t,A,C\n0,1,2\n", "none named B"),
        ("A,B\nn/a,n/a\n1,2\n", "row 2, column A"),
    ],
)
def test_faults_name_the_row_and_the_cause(tmp_path, text, cause):
    with pytest.raises(ocp.InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("t,A,B\nmin,K,K\n0,1,2\n", "are in min"),
        ("time,A,B\n01:58,1,2\n01:59,1,2\n03:00,1,2\n", "row 4, column time: the time jumps by an hour"),
    ],
)
def test_doubtful_times_get_a_warning(tmp_path, caplog, text, warning):
    read(tmp_path, text)
    assert warning in caplog.text


@pytest.mark.parametrize(("last", "keywords"), [(3, {"time_scale": 0.1}), (100.4, {"time_origin": 100.1})])
def test_round_off_does_not_drop_the_reading_at_time_end(tmp_path, last, keywords):
    found = read(
        tmp_path, f"t,A,B\n{last - 0.1},1,2\n{last},3,4\n{last + 0.1},5,6\n", time_end=0.3, **keywords
    )
    assert found.values.tolist() == [1, 2, 3, 4] and found.times[-1] == 0.3


def test_a_dead_sensor_is_refused(tmp_path):
    with pytest.raises(ocp.InputError, match="the column B has no valid reading"):
        read(tmp_path, "t,A,B\n0,1,OPEN\n1,2,OPEN\n", missing="skip")
