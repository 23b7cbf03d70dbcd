"""The report's account of the run: every warning, what was left out, and which jobs ran."""

from collections.abc import Iterator

from glam_spark.report.brief import merged_cautions
from glam_spark.report.panels import Findings, Panel


def cautions(findings: Findings) -> Iterator[Panel]:
    rows = [{"about": "Report", "warning": note} for note in findings.notes]
    for caution in merged_cautions(findings.briefs.values()):
        rows.append({"about": caution.about, "warning": caution.text})
    yield Panel("warnings", "All warnings", "" if rows else "There are none.", rows=rows)


def exclusions(findings: Findings) -> Iterator[Panel]:
    rows = [
        {"in": brief.title, "what": what, "count": count}
        for brief in findings.briefs.values()
        for count, what in brief.adjustments
    ]
    yield Panel("exclusions", "Data left out or filled in", "" if rows else "None.", rows=rows)


def jobs(findings: Findings) -> Iterator[Panel]:
    rows = [{"job": job, "what it did": brief.lead} for job, brief in findings.briefs.items()]
    if findings.runs:
        rows = [row | {"run": findings.runs[row["job"]]} for row in rows]
    yield Panel("jobs", "What was run", "", rows=rows)
