"""What a report has, and in what order."""

from glam_spark.report import (
    choices,
    classes,
    comparison,
    forecasts,
    glam,
    maps,
    nights,
    overview,
    responses,
    shares,
    values,
)
from glam_spark.report.panels import Findings, Panel

_SECTIONS = {
    "Read this first": (overview.cautions, overview.exclusions, overview.jobs),
    "Tastes": (glam.convergence, glam.priors, glam.estimates, glam.distributions),
    "Fit": (shares.of_glam, comparison.models, comparison.tuning),
    "Logit": (choices.logits, shares.of_logit),
    "Latent classes": (classes.every_panel, shares.of_classes),
    "Policy": (
        *(values.of_time, maps.values_of_time, responses.heat_maps, values.welfare),
        *(forecasts.scenarios, forecasts.sweeps, forecasts.frontier),
    ),
    "Routes": (choices.routes, maps.flows),
    "Nights": (nights.drift,),
}


def sections(findings: Findings) -> dict[str, list[Panel]]:
    """Those for which some job has something to show."""
    found = {
        heading: [panel for make in makers for panel in make(findings)]
        for heading, makers in _SECTIONS.items()
    }
    return {heading: panels for heading, panels in found.items() if panels}


def figures(found: dict[str, list[Panel]]) -> dict[str, object]:
    return {panel.name: panel.figure for some in found.values() for panel in some if panel.figure}
