from pathlib import Path

import pytest

from cosim import InputError, Signal

SAMPLE = Path(__file__).parents[3] / "data" / "prices.csv"
CLEAN = "time,price\n0,1234.5\n0.5,-3.25\n2,7\n"
DATED = ["2026-01-13 23:30:00", "2026-01-14 00:00:00", "2026-01-14 01:30:00"]
VALUES = [1234.5, -3.25, 7]


def read(tmp_path, content, column="price", **options):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    signal = Signal.from_csv(tmp_path / "a.csv", column, **options)
    return signal._source.times.tolist(), signal._source.values.tolist()


def dated(stamps, header="time,price"):
    return "\n".join([header, *(f"{stamp},{value}" for stamp, value in zip(stamps, VALUES))])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        "time,température °C,price\n0,1,1234.5\n0.5,1,-3.25\n2,1,7".encode("cp1252"),
        "time,温度,price\n0,1,1234.5\n0.5,1,-3.25\n2,1,7".encode("shift_jis"),
        CLEAN.replace("\n", "\r\n") + "\x1a",
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-3.25", "－３．２５") + "\0",
        "time;price\n0;1.234,5\n0,5;−3,25\n2;7\n",
        "sep=;\ntime;price\n0;1\u00a0234,5\n0,5;-3,25\n2;7\n",
        '"time","price"\n"0","1,234.5"\n"0.5","-3.25"\n"2","7"\n',
        'time,price\n0,"1234,5"\n"0,5","-3,25"\n2,7\n',
        "Export of price, 2026\n\nPlant,North\n" + CLEAN,
        "# from the historian\n" + CLEAN.replace("0.5", "# checked\n0.5"),
        " Time , PRICE (EUR) ,\nmin,EUR,\n\n0,1234.5,\n,,\n0.5,-3.25,\n2,7,\n,,\n",
        'note,price,time\n"two\nlines",1234.5,0\n,-3.25,0.5\nok,7,2\n',
        "time,price\n2,7\n0.5,-3.25\n0,1.2345E+03\n",
    ],
)
def test_every_spelling_gives_the_clean_files_result(tmp_path, content):
    assert read(tmp_path, content) == ([0, 0.5, 2], VALUES)


@pytest.mark.parametrize(
    "content",
    [
        dated(DATED),
        dated(["2026-01-13T23:30:00Z", "2026-01-14T01:00:00+01:00", "2026-01-14T01:30:00Z"]),
        dated(["13.01.2026 23:30", "14.01.2026 00:00", "14.01.2026 01:30"]),
        dated(["13/01/2026 23:30", "14/01/2026", "14/01/2026 01:30"]),
        dated(["1/13/2026 11:30 PM", "1/14/2026 12:00 AM", "1/14/2026 1:30 AM"]),
        dated(["13-Jan-26 23:30:00", "14-Jan-26 00:00:00", "14-Jan-26 01:30:00"]),
        dated([stamp.replace(" ", ",") for stamp in DATED], "Date,Time,price"),
        dated(["0:00", "0:30", "02:00:00"]),
    ],
)
def test_date_times_count_from_the_first(tmp_path, content):
    assert read(tmp_path, content) == ([0, 1800, 7200], VALUES)


@pytest.mark.parametrize(
    ("content", "message", "remedy", "expected"),
    [
        (
            "time;price\n0;1,234\n1;2,500\n",
            "line 2: '1,234' can be read in two ways",
            {"decimal": ","},
            ([0, 1], [1.234, 2.5]),
        ),
        (
            "time;price\n0;1.234\n1;2.500\n",
            "line 2: '1.234' can be read in two ways",
            {"decimal": ","},
            ([0, 1], [1234, 2500]),
        ),
        (
            dated(["01/02/2026", "02/02/2026"]),
            "line 2: in '01/02/2026' the day may",
            {"dayfirst": True},
            ([0, 86400], VALUES[:2]),
        ),
        (
            "time,price\n0,1\n\n1,Bad\n2,\n3,4",
            "line 4: 'Bad' in the column 'price' is not a number",
            {"missing": "skip"},
            ([0, 3], [1, 4]),
        ),
        (dated([46035, 46035.5]), "line 2: '46035'.* looks like a date", {"start": 46035}, ([0, 0.5], VALUES[:2])),
        (
            dated([0, 1], "time,цена").encode("cp1251"),
            "not UTF-8.*encoding=",
            {"column": "цена", "encoding": "cp1251"},
            ([0, 1], VALUES[:2]),
        ),
    ],
)
def test_what_is_ambiguous_is_refused_until_it_is_said(tmp_path, content, message, remedy, expected):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, remedy.get("column", "price"))
    assert read(tmp_path, content, **remedy) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header was found"),
        ("0,1\n1,2\n", "no header was found"),
        ("time,price\n", "no rows under its header"),
        ("time,prize\n0,1\n", "line 1: Unknown column 'price'. Did you mean 'prize'"),
        ("time,price,price\n0,1,2\n", "2 columns are called 'price'"),
        ("time,price\n#REF!,1\n1,2\n", "line 2: '#REF!'"),
        ("time,price\n0,1\n1,2,5\n", "line 3 has more fields than the header"),
        ("time,price\n0,1\n1,2\n1,3\n", "line 4: '1' in the column 'time' repeats or is out of order"),
        (CLEAN + "Total,1238.25\n", "line 5: 'Total' in the column 'time' is not a time"),
        (dated([*DATED[:2], "2026-02-30 00:00"]), "line 4: '2026-02-30 00:00'"),
        ("time;price\n0;1,5\n1;2.5\n2;3,5\n", "line 3: '2.5'"),
        ('time,price,note\n0,1,"a\nb"\n1,inf,\n', "line 4: 'inf'"),
        ('time,price\n0,1\n1,"2\n', "line 3 opens a quotation mark"),
        (b"PK\x03\x04", "a workbook or archive"),
    ],
)
def test_a_broken_file_names_the_cause_and_the_line(tmp_path, content, message):
    with pytest.raises(InputError, match=f"Cannot read .*a.csv: .*{message}"):
        read(tmp_path, content)


def test_the_sample_with_its_units_and_a_start():
    price = Signal.from_csv(SAMPLE, "price", start="2026-01-14 17:00")
    assert (price.units, price(0), price(-1)) == ("EUR/MWh", 201.65, 94.15)


def test_a_path_is_a_file_and_nothing_else(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        Signal.from_csv(f"file://{SAMPLE}", "price")
