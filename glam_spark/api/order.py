"""Putting results in the order of the pandas frame that they are for, to stand beside it."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.backends import to_table
from glam_spark.backends.embedded.table import EmbeddedTable
from glam_spark.data.dataset import ROW_NUMBER
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import evaluator
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Table
from glam_spark.jobs.markets import Markets


def numbered_table(frame: object) -> Table:
    """Turn a frame into a table, numbering the rows of a pandas frame to remember their order."""
    table = to_table(frame)
    if not isinstance(table, EmbeddedTable):
        return table
    return table.numbered(ROW_NUMBER).meaning(table.meanings)


def like_markets(results: Table, markets: Markets) -> Table | None:
    """Sort results with a row for each market by where each market first appears in the data.

    Returns None if the data's rows were not numbered, as those of a Spark frame are not.
    """
    rows = markets.rows
    if (
        not rows
        or not isinstance(results, EmbeddedTable)
        or ROW_NUMBER not in rows.kept.schema.names
    ):
        return None
    market = x.identifier([x.text(key) for key in rows.keys])
    return like_rows(results, results["market"], rows.kept, market)


def like_rows(results: Table, key: Expr, source: Table, source_key: Expr) -> Table:
    """Sort results by where each one's key first appears in a numbered source."""
    sequence = source.select({"key": source_key, "row": source[ROW_NUMBER]})

    def ordered() -> pa.Table:
        keys, rows = sequence.collect().sort_by("row")["key"], results.collect()
        first = pc.index_in(evaluator(rows)(key), keys.combine_chunks()).fill_null(len(keys))
        return rows.take(np.argsort(first.to_numpy(), kind="stable"))

    return EmbeddedTable.later(results.schema, ordered)
