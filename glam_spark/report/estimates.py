"""Estimates by maximum likelihood, with their errors: of logits and of route choice."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

from plotly.graph_objects import Figure

from glam_spark.report.drawing import colours, facets, label
from glam_spark.report.panels import MOST, MOST_NAMES, Findings, Panel, Summary, first, unit_of
from glam_spark.report.parameters import further_parameters, taste_forms
from glam_spark.study.expression import Expression

Estimates = dict[str, tuple[float | None, float | None]]  # by name, each with its error
Utility = Mapping[str, Expression]
_TIME_VALUE = "value of time: "
_Z = 1.96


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

    def unit(self, name: str) -> str:
        if name.startswith(_TIME_VALUE):
            return "money per time"
        if further := further_parameters(self.summary).get(name):
            return further[0]
        if form := taste_forms(self.summary).get(name):
            return form
        return unit_of([self.utility], name) if self.utility else self.findings.unit(self.job, name)

    def plot(self, models: Mapping[str, Estimates], kind: str) -> tuple[str, Figure]:
        """A caption, and a facet for each parameter, since their units differ."""
        every = list(next(iter(models.values())))
        made, cells = facets(every[:MOST_NAMES], height=110 + 22 * len(models))
        for name, cell in zip(every, cells, strict=False):
            for (model, found), colour in zip(models.items(), colours(len(models)), strict=True):
                estimate, error = found[name]
                made.add_scatter(
                    x=[estimate],
                    y=[model],
                    error_x={"array": [error and _Z * error], "color": colour},
                    mode="markers",
                    marker={"color": colour, "size": 9},
                    name="",
                    **cell,
                )
            made.update_xaxes(title=label(self.unit(name)), **cell)
        made.update_xaxes(rangemode="tozero", zeroline=True).update_layout(showlegend=False)
        made.update_yaxes(type="category", range=[len(models) - 0.5, -0.5], visible=False)
        made.update_yaxes(visible=len(models) > 1, showline=False, ticks="", col=1)
        caption = (
            f"Whiskers are 95% intervals from {kind} errors; one that crosses zero leaves the sign "
            "in doubt."
        )
        if not all(error for found in models.values() for _, error in found.values()):
            caption += " A parameter that is fixed, on a bound or unidentified has none."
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
    whole = findings.of(job)
    found = whole.get("segments") or ({None: whole} if "log_likelihood" in whole else {})
    for segment, summary in islice(found.items(), MOST):
        yield Fit(findings, job, segment, summary, first(MOST, len(found), "segments"), utility)


def with_errors(values: Summary, errors: Summary, of_time: Summary, kind: str) -> Estimates:
    return {name: (value, errors[name]) for name, value in values.items()} | {
        _TIME_VALUE + name: (v["estimate"], v[f"{kind}_error"]) for name, v in of_time.items()
    }


def estimate_panels(
    job: str, title: str, findings: Findings, utility: Utility | None = None
) -> Iterator[Panel]:
    """The estimates of a job with one model, or with one for each segment."""
    for fit in fits(findings, job, utility):
        own = fit.summary
        kind = "clustered" if any((own.get("clustered_errors") or {}).values()) else "robust"
        values = own["parameters"] | {n: v for n, (_, v) in further_parameters(own).items()}
        found = with_errors(values, own[f"{kind}_errors"], own.get("value_of_time", {}), kind)
        neutral = dict.fromkeys([*own.get("nests", ()), *own.get("scales", ())], 1)
        rows = [
            {
                "parameter": name,
                "unit": fit.unit(name),
                "estimate": estimate,
                f"{kind} error": error,
            }
            | {"t": (estimate - neutral.get(name, 0)) / error if estimate and error else None}
            for name, (estimate, error) in found.items()
        ]
        caption, made = fit.plot({"estimate": found}, kind)
        if neutral:
            caption += " The t of a nest or a scale is against one, at which it has no effect."
        yield fit.panel(job, title, caption + fit.measures, made, rows)
