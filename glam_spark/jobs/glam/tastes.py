"""The table `tastes`, as both the projection and the posterior write it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from glam_spark.engine.arrow_expr import to_lists
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.table import Table
from glam_spark.jobs.markets import Markets, bounds_of
from glam_spark.jobs.outcome import LABELS, NUMBERS, by_name, with_columns
from glam_spark.jobs.residuals import Residuals
from glam_spark.models.glam.estimator import Tastes
from glam_spark.models.likelihood.newton import Box
from glam_spark.study.schema import Study

if TYPE_CHECKING:
    from glam_spark.models.posterior.priors import Priors

_COLUMNS = [
    *LABELS,
    *(("cluster", pa.int32()), ("status", pa.string()), ("tolerance", pa.float64())),
    *((name, NUMBERS) for name in ("tastes", "observed", "fitted")),
    ("place", pa.list_(pa.float64())),
]


@dataclass(frozen=True)
class Estimated:
    """A block's posterior tastes, with the fields that `tastes_table` reads from any method."""

    cases: Cases
    tastes: Array
    cluster: Array
    status: Array
    tolerance: Array
    fitted: Array
    errors: Array
    posterior: Array  # [market, :]: packed `Beliefs`
    on_bound: Array  # [parameter]: in how many markets the counts would take it beyond a bound


def tastes_table(
    markets: Markets, solved: Blocks[Any], study: Study, mean: Array, priors: "Priors | None" = None
) -> Table:
    """Make the table `tastes`, with a row for each training market.

    The posterior adds the columns `errors` and `posterior`, spatial transfer adds its `baseline`
    shares, and a control function adds its `residuals`.
    """
    columns, residuals = [*_COLUMNS], Residuals.of(study, markets.packed.design)
    baseline = None
    if priors:
        columns += [("errors", NUMBERS), ("posterior", pa.list_(pa.float64()))]
    if study.assign and study.assign.method == "spatial":
        from glam_spark.models.spatial import baseline_shares  # slow to import

        columns.append(("baseline", NUMBERS))
        baseline = partial(
            baseline_shares, mean, priors, Box(*bounds_of(study, markets.packed.design))
        )
    schema = residuals.added_to(pa.schema(columns))
    if markets.packed.census.uninformative_training:
        solved = solved.union(markets.packed.cases.flat_map(_idle))
    return markets.engine.from_blocks(solved, partial(_rows, schema, baseline, residuals), schema)


def _idle(cases: Cases) -> list[Cases]:
    return cases.part(~cases.informative & ~cases.holdout)


def _rows(
    schema: pa.Schema,
    baseline: Callable[[Cases], Array] | None,
    residuals: Residuals,
    block: Tastes | Estimated | Cases,
) -> list[pa.Table]:
    cases = block if isinstance(block, Cases) else block.cases
    design = cases.design
    columns = {"observed": by_name(design.alternatives, cases.shares), **residuals.columns(cases)}
    if isinstance(block, Cases):
        columns["status"] = pa.repeat("uninformative", len(cases))
        return [with_columns(cases.labels, columns, schema)]
    columns |= {
        "cluster": pa.array(block.cluster, mask=block.status == "failed"),
        "status": block.status,
        "tolerance": pa.array(block.tolerance, from_pandas=True),
        "tastes": by_name(design.parameters, block.tastes),
        "fitted": by_name(design.alternatives, block.fitted),
        "place": to_lists(cases.place),
    }
    if isinstance(block, Estimated):
        columns["errors"] = by_name(design.parameters, block.errors)
        columns["posterior"] = to_lists(block.posterior)
    if baseline:
        columns["baseline"] = by_name(design.alternatives, baseline(cases))
    return [with_columns(cases.labels, columns, schema)]
