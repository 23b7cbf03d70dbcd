"""The `route_choice` job on the command line, on both engines and real Delta."""

import pandas as pd
import pytest
import yaml
from commands import command, printed, same, same_summaries
from pytest import approx
from route_data import TNTP_MODEL, TNTP_SHARE, mode_study, tntp
from studies import CONF

from glam_spark import RouteChoice

pytestmark = pytest.mark.usefixtures("engine")


def write(folder, given):
    study = folder / "study.yaml"
    study.write_text(yaml.safe_dump(given | {"warehouse": "w"}, sort_keys=False))
    return study


def export(study, table):
    command("export", study, table, study.parent / f"{table}.parquet")
    return pd.read_parquet(study.parent / f"{table}.parquet")


class Example:
    """The example study, nested and with simulation, by the command and in memory."""

    def __init__(self, folder):
        given = yaml.safe_load((CONF / "routes.yaml").read_text())
        given["network"] = {name: str(CONF / path) for name, path in given["network"].items()}
        given["route_choice"] |= {"simulate": 3, "scale": {"slow": "minutes"}, "holdouts": 2}
        self.study = write(folder, given)
        self.summary = command("run", self.study, "--json")
        self.tables = {name: pd.read_csv(path) for name, path in given["network"].items()}
        self.result = RouteChoice(self.study).fit(**self.tables)


@pytest.fixture(scope="module")
def example(engine, tmp_path_factory):
    return Example(tmp_path_factory.mktemp("routes"))


def test_the_summary_equals_that_in_memory(example):
    same_summaries(example.summary, example.result.summary())
    assert example.summary["route_choice"]["model"] == "NRL"


@pytest.mark.parametrize(
    "name", ["parameters", "tests", "holdouts", "paths", "flows", "skims", "simulated"]
)
def test_exports_equal_the_tables_in_memory(example, name):
    found, expected = export(example.study, f"route_{name}"), getattr(example.result, name)
    if order := [key for key in ("trip", "step", "origin", "destination") if key in found]:
        found, expected = (t.sort_values(order, ignore_index=True) for t in (found, expected))
    same(found, expected)
    assert len(expected)


def test_the_summary_reads_well(example):
    out, found = (
        printed(example.summary, example.study, verbose=True),
        example.summary["route_choice"],
    )
    for number in (*found["parameters"].values(), found["robust_errors"]["time"]):
        assert f"{number:.4g}" in out
    assert "NRL" in out
    assert "Nested recursive logit" in printed(example.summary, example.study, verbose=False)


def test_validate_counts_and_names_a_gap(example, tmp_path):
    found = command("validate", example.study, "--json")["validate"]
    assert [found[key] for key in ("links", "trips", "pairs")] == [80, 160, 20]
    example.tables["paths"].drop(index=1).to_csv(tmp_path / "gap.csv", index=False)
    out = command("validate", example.study, "--set", f"network.paths={tmp_path}/gap.csv", code=2)
    assert "a gap" in out and "trip 1 at step 3" in out


def test_tntp_files_give_the_skims_of_the_same_studys_aggregate(tmp_path):
    trips = {"origin": 1, "destination": [2, 4, 4], "mode": ["walk", "car", "walk"]}
    pd.DataFrame(trips).to_csv(tmp_path / "trips.csv", index=False)
    given = mode_study(
        network={name: path.name for name, path in tntp(tmp_path).items()},
        route_choice=TNTP_MODEL | {"skim_labels": {"mode": "car"}},
    )
    given["data"]["path"] = "trips.csv"
    study = write(tmp_path, given)
    summary = command("run", study, "--json")
    assert list(summary) == ["route_choice", "aggregate"]
    assert summary["route_choice"]["loaded_trips"] == 120
    cars = export(study, "markets").query("alternative == 'car'").sort_values("market")
    assert list(cars.expected_time) == approx([1, 3 - TNTP_SHARE])
    assert list(cars.logsum) == approx(list(export(study, "route_skims").logsum))
