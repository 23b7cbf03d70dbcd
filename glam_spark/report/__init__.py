"""A run's results as figures and tables, and as one HTML page. No Spark and no I/O."""

from glam_spark.report import choices, comparison, glam, maps, nights, overview, policy
from glam_spark.report.panels import Findings, Panel

_SECTIONS = {
    "Read this first": (overview.cautions, overview.exclusions),
    "Tastes": (glam.estimates, glam.convergence, glam.distributions, maps.values_of_time),
    "Fit": (glam.shares, comparison.models, comparison.tuning),
    "Policy": (
        *(policy.values_of_time, policy.responses, policy.welfare),
        *(policy.scenarios, policy.sweeps, policy.frontier),
    ),
    "Logit and latent classes": (choices.logits, choices.classes),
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
