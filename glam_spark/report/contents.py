"""What a report has, and in what order."""

from collections.abc import Iterable

from glam_spark.report import overview
from glam_spark.report.panels import Findings, Panel, Section

_OVERVIEW = Section("Read this first", 0, [overview.cautions, overview.exclusions, overview.jobs])


def panels_by_heading(findings: Findings, sections: Iterable[Section]) -> dict[str, list[Panel]]:
    """The overview, then those of the sections that have something to show."""
    found: dict[str, list[Panel]] = {}
    for section in sorted([_OVERVIEW, *sections], key=lambda section: section.place):
        for make in section.makers:
            for panel in make(findings):
                found.setdefault(section.heading, []).append(panel)
    return found


def figures(found: dict[str, list[Panel]]) -> dict[str, object]:
    return {panel.name: panel.figure for some in found.values() for panel in some if panel.figure}
