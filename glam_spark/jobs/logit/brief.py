"""A logit's estimates in brief."""

from glam_spark.jobs.choice.brief import Summary, choice_brief, tests_table
from glam_spark.report.brief import Brief, Part
from glam_spark.report.parameters import error_kind, estimates_in, estimates_table, notes_on
from glam_spark.study.choice_sections import Logit
from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries


def brief(summaries: Summaries, study: Study) -> Brief:
    own, section = summaries["logit"], study.logit or Logit()
    return choice_brief(_title(own, section), own, study, section, _estimates)


def _title(own: Summary, section: Logit) -> str:
    """Name the kind of logit."""
    fit = next(iter(own["segments"].values())) if "segments" in own else own
    nesting = "cross-nested" if "allocations" in fit else "nested"
    kinds = ["mixed"] if section.random else []
    if section.nests:
        kinds.append(nesting)
    title = f"{' '.join(kinds) or 'multinomial'} logit".capitalize()
    return f"{title} with externalities" if section.externality else title


def _estimates(fit: Summary) -> list[Part]:
    kind = error_kind(fit)
    found = estimates_in(fit, kind)
    parts: list[Part] = [estimates_table(found, kind), *notes_on(found)]
    if simulation := fit.get("simulation"):
        parts.append(
            f"Another {simulation['draws']:,} draws would move the log-likelihood by about "
            f"{simulation['log_likelihood_error']:.2g}."
        )
        if fit["value_of_time"]:
            parts.append("A value of time is that of someone with the median tastes.")
    return [*parts, *tests_table(fit)]
