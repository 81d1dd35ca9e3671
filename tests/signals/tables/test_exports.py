import datetime
import zipfile

import openpyxl
import pytest

from cosim import InputError, Signal

VALUES = [0.5, 1.5, 2.5]


def hours(path, column="value", **options):
    table = Signal.from_csv(path, column, **options)._source
    assert table.values.tolist() == VALUES
    return (table.times / 3600).tolist()


def write(tmp_path, header, *rows):
    """A row that ends in the delimiter is left without a value."""
    values = iter(VALUES)
    lines = [row if row.endswith(";") else f"{row};{next(values)}" for row in rows]
    (tmp_path / "a.csv").write_text("\n".join([f"{header};value", *lines]), encoding="utf-8")
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "2026-01-14 {a:02}:00-{b:02}:00"),
        ("time", "14.01.2026 {a:02}:00 – {b:02}:00"),
        ("time", "2026-01-14T{a:02}:00/2026-01-14T{b:02}:00"),
        ("Date;Time", "14.01.2026;{a:02}:00-{c:02}:00"),
        ("MTU (CET/CEST)", "14/01/2026 {a:02}:00:00 - 14/01/2026 {b:02}:00:00"),
        (";Hours", "14-01-2026;{a:02}\u00a0-\u00a0{c:02}"),
        ("Delivery Start (CET);Delivery End (CET)", "14.01.2026 {a:02}:00:00;14.01.2026 {b:02}:00:00"),
        ("End;Start", "2026-01-14 {b:02}:00;2026-01-14 {a:02}:00"),
        ("Datum;von;bis", "14.01.2026;{a:02}:00;{c:02}:00"),
        ("Delivery Date;Hour Ending;Repeated Hour Flag", "01/14/2026;{b:02}:00;N"),
        ("Date;HE", "2026-01-14;{b}"),
        ("Date;Hour Beginning", "2026-01-14;{a}"),
        ("Hour Ending", "01/14/2026 {b:02}:00"),
        ("Interval Ending", "2026-01-14 {b:02}:00"),
        ("NAME;TS", "FI101;14-JAN-26 {a:02}:00:00.0"),
        ("id;t_stamp", "{b};Jan 14, 2026 {a}:00:00"),
        ("time", "Wednesday, 14th January 2026 at {a}:00"),
        ("time", "20260114T{a:02}0000"),
        ("time", "20260114{a:02}00"),
        ("time", "14.1.2026 {a}.00"),
        ("time", "14/01/2026 {a}h00"),
    ],
)
@pytest.mark.parametrize("first", [0, 21])
def test_a_value_applies_from_the_beginning_of_its_hour(tmp_path, header, form, first):
    rows = [form.format(a=hour, b=hour + 1, c=(hour + 1) % 24) for hour in range(first, first + 3)]
    assert hours(write(tmp_path, header, *rows), start="2026-01-14") == [first, first + 1, first + 2]


@pytest.mark.parametrize(
    ("zone", "east"),
    [
        *(("Z", 0), (" UTC", 0), ("-00:00", 0), (" GMT+0100", 1), (" UTC+01:00", 1), ("+01", 1), (" UTC-5", -5)),
        *(("-05:00", -5), (" -0330", -3.5), (" +5:30", 5.5), (" CET", 1), (" (CEST)", 2), (" PST", -8)),
        *((" GMT+0100 (Central European Standard Time)", 1), ("+01:00[Europe/Berlin]", 1)),
    ],
)
def test_offsets(tmp_path, zone, east):
    path = write(tmp_path, "time", *(f"2026-01-14 {hour:02}:00{zone}" for hour in (3, 4, 5)))
    assert hours(path, start=datetime.datetime(2026, 1, 14, tzinfo=datetime.UTC)) == [3 - east, 4 - east, 5 - east]
    assert hours(path, start=f"2026-01-14 04:00{zone}") == [-1, 0, 1]


@pytest.mark.parametrize(
    ("header", "day", "times", "options"),
    [
        ("time", "2026-03-08 ", ["01:00-05:00", "03:00-04:00", "04:00-04:00"], {}),
        ("time", "2026-10-25 ", ["02:00 CEST", "02:00 CET", "03:00 CET"], {}),
        ("time", "2026-11-01 ", ["1:00 AM CDT", "1:00 AM CST", "2:00 AM CST"], {}),
        ("time", "2026-10-25 ", ["02:00", "02:00", "03:00"], {"timezone": "Europe/Berlin"}),
        ("MTU (CET/CEST)", "25.10.2026 ", ["01:00 - 02:00", "02:00 - 03:00", "02:00 - 03:00"], {}),
        ("MTU (CET/CEST)", "29.03.2026 ", ["01:00 - 02:00", "02:00 - 03:00;", "03:00 - 04:00", "04:00 - 05:00"], {}),
        ("Start (CET)", "29.03.2026 ", ["01:00", "03:00", "04:00"], {}),
        ("Start (CET)", "29.03.2026 ", ["01:00", "02:00", "03:00"], {}),
        ("Start (CET)", "25.10.2026 ", ["01:00", "02:00", "03:00"], {}),
        ("Date;Hour Ending", "2026-11-01;", ["2", "2", "3"], {"timezone": "America/Chicago"}),
        ("Date;Hour Ending", "2026-03-08;", ["1", "2", "4"], {"timezone": "America/Chicago"}),
        ("time", "2026-01-14 ", ["01:00 IST", "02:00 IST", "03:00 IST"], {}),
        ("time", "", ["00:00-01:00", "01:00-02:00", "02:00-03:00"], {}),
        ("time", "", ["06:00", "07:00", "08:00"], {"start": "06:00"}),
        ("time", "01/02/2026 ", ["06:00", "07:00", "08:00"], {"dayfirst": True, "start": "01/02/2026 06:00"}),
        ("time", "01.02.2026 ", ["06:00", "07:00", "08:00"], {"start": "01.02.2026 06:00"}),
        ("time", "2026-01-02 ", ["06:00", "07:00", "08:00"], {"dayfirst": True, "start": "2026-01-02 06:00"}),
    ],
)
def test_three_hours_in_a_row(tmp_path, header, day, times, options):
    assert hours(write(tmp_path, header, *(day + time for time in times)), **options) == [0, 1, 2]


def test_quarters_of_a_numbered_hour(tmp_path):
    rows = ["01/14/2026;1;3", "01/14/2026;1;4", "01/14/2026;2;1"]
    path = write(tmp_path, "Delivery Date;Delivery Hour;Delivery Interval", *rows)
    assert hours(path, start="01/14/2026") == [0.5, 0.75, 1]


def test_intervals_with_a_zone_may_come_in_any_order(tmp_path):
    rows = [f"2026-01-14T0{h}:00:00-00:00,2026-01-14T0{h + 1}:00:00-00:00,{h}.5" for h in (1, 0, 2)]
    (tmp_path / "a.csv").write_text("\n".join(["INTERVALSTARTTIME_GMT,INTERVALENDTIME_GMT,MW", *rows]))
    assert hours(tmp_path / "a.csv", None) == [0, 1, 2]


def test_a_bad_first_value_is_not_a_row_of_units(tmp_path):
    path = write(tmp_path, "time", *(f"Jan 15 2026 0{hour}:00{';' * (hour == 0)}" for hour in range(4)))
    assert hours(path, missing="skip") == [1, 2, 3]
    with pytest.raises(InputError, match=r"line 2: .* is not a number"):
        hours(path)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["2026-01-14 01:00 IST", "2026-01-14 02:00 IST"], {"start": "2026-01-14 00:00Z"}, "ambiguous time zone"),
        (["2026-01-14 01:00 CST", "2026-01-14 09:00 UTC"], {}, "line 2: .* ambiguous time zone"),
        (["2026-01-14 01:00Z", "2026-01-14 02:00"], {}, "line 3: .* not of the same kind"),
        (["2026-01-14 01:00Z"], {"start": "2026-01-14"}, "needs one too"),
        (["2026-01-14 01:00"], {"start": "2026-01-14 00:00Z"}, "the times have none"),
        (["2026-01-14 01:00"], {"start": "soon"}, "cannot be counted from start='soon'"),
        (["2026-01-14 01:00"], {"timezone": "../x"}, "timezone must be"),
        (["2026-01-14 24:30"], {}, "is not a time"),
        (["2026-10-25 02:00", "2026-10-25 02:00"], {}, "repeats .* timezone="),
        (["2026-03-29 02:30"], {"timezone": "Europe/Berlin"}, "does not exist"),
        (["Jan 14 01:00"], {"start": "2026-01-14"}, "no year"),
        (["26-01-14", "26-01-15"], {}, "may begin with the year"),
    ],
)
def test_doubtful_times_are_refused(tmp_path, times, options, message):
    with pytest.raises(InputError, match=message):
        hours(write(tmp_path, "time", *times), **options)


@pytest.mark.parametrize(
    ("title", "tags", "lag"),
    [("tag", ["flow", "level"], 7), ("loop", ["FI1", "TI2"], 7), ("area", ["N", "S"], 0), ("sensor_id", ["4", "9"], 7)],
)
def test_a_long_table_needs_where(tmp_path, title, tags, lag):
    rows = [f"{tags[i]},2026-01-15 0{h}:00:0{i * lag},{h + 350 * i}.5,Good" for h in range(3) for i in (0, 1)]
    (path := tmp_path / "a.csv").write_text("\n".join([f"{title},timestamp,value,quality", *rows]))
    with pytest.raises(InputError, match=f"several series.*where={{'{title}': '{tags[0]}'}}"):
        hours(path)
    assert hours(path, where={title: tags[0]}) == [0, 1, 2]
    with pytest.raises(InputError, match=f"Did you mean '{tags[1]}'"):
        hours(path, where={title: tags[1] + "x"})


def test_a_status_is_not_a_tag(tmp_path):
    assert hours(write(tmp_path, "time;status", "0:00;Good", "1:00;Stale", "2:00;Good")) == [0, 1, 2]


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["Exported by the historian"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    return tmp_path / "a.xlsx"


def test_a_workbook_with_dates_numbers_and_text(tmp_path):
    day = datetime.datetime(2026, 1, 2)
    one = [["time", "value"], *([day + datetime.timedelta(hours=h), v] for h, v in enumerate([0.5, "1,5", 2.5]))]
    clocks = [datetime.time(22), datetime.time(23), datetime.timedelta(hours=24)]
    two = [["Report"], [], ["Date", "Time", "value"], *zip([day, None, None], clocks, VALUES)]
    assert hours(workbook(tmp_path, one=one), start=day, dayfirst=True) == [0, 1, 2]
    path = workbook(tmp_path, one=one, two=two)
    assert hours(path, sheet="two", start=day) == [22, 23, 24]
    with pytest.raises(InputError, match=r"several sheets .* one, two"):
        hours(path)
    assert Signal.from_csv(workbook(tmp_path, one=[["t", "x"], [0, 1.234]]), "x")(0) == 1.234


def test_a_formula_gives_its_stored_result(tmp_path):
    path = workbook(tmp_path, one=[["time", "value"], [0, 0.5], [3600, "=B2+1"], [7200, 2.5]])
    with pytest.raises(InputError, match=r"line 3: .* formula without a stored result"):
        hours(path)
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as saved:
        for name in source.namelist():
            text = source.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
            saved.writestr(name, text.replace(b"<v/>", b"<v>1.5</v>"))
    assert hours(tmp_path / "b.xlsx") == [0, 1, 2]


def test_an_old_workbook_is_named(tmp_path):
    (tmp_path / "a.xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1")
    with pytest.raises(InputError, match=r"an \.xls workbook.*Save it as"):
        hours(tmp_path / "a.xls")


@pytest.mark.parametrize(
    ("title", "seconds"),
    [("Elapsed (mm:ss)", 1), ("Time [min:sec]", 1), ("Time mm:ss.0", 1), ("Time (hh:mm)", 60), ("Time (hh:mm:ss)", 60)],
)
def test_a_title_tells_whether_minutes_come_first(tmp_path, title, seconds):
    path = write(tmp_path, title, "00:00", "01:30", "75:00")
    assert hours(path) == pytest.approx([0, 90 * seconds / 3600, 4500 * seconds / 3600])
