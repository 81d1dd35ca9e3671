"""A table means the same in every form, and to a signal as to a fit or an estimate."""

import datetime

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import cosim
from cosim import InputError, Signal, Var
from cosim.base import limits
from cosim.estimation.records import read_record
from cosim.modeling.model import equations


def model(units=""):
    return equations(cosim.Model(states={"x": 0.0}, inputs={"u": Var(units=units)}, ode=lambda v: {"x": v.u}))


MODEL = model()
HOURS = pd.date_range("2026-03-01", periods=3, freq="h")


@pytest.fixture(params=["frame", "dataset", "csv", "xlsx", "netcdf"])
def form(request, tmp_path):
    """Turns columns, of which the first is the time, into one kind of data."""

    def make(columns):
        frame = pd.DataFrame(columns)
        if request.param == "frame":
            return frame
        path = tmp_path / f"log.{request.param}"
        if request.param in ("csv", "xlsx"):
            (frame.to_csv if request.param == "csv" else frame.to_excel)(path, index=False)
            return path
        clock = frame.columns[0]
        arrays = {title: (clock, np.array(cells)) for title, cells in columns.items()}
        if request.param == "dataset":
            return xr.Dataset(arrays)
        xr.Dataset(arrays).to_netcdf(path)
        return path

    return make


def points(signal):
    return signal._source.times.tolist(), signal._source.values.tolist()


@pytest.mark.parametrize(("title", "seconds"), [("time_h", 3600), ("Time (Min.)", 60), ("weeks", 604800), ("t", 1)])
def test_the_title_gives_the_unit_of_time_and_a_temperature_is_no_time(form, title, seconds):
    data = form({title: [0, 1, 3], "T": [20, 21, 22], "u": [1, 2, 3], "x": [0, 0, 0]})
    assert read_record(MODEL, data).times.tolist() == [0, seconds, 3 * seconds]


def test_a_unit_of_time_that_cannot_be_converted_is_not_ignored(form):
    with pytest.raises(InputError, match="times are in 'month'"):
        read_record(MODEL, form({"months": [0, 1], "u": [1, 2], "x": [0, 0]}))
    with pytest.warns(RuntimeWarning, match="'m', which is no known unit"):
        read_record(MODEL, form({"time (m)": [0, 1], "u": [1, 2], "x": [0, 0]}))


def test_switches_gaps_and_repeated_times(form):
    data = form({"time": [0, 0, 1, 2], "u": ["Off", "ON", "I/O Timeout", "0"], "x": ["1,5", "Bad", "2,5", "3"]})
    record = read_record(MODEL, data)
    assert record.times.tolist() == [0, 0, 1, 2]
    assert record.u.ravel().tolist() == [0, 1, 1, 0]
    np.testing.assert_array_equal(record.y.ravel(), [1.5, np.nan, 2.5, 3])


def test_no_word_is_passed_over_in_silence(form):
    with pytest.raises(InputError, match="'closed' in the column 'u'"):
        read_record(MODEL, form({"time": [0, 1], "u": ["40", "closed"], "x": [0, 0]}))
    with pytest.warns(RuntimeWarning, match=r"'purge'.*the value before them holds"):
        read_record(MODEL, form({"time": [0, 1], "u": ["40", "purge"], "x": [0, 0]}))
    with pytest.raises(InputError, match="'u' has no numbers, but 'auto'"):
        read_record(MODEL, form({"time": [0, 1], "u": ["auto", "manual"], "x": [0, 0]}))
    with pytest.warns(RuntimeWarning, match="'u' has no value until time 1"):
        read_record(MODEL, form({"time": [0, 1], "u": [np.nan, 2], "x": [0, 0]}))


def test_the_hour_that_daylight_saving_repeats_is_no_replicate(form):
    times = pd.to_datetime([f"2026-10-25 0{hour}:00" for hour in (1, 2, 2, 3)])
    data = form({"time": times, "u": [1] * 4, "x": [0] * 4})
    assert read_record(MODEL, data, reading={"timezone": "Europe/Berlin"}).times.tolist() == [0, 3600, 7200, 10800]
    if not str(data).endswith("netcdf"):
        with pytest.raises(InputError, match="timezone="):
            read_record(MODEL, data)


def test_times_that_have_lost_their_seconds_are_no_silent_replicates(form):
    times = pd.date_range("2026-03-02", periods=6, freq="20s").floor("min")
    with pytest.warns(RuntimeWarning, match="lost their seconds"):
        read_record(MODEL, form({"time": times, "u": [1] * 6, "x": range(6)}))


@pytest.mark.parametrize(
    ("written", "declared", "factor"),
    [("MW", "kW", 1000), ("m³/h", "L/min", 1000 / 60), ("kPa", "bar", 0.01), ("degC", "°C", 1), ("RPM", "rpm", 1)],
)
def test_values_are_put_in_the_models_units(written, declared, factor):
    titled = {"time": [0], f"u [{written}]": [3], "x": [0]}
    described = xr.Dataset({"u": ("time", [3], {"units": written}), "x": ("time", [0])}, {"time": [0]})
    for data in (titled, described):
        assert read_record(model(declared), data).u.item() == pytest.approx(3 * factor)


@pytest.mark.parametrize(("written", "declared"), [("°C", "K"), ("kWh", "kW"), ("psi", "bar")])
def test_other_units_are_warned_of(written, declared):
    with pytest.warns(RuntimeWarning, match=f"in '{written}', but .* in '{declared}'"):
        assert read_record(model(declared), {"time": [0], f"u [{written}]": [3], "x": [0]}).u.item() == 3


@pytest.mark.parametrize(
    ("index", "start", "message"),
    [
        (HOURS, 5, "times are dates"),
        (HOURS, "03/01/2026", "day may come first or second"),
        (HOURS, "2026-03-01 00:00Z", "the times have none"),
        (HOURS - HOURS[0], 5, "needs a unit"),
        ([0, 1, 2], np.datetime64("2026-03-01", "ns"), "times are numbers"),
    ],
)
def test_a_start_of_another_kind_is_refused(index, start, message):
    with pytest.raises(InputError, match=message):
        Signal.from_xarray(pd.Series([1, 2, 3], index), start=start)


def test_a_series_takes_the_options_of_a_file():
    series = pd.Series([1, np.nan, 3], HOURS)
    assert points(Signal.from_xarray(series, start="01.03.2026 01:00", missing="skip")) == ([-3600, 3600], [1, 3])
    assert points(Signal.from_xarray(series.dropna().to_period("h"))) == ([0, 7200], [1, 3])


def netcdf(path, kind, values, clock, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"time": len(values), "north": 10**6, "east": 10**6}.items():
            file.createDimension(name, size)
        file.createVariable("time", "f8", "time")[:] = range(len(values))
        file["time"].setncatts(clock)
        file.createVariable("x", kind, "time")[:] = values
        file["x"].setncatts(attributes)
        file.createVariable("u", "f8", "time")[:] = 1
        # Terabytes if it were read, and with units that cannot be decoded.
        file.createVariable("field", "f8", ("time", "north", "east"), chunksizes=(1, 9, 9)).units = "days since harvest"
    return path


@pytest.mark.parametrize(
    ("kind", "values", "attributes"),
    [
        ("f4", np.ma.masked_equal([1, 0, 3], 0), {}),
        ("i4", np.ma.masked_equal([2, 0, 6], 0), {"scale_factor": 0.5}),
        ("i2", [10, 99, 30], {"scale_factor": 0.1, "valid_max": np.int16(50)}),
        ("i2", [10, 99, 30], {"scale_factor": 0.1, "valid_range": [0.0, 5.0]}),
        ("f8", [1, -999, 3], {"valid_min": 0.0}),
    ],
)
def test_what_the_cf_conventions_call_missing_is_a_gap(tmp_path, kind, values, attributes):
    path = netcdf(tmp_path / "a.nc", kind, values, {"units": "s"}, **attributes)
    np.testing.assert_allclose(read_record(MODEL, path).y.ravel(), [1, np.nan, 3])
    with pytest.raises(InputError, match=r"row 1: .*missing='skip'"):
        Signal.from_netcdf(path, "x")
    for decoded in (True, False):
        with xr.open_dataset(path, decode_times=False, mask_and_scale=decoded) as dataset:
            assert Signal.from_xarray(dataset.x, missing="skip")([1, 2]) == pytest.approx([1, 3])


def test_a_range_that_arithmetic_has_outdated_is_not_applied():
    celsius = xr.DataArray([5.0, 7.0], {"time": [0, 1]}, attrs={"valid_range": [150.0, 350.0]})
    assert points(Signal.from_xarray(celsius)) == ([0, 1], [5, 7])


@pytest.mark.parametrize(("calendar", "days"), [("standard", 2), ("noleap", 1), ("360_day", 3)])
def test_the_days_until_march_depend_on_the_calendar(tmp_path, calendar, days):
    path = netcdf(tmp_path / "a.nc", "f8", [0, 1, 2, 3], {"units": "days since 2028-02-28", "calendar": calendar})
    for start in ("2028-03-01", "2028-03-01 02:00+02:00"):
        assert Signal.from_netcdf(path, "x", start=start)(0) == days
        assert read_record(MODEL, path, reading={"start": start}).times[0] == -86400 * days


def test_a_netcdf_file_in_another_zone_needs_a_start_with_a_zone(tmp_path):
    path = netcdf(tmp_path / "a.nc", "f8", [0, 1, 2], {"units": "hours since 2026-01-01 00:00:00 -05:00"})
    assert Signal.from_netcdf(path, "x", start="2026-01-01 06:00Z")(0) == 1
    with pytest.raises(InputError, match="needs one too"):
        Signal.from_netcdf(path, "x", start="2026-01-01")


@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
@pytest.mark.parametrize("shown", ["h:mm", "[h]:mm:ss"])
def test_a_workbooks_durations_beside_stray_cells(tmp_path, epoch, shown):
    book = openpyxl.Workbook()
    book.epoch = epoch
    days = [0.5, 1, 59, 61, 500]
    for row in [["time", "x"], *zip(days, range(5))]:
        book.active.append(row)
        book.active.cell(book.active.max_row, 1).number_format = shown
    book.active["XFD3"] = "checked"
    book.active["XFC1048576"] = "end"
    book.save(tmp_path / "a.xlsx")
    assert points(Signal.from_csv(tmp_path / "a.xlsx", "x"))[0] == [86400 * day for day in days]


def test_a_date_beside_times_of_day_that_are_dated_1900(tmp_path):
    clock = pd.to_datetime(["23:00", "00:00"], format="%H:%M")
    frame = pd.DataFrame({"date": pd.to_datetime(["2026-01-14", "2026-01-15"]), "time": clock, "u": 1, "x": 0})
    frame.to_excel(tmp_path / "a.xlsx")
    for data in (frame, tmp_path / "a.xlsx"):
        assert read_record(MODEL, data).times.tolist() == [0, 3600]


@pytest.mark.parametrize(
    "text",
    [
        "Site,52.1,4.3\nHeight,10,12\nZeit,u,x\n0,1,5\n2,3,6\n",
        "7;8;9\nZeit;x;u\ns;K;kW\n0;5;1\n2;6;3\n",
        "k,time_s,u,x,T_min\n7,0,1,5,1\n8,2,3,6,4\n",
        "time,u,x\n0 days 00:00:00,1,5\n0 days 00:00:02,3,6\n",
        f"time,u,x,{'n ' * 30_000}o\n0,1,5,{'a1' * 100_000}!\n2,3,6,{'1' * 200_000}x{',' * 20_000}\n",
    ],
    ids=["station", "numbers", "counter", "pandas", "long"],
)
def test_the_table_is_found_for_a_signal_as_for_a_record(tmp_path, text):
    (path := tmp_path / "a.csv").write_text(text)
    assert points(Signal.from_csv(path, "u")) == ([0, 2], [1, 3])
    record = read_record(MODEL, path)
    assert (record.times.tolist(), record.y.ravel().tolist()) == ([0, 2], [5, 6])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k,T,u\n0,20,1\n1,21,2\n", "'k' or 'T'. Name it with time="),
        ("time,u\n5,1\n6,1\n7,1\n1,1\n2,1\n", "line 5: '1'"),
        ("time,u\n3,1\n2,1\n1,1\n9,1\n", "line 5: '9'"),
    ],
)
def test_the_true_cause_is_named(tmp_path, text, message):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        Signal.from_csv(path, "u")


def test_what_is_too_large_is_refused_before_it_is_read(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(limits.TABLE_BYTES.largest + 1)
    with pytest.raises(InputError, match=r"bytes\. The limit is"):
        Signal.from_csv(tmp_path / "a.csv", "u")
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 10**10)
        file.createVariable("time", "f8", "time", chunksizes=(1000,))
    with pytest.raises(InputError, match=r"cells\. The limit is"):
        read_record(MODEL, tmp_path / "a.nc")


def test_frames_with_objects_for_times():
    clocks = [datetime.time(8), datetime.time(9, 30)]
    assert read_record(MODEL, {"time": clocks, "u": [True, None], "x": [0, 1]}).times.tolist() == [28800, 34200]
    frame = pd.DataFrame({"T": [20, 21], "u": 1, "x": 0}, pd.Index([0, 5], name="t"))
    for reading in ({}, {"time": "t"}):
        assert read_record(MODEL, frame, reading=reading).times.tolist() == [0, 5]
