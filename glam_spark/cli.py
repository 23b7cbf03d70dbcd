"""The glam-spark command. Spark is imported only once a study has passed its checks."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from glam_spark.credentials import hidden_in_errors, hiding, refuse_credentials
from glam_spark.errors import InputError
from glam_spark.pipeline.plan import JOBS, plan, require_file
from glam_spark.study.loading import load_settings, load_study
from glam_spark.study.schema import Spark, Study
from glam_spark.terminal import progress_to, show
from glam_spark.version import __version__

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file, in YAML.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=YAML", help="Replace the value at a dotted key."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Verbose = Annotated[bool, typer.Option("--verbose", help="Show Spark's own log.")]
RunId = Annotated[str | None, typer.Option("--run", help="A run's id; the newest by default.")]
Trips = Annotated[int, typer.Option(min=1, help="How many trips to simulate.")]
Markets = Annotated[int, typer.Option(min=1, help="How many markets they fall into.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same data.")]
_DEMO_TRIPS, _DEMO_MARKETS = 1_000_000, 4_608


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: with 2 and one message after a user's mistake."""
    try:
        app(arguments, prog_name="glam-spark")
    except InputError as error:
        print(hiding({})(f"error: {error}"), file=sys.stderr)
        sys.exit(2)


def _on_spark(
    settings: Spark, verbose: bool, as_json: bool, work: Callable[["SparkSession"], dict[str, Any]]
) -> dict[str, Any]:
    from glam_spark.engine.session import print_to_stderr, start_spark

    hide = hiding(settings.conf)
    with progress_to(lambda line: print_to_stderr(hide(line))), hidden_in_errors(hide):
        summaries = work(start_spark(settings, verbose))
    show(summaries, as_json)
    return summaries


def _run(spark: "SparkSession", study: Study, jobs: list[str]) -> dict[str, Any]:
    from glam_spark.pipeline.run import run_jobs

    return run_jobs(spark, study, jobs)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"glam-spark {__version__}")
        raise typer.Exit


@app.callback()
def _group(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Discrete choice estimation for large travel data, on Spark and Delta Lake."""


@app.command()
def run(
    study_file: StudyFile,
    only: Annotated[str, typer.Option(metavar="JOB,JOB", help="Run just these jobs.")] = "",
    overrides: Overrides = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Run every job that has a section in the study, and commit the results."""
    study = load_study(study_file, overrides or ())
    jobs = plan(study, [job.strip() for job in only.split(",") if job.strip()])
    _on_spark(study.spark, verbose, as_json, lambda spark: _run(spark, study, jobs))


def _add_job(job: str, purpose: str) -> None:
    @app.command(job, help=purpose)
    def command(
        study_file: StudyFile,
        overrides: Overrides = None,
        as_json: Json = False,
        verbose: Verbose = False,
    ) -> None:
        run(study_file, job, overrides, as_json, verbose)


for _job, _purpose in JOBS.items():
    if _job != "report":
        _add_job(_job, _purpose)


@app.command(help=JOBS["report"])
def report(
    study_file: StudyFile,
    run_id: RunId = None,
    overrides: Overrides = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    study = load_study(study_file, overrides or ())
    from glam_spark.pipeline.stored import report_run

    _on_spark(
        study.spark, verbose, as_json, lambda spark: {"report": report_run(spark, study, run_id)}
    )


@app.command()
def nightly(
    study_file: StudyFile,
    until: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The window's last day.")] = "",
    overrides: Overrides = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Run the study on a window of days, and publish it. Exits with 3 if a quality gate fails."""
    study = load_study(
        study_file, [*(overrides or ()), *[f"nightly.until='{until}'"] * bool(until)]
    )
    if study.nightly is None:
        raise InputError("the study has no `nightly` section; add one, naming its `date` column")
    plan(study)
    from glam_spark.pipeline.nightly import nightly

    done = _on_spark(study.spark, verbose, as_json, lambda spark: nightly(spark, study))
    if done["nightly"]["failed_gates"]:
        raise typer.Exit(3)


@app.command()
def rollback(
    study_file: StudyFile,
    to: Annotated[str | None, typer.Option(metavar="RUN", help="Any nightly run's id.")] = None,
    overrides: Overrides = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Make the previous published run the current one."""
    study = load_study(study_file, overrides or ())
    from glam_spark.pipeline.nightly import rollback

    _on_spark(study.spark, verbose, as_json, lambda spark: {"rollback": rollback(spark, study, to)})


@app.command()
def init(
    data: Annotated[str, typer.Argument(help="A file or a folder of trips, markets or choices.")],
    study_file: Annotated[Path, typer.Argument(metavar="[STUDY]")] = Path("study.yaml"),
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=YAML", help="A key of `files` or of `spark`."),
    ] = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Look at some data, and write a commented study to start from."""
    from glam_spark.data.files import read_table
    from glam_spark.pipeline.draft import require_new, write_draft

    refuse_credentials(data)
    require_file(data, "DATA")
    require_new(study_file)
    settings = load_settings(overrides or ())
    path = data if ":/" in data[2:] else str(Path(data).resolve())

    def work(spark: "SparkSession") -> dict[str, Any]:
        table = read_table(spark, path, None, "DATA", settings.files)
        files = settings.files.model_dump(mode="json", exclude_unset=True)
        return {"init": write_draft(table, path, study_file, files)}

    _on_spark(settings.spark, verbose, as_json, work)


@app.command()
def schema() -> None:
    """Print the JSON Schema of a study, for editors."""
    from glam_spark.study.editors import json_schema

    print(json_schema(), end="")


@app.command()
def validate(
    study_file: StudyFile,
    overrides: Overrides = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Check a study and all its data, without estimating or storing anything."""
    study = load_study(study_file, overrides or ())
    plan(study)
    from glam_spark.pipeline.run import validate_data

    _on_spark(
        study.spark, verbose, as_json, lambda spark: {"validate": validate_data(spark, study)}
    )


@app.command()
def runs(
    study_file: StudyFile,
    overrides: Overrides = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """List the committed runs in a study's warehouse, newest first."""
    study = load_study(study_file, overrides or ())
    from glam_spark.pipeline.stored import list_runs

    _on_spark(study.spark, verbose, as_json, lambda spark: {"runs": list_runs(spark, study)})


@app.command()
def export(
    study_file: StudyFile,
    table: Annotated[str, typer.Argument(help="Such as tastes or class_parameters.")],
    file: Annotated[Path, typer.Argument(help="The .csv or .parquet file to write.")],
    run_id: RunId = None,
    overrides: Overrides = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Write a table to one file, with a column for each key, parameter and alternative."""
    study = load_study(study_file, overrides or ())
    from glam_spark.pipeline.stored import check_export, export_table

    check_export(table, file)
    _on_spark(
        study.spark,
        verbose,
        as_json,
        lambda spark: {"export": export_table(spark, study, table, run_id, file)},
    )


@app.command()
def simulate(
    folder: Annotated[str, typer.Argument(help="Where to write trips/, truth/ and study.yaml.")],
    trips: Trips = _DEMO_TRIPS,
    markets: Markets = _DEMO_MARKETS,
    seed: Seed = 0,
    days: Annotated[
        int, typer.Option(min=0, max=3660, help="Spread them over a folder a day.")
    ] = 0,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Simulate trips with known tastes, and write a study for them."""
    from glam_spark.pipeline.simulate import simulate_trips

    _on_spark(
        Spark(),
        verbose,
        as_json,
        lambda spark: {"simulate": simulate_trips(spark, folder, trips, markets, seed, days)},
    )


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="Where to put the data and results.")] = Path(
        "glam-demo"
    ),
    trips: Trips = _DEMO_TRIPS,
    markets: Markets = _DEMO_MARKETS,
    seed: Seed = 0,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Simulate trips, then estimate tastes, and try a toll and a fare discount."""
    from glam_spark.pipeline.simulate import simulate_trips

    def work(spark: "SparkSession") -> dict[str, Any]:
        simulated = simulate_trips(spark, str(folder), trips, markets, seed)
        study = load_study(Path(simulated["study"]))
        return {"simulate": simulated, **_run(spark, study, plan(study))}

    done = _on_spark(Spark(), verbose, as_json, work)
    if not as_json:
        print(
            "\nThis data is simulated: it describes no real place, and these are not the "
            "paper's results.\n"
            f"To see the tastes: glam-spark export {folder / 'study.yaml'} tastes tastes.csv"
        )
        if done["report"]["path"]:
            print(f"The report:\n{done['report']['path']}")
