"""A short cut for a small table that is already in memory: Arrow and NumPy work on it directly.

Planning one statement takes DuckDB longer than a whole logit takes to fit on a survey.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from glam_spark.engine.arrow_expr import evaluator, floats, whole
from glam_spark.engine.batches import ranks
from glam_spark.engine.cases import Array
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Columns, Totals

MOST_ROWS = 1_000_000


def where(table: pa.Table, test: Expr) -> pa.Table:
    kept = evaluator(table)(test)
    return table if kept.true_count == len(kept) else table.filter(kept)


def stack(table: pa.Table, variants: Sequence[Columns]) -> pa.Table:
    evaluate = evaluator(table)
    return pa.concat_tables(
        pa.table({name: evaluate(v[name]) for name in variants[0]}) for v in variants
    )


def distinct(table: pa.Table, key: Columns) -> pa.Table:
    [(name, e)] = key.items()
    return pa.table({name: evaluator(table)(e).unique()})


def window(table: pa.Table, keys: Sequence[Expr], totals: Totals) -> pa.Table:
    evaluate = evaluator(table)
    code, groups = np.zeros(len(table), np.int64), 1
    for key in keys:
        # Whole numbers fall into the same groups as their text, and are quicker to tell apart.
        part, count = _codes(evaluate(key.args[0] if key.op == "to_text" else key))
        code, groups = code * count + part, groups * count
        if groups > 4 * len(code):
            code, groups = _codes(pa.array(code))
    for name, (how, e) in totals.items():
        table = table.append_column(name, _total(how, evaluate(e), code, groups))
    return table


def sorted_by(table: pa.Table, key: str) -> pa.Table:
    return table.combine_chunks().take(np.argsort(ranks(whole(table[key]))[0], kind="stable"))


def _codes(values: pa.Array) -> tuple[Array, int]:
    """Number the distinct values from zero; return each row's number and a bound on the numbers.

    Null counts as a value, and some numbers may go unused.
    """
    if pa.types.is_signed_integer(values.type) and len(values) and not values.null_count:
        numbers = values.to_numpy().astype(np.int64)
        if (span := int(numbers.max()) - int(numbers.min()) + 1) <= len(numbers):
            return numbers - numbers.min(), span
    coded = values.dictionary_encode(null_encoding="encode")
    return coded.indices.to_numpy().astype(np.int64), len(coded.dictionary)


def _total(how: str, values: pa.Array, code: Array, groups: int) -> pa.Array:
    """Return the sum, minimum or maximum of each row's group, which `code` numbers."""
    present = values.is_valid().to_numpy(zero_copy_only=False)
    empty = (np.bincount(code[present], minlength=groups) == 0)[code] if values.null_count else None
    if how == "sum":
        sums = np.bincount(code, floats(values.fill_null(0)), groups)
        return pa.array(sums[code], pa.float64(), mask=empty)
    rank, distinct = ranks(values)
    best = np.full(groups, len(distinct) if how == "min" else -1)
    (np.minimum if how == "min" else np.maximum).at(best, code[present], rank[present])
    return distinct.take(pa.array(best[code], mask=empty))
