"""A logit with nests, a scale and a random taste on the command line, on both engines."""

import pandas as pd
import pytest
import yaml
from commands import command, same, same_summaries
from extended_data import CROSSED, MODELS, PANEL, TASTES, Truth, study

from glam_spark import Logit, ask


@pytest.fixture(scope="module")
def example(engine, tmp_path_factory):
    folder, (section, parameters) = tmp_path_factory.mktemp("extended"), MODELS["everything"]
    frame = Truth(**section).simulate(TASTES | parameters, people=150)
    frame.to_csv(folder / "rows.csv", index=False)
    toll = {"changes": {"alternative": "car", "column": "car_cost", "add": 1}}
    top = {
        "warehouse": "w",
        "report": {},
        "policy": {"cost_parameter": "cost", "scenarios": {"toll": toll}},
    }
    section = section | {"nests": CROSSED, "draws": 64, "starts": 1}
    section["value_of_time"] = {"v": {"time": "time", "cost": "cost"}}
    given = study(PANEL | {"path": "rows.csv", "holdout": 0.2}, top, **section)
    (folder / "study.yaml").write_text(yaml.safe_dump(given, sort_keys=False))
    return (
        folder / "study.yaml",
        frame,
        command("run", folder / "study.yaml", "--json"),
        Logit(given).fit(frame),
    )


def test_the_engines_give_the_same_numbers(example, tmp_path):
    path, frame, found, result = example
    same_summaries(found["logit"], result.summary()["logit"])
    same_summaries(found["policy"], ask(path, result, frame).summary()["policy"])
    assert {"logit", "value_distribution"} <= set(found["report"]["figures"])
    command("export", path, "logit_tastes", tmp_path / "tastes.parquet", "--engine", "embedded")
    same(pd.read_parquet(tmp_path / "tastes.parquet"), result.conditional_tastes)


def test_other_nests_outdate_the_stored_model(example):
    error = command(
        "policy",
        example[0],
        "--set",
        "logit.nests={road: [car, taxi]}",
        "--engine",
        "embedded",
        code=2,
    )
    assert "logit.nests" in error


def test_the_terminal_names_each_kind_of_parameter(example):
    text = command("logit", example[0], "--engine", "embedded", "--verbose")
    for line in (
        "road (log-sum coefficient)",
        "stated (scale)",
        "spread_time",
        "allocation_bus_road",
    ):
        assert line in text
