"""What a reader must know before any result: warnings, and what was left out."""

from collections import defaultdict
from collections.abc import Iterator

from glam_spark.report.panels import Findings, Panel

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


def cautions(findings: Findings) -> Iterator[Panel]:
    gates = findings.of("nightly").get("failed_gates", ())
    rows = [
        {"about": "nightly", "warning": f"REJECTED, and not published: {gate}"} for gate in gates
    ]
    rows += [{"about": "report", "warning": note} for note in findings.notes]
    # The policy repeats a warning for each question, and `compare` repeats GLAM's.
    about: dict[str, list[str]] = defaultdict(list)
    for job, summary in findings.summaries.items():
        for warning in summary.get("warnings", ()):
            key, colon, text = warning.partition(": ")
            if key != "glam" or text not in about:
                keyed = colon and key.startswith("policy.")
                about[text if keyed else warning].append(
                    key.removeprefix("policy.") if keyed else job
                )
    rows += [{"about": ", ".join(keys), "warning": text} for text, keys in about.items()]
    yield Panel("warnings", "Warnings", "" if rows else "There are none.", rows=rows)


def exclusions(findings: Findings) -> Iterator[Panel]:
    rows = [
        {"job": job, "what": what, "count": count}
        for job, summary in findings.summaries.items()
        for key, what in (_LEFT_OUT | _CHANGED).items()
        if (count := {**summary, **summary.get("attributes", {})}.get(key))
    ]
    yield Panel("exclusions", "Data left out or filled in", "" if rows else "None.", rows=rows)
