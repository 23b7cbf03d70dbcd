"""The report, from results in memory."""

import os
from pathlib import Path

from glam_spark.api.base import Result, contents_of
from glam_spark.errors import InputError
from glam_spark.study.report_section import Report


def write_report(path: str | os.PathLike[str], *results: Result) -> None:
    """Write one HTML file of these results, titled by the first one's study."""
    from glam_spark.report.page import page  # slow to import

    if not results or not all(isinstance(result, Result) for result in results):
        raise InputError("give one or more results, such as those of Glam.fit and ask")
    _require_together(results)
    study = results[0]._study
    text, _ = page(*contents_of(results), study.report or Report(), study.name)
    try:
        Path(path).write_text(text, "utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _require_together(results: tuple[Result, ...]) -> None:
    seen: dict[str, object] = {}
    for result in results:
        for job, summary in result._summary.items():
            if job in seen and job != "aggregate":  # each result has its own copy of that
                raise InputError(f"two of the results are of `{job}`; show them one at a time")
            seen[job] = summary
    for model in filter(None, (result._model for result in results)):
        for job, summary in model._summary.items():
            if job != "aggregate" and seen.get(job, summary) != summary:
                raise InputError(f"the policy was answered by another `{job}` than the one given")
