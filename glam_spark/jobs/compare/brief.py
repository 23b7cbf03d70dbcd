"""The comparison of models in brief."""

from collections.abc import Mapping
from typing import Any

from glam_spark.errors import counted
from glam_spark.jobs.model_names import MODEL_NAMES
from glam_spark.report.brief import Brief, Caution, Check, adjustments_in
from glam_spark.report.text import TextTable, percent, table_of
from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries

_TITLE = "Comparison"


def brief(summaries: Summaries, study: Study) -> Brief:
    own = summaries["compare"]
    fits = {name: own[name] for name in own["models"] if not own[name]["failure"]}
    if own["holdout_markets"]:
        scored = f"scored on {counted(own['holdout_markets'], 'held-out market')}"
    else:
        scored = f"scored only on the {counted(own['training_markets'], 'market')} fitted"
    return Brief(
        _TITLE,
        f"{counted(len(fits), 'model')}, {scored}.",
        _holdout(fits),
        parts=[] if own["holdout_markets"] else [_scores(fits)],
        details=[_scores(fits)] if own["holdout_markets"] else [],
        cautions=_cautions(summaries),
        adjustments=adjustments_in(own),
    )


def _holdout(fits: Mapping[str, Any]) -> list[Check]:
    """Rank the models on the holdout, and doubt GLAM if another does better."""
    scores = {
        n: fit["out_of_sample"]["accuracy"] for n, fit in fits.items() if fit["out_of_sample"]
    }
    if not scores:
        return []
    ranked = sorted(scores, key=lambda name: -scores[name])
    listed = ", ".join(f"{MODEL_NAMES[name]} {percent(scores[name])}" for name in ranked)
    finding = f"Held-out accuracy: {listed}."
    if "glam" in scores and scores["glam"] < scores[ranked[0]]:
        fault = f"GLAM logit loses to {MODEL_NAMES[ranked[0]]} on the holdout"
        return [Check("doubtful", finding, fault)]
    return [Check("passed", finding)]


def _scores(fits: Mapping[str, Any]) -> TextTable:
    rows = []
    for name, fit in fits.items():
        inside, held_out = fit["in_sample"] or {}, fit["out_of_sample"] or {}
        accuracies = (percent(scores.get("accuracy")) for scores in (inside, held_out))
        rows.append([MODEL_NAMES[name], name, *accuracies, held_out.get("mae")])
    headings = ["model", "name", "accuracy in sample", "held out", "mean absolute error held out"]
    return table_of(headings, rows, words=["name"])


def _cautions(summaries: Summaries) -> list[Caution]:
    """List the warnings. Beside GLAM's own fit, those on a model that is only scored are asides."""
    policy = summaries.get("policy", {})
    asked = {policy.get("model"), *policy.get("beside", ())} - {"glam"}
    found = []
    for warning in summaries["compare"]["warnings"]:
        model = warning.subject.partition(": ")[0]
        if model in MODEL_NAMES:
            is_aside = "estimate" in summaries and model not in asked
            found.append(Caution(f"{_TITLE}, {MODEL_NAMES[model]}", warning.text, is_aside))
        else:
            found.append(Caution(_TITLE, warning.text))
    return found
