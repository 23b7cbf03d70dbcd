"""Models scored against one another."""

from collections.abc import Iterator

from glam_spark.jobs.model_names import MODEL_NAMES
from glam_spark.report.drawing import BLUE, RED, figure
from glam_spark.report.panels import Findings, Panel, Section, Summary

_SAMPLES = {"in_sample": "in sample", "out_of_sample": "held out"}
_METRICS = {
    "accuracy": ("accuracy, %", 100),
    "mae": ("mean error, points", 100),
    "adjusted_r2": ("adjusted R²", 1),
}


def models(findings: Findings) -> Iterator[Panel]:
    if not (compared := findings.of("compare")):
        return
    fits = {
        MODEL_NAMES[name]: compared[name]
        for name in compared["models"]
        if not compared[name]["failure"]
    }
    made = figure("accuracy in the mean market, %", "model", 130 + 36 * len(fits))
    for sample, colour, symbol in (
        ("in_sample", BLUE, "circle"),
        ("out_of_sample", RED, "diamond"),
    ):
        scores = [100 * fit[sample]["accuracy"] if fit[sample] else None for fit in fits.values()]
        marker = {"color": colour, "symbol": symbol, "size": 12}
        made.add_scatter(
            x=scores, y=list(fits), mode="markers", marker=marker, name=_SAMPLES[sample]
        )
    rows = [
        {"model": name, **_scores(fit, "in_sample"), **_scores(fit, "out_of_sample")}
        | {"seconds": fit["seconds"]}
        for name, fit in fits.items()
    ]
    caption = (
        "Accuracy is the overlap of observed and predicted shares, in which every market counts "
        "the same; further right is better. Judge a model on the held-out markets, whose shares it "
        "has not seen."
    )
    made.update_yaxes(showgrid=True, autorange="reversed")
    yield Panel("comparison", "Models compared", caption, made, rows)


def _scores(fit: Summary, sample: str) -> dict[str, float]:
    return {
        f"{_SAMPLES[sample]}: {title}": scale * score
        for metric, (title, scale) in _METRICS.items()
        if (score := (fit[sample] or {}).get(metric)) is not None
    }


SECTIONS = [Section("Fit", 22, [models])]
