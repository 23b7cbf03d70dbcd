"""Warnings as the package holds them, and summaries as users get them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NotRequired, TypedDict

Summaries = Mapping[str, Mapping[str, Any]]  # by job, where the jobs' own types do not matter
Numbers = Mapping[str, float | None]  # by name; None stands for a number that is not finite
TripTotals = Mapping[str, Numbers]  # by alternative: observed, predicted and ratio


@dataclass(frozen=True)
class JobWarning:
    """Something that the reader of a result must know. Code goes by `kind`, never by the text."""

    kind: str
    text: str
    subject: str = ""  # the part of the job that it concerns: a segment, a model or a question

    def __str__(self) -> str:
        return f"{self.subject}: {self.text}" if self.subject else self.text

    def about(self, subject: str) -> "JobWarning":
        """The same warning, as one about a part of a larger job."""
        return replace(self, subject=f"{subject}: {self.subject}" if self.subject else subject)


class JobSummary(TypedDict):
    """The keys that every job's summary has. The runner adds the optional ones."""

    warnings: list[JobWarning]
    levels: NotRequired[Mapping[str, Sequence[str]]]  # of the text columns that its terms test
    seconds: NotRequired[float]
    resumed_rounds: NotRequired[int]


def plain(value: Any) -> Any:
    """A copy of a summary, or of any part of one, with its warnings as strings."""
    if isinstance(value, JobWarning):
        return str(value)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value


def warning_records(summaries: Summaries) -> dict[str, list[dict[str, str]]]:
    """List each job's warnings with their kinds, to store beside the plain summaries."""
    return {
        job: [asdict(warning) for warning in summary["warnings"]]
        for job, summary in summaries.items()
        if "warnings" in summary
    }


def with_typed_warnings(
    summaries: Summaries, records: Mapping[str, list[dict[str, str]]]
) -> dict[str, dict[str, Any]]:
    """Stored summaries with their warnings typed again. The first release stored no kinds."""
    typed = {job: dict(summary) for job, summary in summaries.items()}
    for job, summary in typed.items():
        if job in records:
            summary["warnings"] = [JobWarning(**record) for record in records[job]]
        elif "warnings" in summary:
            summary["warnings"] = [JobWarning("unknown", text) for text in summary["warnings"]]
    return typed
