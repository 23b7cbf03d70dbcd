"""What a reader must know before any result: warnings, and what was left out."""

from collections import defaultdict
from collections.abc import Iterator

from glam_spark.errors import counted
from glam_spark.report.panels import Findings, Panel

_COUNTED = "market", "case", "link", "trip", "day"
_LEFT_OUT = {
    "excluded_rows": "rows that do not meet data.where",
    "dropped_markets": "markets with too few trips",
    "dropped_trips": "trips dropped",
    "dropped_pairs": "pairs without a route",
    "uninformative_markets": "markets with one alternative or no trips",
    "uninformative_cases": "cases with one alternative or no trips",
    "failed_markets": "markets that could not be solved",
    "unpredicted_markets": "markets without tastes",
}
_CHANGED = {
    "floored_shares": "shares raised to the floor",
    "infeasible_markets": "markets solved at a wider tolerance",
    "intrazonal_pairs": "pairs within one zone, which load no link",
    "rescaled_cases": "cases whose shares were rescaled",
    **{
        way: f"alternatives' attributes filled from {source}"
        for way, source in (
            ("skims", "skims"),
            ("coarser", "coarser markets"),
            ("regression", "a regression"),
        )
    },
    "unavailable": "alternatives unavailable in a market",
}


def verdict(findings: Findings) -> str:
    """What would make a reader put the report down; nothing if all is well."""
    night = findings.of("nightly")
    if gates := night.get("failed_gates"):
        current = f"Run {night['current']} stayed current." if night["current"] else ""
        return f"This night was REJECTED, and not published: {'; '.join(gates)}. {current}"
    failed = [job for job, own in findings.summaries.items() if own.get("converged") is False]
    return f"Do not rely on these results: {', '.join(failed)} did NOT converge." * bool(failed)


def cautions(findings: Findings) -> Iterator[Panel]:
    rows = [{"about": "report", "warning": note} for note in findings.notes]
    # Several questions of a policy may draw the same warning, and `compare` repeats GLAM's.
    about: dict[str, list[str]] = defaultdict(list)
    for job, summary in findings.summaries.items():
        for warning in summary.get("warnings", ()):
            about[warning.text].append(warning.subject.removeprefix(f"{job}.") or job)
    rows += [{"about": ", ".join(keys), "warning": text} for text, keys in about.items()]
    yield Panel("warnings", "Warnings", "" if rows else "There are none.", rows=rows)


def exclusions(findings: Findings) -> Iterator[Panel]:
    rows = []
    for job, summary in findings.summaries.items():
        counts = {**summary, **summary.get("attributes", {})}
        what = {**_LEFT_OUT, **_CHANGED, **findings.adjustments.get(job, {})}
        rows += [{"job": job, "what": what[k], "count": counts[k]} for k in what if counts.get(k)]
    yield Panel("exclusions", "Data left out or filled in", "" if rows else "None.", rows=rows)


def jobs(findings: Findings) -> Iterator[Panel]:
    rows = []
    for job, summary in findings.summaries.items():
        facts = [counted(summary[f"{n}s"], n) for n in _COUNTED if summary.get(f"{n}s")]
        if job == "nightly":
            facts += [f"{summary['first_day']} to {summary['last_day']}", summary["status"]]
        if "converged" in summary:
            passes = f" by pass {summary['passes']}" if "passes" in summary else ""
            facts.append(("converged" if summary["converged"] else "NOT converged") + passes)
        run = {"run": findings.runs[job]} if findings.runs else {}
        if "models" in summary:
            facts.append(counted(len(summary["models"]), "model"))
        rows.append({"job": job, "covering": ", ".join(facts), **run})
    yield Panel("jobs", "What was run", "", rows=rows)
