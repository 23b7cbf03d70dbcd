"""The files of Stata, SPSS and R, text between spaces, archives, and line breaks within quotes."""

import csv
import gzip
import io
import sys
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from pytest import approx
from survey_data import GENERIC, LONG, MODES, N, long

from glam_spark import InputError
from glam_spark.backends import start_engine
from glam_spark.data.dataset import prepare
from glam_spark.data.files import open_source
from glam_spark.engine import expr as x
from glam_spark.engine.base import MALFORMED
from glam_spark.jobs.logit.job import logit
from glam_spark.jobs.markets import from_source
from glam_spark.study.file_section import Files
from glam_spark.study.loading import check_study
from glam_spark.study.schema import Spark

EMBEDDED = start_engine("embedded", Spark())
FRAME = long(female=np.arange(N) % 2)
CODED = FRAME.assign(mode=FRAME["mode"].map({"car": 1, "bus": 2, "rail": 3}))
LABELS = {"mode": dict(enumerate(MODES, 1)), "female": {0: "man", 1: "woman"}}
TEXT = FRAME.to_csv(index=False)


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def as_factor(frame):
    return frame.astype(
        {"mode": "category", "id": np.int32, "chosen": np.int32, "female": np.int32}
    )


WRITERS = {
    "t.dta": lambda p: CODED.to_stata(p, write_index=False, value_labels=LABELS),
    "t118.dta": lambda p: CODED.to_stata(p, write_index=False, value_labels=LABELS, version=118),
    "t.sav": lambda p: pyreadstat.write_sav(CODED, p, variable_value_labels=LABELS),
    "t.rds": lambda p: rdata.write_rds(p, as_factor(FRAME)),
    "t.rda": lambda p: rdata.write_rda(p, {"trips": as_factor(FRAME)}, compression="xz"),
    "t.dat": lambda p: p.write_text(FRAME.to_string(index=False)),
    "t.txt": lambda p: FRAME.to_csv(p, sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "t.zip": lambda p: p.write_bytes(
        zipped({"README.txt": "x", "d/t.csv": TEXT, "__MACOSX/t": "x"})
    ),
}


def opened(path, engine=EMBEDDED):
    return open_source(engine, str(path), None, "data.path", Files()).table


def tastes(table, term="female"):
    study = check_study({"data": LONG, "utilities": GENERIC | {"bus": {"p": term}}, "logit": {}})
    markets = from_source(prepare(table, "the file", study), study)
    return logit(markets, study).summary["parameters"]


@pytest.fixture(scope="module")
def right(tmp_path_factory):
    (path := tmp_path_factory.mktemp("right") / "t.csv").write_text(TEXT)
    return approx(tastes(opened(path)))


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_same_fit(engine, tmp_path, right, name):
    WRITERS[name](tmp_path / name)
    assert tastes(opened(tmp_path / name, engine)) == right


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
def test_a_labelled_column_is_both_its_codes_and_its_labels(tmp_path, right, name):
    WRITERS[name](tmp_path / name)
    for term in ("female == 1", 'female == "woman"', 'female > "man"', 'female != "Man"'):
        assert tastes(opened(tmp_path / name), term) == right
    with pytest.raises(InputError, match="has no label 'women': did you mean 'woman'"):
        tastes(opened(tmp_path / name), 'female == "women"')


def test_a_path_picks_from_an_archive_or_a_workspace(tmp_path, right):
    lines = TEXT.splitlines(keepends=True)
    parts = {"t/1.csv": "".join(lines[:99]), "t/2.csv": "".join(lines[:1] + lines[99:])}
    WRITERS["t.dta"](tmp_path / "t.dta")
    (tmp_path / "a.zip").write_bytes(
        zipped(parts | {"../x.dta": (tmp_path / "t.dta").read_bytes()})
    )
    with pytest.raises(InputError, match=r"add one to the path, as in a\.zip/t/1\.csv"):
        opened(tmp_path / "a.zip")
    assert tastes(opened(tmp_path / "a.zip/t/*.csv")) == right
    (tmp_path / "b.zip").write_bytes(
        zipped({"n.csv": "a", "s/x.dta": (tmp_path / "t.dta").read_bytes()})
    )
    assert tastes(opened(tmp_path / "b.zip/x.dta")) == right
    rdata.write_rda(tmp_path / "w.rda", {"a": as_factor(FRAME[:3]), "b": as_factor(FRAME)})
    with pytest.raises(InputError, match="holds a, b; end the path in /NAME"):
        opened(tmp_path / "w.rda")
    assert tastes(opened(tmp_path / "w.rda/b")) == right


@pytest.mark.parametrize(("name", "module"), [("t.sav", "pyreadstat"), ("t.rds", "rdata")])
def test_a_missing_package_is_named_with_its_command(tmp_path, monkeypatch, name, module):
    WRITERS[name](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"run: pip install {module}"):
        opened(tmp_path / name)


@pytest.mark.parametrize("name", ["t.dta", "t118.dta", "t.sav", "t.rds", "t.rda", "t.zip"])
def test_a_file_cut_short_is_refused_or_has_all_its_rows(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    content, refused = path.read_bytes(), 0
    for size in np.random.default_rng(0).integers(5, len(content), 8):
        path.write_bytes(content[:size])
        try:
            assert opened(path).count() == len(FRAME)
        except InputError:
            refused += 1
    assert refused >= 6


def test_what_is_past_a_limit_is_refused(tmp_path, monkeypatch):
    (tmp_path / "a.zip").write_bytes(zipped({"in.zip": zipped({"t.csv": TEXT})}))
    with pytest.raises(InputError, match="holds another zip file"):
        opened(tmp_path / "a.zip")
    (tmp_path / "t.rds").write_bytes(gzip.compress(b"X\n" + bytes(1 << 25)))
    WRITERS["t.zip"](tmp_path / "t.zip")
    WRITERS["t.dta"](tmp_path / "t.dta")
    for limit, name, message in (
        ("statistical.MOST_WHOLE", "t.rds", "GB uncompressed"),
        ("files.MOST_WHOLE", "t.dta", "the limit for files of Stata"),
        ("archives.MOST_BYTES", "t.zip", "past the limit"),
        ("archives.MOST_MEMBERS", "t.zip", "holds over 2 files"),
    ):
        monkeypatch.setattr(f"glam_spark.data.{limit}", 2)
        with pytest.raises(InputError, match=message):
            opened(tmp_path / name)


def texts(table):
    names = [name for name in table.schema.names if name != MALFORMED]
    assert not table.where(~x.is_null(table[MALFORMED])).count()
    found = table.select(table.pick(names)).collect().to_pandas()
    return found.sort_values("id", key=lambda ids: ids.astype(int), ignore_index=True)


def notes(seed, rows, pieces):
    rng = np.random.default_rng(seed)
    words = ["a" + "".join(rng.choice(pieces, rng.integers(4))) + "z" for _ in range(2 * rows)]
    return pd.DataFrame(
        {"id": map(str, range(rows)), "a": words[:rows], "n": "1", "b": words[rows:]}
    )


@pytest.mark.parametrize("seed", range(5))
def test_quoted_fields_survive_any_cut_into_stretches(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("glam_spark.backends.embedded.text._STRETCH", 7 + 31 * seed)
    frame = notes(seed, 200, ["\n", ",", '"', " ", "é", "\n\n", '",'])
    frame.to_csv(tmp_path / "t.csv", index=False)
    pd.testing.assert_frame_equal(texts(opened(tmp_path / "t.csv")), frame)


@pytest.mark.parametrize("seed", range(5))
def test_fields_between_any_spaces(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("glam_spark.backends.embedded.text._STRETCH", 7 + 31 * seed)
    frame, rng = notes(seed, 100, [" ", "x"] if seed % 2 else ["x"]), np.random.default_rng(seed)
    rows = [
        [f'"{cell}"' if " " in cell else cell for cell in row] for row in [frame, *frame.values]
    ]
    lines = ("".join(rng.choice([" ", "   ", "\t", " \t"]) + cell for cell in row) for row in rows)
    (tmp_path / "t.dat").write_text(" \r\n".join(lines))
    pd.testing.assert_frame_equal(texts(opened(tmp_path / "t.dat")), frame)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_line_break_far_into_a_file(engine, tmp_path, encoding):
    frame = notes(0, 30_000, ["é"])
    frame.loc[29_000, "a"] = "two\nlines, é"
    frame.to_csv(tmp_path / "t.csv", index=False, encoding=encoding)
    pd.testing.assert_frame_equal(texts(opened(tmp_path / "t.csv", engine)), frame)
