"""What every command does around its work: start an engine, show progress, print the result."""

import logging
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from glam_spark.backends import start_engine
from glam_spark.cli.failures import showing_causes, telling_of_a_full_disk, telling_of_ctrl_c
from glam_spark.cli.progress import showing_progress
from glam_spark.cli.summaries import Output, show
from glam_spark.credentials import hidden_in_errors, hiding
from glam_spark.progress import NOTICE
from glam_spark.study.loading import Settings
from glam_spark.study.schema import Study
from glam_spark.workflow.engines import are_small, choose_engine
from glam_spark.workflow.plan import warehouse_path

if TYPE_CHECKING:
    from glam_spark.engine.base import Engine

log = logging.getLogger(__name__)

Work = Callable[["Engine", str], dict[str, Any]]  # from the engine and why it was chosen
from_script = ContextVar("from_script", default=False)  # whether a script in jobs/ is the caller


def on_study(study: Study, work: Work, output: Output) -> dict[str, Any]:
    """Do some work with a study's files and warehouse; print and return its summaries."""
    summaries = on_paths(study, {"warehouse": warehouse_path(study)} | study.paths, work, output)
    show(summaries, study, output)
    return summaries


def on_paths(
    settings: Study | Settings, paths: Mapping[str, str], work: Work, output: Output
) -> dict[str, Any]:
    """Do some work on the engine that suits these paths, of which the first is where it writes."""
    verbose = output.verbose
    is_unattended = output.as_json or from_script.get()  # so its log should have every step
    hide, choice = hiding(settings.spark.conf), choose_engine(settings, paths, from_script.get())
    with (
        hidden_in_errors(hide),
        showing_causes(hide, verbose),
        telling_of_ctrl_c(),  # here too, since Typer would swallow it
        telling_of_a_full_disk(next(iter(paths.values()))),
        showing_progress(hide, verbose, keeps_steps=is_unattended),
    ):
        log.info("%s", choice, extra=NOTICE)
        inputs = settings.paths.values() if isinstance(settings, Study) else ()
        is_brief = choice.name == "spark" and are_small(inputs)
        engine = start_engine(choice.name, settings.spark, verbose, is_brief)
        return work(engine, choice.reason)
