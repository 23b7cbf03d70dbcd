"""The models of `compare` that predict a market from its neighbours."""

from collections.abc import Callable
from functools import partial
from typing import Any

from glam_spark.engine.cases import Cases, held_out, training
from glam_spark.errors import InputError, counted
from glam_spark.jobs.assign.job import holdout_scores, neighbours_of
from glam_spark.jobs.compare.comparison import SAMPLES, Comparison, Entry, Metrics, unscored
from glam_spark.jobs.outcome import Outcome
from glam_spark.models.neighbours import Donors
from glam_spark.models.transfer import by_shares, donors_of, score_neighbours
from glam_spark.summaries import JobWarning


def neighbour_shares(comparison: Comparison) -> Entry:
    """Score the model that predicts a market's shares as the mean of its neighbours' shares.

    In sample a market is not its own neighbour, since that would predict it perfectly.
    """
    assert comparison.study.assign
    packed, main = comparison.markets.packed, comparison.study.assign.neighbours
    count, sizes = packed.census.training, _sizes(comparison, main, packed.census.training - 1)
    scores: dict[int | None, Metrics] = {k: unscored() for k in sizes}
    warnings = []
    known = packed.cases.flat_map(training)
    samples = [known, packed.cases.flat_map(held_out)] if packed.census.held_out else [known]
    with known.map(partial(_share_donors, comparison.study.seed)).cached() as donors:
        for sample, queries in zip(SAMPLES, samples, strict=False):
            found = score_neighbours(donors, count, queries, sizes, by_shares, queries is known)
            for k in sizes:
                scores[k] |= comparison.metrics(sample, found[0, k], 0)
            warnings += comparison.wrong_totals(sample, found[0, main])
    return Entry(scores, warnings=warnings, neighbours=main)


def glam(estimated: Callable[[], Outcome[Any]], comparison: Comparison) -> Entry:
    """Score the `estimate` job's fit, whose errors are those of its bootstrap, if it had one."""
    done, study = estimated(), comparison.study
    summary, main = done.summary, None
    metrics = unscored() | {"in_sample": summary["in_sample"], "totals": summary.get("totals")}
    warnings = []
    scores: dict[int | None, Metrics] = {None: metrics}
    if study.assign and comparison.markets.packed.census.held_out:
        main = neighbours_of(summary, study)
        sizes = _sizes(comparison, main, summary["markets"])
        found = holdout_scores(done, comparison.markets, study, sizes)
        count = len(summary["parameters"])
        scores = {
            k: metrics | comparison.metrics("out_of_sample", each, count)
            for k, each in found.items()
        }
        main = main if main in scores else None
        warnings += comparison.wrong_totals("out_of_sample", found[main])
    errors = (summary.get("bootstrap") or {}).get("errors", {})
    rows = [
        {
            "kind": kind,
            "name": name,
            "estimate": value,
            "robust_error": errors.get(key, {}).get(name),
        }
        for kind, key in (("taste", "mean_tastes"), ("spread", "taste_spreads"))
        for name, value in summary.get(key, {}).items()
    ]
    if not study.assign:
        warnings.append(
            JobWarning("no_scores", "no out-of-sample scores without an `assign` section; add one")
        )
    warnings += summary["warnings"]
    if extras := [name for name in ("tuning", "bootstrap") if name in summary]:
        warnings.append(JobWarning("timing", f"its seconds include the {' and the '.join(extras)}"))
    return Entry(scores, rows, warnings=warnings, neighbours=main, other_seconds=summary["seconds"])


def _sizes(comparison: Comparison, main: int, donors: int) -> list[int]:
    sizes = sorted({main, *comparison.settings.neighbours})
    if sizes[-1] > donors:
        raise InputError(
            f"{sizes[-1]} neighbours are more than the {counted(donors, 'market')} to choose from"
        )
    return sizes


def _share_donors(seed: int, cases: Cases) -> Donors:
    return donors_of(cases.labels, cases.place, cases.shares, seed)
