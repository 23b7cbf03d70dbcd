"""Finding and keeping together the rows of an Arrow table that share a key."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.cases import Array

BLOCK_ROWS = 100_000  # about the most rows that go into a block


def gather_keys(batches: Iterable[pa.RecordBatch], key: str, rows: int) -> Iterator[pa.Table]:
    """Gather batches sorted by `key` into tables of about `rows` rows, never splitting a key."""
    held: list[pa.RecordBatch] = []
    for batch in batches:
        if held and sum(map(len, held)) + len(batch) > rows:
            continuing = pc.equal(batch[key], held[-1][key][-1]).true_count
            if continuing < len(batch):
                yield pa.Table.from_batches([*held, batch.slice(0, continuing)])
                held, batch = [], batch.slice(continuing)
        if len(batch):
            held.append(batch)
    if held:
        yield pa.Table.from_batches(held)


def cut_between_keys(table: pa.Table, key: str, width: int, least_parts: int = 1) -> list[pa.Table]:
    """Cut a table that is sorted by `key` into even parts, never splitting a key.

    A part has at most about BLOCK_ROWS / `width` rows.
    """
    table, parts = table.combine_chunks(), max(-(-len(table) * width // BLOCK_ROWS), least_parts)
    if parts == 1:
        return [table]
    keys = table[key]
    starts = np.flatnonzero(np.r_[True, pc.not_equal(keys[1:], keys[:-1]).to_numpy()])
    even = np.arange(parts) * len(table) // parts
    cuts = np.unique(starts[np.searchsorted(starts, even, side="right") - 1])
    return [table.slice(first, end - first) for first, end in pairwise([*cuts, len(table)])]


def ranks(values: pa.Array) -> tuple[Array, pa.Array]:
    """Return each value's rank among the distinct values, null last, and those values in order."""
    coded = values.dictionary_encode(null_encoding="encode")
    order = pc.sort_indices(coded.dictionary).to_numpy()
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return rank[coded.indices.to_numpy()], coded.dictionary.take(order)
