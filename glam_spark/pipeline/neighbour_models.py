"""The models of `compare` that predict a market from its neighbours."""

from collections.abc import Callable
from functools import partial

from glam_spark.engine.cases import Cases, held_out, training
from glam_spark.errors import InputError, counted
from glam_spark.models.neighbours import Donors
from glam_spark.models.transfer import by_shares, donors_of, score_neighbours
from glam_spark.pipeline.assign import holdout_scores, neighbours_of
from glam_spark.pipeline.contest import SAMPLES, Contest, Entry, Metrics
from glam_spark.pipeline.outcome import Outcome


def neighbour_shares(contest: Contest) -> Entry:
    """In sample, a market is predicted from the others: from itself it would be perfect."""
    assert contest.study.assign
    packed, main = contest.markets.packed, contest.study.assign.neighbours
    count, sizes = packed.census.training, _sizes(contest, main, packed.census.training - 1)
    scores: dict[int | None, Metrics] = {k: dict.fromkeys(SAMPLES) for k in sizes}
    known = packed.cases.flat_map(training)
    samples = [known, packed.cases.flat_map(held_out)][: 1 + bool(packed.census.held_out)]
    with known.map(partial(_share_donors, contest.study.seed)).cached() as donors:
        for sample, queries in zip(SAMPLES, samples, strict=False):
            found = score_neighbours(donors, count, queries, sizes, by_shares, queries is known)
            for k in sizes:
                scores[k][sample] = found[0, k].metrics(0)
    return Entry(scores, neighbours=main)


def glam(estimated: Callable[[], Outcome], contest: Contest) -> Entry:
    """The `estimate` job's fit; its errors are those of the bootstrap, if it had one."""
    done, study = estimated(), contest.study
    summary, main = done.summary, None
    metrics: Metrics = {"in_sample": summary["in_sample"], "out_of_sample": None}
    scores: dict[int | None, Metrics] = {None: metrics}
    if study.assign and contest.markets.packed.census.held_out:
        main = neighbours_of(summary, study)
        sizes = _sizes(contest, main, summary["markets"])
        found, count = (
            holdout_scores(done, contest.markets, study, sizes),
            len(summary["parameters"]),
        )
        scores = {k: metrics | {"out_of_sample": each.metrics(count)} for k, each in found.items()}
        main = main if main in scores else None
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
    warnings = ["no out-of-sample scores without an `assign` section"] * (not study.assign)
    warnings += summary["warnings"]
    if extras := [name for name in ("tuning", "bootstrap") if name in summary]:
        warnings.append(f"its seconds include the {' and the '.join(extras)}")
    return Entry(scores, rows, warnings=warnings, neighbours=main, other_seconds=summary["seconds"])


def _sizes(contest: Contest, main: int, donors: int) -> list[int]:
    sizes = sorted({main, *contest.settings.neighbours})
    if sizes[-1] > donors:
        raise InputError(
            f"{sizes[-1]} neighbours are more than the {counted(donors, 'market')} to choose from"
        )
    return sizes


def _share_donors(seed: int, cases: Cases) -> Donors:
    return donors_of(cases.labels, cases.place, cases.shares, seed)
