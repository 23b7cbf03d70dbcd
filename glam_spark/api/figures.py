"""The report, and its figures."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from glam_spark.api.base import Result
from glam_spark.errors import InputError
from glam_spark.study.report_section import Report

if TYPE_CHECKING:
    from glam_spark.report.panels import Findings


def plots(*results: Result) -> dict[str, Any]:
    """The report's Plotly figures for these results, by name."""
    from glam_spark.report import sections  # slow to import

    panels = (panel for some in sections(_findings(results)).values() for panel in some)
    return {panel.name: panel.figure for panel in panels if panel.figure}


def write_report(path: str | os.PathLike[str], *results: Result) -> None:
    """One HTML file for these results, titled by the first one's study."""
    from glam_spark.report.page import page

    findings, study = _findings(results), results[0]._study
    Path(path).write_text(page(findings, study.report or Report(), study.name)[0], "utf-8")


def _findings(results: tuple[Result, ...]) -> "Findings":
    from glam_spark.report.panels import Findings

    if not results or not all(isinstance(result, Result) for result in results):
        raise InputError("give one or more results, such as those of Glam.fit and ask")
    jobs = [(job, result) for result in results for job in result._summary]
    names = [job for job, _ in jobs if job != "aggregate"]  # each result has its own copy of that
    if repeated := [job for job in names if names.count(job) > 1]:
        raise InputError(f"two of the results are of `{repeated[0]}`; show them one at a time")
    return Findings(
        {job: result._summary[job] for job, result in jobs},
        {job: result._study for job, result in jobs},
        {name: table for result in results for name, table in result._tables.items()},
    )
