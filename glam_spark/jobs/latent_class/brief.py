"""A latent class model in brief."""

from glam_spark.errors import counted
from glam_spark.jobs.choice.brief import Summary, choice_brief
from glam_spark.report.brief import Brief, Part
from glam_spark.report.parameters import estimates_by_class, estimates_table, notes_on
from glam_spark.report.text import some_of
from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries


def brief(summaries: Summaries, study: Study) -> Brief:
    assert study.latent_class
    own = summaries["latent_class"]
    return choice_brief("Latent class model", own, study, study.latent_class, _estimates)


def _estimates(fit: Summary) -> list[Part]:
    tried = [str(row["classes"]) for row in fit["comparison"]]
    classes = "1 class" if fit["classes"] == 1 else f"{fit['classes']} classes"
    chosen = f", chosen from {some_of(tried)}" if len(tried) > 1 else ""
    by_class = estimates_by_class(fit)
    return [
        f"It has {classes}{chosen}; {fit['starts_at_best']} of {counted(fit['starts'], 'start')} "
        "reached this fit.",
        *(estimates_table(found, "robust", name) for name, found in by_class.items()),
        *notes_on([estimate for found in by_class.values() for estimate in found]),
    ]
