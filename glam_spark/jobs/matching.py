"""Bringing markets together with the rows that an earlier job stored for them."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import from_map, whole
from glam_spark.engine.blocks import B, Blocks
from glam_spark.engine.cases import Array, Cases

_BUCKET = 10_000  # markets


def union(parts: Sequence[Blocks[B]]) -> Blocks[B]:
    return reduce(lambda a, b: a.union(b), parts)


def matched(
    cases: Blocks[Cases],
    count: int,
    rows: Blocks[pa.Table],
    read: Callable[[pa.Table], Array],
    width: int,
) -> Blocks[tuple[Cases, Array]]:
    """Pair each block of markets with the numbers that `read` takes from their stored rows.

    The numbers are [market, width], and NaN for a market with no row. Markets and rows meet in
    buckets, by a hash of the id; `count`, roughly the number of markets, sets how many buckets
    there are. A market or a row whose `sample` is `new` never matches a known one with the same id.
    """
    buckets = -(-count // _BUCKET)
    pieces: Blocks[tuple[int, Any]] = cases.flat_map(partial(_deal_cases, buckets))
    pieces = pieces.union(rows.flat_map(partial(_deal_rows, buckets, read)))
    return pieces.group().flat_map(partial(_match, width))


def mapped_numbers(rows: pa.Table, column: str, names: Sequence[str]) -> Array:
    """Read a column of maps as an array [row, name], with NaN where the run stored no value."""
    if column not in rows.column_names or not names:
        return np.full((len(rows), len(names)), np.nan)
    return from_map(names, whole(rows[column]))


def _dealt(ids: pa.ChunkedArray, buckets: int) -> Iterator[tuple[int, Array]]:
    bucket = pd.util.hash_array(ids.to_numpy(), categorize=False) % np.uint64(buckets)
    order = np.argsort(bucket, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(bucket[order])) + 1):
        yield int(bucket[rows[0]]), rows


def _key(rows: pa.Table) -> pa.Array:
    """The key that rows are matched on: the market's id, after `+` if it is new and `=` if not."""
    new = pc.equal(rows["sample"], "new") if "sample" in rows.column_names else False
    return whole(pc.binary_join_element_wise(pc.if_else(new, "+", "="), rows["market"], ""))


def _deal_cases(buckets: int, cases: Cases) -> Iterator[tuple[int, Cases]]:
    return ((bucket, cases.take(rows)) for bucket, rows in _dealt(cases.labels["market"], buckets))


def _deal_rows(
    buckets: int, read: Callable[[pa.Table], Array], table: pa.Table
) -> Iterator[tuple[int, tuple[pa.Array, Array]]]:
    if len(table):
        keys, numbers = _key(table), read(table)
        for bucket, rows in _dealt(table["market"], buckets):
            yield bucket, (keys.take(rows), numbers[rows])


def _match(width: int, bucket: tuple[int, list[Any]]) -> Iterator[tuple[Cases, Array]]:
    given = [piece for piece in bucket[1] if not isinstance(piece, Cases)]
    keys = pa.concat_arrays([pa.array([], pa.string()), *(keys for keys, _ in given)])
    numbers = np.concatenate([*(values for _, values in given), np.full((1, width), np.nan)])
    blocks = {_key(p.labels.slice(0, 1))[0].as_py(): p for p in bucket[1] if isinstance(p, Cases)}
    # New markets are packed apart, without what the run's other jobs need.
    for _, alike in groupby(sorted(blocks), key=lambda key: key[0]):
        cases = Cases.concatenate([blocks[key] for key in alike])
        yield cases, numbers[pc.index_in(_key(cases.labels), keys).fill_null(-1).to_numpy()]
