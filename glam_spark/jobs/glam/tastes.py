"""The table of tastes, for either method."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.table import Table
from glam_spark.jobs.markets import Markets
from glam_spark.jobs.outcome import LABELS, NUMBERS, by_name, with_columns
from glam_spark.models.glam.estimator import Tastes
from glam_spark.models.shares import logit_shares
from glam_spark.study.schema import Study

_COLUMNS = [
    *LABELS,
    *(("cluster", pa.int32()), ("status", pa.string()), ("tolerance", pa.float64())),
    *((name, NUMBERS) for name in ("tastes", "observed", "fitted")),
    ("place", pa.list_(pa.float64())),
]


@dataclass(frozen=True)
class Estimated:
    """A block's posterior tastes: the fields of the projection's `Tastes`, and errors."""

    cases: Cases
    tastes: Array
    cluster: Array
    status: Array
    tolerance: Array
    fitted: Array
    errors: Array


def tastes_table(markets: Markets, solved: Blocks[Any], study: Study, mean: Array) -> Table:
    """A row for each training market.

    The posterior adds `errors`, and spatial transfer the `baseline` shares of the mean tastes.
    """
    more = {
        "errors": study.estimate and study.estimate.method == "posterior",
        "baseline": study.assign and study.assign.method == "spatial",
    }
    schema = pa.schema([*_COLUMNS, *((name, NUMBERS) for name, wanted in more.items() if wanted)])
    if markets.packed.census.uninformative_training:
        solved = solved.union(markets.packed.cases.flat_map(_idle))
    return markets.engine.from_blocks(solved, partial(_rows, schema, mean), schema)


def _idle(cases: Cases) -> list[Cases]:
    return cases.part(~cases.informative & ~cases.holdout)


def _rows(schema: pa.Schema, mean: Array, block: Tastes | Estimated | Cases) -> list[pa.Table]:
    cases = block if isinstance(block, Cases) else block.cases
    design = cases.design
    columns = {"observed": by_name(design.alternatives, cases.shares)}
    if isinstance(block, Cases):
        columns["status"] = pa.repeat("uninformative", len(cases))
        return [with_columns(cases.labels, columns, schema)]
    offsets = np.arange(len(cases) + 1, dtype=np.int32) * cases.place.shape[1]
    columns |= {
        "cluster": pa.array(block.cluster, mask=block.status == "failed"),
        "status": block.status,
        "tolerance": pa.array(block.tolerance, from_pandas=True),
        "tastes": by_name(design.parameters, block.tastes),
        "fitted": by_name(design.alternatives, block.fitted),
        "place": pa.ListArray.from_arrays(offsets, cases.place.ravel()),
    }
    if isinstance(block, Estimated):
        columns["errors"] = by_name(design.parameters, block.errors)
    if "baseline" in schema.names:
        columns["baseline"] = by_name(design.alternatives, logit_shares(cases, mean[None]))
    return [with_columns(cases.labels, columns, schema)]
