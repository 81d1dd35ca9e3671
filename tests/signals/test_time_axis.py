"""One record has the same times in every format, whether a signal, a fit or an estimate reads it."""

import numpy as np
import pandas as pd
import pytest

import cosim
from cosim import InputError, Signal

# A tank that integrates its inflow, in minutes. Its gain is one only if the times are read correctly.
MODEL = cosim.Model(
    states={"h": 0.0}, inputs={"q": 0.0}, parameters={"gain": 1.0}, ode=lambda v: {"h": v.gain * v.q}, time_units="min"
)
SECONDS = np.array([0, 120, 240, 480])
VALUES = {"q": [1.0, 2.0, 3.0, 4.0], "h": [0.0, 2.0, 6.0, 18.0]}
DATES = pd.Timestamp("2026-03-01 23:57") + pd.to_timedelta(SECONDS, "s")
FORMS = ["frame", "dataset", "csv", "xlsx", "netcdf"]


def saved(frame, form, folder):
    """The frame as pandas converts it by default, which is with its index."""
    if form in ("frame", "dataset"):
        return frame if form == "frame" else frame.to_xarray()
    path = folder / f"log.{form}"
    {"csv": frame.to_csv, "xlsx": frame.to_excel, "netcdf": frame.to_xarray().to_netcdf}[form](path)
    return path


def signal(data, form, **reading):
    if form == "dataset":
        return Signal.from_xarray(data.set_coords([name for name in data if name != "q"]).q, **reading)
    return (Signal.from_netcdf if form == "netcdf" else Signal.from_csv)(data, "q", **reading)


def estimated(data, **reading):
    return cosim.estimate(MODEL, cosim.Kalman(Q=1, R=1), data, **reading)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("times", "reading"),
    [
        ({"time": SECONDS}, {"time_units": "s"}),
        ({"time_s": SECONDS}, {}),
        ({"Elapsed (s)": SECONDS}, {}),
        ({"Date": DATES.strftime("%Y-%m-%d"), "Time": DATES.strftime("%H:%M")}, {}),
        ({"Sample": [1, 2, 3, 4], "Taken": DATES}, {"time": "Taken"}),
        ({"timestamp": 1_770_000_000 + SECONDS}, {"start": 1_770_000_000, "time_units": "s"}),
    ],
    ids=["time", "time_s", "elapsed", "date and time", "named", "unix"],
)
def test_every_format_and_entry_point_reads_the_same_times(times, reading, form, tmp_path):
    # A dropped row leaves a hole in the row numbers.
    data = saved(pd.DataFrame(times | VALUES).set_axis([0, 1, 2, 4]), form, tmp_path)
    assert estimated(data, **reading).time.values.tolist() == [0, 2, 4, 8]
    if form != "frame":
        assert signal(data, form, **reading)([119, 120, 479, 480]).tolist() == [1, 2, 3, 4]
    if "Elapsed (s)" in times:
        found = cosim.fit(MODEL, data, ["gain"], noise=0.1, reading=reading, solver="sqp")
        assert found.parameters["gain"] == pytest.approx(1)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("other", [{"Taken": DATES}, {"Run time (s)": SECONDS}])
def test_sample_numbers_beside_another_time_give_a_warning(other, form, tmp_path):
    data = saved(pd.DataFrame({"Sample": [1, 2, 3, 4]} | other | VALUES).set_index("Sample"), form, tmp_path)
    with pytest.warns(RuntimeWarning, match="'Sample' are taken as the time, though the time may be.*(Taken|Run time)"):
        assert estimated(data).time.values.tolist() == [1, 2, 3, 4]
    if form != "frame":
        with pytest.warns(RuntimeWarning, match="'Sample' are taken as the time"):
            signal(data, form)


@pytest.mark.parametrize("form", FORMS[1:])
def test_row_numbers_alone_give_a_warning(form, tmp_path):
    data = saved(pd.DataFrame(VALUES), form, tmp_path)
    for read in (estimated, lambda data: signal(data, form)):
        with pytest.warns(RuntimeWarning, match="only number the rows"):
            read(data)
    assert signal(data, form, time_units="h")(2) == 3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("unit", "per_second"), [("s", 1), ("ms", 1000)])
def test_unix_times_are_not_read_as_minutes(unit, per_second, form, tmp_path):
    data = saved(pd.DataFrame({"timestamp": (1_770_000_000 + SECONDS) * per_second} | VALUES), form, tmp_path)
    with pytest.raises(InputError, match=f"Unix.*start=.*time_units='{unit}'"):
        estimated(data)


def test_unix_seconds_that_may_be_meant_give_a_warning():
    frame = pd.DataFrame({"time": 1_770_000_000 + SECONDS} | VALUES)
    in_seconds = cosim.Model(states={"h": 0.0}, inputs={"q": 0.0}, ode=lambda v: {"h": v.q / 60})
    with pytest.warns(RuntimeWarning, match="Unix seconds"):
        assert cosim.estimate(in_seconds, cosim.Kalman(Q=1, R=1), frame).time[-1] == 1_770_000_480
    with pytest.warns(RuntimeWarning, match="Unix seconds"):
        assert Signal.from_xarray(frame.set_index("time").q)(1_770_000_130) == 2


@pytest.mark.parametrize("index", ["Date", "Time", ["Date", "Time"]])
def test_the_date_or_the_time_of_day_may_be_a_frames_index(index):
    frame = pd.DataFrame({"Date": DATES.date, "Time": DATES.time} | VALUES).set_index(index)
    assert estimated(frame).time.values.tolist() == [0, 2, 4, 8]


def test_a_frame_may_have_a_row_of_units():
    frame = pd.DataFrame({"time": ["s", *SECONDS], "q": [None, *VALUES["q"]], "h": ["m", *VALUES["h"]]})
    assert estimated(frame).time.values.tolist() == [0, 2, 4, 8]
