"""The `estimate` job: a taste vector for each training market, by projection or posterior."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from glam_spark.data.packing import Packed
from glam_spark.errors import counted
from glam_spark.jobs.glam import EstimateSummary, MethodSummary
from glam_spark.jobs.glam.checks import require_markets
from glam_spark.jobs.markets import Markets, controlled, first_stage_warnings, rescaling_warnings
from glam_spark.jobs.outcome import Outcome, Part
from glam_spark.models.glam.priors import Start
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)


def estimate(
    raw: Markets, study: Study, settings: Estimate, previous: Mapping[str, Any] | None = None
) -> Outcome[EstimateSummary]:
    """Fit the markets' tastes, after any first stage and tuning that the study asks for.

    If `previous` is the summary of a fit with as many clusters, this one starts from its priors and
    keeps its cluster labels.
    """
    packed = raw.packed
    require_markets(packed.census, settings)
    markets, first_stage = controlled(raw, study)
    tuned = None
    if settings.tune:
        from glam_spark.jobs.glam.tuning import tuning

        tuned = tuning(raw, study, settings, estimate)
        best = {key: value for key, value in tuned.summary["best"].items() if key != "neighbours"}
        settings = settings.model_copy(update=best)
    log.info("estimate: %s", counted(packed.census.training, "market"))
    start = _start(previous, packed.design.parameters, settings.clusters)
    done = _fit(markets, study, settings, start)
    summary: EstimateSummary = {
        "method": settings.method,
        **done.summary,
        "uninformative_markets": packed.census.uninformative_training,
        "excluded_rows": markets.excluded_rows,
        "alternatives": markets.alternatives,
        "parameters": list(packed.design.parameters),
        "first_stage": first_stage,
        "warnings": done.warnings,
    }
    summary["warnings"] += _warnings(summary, packed, study) + first_stage_warnings(first_stage)
    if previous:
        summary["warm_start"] = start is not None
    if tuned:
        summary["tuning"] = tuned.summary
        summary["warnings"] += tuned.warnings
    return Outcome(summary, done.tables | (tuned.tables if tuned else {}), done.caches)


def _fit(
    markets: Markets, study: Study, settings: Estimate, start: Start | None
) -> Part[MethodSummary]:
    """Fit by the study's method, importing only that one."""
    if settings.method == "posterior":
        from glam_spark.jobs.glam.posterior import posterior

        return posterior(markets, study, settings, start)
    from glam_spark.jobs.glam.projection import projection

    return projection(markets, study, settings, start)


def _start(previous: Mapping[str, Any] | None, names: Sequence[str], clusters: int) -> Start | None:
    if not previous or len(previous["priors"]) != clusters:
        return None
    means, spreads = (
        np.array([[row.get(name, 0) for name in names] for row in rows], float)
        for rows in (previous["priors"], previous.get("prior_spreads", [{}] * clusters))
    )
    correlations = np.array(
        [
            [[known.get(a, {}).get(b) or float(a == b) for b in names] for a in names]
            for known in previous.get("prior_correlations", [{}] * clusters)
        ]
    )
    return Start(means, spreads, correlations, np.array(previous["cluster_markets"]))


def _warnings(summary: EstimateSummary, packed: Packed, study: Study) -> list[JobWarning]:
    found = rescaling_warnings(packed.census.rescaled)
    if summary["unidentified"]:
        found.append(
            JobWarning(
                "unidentified",
                f"unidentified: {', '.join(summary['unidentified'])}; in some cluster the priors "
                "can move along these without changing the objective, so drop, merge or fix them "
                "by bounds",
            )
        )
    if summary["on_bound"]:
        counts = ", ".join(f"{name} in {count:,}" for name, count in summary["on_bound"].items())
        found.append(
            JobWarning(
                "on_bound",
                f"tastes sit on a bound: {counts} of {counted(summary['markets'], 'market')}; if "
                "they are many, check those terms or widen `bounds`",
            )
        )
    if empty := summary["cluster_markets"].count(0):
        text = f"{counted(empty, 'cluster')} ended empty; ask for fewer in estimate.clusters"
        found.append(JobWarning("empty_cluster", text))
    for m, size in enumerate(summary["cluster_markets"]):
        if 0 < size < min(len(summary["parameters"]), 0.01 * summary["markets"]):
            found.append(
                JobWarning(
                    "small_cluster",
                    f"cluster {m} has only {counted(size, 'market')}, probably outliers; look at "
                    "them in `tastes`, narrow the bounds, or set policy.without_clusters",
                )
            )
    if summary["uninformative_markets"]:
        found.append(
            JobWarning(
                "uninformative",
                f"{counted(summary['uninformative_markets'], 'market')} with one alternative or "
                "no trips left out",
            )
        )
    for name, offered in zip(packed.design.alternatives, packed.census.offered, strict=True):
        if not offered:
            text = (
                f"the alternative '{name}' is available in no market; check data.available and "
                "its attributes, or remove it from the study"
            )
            found.append(JobWarning("never_available", text))
    if study.data.choice and not study.aggregate:
        found.append(
            JobWarning(
                "single_choices", "each market is a single choice; add `aggregate` to form shares"
            )
        )
    return found
