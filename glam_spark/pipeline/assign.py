"""The `assign` job: tastes for held-out and new markets, from their nearest neighbours."""

import logging
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine import expr as x
from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import Array
from glam_spark.engine.table import Table
from glam_spark.engine.tallies import Examples
from glam_spark.errors import InputError, counted
from glam_spark.models.neighbours import Donors, Neighbours, find_neighbours
from glam_spark.models.shares import Scores, logit_shares
from glam_spark.models.transfer import stored_donors
from glam_spark.pipeline.markets import Markets, controlled
from glam_spark.pipeline.outcome import LABELS, NUMBERS, Outcome, by_name, with_columns
from glam_spark.study.schema import Study

log = logging.getLogger(__name__)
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
    estimated: dict[str, Any],
    study: Study,
    held: Markets | None,
    new: Markets | None,
) -> Outcome:
    """Assign to the holdout of `held` and to all of `new`. `estimated` is that job's summary."""
    k, parameters = neighbours_of(estimated, study), estimated["parameters"]
    if k > estimated["markets"]:
        raise InputError(
            f"assign.neighbours: {k} is more than the "
            f"{counted(estimated['markets'], 'market')} estimated; ask for fewer"
        )
    log.info("assign: finding %s", counted(k, "neighbour"))
    donors = donors_in(tastes, estimated, study.seed).cache()
    parts: list[Blocks[tuple[pa.Table, _Totals]]] = []
    for sample, markets in {"holdout": held, "new": new}.items():
        if markets:
            queries = controlled(markets, study, estimated.get("first_stage"))[0].packed.cases
            if markets is held:
                queries = queries.flat_map(lambda cases: cases.part(cases.holdout))
            found = find_neighbours(donors, estimated["markets"], queries, k)
            parts.append(found.map(partial(_assigned, sample)))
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
            f"{counted(totals.fallback.count, 'market')} searched all segments, their own having "
            f"fewer than {counted(k, 'estimated market')}, such as {totals.fallback}"
        )
    if idle:
        warnings.append(
            f"{counted(idle, 'held-out market')} with one alternative or no trips not scored"
        )
    summary = {
        "markets": totals.scores.markets + totals.new,
        "new_markets": totals.new,
        "uninformative_markets": idle,
        "fallback_markets": totals.fallback.count,
        "neighbours": k,
        "out_of_sample": totals.scores.metrics(len(parameters)) if totals.scores.markets else None,
        "alternatives": estimated["alternatives"],
        "warnings": warnings,
    }
    table = tastes.from_blocks(blocks, _rows, ASSIGNMENTS)
    return Outcome(summary, {"assignments": table}, [blocks.release])


def neighbours_of(estimated: dict[str, Any], study: Study) -> int:
    """The number that tuning chose, or else the study's."""
    assert study.assign
    return estimated.get("tuning", {}).get("best", {}).get("neighbours", study.assign.neighbours)


def donors_in(tastes: Table, estimated: dict[str, Any], seed: int) -> Blocks[Donors]:
    solved = tastes.where(~x.is_null(tastes["cluster"]))
    solved = solved.select(solved.pick(["market", "segment", "place", "cluster", "tastes"]))
    return solved.blocks("market", partial(stored_donors, estimated["parameters"], seed))


def _assigned(sample: str, found: Neighbours) -> tuple[pa.Table, _Totals]:
    cases, design, k = found.cases, found.cases.design, found.market.shape[1]
    tastes = found.gift[:, :, 1:].mean(axis=1)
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
