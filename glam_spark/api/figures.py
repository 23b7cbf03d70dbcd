"""The HTML report, written from results in memory."""

import os

from glam_spark.api.base import Result, contents_of, write_file
from glam_spark.errors import InputError
from glam_spark.study.report_section import Report


def write_report(path: str | os.PathLike[str], *results: Result) -> None:
    """Write the report of some results as one HTML file.

    Args:
        path: The file to write. Any file of that name is replaced.
        *results: One or more results that belong together, such as a model and its answers from
            `ask`. The first one's study gives the title and the `report` settings.

    Raises:
        InputError: If no results are given, two are of the same job, a policy was answered by
            another model than the one given, or the file cannot be written.
    """
    from glam_spark.report.page import page  # slow to import

    if not results or not all(isinstance(result, Result) for result in results):
        raise InputError("give one or more results, such as those of Glam.fit and ask")
    _require_together(results)
    study = results[0]._study
    text, _ = page(*contents_of(results), study.report or Report(), study.name)
    write_file(path, text.encode())


def _require_together(results: tuple[Result, ...]) -> None:
    """Refuse results that one report cannot show."""
    seen: dict[str, object] = {}
    for result in results:
        for job, summary in result._summary.items():
            if job in seen and job != "aggregate":  # each result aggregates for itself
                raise InputError(f"two of the results are of `{job}`; show them one at a time")
            seen[job] = summary
    for model in filter(None, (result._model for result in results)):
        for job, summary in model._summary.items():
            if job != "aggregate" and seen.get(job, summary) != summary:
                raise InputError(f"the policy was answered by another `{job}` than the one given")
