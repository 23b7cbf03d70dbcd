"""What a report has, and in what order."""

from collections.abc import Iterable

from glam_spark.report import overview
from glam_spark.report.panels import Findings, Panel, Section

_OVERVIEW = Section("About this run", 90, [overview.cautions, overview.exclusions, overview.jobs])


def panels_by_heading(findings: Findings, sections: Iterable[Section]) -> dict[str, list[Panel]]:
    """Make the panels of those sections that have something to show, in order."""
    found: dict[str, list[Panel]] = {}
    for section in sorted([_OVERVIEW, *sections], key=lambda section: section.place):
        for make in section.makers:
            for panel in make(findings):
                found.setdefault(section.heading, []).append(panel)
    return found


def figures(found: dict[str, list[Panel]]) -> dict[str, object]:
    """Collect the panels' figures by name."""
    return {panel.name: panel.figure for some in found.values() for panel in some if panel.figure}
