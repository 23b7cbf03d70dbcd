"""A logit in the report: its tests, and how a mixed one's tastes vary between people."""

from collections.abc import Iterator
from itertools import islice

from glam_spark.jobs.choice.brief import tests_table
from glam_spark.report.drawing import BLUE, axis_title, facets
from glam_spark.report.estimates import fits
from glam_spark.report.panels import MOST, Findings, Panel, first


def mixing_panels(findings: Findings) -> Iterator[Panel]:
    for fit in fits(findings, "logit"):
        if not (tastes := fit.summary.get("random_tastes")):
            continue
        rows = [
            {"parameter": name} | {key.replace("_", " "): value for key, value in found.items()}
            for name, found in tastes.items()
        ]
        simulation = fit.summary["simulation"]
        caption = (
            f"Each taste over the whole population. Other sets of {simulation['draws']:,} draws "
            f"would move the log-likelihood by about {simulation['log_likelihood_error']:.2g}."
        )
        yield fit.panel("random_tastes", "How tastes vary between people", caption, None, rows)
        if values := fit.summary.get("value_of_time_distribution"):
            made, cells = facets(list(values)[:MOST])
            for (name, found), cell in zip(values.items(), cells, strict=False):
                made.add_scatter(
                    x=list(found["quantiles"].values()),
                    y=[100 * float(level) for level in found["quantiles"]],
                    mode="lines+markers",
                    line={"color": BLUE},
                    name="",
                    **cell,
                )
                made.update_xaxes(title=axis_title(fit.time_unit(name)), **cell)
            made.update_layout(showlegend=False)
            made.update_yaxes(range=[0, 100]).update_yaxes(title="% of people below", col=1)
            caption = "The share of people whose value of time is under each amount."
            caption += first(len(cells), len(values), "values")
            yield fit.panel("value_distribution", "The value of time between people", caption, made)


def hypothesis_panels(findings: Findings) -> Iterator[Panel]:
    """List the tests of the whole job, and those of each segment."""
    whole = findings.of("logit")
    caption = "A small p rejects the simpler model, or the restriction that the test names."
    for segment, fit in [(None, whole), *islice(whole.get("segments", {}).items(), MOST)]:
        for table in tests_table(fit):
            rows = [dict(zip(table.headings, row, strict=True)) for row in table.rows]
            yield Panel(
                "tests", "Tests" if segment is None else f"Tests, {segment}", caption, rows=rows
            )
