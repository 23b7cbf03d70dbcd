"""What a job says of its result in a few lines, and the conclusion that a whole run draws.

The terminal, a notebook and the report's first screen all show these, each in its own way.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from glam_spark.report.text import TextTable
from glam_spark.summaries import JobWarning

State = Literal["passed", "untested", "doubtful", "failed"]  # of a check
Part = str | TextTable  # a sentence or a table

_ADJUSTMENTS = {
    "excluded_rows": "rows that do not meet data.where",
    "dropped_markets": "markets with too few trips",
    "dropped_trips": "trips dropped",
    "dropped_pairs": "pairs without a route",
    "uninformative_markets": "markets with one alternative or no trips",
    "uninformative_cases": "cases with one alternative or no trips",
    "failed_markets": "markets that could not be solved",
    "unpredicted_markets": "markets without tastes",
    "floored_shares": "shares raised to the floor",
    "infeasible_markets": "markets solved at a wider tolerance",
    "intrazonal_pairs": "pairs within one zone, which load no link",
    "rescaled_cases": "cases whose shares were rescaled",
}


@dataclass(frozen=True)
class Check:
    """One reason to trust a result, or to doubt it."""

    state: State
    finding: str  # a sentence
    fault: str = ""  # completes "Use with care: ...", if the check is doubtful or has failed

    @classmethod
    def of_fault(cls, state: State, fault: str) -> "Check":
        """Make a check whose finding is no more than its fault."""
        return cls(state, f"{fault[0].upper()}{fault[1:]}.", fault)

    @property
    def is_in_verdict(self) -> bool:
        """Whether the verdict says all that the finding does."""
        return bool(self.fault) and self == self.of_fault(self.state, self.fault)


@dataclass(frozen=True)
class Caution:
    """A warning as a reader sees it."""

    about: str
    text: str
    is_aside: bool = False  # whether it concerns nothing that a brief or the first screen shows


@dataclass(frozen=True)
class Brief:
    """A job's result in brief."""

    title: str  # what a reader would call the job
    lead: str  # a sentence on what it did, and to what
    checks: Sequence[Check] = ()
    parts: Sequence[Part] = ()  # its estimates or answers
    details: Sequence[Part] = ()  # shown in a notebook, and when the job is run alone
    cautions: Sequence[Caution] = ()
    adjustments: Sequence[tuple[float, str]] = ()  # counts of what it left out or filled in
    advice: Sequence[str] = ()  # what to do next
    is_model: bool = False  # whether the job fits one model, which its checks are about


@dataclass(frozen=True)
class Verdict:
    """Whether to trust a run's results, in a sentence."""

    level: Literal["sound", "careful", "alarm"]
    text: str


def cautions_in(summary: Mapping[str, Any], title: str) -> list[Caution]:
    """Make a caution of each of a job's warnings, which is about the job or the part it names."""
    warnings: Iterable[JobWarning] = summary.get("warnings", ())
    return [Caution(f"{title}, {w.subject}" if w.subject else title, w.text) for w in warnings]


def adjustments_in(counts: Mapping[str, Any], **own: str) -> list[tuple[float, str]]:
    """List what a job left out or changed. `own` describes counts that only this job has."""
    return [(counts[key], what) for key, what in (_ADJUSTMENTS | own).items() if counts.get(key)]


def merged_cautions(briefs: Iterable[Brief]) -> list[Caution]:
    """Gather the jobs' cautions, with each text once and the asides last.

    Several questions of a policy may draw the same warning, and `compare` repeats GLAM's.
    """
    by_text: dict[str, list[Caution]] = {}
    for brief in briefs:
        for caution in brief.cautions:
            by_text.setdefault(caution.text, []).append(caution)
    merged = []
    for text, same in by_text.items():
        leading = [caution for caution in same if not caution.is_aside]
        about = dict.fromkeys(caution.about for caution in leading or same)
        merged.append(Caution("; ".join(about), text, is_aside=not leading))
    return sorted(merged, key=lambda caution: caution.is_aside)


def adjusted(briefs: Iterable[Brief]) -> str:
    """Say in one sentence what the jobs left out or filled in, if anything."""
    counts = dict.fromkeys(f"{n:,.0f} {what}" for brief in briefs for n, what in brief.adjustments)
    return f"Left out or filled in: {'; '.join(counts)}." if counts else ""


def verdict_on(briefs: Sequence[Brief]) -> Verdict | None:
    """Judge some jobs' results by their checks and warnings; None if no job made a check."""
    checks = [check for brief in briefs for check in brief.checks]

    def faults(state: str) -> str:
        return "; ".join(dict.fromkeys(check.fault for check in checks if check.state == state))

    if not checks:
        return None
    if failed := faults("failed"):
        return Verdict("alarm", f"Do not rely on these results: {failed}.")
    if doubts := faults("doubtful"):
        return Verdict("careful", f"Use with care: {doubts}.")
    untested = faults("untested")
    gap = f", but {untested}" if untested else ""
    if any(not caution.is_aside for caution in merged_cautions(briefs)):
        return Verdict("careful", f"No check failed{gap}. Read the warnings before you rely on it.")
    return Verdict("sound", f"No check failed{gap}.")
