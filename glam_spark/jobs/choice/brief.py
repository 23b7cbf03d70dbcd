"""What the briefs of a logit and of a latent class model have in common."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from glam_spark.errors import counted
from glam_spark.report import checks
from glam_spark.report.brief import Brief, Check, Part, adjustments_in, cautions_in
from glam_spark.report.parameters import p_value, ratio_unit
from glam_spark.report.text import TextTable, records_table, table_of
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
        parts += [*_by_segment(own["segments"], estimates), *tests_table(own)]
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
            *_failed_segments(own),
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
        rows = [
            {"segment": name}
            | {key: fit[key] for key in keys}
            | {f"value of time: {key}": value for key, value in _values_of_time(fit)}
            for name, fit in segments.items()
        ]
        return [records_table(rows, list({key: None for row in rows for key in row}))]
    parts: list[Part] = []
    for name, fit in segments.items():
        parts += [f"Segment {name}, {counted(fit['cases'], 'case')}:", *estimates(fit)]
    return parts


def tests_table(fit: Summary) -> list[TextTable]:
    """Set out a fit's tests, but for that against equal shares, which every useful model passes."""
    rows = [
        [
            f"{test['test'].replace('_', ' ')} of {test['model']} against {test['against']}",
            test["statistic"],
            p_value(test["p_value"]),
            test["note"] or "",
        ]
        for test in fit.get("tests", ())
        if test["against"] != "equal shares"
    ]
    return [table_of(["test", "statistic", "p", "note"], rows)] if rows else []


def _failed_segments(own: Summary) -> list[Check]:
    if not (failed := own.get("failed_segments")):
        return []
    fault = f"{counted(len(failed), 'segment')} could not be fitted"
    return [Check("doubtful", f"A further {fault}.", fault)]


def _values_of_time(fit: Summary) -> Iterator[tuple[str, float | None]]:
    """Yield a fit's values of time by name, with that of the class if it has classes."""
    values = fit["value_of_time"]
    if isinstance(values, list):
        for s, found in enumerate(values):
            yield from ((f"{name} in class {s}", v["estimate"]) for name, v in found.items())
    else:
        yield from ((name, found["estimate"]) for name, found in values.items())


def _signs(own: Summary) -> list[Check]:
    """Doubt a fit in which some value of time is negative."""
    fits = own["segments"].values() if "segments" in own else [own]
    negative = {name for fit in fits for name, value in _values_of_time(fit) if (value or 0) < 0}
    if not negative:
        return []
    finding = (
        f"A value of time is negative ({', '.join(sorted(negative))}), so a taste for time or "
        "for cost has the wrong sign."
    )
    return [Check("doubtful", finding, "a value of time is negative")]
