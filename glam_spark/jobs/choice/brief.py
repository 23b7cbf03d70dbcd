"""What the briefs of a logit and of a latent class model have in common."""

from collections.abc import Callable, Mapping
from typing import Any

from glam_spark.errors import counted
from glam_spark.report import checks
from glam_spark.report.brief import Brief, Check, Part, adjustments_in, cautions_in
from glam_spark.report.parameters import ratio_unit
from glam_spark.report.text import table_of
from glam_spark.study.choice_sections import ChoiceJob
from glam_spark.study.schema import Study

Summary = Mapping[str, Any]

_MOST_SEGMENTS = 4  # whose estimates are shown


def choice_brief(
    title: str,
    own: Summary,
    study: Study,
    section: ChoiceJob,
    estimates: Callable[[Summary], list[Part]],
) -> Brief:
    """Describe a job's fit, or that of each segment. `estimates` sets out one fit's."""
    sample = counted(own["cases"], "case")
    if own["decision_makers"] != own["cases"]:
        sample += f" of {counted(own['decision_makers'], 'decision-maker')}"
    elif round(own["choices"]) != own["cases"]:
        sample += f" with {counted(own['choices'], 'choice')}"
    lead, parts = f"{title} fitted to {sample}.", [_measures(own)]
    if "segments" in own:
        segments = counted(len(own["segments"]), "segment")
        lead = f"{title} fitted to {sample}, in {segments} by {', '.join(section.by or ())}."
        parts += _by_segment(own["segments"], estimates)
    else:
        parts += estimates(own)
    parts += [
        f"The value of time '{name}' is in {ratio_unit(study, ratio)}."
        for name, ratio in section.value_of_time.items()
    ]
    return Brief(
        title,
        lead,
        [
            checks.convergence(own, f"the {title.lower()}"),
            *checks.identification(own),
            *checks.totals(own, "totals", is_held_out=False),
            checks.holdout_likelihood(own),
            *checks.totals(own, "holdout_totals", is_held_out=True),
            *_signs(own),
        ],
        parts,
        checks.totals_table(own, "holdout_totals", "held-out trips"),
        cautions_in(own, title),
        adjustments_in(own),
        [] if own["holdout_cases"] else [checks.HOLD_OUT],
        is_model=True,
    )


def _measures(fit: Summary) -> Part:
    baselines = f"equal shares {fit['null_log_likelihood']:,.2f}"
    if constants := fit.get("constants_log_likelihood"):
        baselines += f", constants only {constants:,.2f}"
    return (
        f"Log-likelihood {fit['log_likelihood']:,.2f} ({baselines}); "
        f"adjusted rho² {fit['adjusted_rho2']:.3f}; BIC {fit['bic']:,.1f}."
    )


def _by_segment(
    segments: Mapping[str, Summary], estimates: Callable[[Summary], list[Part]]
) -> list[Part]:
    if len(segments) > _MOST_SEGMENTS:
        keys = "cases", "log_likelihood", "adjusted_rho2", "converged"
        rows = [[name, *(fit[key] for key in keys)] for name, fit in segments.items()]
        return [
            table_of(["segment", "cases", "log-likelihood", "adjusted rho²", "converged"], rows)
        ]
    parts: list[Part] = []
    for name, fit in segments.items():
        parts += [f"Segment {name}, {counted(fit['cases'], 'case')}:", *estimates(fit)]
    return parts


def _signs(own: Summary) -> list[Check]:
    """Doubt a fit in which some value of time is negative."""
    negative: set[str] = set()
    for fit in own["segments"].values() if "segments" in own else [own]:
        values = fit["value_of_time"]
        for found in values if isinstance(values, list) else [values]:
            negative |= {name for name, value in found.items() if (value["estimate"] or 0) < 0}
    if not negative:
        return []
    finding = (
        f"A value of time is negative ({', '.join(sorted(negative))}), so a taste for time or "
        "for cost has the wrong sign."
    )
    return [Check("doubtful", finding, "a value of time is negative")]
