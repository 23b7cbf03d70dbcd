"""Tables in memory, which need no JVM."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import evaluator, floats, whole
from glam_spark.engine.blocks import B, Blocks, MemoryBlocks
from glam_spark.engine.cases import Array
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import BLOCK_ROWS, Columns, Table, Totals


class ArrowTable(Table):
    def __init__(self, table: pa.Table | Callable[[], pa.Table]) -> None:
        """From a table, or from a function that makes it when it is first needed."""
        self._source = table

    @property
    def table(self) -> pa.Table:
        if callable(self._source):
            self._source = self._source()
        return self._source

    @property
    def schema(self) -> pa.Schema:
        return self.table.schema

    def from_arrow(self, table: pa.Table) -> Self:
        return type(self)(table)

    def select(self, columns: Columns) -> Self:
        return self.stack([columns])

    def where(self, test: Expr) -> Self:
        kept = evaluator(self.table)(test)
        return self if kept.true_count == len(kept) else self.from_arrow(self.table.filter(kept))

    def stack(self, variants: Sequence[Columns]) -> Self:
        evaluate = evaluator(self.table)
        parts = [pa.table({name: evaluate(e) for name, e in v.items()}) for v in variants]
        return self.from_arrow(pa.concat_tables(parts))

    def group(self, keys: Columns, totals: Totals) -> Self:
        inputs = self.select({**keys, **{name: e for name, (_, e) in totals.items()}}).table
        if len(keys) == 1 and not totals:
            return self.from_arrow(pa.table([inputs[0].unique()], list(keys)))
        grouped = inputs.group_by(list(keys), use_threads=False).aggregate(
            [(name, how) for name, (how, _) in totals.items()]
        )
        return self.from_arrow(grouped.rename_columns([*keys, *totals]))

    def window(self, keys: Sequence[Expr], totals: Totals) -> Self:
        evaluate = evaluator(self.table)
        code, groups = np.zeros(len(self.table), np.int64), 1
        for key in keys:
            # Whole numbers fall into the same groups as their text, and are quicker to tell apart.
            part, count = _codes(evaluate(key.args[0] if key.op == "to_text" else key))
            code, groups = code * count + part, groups * count
            if groups > 4 * len(code):
                code, groups = _codes(pa.array(code))
        table = self.table
        for name, (how, e) in totals.items():
            table = table.append_column(name, _total(how, evaluate(e), code, groups))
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

    def parts(self, columns: Sequence[str]) -> Blocks[pa.Table]:
        return MemoryBlocks(
            self.table.slice(i, BLOCK_ROWS) for i in range(0, self.count(), BLOCK_ROWS)
        )

    def from_blocks(
        self, blocks: Blocks[B], rows: Callable[[B], Iterable[pa.Table]], schema: pa.Schema
    ) -> Self:
        return type(self)(partial(_gather, blocks, rows, schema))


def _gather(
    blocks: Blocks[B], rows: Callable[[B], Iterable[pa.Table]], schema: pa.Schema
) -> pa.Table:
    parts = blocks.sum(lambda block: [part.cast(schema) for part in rows(block)])
    return pa.concat_tables(parts) if parts else schema.empty_table()


def split(table: pa.Table, key: str) -> Iterator[pa.Table]:
    """Parts of about BLOCK_ROWS rows, keeping together the rows with the same `key`."""
    if len(table) <= BLOCK_ROWS:
        yield from [table.combine_chunks()] if len(table) else []
        return
    # Parts are cut in order of key, so that the order of the rows does not decide them.
    code, _ = ranks(whole(table[key]))
    order = np.argsort(code, kind="stable")
    code, table = code[order], table.combine_chunks()
    parts = -(-len(table) // BLOCK_ROWS)
    starts = np.searchsorted(code, code[np.arange(parts) * len(table) // parts])
    for first, last in pairwise([*np.unique(starts), len(table)]):
        yield table.take(order[first:last])


def ranks(values: pa.Array) -> tuple[Array, pa.Array]:
    """Each value's position among the distinct values in order, null last; and those values."""
    coded = values.dictionary_encode(null_encoding="encode")
    order = pc.sort_indices(coded.dictionary).to_numpy()
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return rank[coded.indices.to_numpy()], coded.dictionary.take(order)


def _codes(values: pa.Array) -> tuple[Array, int]:
    """0, 1, 2, ... for the distinct values, null among them, perhaps with gaps; and their bound."""
    if pa.types.is_signed_integer(values.type) and len(values) and not values.null_count:
        numbers = values.to_numpy().astype(np.int64)
        if (span := int(numbers.max()) - int(numbers.min()) + 1) <= len(numbers):
            return numbers - numbers.min(), span
    coded = values.dictionary_encode(null_encoding="encode")
    return coded.indices.to_numpy().astype(np.int64), len(coded.dictionary)


def _total(how: str, values: pa.Array, code: Array, groups: int) -> pa.Array:
    """For each row, the total of its group."""
    present = values.is_valid().to_numpy(zero_copy_only=False)
    empty = (np.bincount(code[present], minlength=groups) == 0)[code] if values.null_count else None
    if how == "sum":
        sums = np.bincount(code, floats(values.fill_null(0)), groups)
        return pa.array(sums[code], pa.float64(), mask=empty)
    rank, distinct = ranks(values)
    best = np.full(groups, len(distinct) if how == "min" else -1)
    (np.minimum if how == "min" else np.maximum).at(best, code[present], rank[present])
    return distinct.take(pa.array(best[code], mask=empty))
