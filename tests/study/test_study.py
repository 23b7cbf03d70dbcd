"""Loading a study, overriding its keys, and the syntax of its expressions."""

import pytest

from glam_spark.errors import InputError
from glam_spark.study.expression import Expression
from glam_spark.study.loading import check_study, load_study

STUDY = """
data:
  path: inputs/trips.csv
  layout: wide
  id: zone
  counts: {01: a, 2: b, no: c}
utilities:
  01: &terms {time: t / 60}
  2: *terms
  no:
estimate:
"""


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "city.yaml"
    path.write_text(STUDY)
    return path


def test_names_stay_as_typed_and_defaults_apply(path):
    study = load_study(path)
    assert study.alternatives == ["01", "2", "no"]
    assert (study.name, study.keys, study.terms("no")) == ("city", ["zone"], {})
    assert (study.estimate.update, study.estimate.clusters) == ("converged", 1)


def test_the_record_loads_again(path):
    study = load_study(path, ["data.holdout=0.2", "data.where=t > 0", "bounds.time.max=0"])
    assert check_study(study.record()) == study


def test_paths_start_at_the_study_and_uris_pass_through(path, monkeypatch):
    monkeypatch.setenv("HOME", str(path.parent / "home"))
    assert load_study(path).data.path == str(path.parent / "inputs" / "trips.csv")
    assert load_study(path, ["data.path=~/t.csv"]).data.path == str(path.parent / "home/t.csv")
    for uri in ("s3a://bucket/trips", "dbfs:/trips", "file:///trips"):
        assert load_study(path, [f"data.path={uri}"]).data.path == uri


def test_overrides_are_yaml_and_create_sections(path):
    overrides = ["estimate.tolerance=1e-2", "assign.features=[x, y]", "data.where=a == 1"]
    study = load_study(path, [*overrides, "seed=1", "seed=2"])
    assert (study.estimate.tolerance, study.seed, study.data.where.text) == (0.01, 2, "a == 1")
    assert [e.text for e in study.assign.features] == ["x", "y"]


def test_an_override_finds_a_numeric_key_and_spares_its_anchor(path):
    study = load_study(path, ["utilities.2.time=u"])
    assert [study.terms(name)["time"].text for name in ("01", "2")] == ["t / 60", "u"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed", "dotted.key=value"),
        ("data..id=x", "dotted.key=value"),
        ("data.id.x=1", "'id' is a value"),
        ("data.id=[a", "not valid YAML"),
        ("estimate.clustres=2", "estimate: unknown key 'clustres': did you mean 'clusters'"),
        ("estimate.clusters=0", "estimate.clusters"),
        ("estimate.clusters=true", "estimate.clusters"),
        ("bounds.time={min: 1, max: -1}", "bounds.time: the bounds are crossed"),
        ("bounds.tme.max=0", "did you mean 'time'"),
        ("data.holdout=1.5", "between 0 and 1"),
        ("data.choice=mode", "exactly one of"),
        ("data.outside=home", "needs `size`"),
        ("utilities.bus.time=t", "no alternative is 'bus'"),
        ("data={layout: trips, alternative: mode}", "needs this section"),
    ],
)
def test_mistakes_name_the_key(path, override, message):
    with pytest.raises(InputError, match=message):
        load_study(path, [override])


def test_mistakes_are_reported_together(path):
    with pytest.raises(InputError, match=r"(?s)city.yaml.*seed.*estimate.update"):
        load_study(path, ["seed=-1", "estimate.update=fast"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is not a study"),
        (b"seed: 1\nseed: 2\n", "line 2.*appears twice"),
        (b"name: caf\xe9\n", "UTF-8"),
        (b"name: !!python/name:len\n", "not valid YAML"),
        (b"seed: !!int many\n", "not valid YAML"),
    ],
)
def test_unreadable_files(path, content, message):
    path.write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_study(path)


def test_an_absent_file(tmp_path):
    with pytest.raises(InputError, match="cannot read the study file"):
        load_study(tmp_path / "none.yaml")


@pytest.mark.parametrize(
    "text",
    [
        *("open('x')", "a.b", "a[0]", "lambda: 1", "[a for a in b]", "f'{a}'", "(a := 1)"),
        *("a = 1", "a; b", "a # b", "a & b", "a is b", "log(a, b)", "log(x=a)", "max(*a, b)"),
        *("log(a)(b)", "1j", "...", "", "a in b", "[1]", "a in [[1]]", "`a", "a\0"),
        pytest.param("9" * 400, id="huge"),
        pytest.param("+".join("a" * 900), id="deep"),
    ],
)
def test_syntax_outside_the_whitelist_is_refused(text):
    with pytest.raises(InputError):
        Expression.parse(text)


def test_columns_may_be_called_anything():
    parsed = Expression.parse("log(class) + `cost ($)` * n0 + log + (durée == 'a `b` #')")
    assert set(parsed.columns) == {"class", "cost ($)", "n0", "log", "durée"}
