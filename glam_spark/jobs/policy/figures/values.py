"""Values in money: of time, and of having an alternative."""

from collections.abc import Iterator

from glam_spark.jobs.model_names import MODEL_NAMES
from glam_spark.jobs.policy.figures.answers import bounded, level, some, whiskers
from glam_spark.jobs.policy.wording import averaged_over, models_beside
from glam_spark.report.drawing import BLUE, RED, facets, figure, label
from glam_spark.report.panels import Findings, Numeral, Panel
from glam_spark.report.text import amount

_CENTRES = {
    "median trip": "weighted_median",
    "median market": "median",
    "ratio of mean tastes": "ratio_of_means",
}


def headline(findings: Findings) -> Iterator[Panel]:
    """Give each value of time for the first screen: that of the median trip, and the range."""
    answers, rows = findings.of("policy"), []
    shown = list(some(answers, "value_of_time"))
    for name, found, _ in shown:
        low, high = (amount(found["weighted_quantiles"][level]) for level in ("0.1", "0.9"))
        rows.append(
            {
                "time": name,
                "median trip": bounded(answers, "value_of_time", name, "weighted_median"),
                "unit": found["unit"],
            }
        )
        if low != high and not _mixture(findings):
            rows[-1]["middle 80% of trips"] = Numeral(f"{low} to {high}")
    if rows:
        title = f"Value of time, by the {MODEL_NAMES[answers['model']]}"
        caption = "What travellers would pay to save time." + _mixture(findings)
        caption += level(answers, "Square brackets")
        yield Panel("value_of_time", title, caption + shown[0][2], rows=rows)


def _mixture(findings: Findings) -> str:
    """Say that a trip's value is itself a mean, if the model mixes tastes."""
    over = averaged_over(findings.studies["policy"], findings.of("policy"))
    return f" Each trip's value is a mean over {over}, so people differ more." if over else ""


def beside(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    if answers and (rows := models_beside(answers)):
        caption = "The same questions, put to each model. Values are those of the median trip."
        yield Panel("beside", "Models side by side", caption, rows=rows)


def of_time(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    if not (shown := list(some(answers, "value_of_time"))):
        return
    made, cells = facets([name for name, _, _ in shown], height=300)
    for (_, found, _), cell in zip(shown, cells, strict=True):
        levels = found["weighted_quantiles"]
        made.add_scatter(
            x=list(levels.values()),
            y=[100 * float(share) for share in levels],
            mode="lines+markers",
            line_color=BLUE,
            name="",
            showlegend=False,
            **cell,
        )
        made.update_xaxes(title=label(found["unit"]), rangemode="tozero", **cell)
    made.update_yaxes(range=[0, 100], showgrid=True)
    made.update_yaxes(title="trips with a lower value, %", col=1)
    rows = [
        {"time": name, "unit": found["unit"], "markets": found["markets"]}
        | {title: bounded(answers, "value_of_time", name, key) for title, key in _CENTRES.items()}
        for name, found in answers["value_of_time"].items()
    ]
    caption = (
        f"What travellers would pay to save time, by the {MODEL_NAMES[answers['model']]}. The "
        "curve runs from the 5th to the 95th percentile of trips."
        f"{_mixture(findings)}{level(answers, 'Square brackets')}"
    )
    yield Panel("value_of_time", "Value of time", caption + shown[0][2], made, rows)


def welfare(findings: Findings) -> Iterator[Panel]:
    answers, key = findings.of("policy"), "compensating_variation"
    for name, found, more in some(answers, key):
        shares = list(found["weighted_quantiles"])
        points = [bounded(answers, key, name, "weighted_quantiles", share) for share in shares]
        made = figure(f"loss without {name}, {found['unit']}", "trips that would lose less, %")
        made.add_scatter(
            x=[point[0] for point in points],
            y=[100 * float(share) for share in shares],
            error_x=whiskers(points),
            mode="lines+markers",
            line_color=BLUE,
        )
        tolls = {toll: share for toll, share in found["below_toll"].items() if share is not None}
        for toll, share in tolls.items():
            made.add_vline(float(toll), line={"color": RED, "dash": "dash", "width": 2})
            made.add_annotation(
                x=float(toll),
                y=100 * share,
                text=f"{share:.0%} under a toll of {toll}",
                showarrow=False,
                xanchor="left",
                yanchor="top" if share > 0.1 else "bottom",
                xshift=6,
                bgcolor="white",
            )
        caption = (
            f"What having {name} is worth to a trip, from the 5th to the 95th percentile. "
            + (
                "Trips to the left of a dashed toll value it at less than that."
                if tolls
                else "List policy.tolls to mark them on it."
            )
            + f"{level(answers, 'Whiskers')}{more}"
        )
        made.update_yaxes(range=[0, 102], showgrid=True)
        yield Panel(f"welfare of {name}", f"Welfare against a toll: {name}", caption, made)
