"""Tastes for held-out and new markets, from their neighbours."""

import logging
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa

from glam_spark.engine import expr as x
from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import Array, Design, held_out
from glam_spark.engine.table import Table
from glam_spark.engine.tallies import Examples
from glam_spark.errors import InputError, counted
from glam_spark.jobs.assign import AssignSummary
from glam_spark.jobs.glam import EstimateSummary
from glam_spark.jobs.markets import Markets, bounds_of, controlled
from glam_spark.jobs.outcome import LABELS, NUMBERS, Outcome, by_name, with_columns
from glam_spark.models import spatial
from glam_spark.models.kriging import Kriging
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.neighbours import Donors, Neighbours, find_neighbours
from glam_spark.models.shares import Scores, logit_shares
from glam_spark.models.spatial import Transfer
from glam_spark.models.transfer import blinded, by_tastes, score_neighbours, stored_donors
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)
_LEAST_SPATIAL = 10  # markets
ASSIGNMENTS = pa.schema(
    [
        *LABELS,
        ("sample", pa.string()),
        ("cluster", pa.int32()),
        ("fallback", pa.bool_()),
        ("neighbours", pa.list_(pa.string())),
        ("neighbour_distance", pa.float64()),
        ("tastes", NUMBERS),
        ("observed", NUMBERS),
        ("predicted", NUMBERS),
    ]
)


@dataclass(frozen=True)
class _Totals(Sums):
    held_out: int
    new: int
    scores: Scores
    fallback: Examples


def assign(
    tastes: Table,
    estimated: EstimateSummary,
    study: Study,
    held: Markets | None,
    new: Markets | None,
) -> Outcome[AssignSummary]:
    """Assign to the holdout of `held` and to all of `new`. `estimated` is that job's summary."""
    k, parameters = neighbours_of(estimated, study), estimated["parameters"]
    samples = {name: some for name, some in {"holdout": held, "new": new}.items() if some}
    transfer = _transfer(estimated, study, next(iter(samples.values())).packed.design)
    if transfer:
        log.info("assign: learning how far markets are alike")
        donors = _spatial_donors(tastes, transfer, study.seed).cache()
        learnt = transfer.learn(donors)
    else:
        if k > estimated["markets"]:
            raise InputError(
                f"assign.neighbours: {k} is more than the "
                f"{counted(estimated['markets'], 'market')} estimated; ask for fewer"
            )
        log.info("assign: finding %s", counted(k, "neighbour"))
        donors = donors_in(tastes, estimated, study.seed).cache()
    parts: list[Blocks[tuple[pa.Table, _Totals]]] = []
    for sample, markets in samples.items():
        queries = controlled(markets, study, estimated.get("first_stage"))[0].packed.cases
        if markets is held:
            queries = queries.flat_map(lambda cases: cases.part(cases.holdout))
        if transfer:
            parts.append(
                transfer.search(donors, queries).map(partial(_kriged, transfer, learnt, sample))
            )
        else:
            found = find_neighbours(donors, estimated["markets"], queries, k)
            parts.append(found.map(partial(_averaged, sample)))
    blocks = reduce(lambda a, b: a.union(b), parts).cache()
    totals = blocks.sum(lambda block: block[1])
    donors.release()
    if totals is None:
        blocks.release()
        raise InputError(
            "data.holdout: 0 markets are held out, so there is nothing to assign; widen it"
        )

    idle, warnings = totals.held_out - totals.scores.markets, []
    if totals.fallback.count:
        warnings.append(
            JobWarning(
                "other_segments",
                f"{counted(totals.fallback.count, 'market')} searched all segments, their own "
                "having "
                f"fewer than {counted(k, 'estimated market')}, such as {totals.fallback}",
            )
        )
    if idle:
        warnings.append(
            JobWarning(
                "uninformative",
                f"{counted(idle, 'held-out market')} with one alternative or no trips not scored",
            )
        )
    summary: AssignSummary = {
        "markets": totals.scores.markets + totals.new,
        "new_markets": totals.new,
        "uninformative_markets": idle,
        "fallback_markets": totals.fallback.count,
        "method": "spatial" if transfer else "neighbours",
        "out_of_sample": totals.scores.metrics(len(parameters)) if totals.scores.markets else None,
        "alternatives": estimated["alternatives"],
        "warnings": warnings,
    }
    if transfer:
        summary["likeness"] = learnt.weights
    else:
        summary["neighbours"] = k
    table = tastes.engine.from_blocks(blocks, _rows, ASSIGNMENTS)
    return Outcome(summary, {"assignments": table}, [blocks.release])


def neighbours_of(estimated: EstimateSummary, study: Study) -> int:
    """The number that tuning chose, or else the study's."""
    assert study.assign
    best = estimated["tuning"]["best"] if "tuning" in estimated else {}
    return best.get("neighbours", study.assign.neighbours)


def donors_in(tastes: Table, estimated: EstimateSummary, seed: int) -> Blocks[Donors]:
    """The markets with tastes to lend. The search sorts them by place, so any order will do."""
    parts = tastes.parts(["market", "segment", "place", "cluster", "tastes"])
    return parts.flat_map(_solved).map(partial(stored_donors, estimated["parameters"], seed))


def _solved(rows: pa.Table) -> list[pa.Table]:
    solved = rows.filter(rows["cluster"].is_valid()) if rows["cluster"].null_count else rows
    return [solved] if len(solved) else []


def holdout_scores(
    done: Outcome[EstimateSummary], markets: Markets, study: Study, sizes: list[int]
) -> dict[int | None, Scores]:
    """An estimate's scores on the holdout, by number of neighbours; spatial transfer has none."""
    estimated, tastes = done.summary, done.tables["tastes"]
    queries = controlled(markets, study, estimated.get("first_stage"))[0].packed.cases.flat_map(
        held_out
    )
    if transfer := _transfer(estimated, study, markets.packed.design):
        with _spatial_donors(tastes, transfer, study.seed).cached() as donors:
            kriged = partial(_kriged, transfer, transfer.learn(donors), "holdout")
            return {
                None: transfer.search(donors, queries).total(lambda found: kriged(found)[1].scores)
            }
    with donors_in(tastes, estimated, study.seed).cached() as donors:
        found = score_neighbours(
            donors, estimated["markets"], queries, sizes, partial(by_tastes, 1)
        )
    return {k: found[0, k] for k in sizes}


def _transfer(estimated: EstimateSummary, study: Study, design: Design) -> Transfer | None:
    if not study.assign or study.assign.method != "spatial":
        return None
    if estimated["markets"] < _LEAST_SPATIAL:
        raise InputError(
            f"assign.method: spatial transfer learns from at least {_LEAST_SPATIAL} markets, and "
            f"there are {estimated['markets']}; use neighbours"
        )
    box = Box(*bounds_of(study, design))
    mean, spread = (
        np.array([values[name] for name in design.parameters])
        for values in (estimated["mean_tastes"], estimated["taste_spreads"])
    )
    return Transfer(
        design, box, mean, spread * box.free, len(study.assign.locations), estimated["markets"]
    )


def _spatial_donors(tastes: Table, transfer: Transfer, seed: int) -> Blocks[Donors]:
    solved = tastes.where(~x.is_null(tastes["cluster"]))
    return solved.select(solved.pick(spatial.COLUMNS)).blocks(
        "market", partial(transfer.donors_of, seed)
    )


def _averaged(sample: str, found: Neighbours) -> tuple[pa.Table, _Totals]:
    return _assigned(sample, found, found.gift[:, :, 1:].mean(axis=1))


def _kriged(
    transfer: Transfer, learnt: Kriging, sample: str, found: Neighbours
) -> tuple[pa.Table, _Totals]:
    """Assign by spatial transfer. A market's row names the three nearest of its neighbours."""
    tastes = transfer.tastes(learnt, replace(found, cases=blinded(found.cases)), sample == "new")
    nearest = {name: getattr(found, name)[:, :3] for name in ("distance", "market", "gift")}
    return _assigned(sample, replace(found, **nearest), tastes)


def _assigned(sample: str, found: Neighbours, tastes: Array) -> tuple[pa.Table, _Totals]:
    cases, design, k = found.cases, found.cases.design, found.market.shape[1]
    predicted = logit_shares(cases, tastes)
    columns = {
        "sample": pa.repeat(sample, len(cases)),
        "cluster": _commonest(found.gift[:, :, 0].astype(np.int32)),
        "fallback": found.fallback,
        "neighbours": pa.FixedSizeListArray.from_arrays(pa.array(found.market.ravel()), k),
        "neighbour_distance": found.distance.mean(axis=1),
        "tastes": by_name(design.parameters, tastes),
        "observed": by_name(design.alternatives, cases.shares),
        "predicted": by_name(design.alternatives, predicted),
    }
    held = len(cases) if sample == "holdout" else 0
    labels = cases.labels if held else cases.labels.drop_columns("trips")
    totals = _Totals(
        held,
        len(cases) - held,
        Scores.of(cases, predicted),
        Examples.of(labels["market"], found.fallback),
    )
    return with_columns(labels, columns, ASSIGNMENTS), totals


def _rows(block: tuple[pa.Table, _Totals]) -> list[pa.Table]:
    return [block[0]]


def _commonest(clusters: Array) -> Array:
    """Each row's most frequent value; of several, the nearest neighbour's."""
    votes = np.column_stack([(clusters == column[:, None]).sum(axis=1) for column in clusters.T])
    return clusters[np.arange(len(clusters)), votes.argmax(axis=1)]
