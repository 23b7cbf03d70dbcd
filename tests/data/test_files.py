"""Files as people save them, read by each engine, against the clean file."""

import gzip
import io

import pandas as pd
import pytest
from studies import CONF

from glam_spark import Glam, InputError, aggregate
from glam_spark.data.files import open_source
from glam_spark.engine import expr as x
from glam_spark.study.file_section import Files

CLEAN = pd.DataFrame(
    {
        "zone": ["007", "Borlänge", "1.10", "Œuf"],
        "trips": [1234.0, 5, 1234567, None],
        "share": [0.125, 0.5, 1, 0.0],
        "cost": [1234.5, -0.25, 3, 10],
    }
)
TEXT = """zone,trips,share,cost
007,1234,0.125,1234.5
Borlänge,5,0.5,-0.25
1.10,1234567,1,3
Œuf,,0,10
"""
GERMAN = """zone;trips;share;cost
007;1.234;12,5%;1.234,5
Borlänge;5;50 %;-0,25
1.10;1.234.567;100%;3
Œuf;NA;0%;10
"""
ENGLISH = """zone,trips,share,cost
007,"1,234",12.5%,"1,234.5"
Borlänge,5,50%,-.25
1.10,"1,234,567",100%,3
Œuf,n/a,0%,1e1
"""
WINDOWS = TEXT.replace("\n", "\r\n")


def workbook(sheets, **options):
    file = io.BytesIO()
    with pd.ExcelWriter(file) as book:
        for name, frame in sheets.items():
            frame.to_excel(book, sheet_name=name, index=False, **options)
            book.sheets[name]["A1"] = book.sheets[name]["A1"].value or "Trips by zone"
    return file.getvalue()


SAVED = {
    "clean.csv": TEXT,
    "mark.csv": "\ufeff" + WINDOWS,
    "quoted mark.csv": "\ufeff" + TEXT.replace("zone", '"zone"'),
    "mac.csv": TEXT.replace("\n", "\r"),
    "unicode.txt": WINDOWS.replace(",", "\t").encode("utf-16"),
    "big-endian.csv": ("\ufeff" + WINDOWS).encode("utf-16-be"),
    "unmarked.csv": WINDOWS.encode("utf-16-le"),
    "windows.csv": WINDOWS.encode("cp1252"),
    "german.csv": GERMAN.encode("cp1252"),
    "french.csv": GERMAN.replace("1.234.", "1\u00a0234\u00a0").replace("1.234", "1 234"),
    "english.csv": ENGLISH,
    "declared.csv": "sep=;\n" + GERMAN,
    "titled.csv": "Trips, by zone\n\nSource: a survey,,,\n,,,\n" + TEXT,
    "titled 16.csv": ("Fahrten;;;\r\n\r\n" + GERMAN).encode("utf-16"),
    "gaps.csv": "\n" + TEXT.replace("\n", "\n\n,,,\n"),
    "spaced.csv": TEXT.replace(",", " , ").replace("007", "\u00a0007\u00a0"),
    "noted.csv": TEXT.replace("\n", ',"two\nlines"\r\n'),
    "zipped [1] #%20.csv.gz": gzip.compress(GERMAN.encode("utf-16")),
    "book.xlsx": workbook({"trips": CLEAN}, startrow=2),
}


def read(engine, path, **files):
    table = open_source(engine, str(path), None, "data.path", Files(**files)).table
    columns = {name: (x.text if name == "zone" else x.number)(table[name]) for name in CLEAN}
    broken = {"broken": x.holds(~x.is_null(table["\x01line"]))}
    found = table.select(columns | broken).collect().to_pandas()
    assert not found.pop("broken").any()
    return found


def save(path, content):
    path.parent.mkdir(exist_ok=True, parents=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_is_the_clean_one(engine, tmp_path, name):
    pd.testing.assert_frame_equal(read(engine, save(tmp_path / name, SAVED[name])), CLEAN)


def test_parts_may_differ_in_all_but_their_columns(engine, tmp_path):
    reversed_ = CLEAN.iloc[:, ::-1].rename(columns=lambda name: f" {name.upper()}")
    for day, content in enumerate([TEXT, SAVED["german.csv"], reversed_.to_csv(index=False), TEXT]):
        save(tmp_path / "a [b]" / f"day=0{day}" / "part.csv", content)
    found = read(engine, tmp_path / "a [b]")
    assert len(found) == 16
    pd.testing.assert_frame_equal(found.drop_duplicates(ignore_index=True), CLEAN)
    frame = open_source(engine, str(tmp_path / "a [b]"), None, "data.path", Files()).table
    assert frame.where(x.among(frame["day"], ["01"])).count() == 4
    save(tmp_path / "a [b]" / "day=09" / "part.csv", TEXT.replace("cost", "fare"))
    with pytest.raises(InputError, match="other columns than the first part: cost, fare"):
        read(engine, tmp_path / "a [b]")


def test_a_large_file_in_a_code_page_is_split_among_tasks(engine, tmp_path):
    header, rows = GERMAN.split("\n", 1)
    path = save(tmp_path / "large.csv", f"Titel\n{header}\n{rows * 60_000}".encode("cp1252"))
    table = open_source(engine, str(path), None, "data.path", Files()).table
    if engine.name == "spark":
        assert table.frame.rdd.getNumPartitions() > 1
    assert (
        table.totals({"cost": ("sum", x.number(table["cost"]))})["cost"]
        == 60_000 * CLEAN["cost"].sum()
    )


@pytest.mark.parametrize(
    ("content", "message", "setting", "expected"),
    [
        ("zone;trips;share;cost\na;1.234;1;2\n", "the point in '1.234'", {"decimal": ","}, 1234),
        ("zone;trips;share;cost\na;1.234;1;2\n", "set files.decimal", {"decimal": "."}, 1.234),
        (
            workbook({"a": CLEAN[1:], "b": CLEAN}),
            "several sheets; set files.sheet",
            {"sheet": "b"},
            1234,
        ),
    ],
    ids=["thousands", "point", "sheet"],
)
def test_what_is_ambiguous_is_asked(engine, tmp_path, content, message, setting, expected):
    path = save(tmp_path / "file", content)
    with pytest.raises(InputError, match=message):
        read(engine, path)
    assert read(engine, path, **setting)["trips"][0] == expected


def test_another_code_page(engine, tmp_path):
    path = save(tmp_path / "f.csv", "zone,trips,share,cost\nŁódź,1,1,1\n".encode("cp1250"))
    assert read(engine, path, encoding="windows-1250")["zone"][0] == "Łódź"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0 old", "save it as .xlsx"),
        (b"PK\x03\x04", "an archive"),
        (b"a,b\n1,\0", "NUL"),
        ("\n,,\n", "is empty"),
    ],
)
def test_what_is_no_table_is_named(engine, tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(engine, save(tmp_path / "file", content))


def test_a_workbooks_fingerprint_follows_it(engine, tmp_path):
    def after(frame):
        path = save(tmp_path / "b%20.xlsx", workbook({"a": frame}))
        return open_source(engine, str(path), None, "data.path", Files()).fingerprint

    assert after(CLEAN) != after(CLEAN[1:])


TRIPS = pd.DataFrame(
    {"Zone ": [1, 1, 1, 2, 2], "MODE": ["car", " Car", "BUS", "bus", "CAR"], "Time": range(5)}
)
STUDY = {
    "data": {"layout": "trips", "alternative": "mode"},
    "aggregate": {"by": "zone"},
    "utilities": {"car": {"time": "time"}, "bus": {}},
}


@pytest.mark.parametrize("utilities", [{}, {"*": {"time": "time"}}])
def test_letter_case_in_headers_and_alternatives(engine, utilities):
    study = STUDY | {"utilities": STUDY["utilities"] | utilities}
    if engine.name == "spark":
        markets = aggregate(study, engine.spark.createDataFrame(TRIPS)).markets.toPandas()
    else:
        markets = aggregate(study, TRIPS).markets
    counts = markets.set_index(["zone", "alternative"])["count"].to_dict()
    assert counts == {("1", "car"): 2, ("1", "bus"): 1, ("2", "car"): 1, ("2", "bus"): 1}


def test_spellings_that_the_study_does_not_settle_are_named():
    with pytest.raises(InputError, match="the alternatives 'BUS' and 'bus'"):
        aggregate(STUDY | {"utilities": {"*": {"time": "time"}, "car": {}}}, TRIPS)


def test_shares_in_percent_without_a_sign():
    frame = pd.read_csv(CONF / "markets.csv")
    shares = frame[["car", "bus"]].div(frame["car"] + frame["bus"], axis=0)
    data = {
        "layout": "wide",
        "id": ["origin", "destination"],
        "shares": {"car": "car", "bus": "bus"},
    }
    model = Glam({"data": data, "utilities": {"car": {"km": "km", "asc": 1}, "bus": {}}})
    pd.testing.assert_frame_equal(*(model.fit(frame.assign(**shares * n)).tastes for n in (1, 100)))
