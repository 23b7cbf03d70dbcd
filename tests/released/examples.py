"""Every example study, run through the command line alone, so that any release can run them.

The archives beside this file hold what commit 4a3485a made of them. Never write those again. To
pin a later release, run `python examples.py FOLDER` with that release installed.
"""

import io
import json
import shutil
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pandas as pd

import glam_spark
from glam_spark.cli import main

CONF = Path(__file__).resolve().parents[2] / "conf"
SIZE = ("--trips", "30000", "--markets", "240")

# Each example's commands, in order. Between them they write every table that there is.
EXAMPLES = {
    "markets": [("run", "conf/markets.yaml")],
    "choices": [("run", "conf/choices.yaml")],
    "mixture": [("run", "conf/mixture.yaml")],
    "congestion": [("run", "conf/congestion.yaml")],
    "routes": [("run", "conf/routes.yaml", "--set", "route_choice.simulate=1")],
    "nested_routes": [("run", "conf/nested_routes.yaml")],
    "trips": [("run", "conf/trips.yaml")],
    "compare": [("run", "conf/compare.yaml")],
    "demo": [("run", "glam-demo/study.yaml")],
    "nightly": [
        ("nightly", "conf/nightly.yaml", "--until", "2026-01-03"),
        ("nightly", "conf/nightly.yaml", "--set", "nightly.max_accuracy_drop=1"),
    ],
}


def glam_spark_json(*arguments):
    with redirect_stdout(io.StringIO()) as printed:
        try:
            main([*map(str, arguments), "--json"])
        except SystemExit as stopped:
            assert not stopped.code
    return json.loads(printed.getvalue())


def lay_out(folder):
    """Put the example studies and their simulated data in a folder."""
    shutil.copytree(CONF, folder / "conf")
    glam_spark_json("simulate", folder / "glam-demo", *SIZE)
    glam_spark_json("simulate", folder / "glam-days", *SIZE, "--days", 4)


def run_example(folder, name, *options):
    """Run an example into the folder's one warehouse; return the summaries of its last command."""
    for verb, study, *more in EXAMPLES[name]:
        summaries = glam_spark_json(verb, folder / study, *more, *in_warehouse(folder), *options)
    return summaries


def export_tables(folder, name, into, *options):
    """Export each table of the example's newest run, as `into`/TABLE.parquet."""
    study, options = folder / EXAMPLES[name][0][1], (*in_warehouse(folder), *options)
    stored_name = "simulated" if name == "demo" else name
    runs = glam_spark_json("runs", study, *options)["runs"]
    run = next(run for run in runs if run["study"]["name"] == stored_name)
    into.mkdir(parents=True)
    for table in set(run["tables"]) - {"day_sums"}:
        glam_spark_json("export", study, table, into / f"{table}.parquet", *options)


def in_warehouse(folder):
    return "--set", f"warehouse={json.dumps(str(folder / 'warehouse'))}"


def fit_models(conf):
    """A result of each kind that can be saved, by the name of its class."""
    choices = pd.read_csv(conf / "choices.csv")
    town = {n: pd.read_csv(conf / "town" / f"{n}.csv") for n in ("links", "nodes", "paths")}
    results = (
        glam_spark.Glam(conf / "markets.yaml").fit(pd.read_csv(conf / "markets.csv")),
        glam_spark.Logit(conf / "choices.yaml").fit(choices),
        glam_spark.LatentClass(conf / "mixture.yaml").fit(choices),
        glam_spark.RouteChoice(conf / "nested_routes.yaml").fit(**town),
    )
    return {type(result).__name__: result for result in results}


def record(folder):
    """Write `golden/`, `models/` and `warehouse/` in a new folder."""
    lay_out(folder)
    for name in EXAMPLES:
        summaries = run_example(folder, name)
        export_tables(folder, name, folder / "golden" / name)
        (folder / "golden" / name / "summary.json").write_text(json.dumps(summaries, indent=1))
    for name, result in fit_models(folder / "conf").items():
        result.save(folder / "models" / name)
    shutil.rmtree(folder / "warehouse" / "reports")  # large, and `report` makes them again


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
