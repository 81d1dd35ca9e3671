import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toys import lag, lag_response, regulator

import cosim
from cosim import InputError, Signal, Var
from cosim.dynamics.playback import Playback
from cosim.estimation.records import read_record
from cosim.modeling.equations import Equations
from cosim.modeling.model import equations

LAG = equations(lag())
FRAME = pd.DataFrame({"time": [0.0, 0.5, 2.0], "u": [1.0, np.nan, 3.0], "x": [0.1, 0.2, np.nan]})
STAMPS = pd.Timestamp("2026-03-01") + pd.to_timedelta(FRAME.time, "min")
VALUES = FRAME[["u", "x"]]


def saved(folder, name, write):
    write(folder / name)
    return folder / name


FORMS = {
    "column": lambda _: FRAME,
    "dict": lambda _: FRAME.to_dict("list"),
    "index": lambda _: FRAME.set_index("time"),
    "unnamed index": lambda _: VALUES.set_axis(FRAME.time.to_numpy()),
    "newest first": lambda _: FRAME[::-1],
    "dates": lambda _: VALUES.set_axis(STAMPS.to_numpy()),
    "dates as text": lambda _: VALUES.assign(Timestamp=STAMPS.astype(str)),
    "seconds": lambda _: VALUES.assign(**{"t [s]": 60 * FRAME.time}),
    "bad cells": lambda _: FRAME.assign(x=["0.1", "0.2", "Bad"], u=[1, np.inf, 3]),
    "dataset": lambda _: xr.Dataset.from_dataframe(FRAME.set_index("time")),
    "hours": lambda _: xr.Dataset(
        {"both": (("name", "when"), VALUES.T)},
        {"when": ("when", FRAME.time / 60, {"units": "hours"}), "name": ["u", "x"]},
    ).rename(when="time"),
    "netcdf": lambda folder: saved(folder, "a.dat", xr.Dataset.from_dataframe(VALUES.set_axis(STAMPS)).to_netcdf),
    "csv": lambda folder: saved(folder, "a.csv", lambda path: FRAME.to_csv(path, index=False, sep=";", decimal=",")),
    "xlsx": lambda folder: str(saved(folder, "a.xlsx", VALUES.set_axis(STAMPS).to_excel)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_data_gives_the_same_record(form, tmp_path):
    record = read_record(LAG, FORMS[form](tmp_path))
    np.testing.assert_allclose(record.times, [0, 0.5, 2])
    np.testing.assert_array_equal(record.u, [[1], [1], [3]])
    np.testing.assert_array_equal(record.u_read, record.u)
    np.testing.assert_array_equal(record.y, [[0.1], [0.2], [np.nan]])
    assert record.before == [1]


def test_names_that_differ_in_case_only_are_kept_apart(tmp_path):
    model = cosim.Model(
        states={"T": Var(), "c": Var([0, 0])},
        inputs={"F": Var(), "f": Var(), "unused": Var(7)},
        ode=lambda v: {"T": v.F - v.f, "c": -v.c},
    )
    file = tmp_path / "log.csv"
    file.write_text("Zeit [min],f,T [K],F,c[1] (mol/L),c[0]\n0,1,300,2,5,\n1,3,301,4,6,\n")
    for data in (file, pd.read_csv(file, index_col=0)):
        record = read_record(equations(model), data)
        assert record.times.tolist() == [0, 60]
        assert record.u.tolist() == [[2, 1, 7], [4, 3, 7]]
        np.testing.assert_array_equal(record.y, [[300, np.nan, 5], [301, np.nan, 6]])


def test_other_names_and_options_for_reading(tmp_path):
    file = tmp_path / "log.csv"
    file.write_text("Date,FC101,TI102\n01/02/2026 00:00,1,2\n02/02/2026 00:00,3,4\n")
    record = read_record(LAG, file, {"u": "FC101", "x": "TI102"}, {"dayfirst": True})
    assert record.times.tolist() == [0, 1440]
    assert record.y.tolist() == [[2], [4]]
    assert read_record(LAG, FRAME, reading={"time_units": "h"}).times.tolist() == [0, 30, 120]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (VALUES, {}, "index called time"),
        (VALUES.assign(when=[0, 1, 2])[[True, False, True]], {}, "index called time"),
        (FRAME.drop(columns="u"), {}, "no values of the input 'u'"),
        (FRAME.assign(x=np.nan), {}, "no readings of any output"),
        (FRAME.assign(time=[0, 2, 1]), {}, "goes back at row 2"),
        (FRAME.assign(time=[0, np.nan, 1]), {}, "row 1 is missing"),
        (FRAME.assign(time=["1/2/26", "2/2/26", "3/2/26"]), {}, "row 0: in '1/2/26' the day may come first or second"),
        (FRAME.assign(x=["1", "<1.5", None]), {}, "'<1.5' in the column 'x' is not a number"),
        (FRAME[:0], {}, "no rows"),
        (FRAME, {"columns": {"x": "TI"}}, "Unknown column 'TI'"),
        (FRAME, {"columns": {"z": "x"}}, "Unknown input, output or signal 'z'"),
        (FRAME, {"reading": {"sheet": "a"}}, "for workbooks and text files only"),
        (FRAME, {"reading": {"decimals": ","}}, "Did you mean 'decimal'"),
        ("nowhere.csv", {}, "no such file"),
        (3, {}, "not int"),
    ],
)
def test_unusable_data_is_refused_with_its_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        read_record(LAG, data, **options)


def test_a_word_is_a_gap_but_an_odd_number_is_refused(tmp_path):
    file = tmp_path / "log.csv"
    file.write_text("time,u,x\n0,1,Bad\n1,1,#DIV/0!\n2,1,3\n")
    np.testing.assert_array_equal(read_record(LAG, file).y[:, 0], [np.nan, np.nan, 3])
    file.write_text("time,u,x\n0,1,2\n1,1,(1.5)\n")
    with pytest.raises(InputError, match=r"line 3: '\(1.5\)' in the column 'x' is not a number"):
        read_record(LAG, file)


def with_feedthrough():
    return lag(outputs={"x": lambda v: v.x, "echo": lambda v: v.u})


@pytest.mark.parametrize(
    "options",
    [{}, {"latency": {"nlp": 0.3}}, {"latency": {"nlp": 1.0}}, {"actuator_delay": 1.0}],
    ids=str,
)
def test_a_run_gives_the_inputs_that_acted_and_those_under_which_it_read(options):
    model = with_feedthrough()
    sensors = {"x": cosim.Sensor(period=0.4, delay=0.5)}
    run = cosim.simulate(model, regulator(model), until=4, sensors=sensors, **options)
    record = read_record(equations(model), run)
    read = np.isfinite(record.y)
    np.testing.assert_allclose(record.times[read[:, 0]], 0.4 * np.arange(11))
    expected = lag_response(record.times, zip(record.times, record.u[:, 0]))
    np.testing.assert_allclose(record.y[read[:, 0], 0], expected[read[:, 0]], atol=1e-7)
    np.testing.assert_array_equal(record.y[read[:, 1], 1], record.u_read[read[:, 1], 0])


def test_a_part_of_a_run_with_a_loop_and_a_signal(tmp_path):
    load = Signal([0, 2.5], [0.0, 1.0], known="hidden")
    model = with_feedthrough().with_parameters(load=load)
    run = cosim.simulate(model, cosim.PID("x", "u", setpoint=1, gain=1, integral_time=2, period=0.5), until=5)
    cosim.save(run.sel(time=slice(1, 4)), tmp_path / "run.nc")
    record = read_record(equations(model), tmp_path / "run.nc")
    np.testing.assert_allclose(record.times, np.arange(1, 4.5, 0.5))
    np.testing.assert_array_equal(record.y[:, 1], record.u_read[:, 0])
    assert record.signals["load"]([2.4, 2.5]).tolist() == [0, 1]


def test_playback_cuts_where_delayed_values_arrive():
    load = Signal([0, 0.45], [5.0, 6.0])
    model = Equations(lag(parameters={"gain": load, "load": 0.0}, delays={"late": ("u", 0.2), "old": ("gain", 0.1)}))
    data = {"time": [0, 0.1, 0.3, 0.6], "u": [1, 2, 3, 3], "x": [0] * 4}
    playback = Playback(model, read_record(model, data))
    np.testing.assert_allclose(playback.breakpoints(), [0, 0.1, 0.3, 0.45, 0.5, 0.55, 0.6])
    assert playback.at_readings()[1].tolist() == [[5, 1, 5], [5, 1, 5], [5, 2, 5], [6, 3, 6]]
    _, p, _ = playback.over_intervals(np.array([0.3, 0.45, 0.5, 0.55]), np.array([0.15, 0.05, 0.05, 0.05]))
    assert p.tolist() == [[5, 2, 5], [6, 2, 5], [6, 3, 5], [6, 3, 6]]
