"""The `estimate` job: a taste vector for each training market, by either method."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from glam_spark.data.packing import Packed
from glam_spark.errors import InputError, counted
from glam_spark.models.control_function import weak_instruments
from glam_spark.models.glam.priors import Start
from glam_spark.pipeline.aggregate import rescaling_warning
from glam_spark.pipeline.bootstrap import require_resampling
from glam_spark.pipeline.markets import Markets, controlled
from glam_spark.pipeline.outcome import Outcome
from glam_spark.pipeline.posterior import posterior
from glam_spark.pipeline.projection import projection
from glam_spark.pipeline.tuning import tuning
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study

log = logging.getLogger(__name__)


def estimate(raw: Markets, study: Study, previous: dict[str, Any] | None = None) -> Outcome:
    """Fit the first stage, tune, and fit the tastes, each as far as the study asks.

    The fit starts from the summary of a `previous` one with as many clusters, and keeps its labels.
    """
    settings, packed = study.estimate or Estimate(), raw.packed
    require_markets(packed, settings)
    markets, first_stage = controlled(raw, study)
    tuned = tuning(raw, study, estimate) if settings.tune else None
    if tuned:
        best = tuned.summary["best"]
        settings = settings.model_copy(update={k: v for k, v in best.items() if k != "neighbours"})
    log.info("estimate: %s", counted(packed.census.training, "market"))
    start = _start(previous, packed.design.parameters, settings.clusters)
    method = posterior if settings.method == "posterior" else projection
    done = method(markets, study, settings, start)
    summary = (
        {"method": settings.method}
        | done.summary
        | {
            "uninformative_markets": packed.census.uninformative_training,
            "excluded_rows": markets.excluded_rows,
            "alternatives": list(packed.design.alternatives),
            "parameters": list(packed.design.parameters),
            "first_stage": first_stage,
            **({"warm_start": start is not None} if previous else {}),
        }
    )
    warnings = summary.pop("warnings") + _warnings(summary, packed, study)
    warnings += weak_instruments(first_stage)
    if tuned:
        warnings += tuned.summary.pop("warnings")
        summary["tuning"] = tuned.summary
    tables = done.tables | (tuned.tables if tuned else {})
    return Outcome(summary | {"warnings": warnings}, tables, done.caches)


def _start(previous: dict[str, Any] | None, names: Sequence[str], clusters: int) -> Start | None:
    if not previous or len(previous["priors"]) != clusters:
        return None
    means, spreads = (
        np.array([[row.get(name, 0) for name in names] for row in rows], float)
        for rows in (previous["priors"], previous.get("prior_spreads", [{}] * clusters))
    )
    return Start(means, spreads, np.array(previous["cluster_markets"]))


def require_markets(packed: Packed, settings: Estimate) -> None:
    census = packed.census
    tuned = settings.tune and settings.tune.clusters  # those are checked against their own split
    if census.training >= (1 if tuned else settings.clusters):
        return require_resampling(census.training) if settings.bootstrap else None
    held = census.markets - census.training - census.uninformative_training
    found = (
        f"{counted(census.training, 'market')} to estimate on ({held:,} held out, "
        f"{census.uninformative_training:,} with one alternative or no trips)"
    )
    if not census.training:
        raise InputError(
            f"there are {found}; check data.holdout, data.available and aggregate.fill"
        )
    raise InputError(
        f"estimate.clusters: {settings.clusters} clusters are more than the {found}; ask for fewer"
    )


def _warnings(summary: dict[str, Any], packed: Packed, study: Study) -> list[str]:
    found = rescaling_warning(packed.census.rescaled)
    if summary["unidentified"]:
        found.append(
            f"unidentified: {', '.join(summary['unidentified'])}; in some cluster the priors can "
            "move along these without changing the objective, so drop, merge or fix them by bounds"
        )
    if summary["on_bound"]:
        counts = ", ".join(f"{name} in {count:,}" for name, count in summary["on_bound"].items())
        found.append(f"tastes sit on a bound: {counts} of {counted(summary['markets'], 'market')}")
    if empty := summary["cluster_markets"].count(0):
        found.append(f"{counted(empty, 'cluster')} ended empty; ask for fewer")
    for m, size in enumerate(summary["cluster_markets"]):
        if 0 < size < min(len(summary["parameters"]), 0.01 * summary["markets"]):
            found.append(
                f"cluster {m} has only {counted(size, 'market')}, probably outliers; look at them "
                "in `tastes`, or narrow the bounds"
            )
    if summary["uninformative_markets"]:
        found.append(
            f"{counted(summary['uninformative_markets'], 'market')} with one alternative or "
            "no trips left out"
        )
    for name, offered in zip(packed.design.alternatives, packed.census.offered, strict=True):
        if not offered:
            found.append(f"the alternative '{name}' is available in no market")
    if study.data.choice and not study.aggregate:
        found.append("each market is a single choice; add `aggregate` to form shares")
    return found
