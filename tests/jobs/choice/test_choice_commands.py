"""The `logit` and `latent_class` jobs on the command line, on both engines and real Delta."""

import pandas as pd
import pytest
import yaml
from commands import command, printed, same, same_summaries
from deltalake import DeltaTable
from logit_data import LONG, LONG_UTILITIES, Reference, fit, lengthen, simulate, study
from pytest import approx
from studies import CONF

from glam_spark import LatentClass, Logit, LogitResult

MODELS = {"logit": Logit, "latent_class": LatentClass}
SHARED = ("fits", "parameters", "tests", "predictions")
TABLES = [
    *(f"logit_{name}" for name in SHARED),
    *(f"class_{name}" for name in (*SHARED, "memberships", "profiles", "elasticities", "trace")),
]


class Example:
    """The example study, run both by the command and in memory. One job is split into segments."""

    def __init__(self, folder, split):
        choices = pd.read_csv(CONF / "choices.csv")
        choices["town"] = (choices.person % 2).map({0: "even", 1: "odd"})
        choices.loc[(choices.person <= 6) & (choices["mode"] == "car"), "town"] = "drivers"
        self.new = choices.tail(10).drop(columns="mode")
        choices.to_csv(folder / "choices.csv", index=False)
        self.new.to_csv(folder / "new.csv", index=False)
        given = yaml.safe_load((CONF / "choices.yaml").read_text()) | {"warehouse": "w"}
        given["logit"] |= {"path": "new.csv", "tests": {"iia": {"without": ["walk"]}}}
        given["latent_class"] |= {"path": "new.csv", "classes": [1, 2], "starts": 4}
        given[split]["by"] = "town"
        self.split, self.study = split, folder / "study.yaml"
        self.study.write_text(yaml.safe_dump(given, sort_keys=False))
        self.summary = command("run", self.study, "--json")
        self.results = {job: model(self.study).fit(choices) for job, model in MODELS.items()}


@pytest.fixture(scope="module", params=MODELS, ids=lambda job: f"{job} by town")
def example(engine, tmp_path_factory, request):
    return Example(tmp_path_factory.mktemp("choices"), request.param)


@pytest.mark.parametrize("job", MODELS)
def test_summaries_equal_those_in_memory(example, job):
    found = example.summary[job]
    same_summaries(found, example.results[job].summary()[job])
    assert found["new_cases"] == 10
    if job == example.split:
        assert list(found["segments"]) == ["even", "odd"]
        assert list(found["failed_segments"]) == ["drivers"]


@pytest.mark.parametrize("table", TABLES)
def test_tables_equal_those_in_memory(example, table, tmp_path):
    prefix, name = table.split("_")
    job = "logit" if prefix == "logit" else "latent_class"
    result = example.results[job]
    expected = getattr(result, name)
    if name == "predictions":
        expected = pd.concat([expected, result.predict(example.new)])
    stored = DeltaTable(example.study.with_name("w") / table).to_pyarrow_dataset().to_table()
    assert set(stored["run_id"].to_pylist()) == {example.summary[job]["run_id"]}
    assert len(stored) == len(expected) or name == "trace"
    if job == example.split:  # an export is slow, so each table has one
        command("export", example.study, table, tmp_path / "out.parquet")
        found = pd.read_parquet(tmp_path / "out.parquet")
        assert len(found) == len(stored) and list(found.columns) == list(expected.columns)
        if name != "trace":
            same(found, expected)
    elif name == "predictions":
        command("export", example.study, table, tmp_path / "out.csv")
        found = pd.read_csv(tmp_path / "out.csv")
        assert found.shape == expected.shape and "segment" not in found


def test_summaries_read_well(example):
    out = printed(example.summary, example.study, verbose=True)
    brief = printed(example.summary, example.study, verbose=False)
    for job, found in example.summary.items():
        for each in found.get("segments", {"": found}).values():
            tastes = each["parameters"] if job == "logit" else each["parameters"][-1]
            assert f"{tastes['cost']:.4g}" in out and f"{tastes['cost']:#.4g}" in brief
    assert f"{example.split}, segment odd" in out and "segment drivers failed" in brief
    assert "value of time: hourly" in out and "hausman" in out


def test_validate_counts_and_checks_but_stores_nothing(engine, tmp_path):
    arguments = ["validate", CONF / "choices.yaml", "--set", f"warehouse={tmp_path / 'w'}"]
    found = command(*arguments, "--json")["validate"]
    assert (found["training_markets"], found["holdout_markets"]) == (800, 200)
    shares = "logit.population_shares={car: 0.5, bus: 0.5}"
    assert "'walk' is chosen in the sample" in command(*arguments, "--set", shares, code=2)
    assert not (tmp_path / "w").exists()


def test_logit_alone_reads_the_markets_of_an_earlier_run(engine, tmp_path):
    markets = simulate(40, trips=30).assign(zone=lambda f: f.case)
    rows = pd.concat([lengthen(markets).assign(zone=lambda f: f.case)] * 2, ignore_index=True)
    rows.loc[len(rows) // 2 :, "case"] += 40
    rows.to_csv(tmp_path / "rows.csv", index=False)
    data = LONG | {"path": "rows.csv", "choice": None, "count": "chosen"}
    given = study(data, LONG_UTILITIES) | {"aggregate": {"by": "zone"}, "warehouse": "w"}
    (path := tmp_path / "study.yaml").write_text(yaml.safe_dump(given))
    assert "no `aggregate` run" in command("logit", path, code=2)
    command("aggregate", path)
    (tmp_path / "rows.csv").unlink()
    out, truth = command("logit", path, "--verbose"), Reference(markets, 2)
    (line,) = (line for line in out.splitlines() if line.split()[:1] == ["cost"])
    errors = truth.errors(), truth.errors("clustered", markets.zone)
    _, estimate, standard, _, clustered, *_ = line.split()
    expected = [truth.tastes[1], *(each["cost"] for each in errors)]
    assert [float(estimate), float(standard), float(clustered)] == approx(expected, rel=1e-3)
    assert "collinear" in command("logit", path, "--set", "utilities.car={asc_car: 1}", code=2)
    assert DeltaTable(tmp_path / "w" / "runs").to_pyarrow_dataset().count_rows() == 2


def test_a_spark_frame_gives_the_pandas_numbers(spark, tmp_path):
    rows = lengthen(simulate())
    settings = LONG | {"panel": "person", "weight": "w", "holdout": 0.2}, LONG_UTILITIES
    population = {"car": 0.5, "bus": 0.2, "walk": 0.3}
    expected = fit(rows, *settings, population_shares=population)
    scattered = spark.createDataFrame(rows.sample(frac=1, random_state=0)).repartition(3)
    found = fit(scattered, *settings, population_shares=population)
    same_summaries(found.summary(), expected.summary())
    same(found.parameters, expected.parameters)
    found.save(tmp_path / "model")
    same(LogitResult.load(tmp_path / "model").predictions, expected.predictions)
    new = rows[rows.case < 20].drop(columns="chosen")
    same(found.predict(spark.createDataFrame(new)).toPandas(), expected.predict(new))
    same(found.predict(new), expected.predict(new))
