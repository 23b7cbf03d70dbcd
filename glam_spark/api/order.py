"""Results in the order of the pandas frame that they are for, so that they can stand beside it."""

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
    """A frame as a table. That of a pandas frame remembers the order of its rows."""
    table = to_table(frame)
    if not isinstance(table, EmbeddedTable):
        return table
    return table.numbered(ROW_NUMBER).meaning(table.meanings)


def like_markets(results: Table, markets: Markets) -> Table | None:
    """A row for each market, in the order of their first rows; None if those had no order."""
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
    """Results in the order in which a numbered source first has their keys."""
    sequence = source.select({"key": source_key, "row": source[ROW_NUMBER]})

    def ordered() -> pa.Table:
        keys, rows = sequence.collect().sort_by("row")["key"], results.collect()
        first = pc.index_in(evaluator(rows)(key), keys.combine_chunks()).fill_null(len(keys))
        return rows.take(np.argsort(first.to_numpy(), kind="stable"))

    return EmbeddedTable.later(results.schema, ordered)
