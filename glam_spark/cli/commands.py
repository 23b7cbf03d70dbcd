"""The commands. Each checks its study first, and only then imports what its work needs."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from glam_spark.cli.session import on_paths, on_study
from glam_spark.cli.summaries import Output, show
from glam_spark.credentials import refuse_credentials
from glam_spark.errors import InputError
from glam_spark.paths import is_uri
from glam_spark.study.loading import load_settings, load_study
from glam_spark.version import __version__
from glam_spark.workflow.plan import plan, require_file
from glam_spark.workflow.registry import JOBS

if TYPE_CHECKING:
    from glam_spark.engine.base import Engine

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
EngineOption = Annotated[
    str | None,
    typer.Option("--engine", metavar="auto|embedded|spark", help="What is to do the work."),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
Verbose = Annotated[
    bool, typer.Option("--verbose", help="Show every step and result, and Spark's own log.")
]
RunId = Annotated[str | None, typer.Option("--run", help="A run's id; the newest by default.")]
Trips = Annotated[int, typer.Option(min=1, help="How many trips to simulate.")]
Markets = Annotated[int, typer.Option(min=1, help="How many markets they fall into.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same data.")]

_DEMO_TRIPS, _DEMO_MARKETS = 1_000_000, 4_608


def _settings(overrides: list[str] | None, engine: str | None) -> list[str]:
    """List the --set options, with --engine as one more."""
    return [*(overrides or ()), f"engine={engine}"] if engine else overrides or []


def _listed(names: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in names.split(",") if name.strip())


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
    """Discrete choice estimation for large travel data, on one machine or on Spark."""


@app.command()
def run(
    study_file: StudyFile,
    only: Annotated[str, typer.Option(metavar="JOB,JOB", help="Run just these jobs.")] = "",
    overrides: Overrides = None,
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Run every job that has a section in the study, and commit the results."""
    study = load_study(study_file, _settings(overrides, engine))
    jobs = plan(study, _listed(only))

    def work(started: "Engine", reason: str) -> dict[str, Any]:
        from glam_spark.workflow.run import run_jobs

        return run_jobs(started, study, jobs, reason)

    on_study(study, work, Output(as_json, verbose, study_file, bool(overrides)))


def _add_job(job: str, purpose: str) -> None:
    @app.command(job, help=purpose)
    def command(
        study_file: StudyFile,
        overrides: Overrides = None,
        engine: EngineOption = None,
        as_json: Json = False,
        verbose: Verbose = False,
    ) -> None:
        run(study_file, job, overrides, engine, as_json, verbose)


for _job in JOBS.values():
    _add_job(_job.name, _job.purpose)


@app.command()
def report(
    study_file: StudyFile,
    run_id: RunId = None,
    overrides: Overrides = None,
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Write an HTML page of the results."""
    study = load_study(study_file, _settings(overrides, engine))

    def work(started: "Engine", reason: str) -> dict[str, Any]:
        from glam_spark.workflow.reports import report_run

        return {"report": report_run(started, study, run_id)}

    on_study(study, work, Output(as_json, verbose, study_file, bool(overrides)))


@app.command()
def nightly(
    study_file: StudyFile,
    until: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The window's last day.")] = "",
    overrides: Overrides = None,
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Run the study on a window of days, and publish it. Exits with 3 if a quality gate fails."""
    last_day = [f"nightly.until='{until}'"] if until else []
    study = load_study(study_file, _settings(overrides, engine) + last_day)
    if study.nightly is None:
        raise InputError("the study has no `nightly` section; add one, naming its `date` column")
    plan(study)

    def work(started: "Engine", reason: str) -> dict[str, Any]:
        from glam_spark.workflow.nights import run_night

        return run_night(started, study, reason)

    if on_study(study, work, Output(as_json, verbose, study_file, bool(overrides)))["nightly"][
        "failed_gates"
    ]:
        raise typer.Exit(3)


@app.command()
def rollback(
    study_file: StudyFile,
    to: Annotated[str | None, typer.Option(metavar="RUN", help="Any nightly run's id.")] = None,
    overrides: Overrides = None,
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Make the previous published run the current one."""
    study = load_study(study_file, _settings(overrides, engine))

    def work(started: "Engine", reason: str) -> dict[str, Any]:
        from glam_spark.workflow.nights import roll_back

        return {"rollback": roll_back(started, study, to, reason)}

    on_study(study, work, Output(as_json, verbose, study_file, bool(overrides)))


@app.command()
def init(
    data: Annotated[str, typer.Argument(help="A file or a folder of trips, markets or choices.")],
    study_file: Annotated[Path, typer.Argument(metavar="[STUDY]")] = Path("study.yaml"),
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=YAML", help="A key of `files` or of `spark`."),
    ] = None,
    layout: Annotated[
        str | None, typer.Option(metavar="wide|long|trips", help="What a row is.")
    ] = None,
    choice: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="What names or marks the choice.")
    ] = None,
    codes: Annotated[
        str, typer.Option(metavar="1=car,2=bus", help="The alternative of each code.")
    ] = "",
    alternative: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="What names each row's alternative.")
    ] = None,
    ids: Annotated[
        str, typer.Option("--id", metavar="A,B", help="The columns that tell cases apart.")
    ] = "",
    counts: Annotated[str, typer.Option(metavar="A,B", help="The columns of counts.")] = "",
    by: Annotated[str, typer.Option(metavar="A,B", help="The columns that make a market.")] = "",
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Look at some data, and write a commented study. Flags settle what it cannot tell."""
    from glam_spark.data.files import open_source
    from glam_spark.data.survey import Hints
    from glam_spark.workflow.draft import require_new, write_draft

    refuse_credentials(data)
    require_file(data, "DATA")
    require_new(study_file)
    if layout not in (None, "wide", "long", "trips"):
        raise InputError(f"--layout: choose from wide, long and trips, not '{layout}'")
    pairs = [[part.strip() for part in pair.split("=")] for pair in _listed(codes)]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise InputError("--codes: write them like 1=car,2=bus")
    named = {pair[0]: pair[1] for pair in pairs}
    hints = Hints(layout, choice, alternative, _listed(ids), _listed(counts), _listed(by), named)
    settings = load_settings(_settings(overrides, engine))
    path = data if is_uri(data) else str(Path(data).resolve())

    def work(started: "Engine", reason: str) -> dict[str, Any]:
        table = open_source(started, path, None, "DATA", settings.files).table
        files = settings.files.model_dump(mode="json", exclude_unset=True)
        with started.reporting_damage():
            return {"init": write_draft(table, path, study_file, files, hints)}

    output = Output(as_json, verbose)
    show(on_paths(settings, {"STUDY": str(study_file), "DATA": path}, work, output), None, output)


@app.command()
def schema() -> None:
    """Print the JSON Schema of a study, for editors."""
    from glam_spark.study.editors import json_schema

    print(json_schema(), end="")


@app.command()
def validate(
    study_file: StudyFile,
    overrides: Overrides = None,
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Check a study and all its data, without estimating or storing anything."""
    study = load_study(study_file, _settings(overrides, engine))
    plan(study)

    def work(started: "Engine", reason: str) -> dict[str, Any]:
        from glam_spark.workflow.validation import validate_data

        return {"validate": validate_data(started, study)}

    on_study(study, work, Output(as_json, verbose, study_file, bool(overrides)))


@app.command()
def runs(
    study_file: StudyFile,
    overrides: Overrides = None,
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """List the committed runs in a study's warehouse, newest first."""
    study = load_study(study_file, _settings(overrides, engine))
    from glam_spark.workflow.stored import list_runs

    on_study(
        study,
        lambda started, _: {"runs": list_runs(started, study)},
        Output(as_json, verbose, study_file, bool(overrides)),
    )


@app.command()
def export(
    study_file: StudyFile,
    table: Annotated[str, typer.Argument(help="Such as tastes or class_parameters.")],
    file: Annotated[Path, typer.Argument(help="The .csv or .parquet file to write.")],
    run_id: RunId = None,
    overrides: Overrides = None,
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Write a table to one file, with a column for each key, parameter and alternative."""
    study = load_study(study_file, _settings(overrides, engine))
    from glam_spark.workflow.stored import check_export, export_table

    check_export(table, file)

    def work(started: "Engine", reason: str) -> dict[str, Any]:
        return {"export": export_table(started, study, table, run_id, file)}

    on_study(study, work, Output(as_json, verbose, study_file, bool(overrides)))


@app.command()
def simulate(
    folder: Annotated[str, typer.Argument(help="Where to write trips/, truth/ and study.yaml.")],
    trips: Trips = _DEMO_TRIPS,
    markets: Markets = _DEMO_MARKETS,
    seed: Seed = 0,
    days: Annotated[
        int, typer.Option(min=0, max=3660, help="Spread them over a folder a day.")
    ] = 0,
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Simulate trips with known tastes, and write a study for them."""
    refuse_credentials(folder)

    def work(started: "Engine", reason: str) -> dict[str, Any]:
        from glam_spark.workflow.simulate import simulate_trips

        return {"simulate": simulate_trips(started, folder, trips, markets, seed, days)}

    settings, output = load_settings(_settings(None, engine)), Output(as_json, verbose)
    show(on_paths(settings, {"FOLDER": folder}, work, output), None, output)


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(help="Where to put the data and results.")] = Path(
        "glam-demo"
    ),
    trips: Trips = _DEMO_TRIPS,
    markets: Markets = _DEMO_MARKETS,
    seed: Seed = 0,
    engine: EngineOption = None,
    as_json: Json = False,
    verbose: Verbose = False,
) -> None:
    """Simulate trips, then estimate tastes, and try a toll and a fare discount."""

    def work(started: "Engine", reason: str) -> dict[str, Any]:
        from glam_spark.workflow.run import run_jobs
        from glam_spark.workflow.simulate import simulate_trips

        simulated = simulate_trips(started, str(folder), trips, markets, seed)
        study = load_study(Path(simulated["study"]))
        return {"simulate": simulated, **run_jobs(started, study, plan(study), reason)}

    settings = load_settings(_settings(None, engine))
    study_file = folder / "study.yaml"
    output = Output(as_json, verbose, study_file)
    done = on_paths(settings, {"warehouse": str(folder / "warehouse")}, work, output)
    show(done, load_study(study_file), output)
