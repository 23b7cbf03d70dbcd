"""The `compare` job: GLAM, its paper's benchmark models and two baselines, on the same split."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.errors import InputError
from glam_spark.models.shares import METRICS
from glam_spark.pipeline import benchmark_models, neighbour_models
from glam_spark.pipeline.contest import SAMPLES, Contest, Entry
from glam_spark.pipeline.markets import Markets
from glam_spark.pipeline.outcome import Outcome
from glam_spark.pipeline.reporting import column
from glam_spark.study.schema import Study

log = logging.getLogger(__name__)
_ERRORS = ("standard", "robust", "clustered")
_SCORES = pa.schema(
    [
        *(("model", pa.string()), ("neighbours", pa.int32())),
        *((f"{sample}_{metric}", pa.float64()) for sample in SAMPLES for metric in METRICS),
        *(("seconds", pa.float64()), ("failure", pa.string()), ("fitted_model", pa.string())),
    ]
)
_PARAMETERS = pa.schema(
    [
        *((name, pa.string()) for name in ("model", "kind", "name")),
        *((name, pa.float64()) for name in ("estimate", *(f"{kind}_error" for kind in _ERRORS))),
    ]
)


def compare(markets: Markets, study: Study, estimated: Callable[[], Outcome]) -> Outcome:
    """`estimated` gives that job's summary, with its `seconds`, and its table of tastes."""
    contest = Contest(markets, study)
    if not markets.packed.census.training:
        raise InputError("compare: there are 0 markets to estimate on; check data.holdout")
    fitters: dict[str, Callable[[Contest], Entry]] = {
        **{name: partial(benchmark_models.inverted, name) for name in ("mnl", "nested", "ipdl")},
        "rcl": benchmark_models.random_coefficients,
        "logit": benchmark_models.pooled_logit,
        "neighbour_shares": neighbour_models.neighbour_shares,
        "glam": partial(neighbour_models.glam, estimated),
    }
    summaries: dict[str, dict[str, Any]] = {}
    scores, parameters, warnings = [], [], []
    for name in _models(study):
        log.info("compare: %s", name)
        start = time.perf_counter()
        try:
            entry = fitters[name](contest)
        except (InputError, np.linalg.LinAlgError) as error:
            summaries[name] = {"failure": " ".join(str(error).split())}
            scores.append({"model": name, **summaries[name]})
            warnings.append(f"{name} failed: {summaries[name]['failure']}")
            continue
        seconds = round(time.perf_counter() - start + entry.other_seconds, 3)
        summaries[name] = _summary(entry, seconds)
        scores += [{"model": name, "seconds": seconds} | row for row in _score_rows(entry)]
        parameters += [{"model": name} | row for row in entry.parameters]
        warnings += [f"{name}: {warning}" for warning in entry.warnings]
    if all(summary["failure"] for summary in summaries.values()):
        raise InputError("\n  ".join(["compare: no model could be fitted:", *warnings]))
    census = markets.packed.census
    if not census.held_out:
        warnings.append(
            "no market is held out, so there are no out-of-sample scores; set data.holdout"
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
    return Outcome(summary, {n: ArrowTable(pa.Table.from_pylist(*t)) for n, t in tables.items()})


def _models(study: Study) -> list[str]:
    """Those listed, or else all that the study provides for but rcl; and GLAM if it has that."""
    assert study.compare
    instrumented = study.instruments.from_groups or study.instruments.columns
    dimensions = len(study.compare.nests or study.groups) if instrumented else 0
    usual = [
        "mnl",
        *("nested", "ipdl")[:dimensions],
        "logit",
        *["neighbour_shares"] * bool(study.assign),
    ]
    return list(dict.fromkeys([*(study.compare.models or usual), *["glam"] * bool(study.estimate)]))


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
        for k, found in entry.scores.items()
    ]
