"""Tables in memory, which need no JVM."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import evaluator
from glam_spark.engine.blocks import B, Blocks, MemoryBlocks
from glam_spark.engine.cases import Array
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import BLOCK_ROWS, Columns, Table, Totals


class ArrowTable(Table):
    def __init__(self, table: pa.Table) -> None:
        self.table = table

    @property
    def schema(self) -> pa.Schema:
        return self.table.schema

    def from_arrow(self, table: pa.Table) -> Self:
        return type(self)(table)

    def select(self, columns: Columns) -> Self:
        return self.stack([columns])

    def where(self, test: Expr) -> Self:
        return self.from_arrow(self.table.filter(evaluator(self.table)(test)))

    def stack(self, variants: Sequence[Columns]) -> Self:
        evaluate = evaluator(self.table)
        parts = [pa.table({name: evaluate(e) for name, e in v.items()}) for v in variants]
        return self.from_arrow(pa.concat_tables(parts))

    def group(self, keys: Columns, totals: Totals) -> Self:
        inputs = self.select({**keys, **{name: e for name, (_, e) in totals.items()}}).table
        grouped = inputs.group_by(list(keys), use_threads=False).aggregate(
            [(name, how) for name, (how, _) in totals.items()]
        )
        return self.from_arrow(grouped.rename_columns([*keys, *totals]))

    def window(self, keys: Sequence[Expr], totals: Totals) -> Self:
        evaluate = evaluator(self.table)
        code = np.zeros(len(self.table), np.int64)
        for key in keys:
            part = _codes(evaluate(key))
            code = _codes(pa.array(code * (part.max(initial=0) + 1) + part))
        coded = self.from_arrow(self.table.append_column("\0group", pa.array(code)))
        grouped = coded.group(coded.pick(["\0group"]), totals).table.sort_by("\0group")
        table = self.table
        for name in totals:
            table = table.append_column(name, grouped[name].take(code))
        return self.from_arrow(table)

    def join(self, other: Self, on: Sequence[str]) -> Self:
        return self.from_arrow(self.table.join(other.table, list(on), use_threads=False))

    def collect(self, limit: int | None = None) -> pa.Table:
        return self.table if limit is None else self.table.slice(0, limit)

    def stream(self, order: Sequence[str] = ()) -> Iterator[pa.Table]:
        yield self.table.sort_by([(name, "ascending") for name in order]) if order else self.table

    def count(self) -> int:
        return len(self.table)

    def blocks(self, key: str, pack: Callable[[pa.Table], B]) -> Blocks[B]:
        return MemoryBlocks(split(self.table, key)).map(pack)

    def from_blocks(self, blocks: Blocks[pa.Table], schema: pa.Schema) -> Self:
        parts = blocks.sum(lambda part: [part.cast(schema)])
        return self.from_arrow(pa.concat_tables(parts) if parts else schema.empty_table())


def split(table: pa.Table, key: str) -> Iterator[pa.Table]:
    """Parts of about BLOCK_ROWS rows, keeping together the rows with the same `key`."""
    if len(table) <= BLOCK_ROWS:
        yield from [table.combine_chunks()] if len(table) else []
        return
    # Parts are cut in order of key, so that the order of the rows does not decide them.
    coded = table[key].combine_chunks().dictionary_encode(null_encoding="encode")
    code = pc.rank(coded.dictionary).to_numpy()[coded.indices.to_numpy()]
    order = np.argsort(code, kind="stable")
    code, table = code[order], table.combine_chunks()
    parts = -(-len(table) // BLOCK_ROWS)
    starts = np.searchsorted(code, code[np.arange(parts) * len(table) // parts])
    for first, last in pairwise([*np.unique(starts), len(table)]):
        yield table.take(order[first:last])


def _codes(values: pa.Array) -> Array:
    """0, 1, 2, ... for the distinct values, null among them."""
    return values.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(np.int64)
