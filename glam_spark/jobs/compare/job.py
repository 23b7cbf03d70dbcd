"""Fitting and scoring each model of a comparison, where one's failure does not stop the rest."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
import pyarrow as pa

from glam_spark.errors import InputError
from glam_spark.jobs.compare import CompareSummary, benchmark_models, neighbour_models
from glam_spark.jobs.compare.comparison import SAMPLES, TOTALS, Comparison, Entry, total_error
from glam_spark.jobs.estimates import column
from glam_spark.jobs.outcome import Outcome, small_table
from glam_spark.models.shares import METRICS
from glam_spark.study.glam_sections import Compare
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)
_ERRORS = ("standard", "robust", "clustered")
_SCORES = pa.schema(
    [
        *(("model", pa.string()), ("neighbours", pa.int32())),
        *((f"{sample}_{metric}", pa.float64()) for sample in SAMPLES for metric in METRICS),
        *(("seconds", pa.float64()), ("failure", pa.string()), ("fitted_model", pa.string())),
        *((f"{sample}_total_error", pa.float64()) for sample in SAMPLES),
    ]
)
_PARAMETERS = pa.schema(
    [
        *((name, pa.string()) for name in ("model", "kind", "name")),
        *((name, pa.float64()) for name in ("estimate", *(f"{kind}_error" for kind in _ERRORS))),
    ]
)


def compare(
    comparison: Comparison, estimated: Callable[[], Outcome[Any]]
) -> Outcome[CompareSummary]:
    """Fit and score each model. `estimated` gives the outcome of `estimate`, for GLAM's row."""
    markets = comparison.markets
    if not markets.packed.census.training:
        raise InputError("compare: there are 0 markets to estimate on; check data.holdout")
    fitters: dict[str, Callable[[Comparison], Entry]] = {
        **{name: partial(benchmark_models.inverted, name) for name in ("mnl", "nested", "ipdl")},
        "rcl": benchmark_models.random_coefficients,
        "logit": benchmark_models.pooled_logit,
        "neighbour_shares": neighbour_models.neighbour_shares,
        "glam": partial(neighbour_models.glam, estimated),
    }
    summaries: dict[str, dict[str, Any]] = {}
    scores, parameters, warnings = [], [], []
    for name in _models(comparison.study, comparison.settings):
        log.info("compare: %s", name)
        start = time.perf_counter()
        try:
            entry = fitters[name](comparison)
        except (InputError, np.linalg.LinAlgError) as error:
            summaries[name] = {"failure": " ".join(str(error).split())}
            scores.append({"model": name, **summaries[name]})
            warnings.append(
                JobWarning("failed_model", f"{name} failed: {summaries[name]['failure']}")
            )
            continue
        seconds = round(time.perf_counter() - start + entry.other_seconds, 3)
        summaries[name] = _summary(entry, seconds)
        scores += [{"model": name, "seconds": seconds} | row for row in _score_rows(entry)]
        parameters += [{"model": name} | row for row in entry.parameters]
        warnings += [warning.about(name) for warning in entry.warnings]
    if all(summary["failure"] for summary in summaries.values()):
        raise InputError("\n  ".join(["compare: no model could be fitted:", *map(str, warnings)]))
    census = markets.packed.census
    if not census.held_out:
        warnings.append(
            JobWarning(
                "no_holdout",
                "no market is held out, so there are no out-of-sample scores; set data.holdout",
            )
        )
    summary = summaries | {
        "models": list(summaries),
        "training_markets": census.training,
        "holdout_markets": census.held_out,
        "uninformative_markets": census.markets - census.training - census.held_out,
        "alternatives": list(markets.packed.design.alternatives),
        "warnings": warnings,
    }
    tables = {"comparison": (scores, _SCORES), "comparison_parameters": (parameters, _PARAMETERS)}
    small = {name: small_table(pa.Table.from_pylist(*table)) for name, table in tables.items()}
    return Outcome(cast(CompareSummary, summary), small)  # the models' names are among its keys


def _models(study: Study, settings: Compare) -> list[str]:
    """Name the models to compare: those listed, or else all that the study allows except `rcl`.

    GLAM is added whenever the study has an `estimate` section.
    """
    instrumented = study.instruments.from_groups or study.instruments.columns
    dimensions = len(settings.nests or study.groups) if instrumented else 0
    usual = ["mnl"]
    if dimensions >= 1:
        usual.append("nested")
    if dimensions >= 2:
        usual.append("ipdl")
    usual.append("logit")
    if study.assign:
        usual.append("neighbour_shares")
    models = settings.models or usual
    return list(dict.fromkeys([*models, "glam"] if study.estimate else models))


def _summary(entry: Entry, seconds: float) -> dict[str, Any]:
    tastes = [row for row in entry.parameters if row["kind"] == "taste"]
    return {
        **entry.scores[entry.neighbours],
        "seconds": seconds,
        "failure": None,
        **({"neighbours": entry.neighbours} if entry.neighbours else {}),
        "parameters": column(tastes, "taste", "estimate"),
        **{
            f"{kind}_errors": column(tastes, "taste", f"{kind}_error")
            for kind in _ERRORS
            if tastes and f"{kind}_error" in tastes[0]
        },
        "other_parameters": [row for row in entry.parameters if row["kind"] != "taste"],
        "by_neighbours": [{"neighbours": k, **found} for k, found in entry.scores.items() if k],
        **entry.details,
    }


def _score_rows(entry: Entry) -> list[dict[str, Any]]:
    return [
        {"neighbours": k, "fitted_model": entry.model}
        | {f"{sample}_{name}": v for sample in SAMPLES for name, v in (found[sample] or {}).items()}
        | {f"{sample}_total_error": total_error(found[key]) for sample, key in TOTALS.items()}
        for k, found in entry.scores.items()
    ]
