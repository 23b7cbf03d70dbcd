"""Models scored against one another."""

from collections.abc import Iterator

from glam_spark.report.drawing import BLUE, RED, figure
from glam_spark.report.panels import Findings, Panel, Section, Summary

_METRICS = {
    "accuracy": ("accuracy, %", 100),
    "mae": ("mean error, points", 100),
    "adjusted_r2": ("adjusted R²", 1),
}


def models(findings: Findings) -> Iterator[Panel]:
    if not (compared := findings.of("compare")):
        return
    fits = {name: compared[name] for name in compared["models"] if not compared[name]["failure"]}
    made = figure("accuracy, % of trips", "model", 130 + 36 * len(fits))
    for sample, colour, symbol in (
        ("in_sample", BLUE, "circle"),
        ("out_of_sample", RED, "diamond"),
    ):
        scores = [fit[sample] and 100 * fit[sample]["accuracy"] for fit in fits.values()]
        marker = {"color": colour, "symbol": symbol, "size": 12}
        made.add_scatter(
            x=scores, y=list(fits), mode="markers", marker=marker, name=sample.replace("_", " ")
        )
    rows = [
        {"model": name, **_scores(fit, "in_sample"), **_scores(fit, "out_of_sample")}
        | {"seconds": fit["seconds"]}
        for name, fit in fits.items()
    ]
    caption = (
        "Accuracy is the overlap of observed and predicted shares, so further right is better. "
        "Judge a model out of sample, on markets whose shares it has not seen."
    )
    made.update_yaxes(showgrid=True, autorange="reversed")
    yield Panel("comparison", "Models compared", caption, made, rows)


def _scores(fit: Summary, sample: str) -> dict[str, float]:
    return {
        f"{sample.replace('_', ' ')}: {title}": scale * score
        for metric, (title, scale) in _METRICS.items()
        if (score := (fit[sample] or {}).get(metric)) is not None
    }


SECTIONS = [Section("Fit", 22, [models])]
