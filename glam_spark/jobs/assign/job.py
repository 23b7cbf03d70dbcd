"""Tastes for held-out and new markets, from their neighbours."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from glam_spark.engine import expr as x
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Design, held_out
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.jobs.assign import AssignSummary
from glam_spark.jobs.assign.rows import (
    AssignedSums,
    Assigning,
    averaged,
    kriged,
    posterior_priors,
    rows_of,
)
from glam_spark.jobs.glam import EstimateSummary
from glam_spark.jobs.markets import Markets, bounds_of, controlled, new_alternatives
from glam_spark.jobs.matching import union
from glam_spark.jobs.outcome import Outcome
from glam_spark.jobs.residuals import has_residuals, unstored_warning
from glam_spark.models import spatial
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.neighbours import Donors, find_neighbours
from glam_spark.models.shares import Scores
from glam_spark.models.spatial import Transfer
from glam_spark.models.transfer import by_tastes, score_neighbours, stored_donors
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)
_LEAST_SPATIAL = 10  # markets


def assign(
    known: Sequence[Table],
    estimated: EstimateSummary,
    study: Study,
    held: Markets | None,
    new: Markets | None,
) -> Outcome[AssignSummary]:
    """Give tastes to the held-out markets of `held` and to all the markets of `new`.

    `estimated` is the summary of `estimate`. `known` has that job's table of tastes, followed by
    any earlier tables of assignments.
    """
    k, parameters, tastes = neighbours_of(estimated, study), estimated["parameters"], known[0]
    samples = {name: some for name, some in {"holdout": held, "new": new}.items() if some}
    design = next(iter(samples.values())).packed.design
    transfer = _transfer(estimated, study, design)
    assigning = Assigning.of(estimated, study, design)
    samples = {n: controlled(m, study, estimated.get("first_stage"))[0] for n, m in samples.items()}
    warnings, residuals = [], assigning.residuals
    if new and residuals.names:
        rows = residuals.in_markets(samples["holdout"]) if held else residuals.in_tables(known)
        samples["new"] = residuals.kept_by(samples["new"], rows)
        warnings += unstored_warning(bool(held) or has_residuals(estimated))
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
        donors = _donors(tastes, estimated, study.seed, assigning).cache()
    parts: list[Blocks[tuple[pa.Table, AssignedSums]]] = []
    for sample, markets in samples.items():
        queries, each = markets.packed.cases, replace(assigning, sample=sample)
        if sample == "holdout":
            queries = queries.flat_map(lambda cases: cases.part(cases.holdout))
        if transfer:
            found = transfer.search(donors, queries)
            parts.append(found.map(partial(kriged, transfer, learnt, each)))
        else:
            found = find_neighbours(donors, estimated["markets"], queries, k)
            parts.append(found.map(partial(averaged, each)))
    blocks = union(parts).cache()
    totals = blocks.sum(lambda block: block[1])
    donors.release()
    if totals is None:
        blocks.release()
        raise InputError(
            "data.holdout: 0 markets are held out, so there is nothing to assign; widen it"
        )

    idle, trips = totals.held_out - totals.scores.markets, totals.scores.totals
    if totals.fallback.count:
        warnings.append(
            JobWarning(
                "other_segments",
                f"{counted(totals.fallback.count, 'market')} searched all segments, their own "
                f"having fewer than {counted(k, 'estimated market')}, such as {totals.fallback}; "
                "merge small segments in data.segment, or lower assign.neighbours",
            )
        )
    if idle:
        warnings.append(
            JobWarning(
                "uninformative",
                f"{counted(idle, 'held-out market')} with one alternative or no trips not scored",
            )
        )
    warnings += trips.warnings(
        estimated["alternatives"], _remedy(estimated, study), is_held_out=True
    )
    summary: AssignSummary = {
        "markets": totals.scores.markets + totals.new,
        "new_markets": totals.new,
        "uninformative_markets": idle,
        "fallback_markets": totals.fallback.count,
        "method": "spatial" if transfer else "neighbours",
        "out_of_sample": totals.scores.metrics(len(parameters)) if totals.scores.markets else None,
        "totals": trips.record(estimated["alternatives"]) if totals.scores.markets else None,
        "alternatives": estimated["alternatives"],
        "warnings": warnings,
    }
    if new and (further := new_alternatives(new, estimated["alternatives"])):
        summary["new_alternatives"] = further
    if transfer:
        summary["likeness"] = learnt.weights
    else:
        summary["neighbours"] = k
    table = tastes.engine.from_blocks(blocks, rows_of, assigning.schema)
    return Outcome(summary, {"assignments": table}, [blocks.release])


def neighbours_of(estimated: EstimateSummary, study: Study) -> int:
    """The number of neighbours to use: the one that tuning chose, or else the study's."""
    assert study.assign
    best = estimated["tuning"]["best"] if "tuning" in estimated else {}
    return best.get("neighbours", study.assign.neighbours)


def _remedy(estimated: EstimateSummary, study: Study) -> str:
    """Say what the user can still try when the held-out markets' predicted totals are wrong."""
    if estimated["method"] == "projection":
        return "use estimate.method: posterior, or set policy.calibrate"
    if study.assign and study.assign.method == "neighbours":
        return "try assign.method: spatial, or set policy.calibrate"
    return "the held-out markets are unlike the rest, so set policy.calibrate"


def _donors(
    tastes: Table, estimated: EstimateSummary, seed: int, assigning: Assigning
) -> Blocks[Donors]:
    """Read the estimated markets whose tastes can be lent to their neighbours.

    They come in any order, since the search sorts them by place.
    """
    columns, width = ["market", "segment", "place", "cluster", "tastes"], 0
    if assigning.uncertainty:
        columns, width = [*columns, "posterior"], assigning.uncertainty.width
    lend = partial(stored_donors, estimated["parameters"], seed, width=width)
    return tastes.parts(columns).flat_map(_solved).map(lend)


def _solved(rows: pa.Table) -> list[pa.Table]:
    solved = rows.filter(rows["cluster"].is_valid()) if rows["cluster"].null_count else rows
    return [solved] if len(solved) else []


def holdout_scores(
    done: Outcome[EstimateSummary], markets: Markets, study: Study, sizes: list[int]
) -> dict[int | None, Scores]:
    """Score a fit on the held-out markets, for each number of neighbours in `sizes`.

    Spatial transfer takes no such number, so its one result has the key None.
    """
    estimated, tastes = done.summary, done.tables["tastes"]
    queries = controlled(markets, study, estimated.get("first_stage"))[0].packed.cases.flat_map(
        held_out
    )
    assigning = Assigning.of(estimated, study, markets.packed.design)
    if transfer := _transfer(estimated, study, markets.packed.design):
        with _spatial_donors(tastes, transfer, study.seed).cached() as donors:
            assigned = partial(kriged, transfer, transfer.learn(donors), assigning)
            return {
                None: transfer.search(donors, queries).total(
                    lambda found: assigned(found)[1].scores
                )
            }
    predictor = assigning.uncertainty.shares if assigning.uncertainty else partial(by_tastes, 1)
    with _donors(tastes, estimated, study.seed, assigning).cached() as donors:
        found = score_neighbours(donors, estimated["markets"], queries, sizes, predictor)
    return {k: found[0, k] for k in sizes}


def _transfer(estimated: EstimateSummary, study: Study, design: Design) -> Transfer | None:
    """Set up spatial transfer, or return None if the study assigns by neighbours."""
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
        design,
        box,
        mean,
        spread * box.free,
        len(study.assign.locations),
        estimated["markets"],
        posterior_priors(estimated),
    )


def _spatial_donors(tastes: Table, transfer: Transfer, seed: int) -> Blocks[Donors]:
    solved = tastes.where(~x.is_null(tastes["cluster"]))
    return solved.select(solved.pick(spatial.COLUMNS)).blocks(
        "market", partial(transfer.donors_of, seed)
    )
