"""Studies as people save them, studies past the limits, and text that must stay text."""

import csv
import json
from pathlib import Path

import pandas as pd
import pytest
from commands import command

from glam_spark import InputError
from glam_spark.study.loading import check_study, load_study
from glam_spark.workflow.plan import warehouse_path

BASE = {
    "data": {"layout": "long", "id": "id", "alternative": "mode", "count": "n"},
    "utilities": {"*": {"b": "x"}},
}
TEXT = """name: Zürich
data: {layout: long, id: id, alternative: mode, count: n}
utilities:
  no: &shared {b: x}
  01: {<<: *shared, b: y, on: 1}
"""


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_study_in_any_unicode_keeps_its_names(tmp_path, encoding, newline):
    (tmp_path / "s.yaml").write_text(TEXT, encoding, newline=newline)
    record = load_study(tmp_path / "s.yaml").record()
    assert record["name"] == "Zürich"
    assert record["utilities"] == {"no": {"b": "x"}, "01": {"b": "y", "on": "1"}}


def laughs(form):
    return "a0: &a0 {k: 1}\n" + "".join(
        f"a{n}: &a{n} {form.format(', '.join([f'*a{n - 1}'] * 9))}\n" for n in range(1, 25)
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.encode("cp1252"), "save it as UTF-8"),
        (TEXT + "name: again", "line 6: not valid YAML: the key 'name' appears twice"),
        (TEXT.replace("  no", "\tno"), "not tabs"),
        (TEXT + "#" * 2_000_000, "over 2 MB"),
        ("a: " + "[" * 5000, "nests too deep"),
        ("a: &a [*a]", "nests over 30 deep"),
        (laughs("[{}]"), "over 500,000 values"),
        (laughs("{{<<: [{}]}}"), "unknown key 'a0'"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_study_that_cannot_be_read_says_why(tmp_path, content, message):
    (tmp_path / "s.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError, match=message):
        load_study(tmp_path / "s.yaml")


def derived(recipe, count):
    chain = {f"x{n}": recipe.format(f"x{n - 1}") for n in range(1, count + 1)}
    return {"data": BASE["data"] | {"derive": chain}}


@pytest.mark.parametrize(
    ("study", "within", "past", "message"),
    [
        (
            lambda n: {"utilities": {j: {"b": "x"} for j in range(n)}},
            5000,
            5001,
            "5,001 alternatives",
        ),
        (
            lambda n: {"utilities": {"*": dict.fromkeys(range(n), "x")}},
            2000,
            2001,
            "2,001 parameters",
        ),
        (lambda n: derived("{0} + {0}", n), 12, 60, "200,000 operations"),
        (lambda n: derived("{0} + 1", n), 70, 3000, "150 deep"),
        (lambda n: {"utilities": {"*": {"b": "x" + " % 7" * n}}}, 10, 40, "200,000 operations"),
    ],
)
def test_limits(study, within, past, message):
    assert check_study(BASE | study(within)).parameters
    with pytest.raises(InputError, match=message):
        check_study(BASE | study(past))


@pytest.mark.parametrize("name", ["../up", "/etc", "..", "", "s3a://bucket", "a\\b"])
def test_a_name_is_one_folder(name):
    path = Path(warehouse_path(check_study(BASE | {"name": name})))
    assert path.parent == Path("warehouse").resolve()


def test_users_text_stays_text_in_the_engine_and_in_a_spreadsheet(engine, tmp_path):
    ids = ["=1+1", "@SUM(A1)", "-2+3", "-7", "'); DROP TABLE runs; --", "${env:HOME}"]
    column, parameter, other = "=a`b'${x}.c", "+b`'", "=cmd|x"
    rows = [
        {column: name, "mode": mode, "n": 5 + i + 9 * j, "x": i * j}
        for i, name in enumerate(ids)
        for j, mode in enumerate(["car", other])
    ]
    pd.DataFrame(rows).to_parquet(tmp_path / "d.parquet")
    data = BASE["data"] | {"id": column, "path": "d.parquet"}
    warehouse = "w 'x` ${y}#%20" if engine.name == "spark" else "w 'x` ${y}#%"  # see test_engines
    study = {"data": data, "utilities": {"*": {parameter: "x"}}, "warehouse": warehouse}
    (path := tmp_path / "s.yaml").write_text(json.dumps(study))
    command("estimate", path)
    assert (tmp_path / study["warehouse"] / "runs").is_dir()
    for suffix in ("parquet", "csv"):
        command("export", path, "tastes", tmp_path / f"out.{suffix}")
    assert sorted(pd.read_parquet(tmp_path / "out.parquet")[column]) == sorted(ids)
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text("utf-8").splitlines()))
    assert {row[f"'{column}"] for row in rows} == {f"'{name}" for name in ids[:3]} | set(ids[3:])
    assert f"fitted_{other}" in rows[0]
