"""Estimates by maximum likelihood, with their errors: of logits and of route choice."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from plotly.graph_objects import Figure

from glam_spark.report.drawing import axis_title, colours, facets
from glam_spark.report.panels import (
    MOST,
    MOST_NAMES,
    Findings,
    Numeral,
    Panel,
    Summary,
    first,
    unit_of,
)
from glam_spark.report.parameters import (
    TIME_VALUE,
    Estimate,
    error_kind,
    estimates_by_class,
    estimates_in,
    notes_on,
    p_value,
    ratio_unit,
)
from glam_spark.study.expression import Expression

Utility = Mapping[str, Expression]
_Z = 1.96
_MOST_AT_FIRST = 14  # rows of a table on the first screen


@dataclass(frozen=True)
class Fit:
    """A job's model, or that of one of its segments."""

    findings: Findings
    job: str
    segment: str | None
    summary: Summary
    more: str  # what a caption must admit about the other segments
    utility: Utility | None  # the model's terms, where they are not the study's `utilities`

    def panel(self, name: str, title: str, caption: str, *content: Any) -> Panel:
        suffix = "" if self.segment is None else f", {self.segment}"
        return Panel(name + suffix, title + suffix, caption + self.more, *content)

    def unit(self, estimate: Estimate) -> str:
        """Name the unit in which an estimate is measured."""
        name = estimate.name
        if name.startswith(TIME_VALUE):
            return self.time_unit(name.removeprefix(TIME_VALUE))
        if estimate.form:
            return estimate.form
        return unit_of([self.utility], name) if self.utility else self.findings.unit(self.job, name)

    def time_unit(self, name: str) -> str:
        """Name the unit of one of the job's values of time."""
        study = self.findings.studies[self.job]
        return ratio_unit(study, study.choice_jobs[self.job].value_of_time[name])

    def groups(self) -> dict[str, list[Estimate]]:
        """List the estimates under the name of the segment and of any class that they are for."""
        segment = [] if self.segment is None else [self.segment]
        if "class_sizes" in self.summary:
            by_class = estimates_by_class(self.summary)
            return {", ".join([*segment, name]): found for name, found in by_class.items()}
        return {"".join(segment): estimates_in(self.summary, error_kind(self.summary))}

    def plot(self, models: Mapping[str, Sequence[Estimate]], kind: str) -> tuple[str, Figure]:
        """Draw a facet for each parameter, since their units differ; return a caption with it."""
        every = next(iter(models.values()))
        made, cells = facets([e.name for e in every[:MOST_NAMES]], height=110 + 22 * len(models))
        for k, cell in enumerate(cells):
            for (model, found), colour in zip(models.items(), colours(len(models)), strict=True):
                error = found[k].error
                made.add_scatter(
                    x=[found[k].value],
                    y=[model],
                    error_x={"array": [_Z * error if error else None], "color": colour},
                    mode="markers",
                    marker={"color": colour, "size": 9},
                    name="",
                    **cell,
                )
            made.update_xaxes(title=axis_title(self.unit(every[k])), **cell)
        made.update_xaxes(rangemode="tozero", zeroline=True).update_layout(showlegend=False)
        made.update_yaxes(type="category", range=[len(models) - 0.5, -0.5], visible=False)
        made.update_yaxes(visible=len(models) > 1, showline=False, ticks="", col=1)
        caption = (
            f"Whiskers are 95% intervals from {kind} errors; one that crosses zero leaves the sign "
            "in doubt."
        )
        notes = notes_on([estimate for found in models.values() for estimate in found])
        caption = " ".join([caption, *notes])
        return caption + first(len(cells), len(every), "parameters"), made

    @property
    def measures(self) -> str:
        """The measures of fit, as a sentence for a caption."""
        titles = {
            "log_likelihood": "Log-likelihood {:,.2f}",
            "bic": "BIC {:,.1f}",
            "adjusted_rho2": "adjusted rho² {:.3f}",
            "holdout_rho2": "held-out rho² {:.3f}",
            "holdout_loss": "held-out loss {:.3f} a trip",
        }
        given = {title: self.summary.get(key) for key, title in titles.items()}
        found = ", ".join(title.format(n) for title, n in given.items() if n is not None)
        return (
            f" {found.replace(' -', ' −')}{'' if self.summary['converged'] else '; NOT converged'}."
        )


def fits(findings: Findings, job: str, utility: Utility | None = None) -> Iterator[Fit]:
    """Yield a job's fit, or those of its first few segments."""
    whole = findings.of(job)
    found = whole.get("segments") or ({None: whole} if "log_likelihood" in whole else {})
    for segment, summary in islice(found.items(), MOST):
        yield Fit(findings, job, segment, summary, first(MOST, len(found), "segments"), utility)


def estimate_panels(
    job: str, title: str, findings: Findings, utility: Utility | None = None
) -> Iterator[Panel]:
    """Draw and list the estimates of a job with one model, or with one for each segment."""
    for fit in fits(findings, job, utility):
        kind = error_kind(fit.summary)
        found = estimates_in(fit.summary, kind)
        rows = [{"parameter": e.name, "unit": fit.unit(e), **tested(e, kind)} for e in found]
        caption, made = fit.plot({"estimate": found}, kind)
        yield fit.panel(job, title, caption + fit.measures, made, rows)


def tested(estimate: Estimate, kind: str) -> dict[str, Any]:
    """Make the cells of an estimate, its error of some kind, and its t and p values."""
    if estimate.t is None:
        return {"estimate": estimate.value}
    return {
        "estimate": estimate.value,
        f"{kind} error": estimate.error,
        "t": Numeral(f"{estimate.t:.2f}".replace("-", "−")),
        "p": Numeral(p_value(estimate.p)),
    }


def headline(job: str, findings: Findings, utility: Utility | None = None) -> Iterator[Panel]:
    """Give a job's answer for the first screen: its values of time, and then its estimates.

    The estimates are left for later if a policy has answers, or if there are several fits.
    """
    values, estimates = [], []
    for fit in fits(findings, job, utility):
        kind = error_kind(fit.summary)
        for name, found in fit.groups().items():
            who = {"who": name} if name else {}
            for e in found:
                if not e.name.startswith(TIME_VALUE):
                    estimates.append(who | {"parameter": e.label} | tested(e, kind))
                    continue
                ends: list[float | None] = [None, None]
                if e.value is not None and e.error:
                    ends = [e.value - _Z * e.error, e.value + _Z * e.error]
                value = {"value": (e.value, *ends), "unit": fit.unit(e)}
                values.append(who | {"time": e.name.removeprefix(TIME_VALUE)} | value)
    if not estimates:
        return
    model = findings.briefs[job].title.lower()
    if values:
        caption = "What travellers would pay to save time, with a 95% interval."
        if fit.summary.get("random_tastes"):
            caption += " It is that of someone with the median tastes."
        caption += first(_MOST_AT_FIRST, len(values), "values") + fit.more
        yield Panel(job, f"Value of time, by the {model}", caption, rows=values[:_MOST_AT_FIRST])
    if findings.is_only_answer(job) and fit.segment is None:
        caption = fit.measures.strip() + first(_MOST_AT_FIRST, len(estimates), "estimates")
        yield Panel(job, f"Estimates of the {model}", caption, rows=estimates[:_MOST_AT_FIRST])
