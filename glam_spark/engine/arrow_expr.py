"""Evaluating a study's expressions on Arrow rows in memory, such as those of a block."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.expr import DAY, DECIMAL, NUMBER_WORDS, WHOLE, Expr, least_positive, parts_of

_TYPES = {"number": pa.float64(), "text": pa.string(), "boolean": pa.bool_()}


def evaluator(table: pa.Table) -> Callable[[Expr], pa.Array]:
    """Return a function that evaluates an expression on `table`, computing shared parts once."""
    return partial(_evaluate, table, {})


def _evaluate(table: pa.Table, done: dict[Expr, pa.Array], e: Expr) -> pa.Array:
    if e not in done:
        evaluate = partial(_evaluate, table, done)
        if e.op == "column":
            done[e] = whole(table[e.value])
        elif e.op == "literal" and e.value is None:
            done[e] = pa.nulls(len(table), _TYPES[e.kind])
        elif e.op == "literal":
            done[e] = pa.repeat(pa.scalar(e.value, _TYPES[e.kind]), len(table))
        elif e.op == "coalesce" and not evaluate(e.args[0]).null_count:
            done[e] = evaluate(e.args[0])
        else:
            constant = () if e.value is None else (e.value,)
            done[e] = _OPERATIONS[e.op](*map(evaluate, e.args), *constant)
    return done[e]


def can_evaluate(expressions: Iterable[Expr]) -> bool:
    """Whether `evaluator` has every operation of these, and would agree with the engines on it."""
    # Arrow writes times its own way, and `clock` goes through Python.
    return all(
        e.op in _OPERATIONS and e.op != "clock" and e.args[0].kind != "date"
        for e in parts_of(expressions)
        if e.args
    )


def whole(column: pa.ChunkedArray) -> pa.Array:
    """Return a chunked column as one array, copying it only if it has several chunks."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def floats(column: pa.Array | pa.ChunkedArray) -> Any:
    """A column as a NumPy array, missing values being NaN."""
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def to_map(names: tuple[str, ...], values: pa.Array) -> pa.Array:
    """Make a map for each row from `values`, a flattened [row, name], omitting missing values."""
    present = values.is_valid().to_numpy(zero_copy_only=False)
    offsets = np.concatenate([[0], present.reshape(-1, len(names)).sum(axis=1).cumsum()])
    keys = pa.array(names, pa.string()).take(np.flatnonzero(present) % len(names))
    return pa.MapArray.from_arrays(offsets.astype(np.int32), keys, values.drop_null())


def from_map(names: Sequence[str], maps: pa.Array) -> Any:
    """Spread a column of maps into an array [row, name], with NaN where there is no entry."""
    offsets = maps.offsets.to_numpy()
    keys, values = (a.slice(offsets[0], offsets[-1] - offsets[0]) for a in (maps.keys, maps.items))
    found = np.full((len(maps), len(names) + 1), np.nan)  # the last column takes other names
    column = pc.index_in(keys, pa.array(names, pa.string())).fill_null(-1).to_numpy()
    found[np.repeat(np.arange(len(maps)), np.diff(offsets)), column] = floats(values)
    return found[:, :-1]


def to_lists(values: Any) -> pa.Array:
    """Turn an array [row, entry] into a column with a list for each row."""
    offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
    return pa.ListArray.from_arrays(offsets, values.ravel())


def from_lists(lists: pa.ChunkedArray, width: int) -> Any:
    """Turn a column of lists into an array [row, width], with NaN for the rows that are null."""
    found = np.full((len(lists), width), np.nan)
    found[lists.is_valid().to_numpy()] = floats(pc.list_flatten(lists)).reshape(-1, width)
    return found


def _map(*args: Any) -> pa.Array:
    *columns, names = args
    by_row = np.arange(len(columns) * len(columns[0])).reshape(len(columns), -1).T.ravel()
    return to_map(names, pa.concat_arrays(columns).take(by_row))


def _numpy(function: Callable[..., Any]) -> Callable[..., pa.Array]:
    def apply(*columns: pa.Array) -> pa.Array:
        with np.errstate(all="ignore"):
            return pa.array(function(*map(floats, columns)), from_pandas=True)

    return apply


def _parse(texts: pa.Array) -> pa.Array:
    texts = pc.utf8_lower(texts)
    decimal = pc.if_else(pc.match_substring_regex(texts, DECIMAL), texts, None)
    word = pc.index_in(texts, pa.array(list(NUMBER_WORDS)))
    return pc.coalesce(decimal.cast(pa.float64()), pa.array(list(NUMBER_WORDS.values())).take(word))


def _respell(texts: pa.Array, names: tuple[str, ...]) -> pa.Array:
    proper = {name.lower(): name for name in names}
    found = texts.unique().drop_null().to_pylist()
    if all(proper.get(text.lower(), text) == text for text in found):
        return texts
    meant = pa.array([proper.get(text.lower(), text) for text in found], pa.string())
    return meant.take(pc.index_in(texts, pa.array(found, pa.string())))


def _rename(texts: pa.Array, pairs: tuple[tuple[str, str], ...]) -> pa.Array:
    old, new = (pa.array(side, pa.string()) for side in zip(*pairs, strict=True))
    return pc.coalesce(new.take(pc.index_in(texts, old)), texts)


def _extract(texts: pa.Array, pattern: str) -> pa.Array:
    """Return what a pattern's first group matches in each text. Arrow needs the group named."""
    named = re.sub(r"(?<!\\)\((?!\?)", "(?P<found>", pattern, count=1)
    return _trim(pc.extract_regex(texts, named).flatten()[0])


def _by_value(function: Callable[..., Any], kind: pa.DataType) -> Callable[..., pa.Array]:
    """Make an operation that calls `function` once for each distinct value.

    The result is missing where the call fails.
    """

    def attempt(value: Any, *constants: Any) -> Any:
        try:
            return pa.scalar(function(value, *constants), kind).as_py()
        except (ValueError, OverflowError):
            return None

    def apply(values: pa.Array, *constants: Any) -> pa.Array:
        coded = values.dictionary_encode()
        found = [attempt(value, *constants) for value in coded.dictionary.to_pylist()]
        return pa.array(found, kind).take(coded.indices)

    return apply


def _integer(text: str) -> int | None:
    return int(found[1]) if (found := re.match(WHOLE, text)) else None


def _to_integer(values: pa.Array) -> pa.Array:
    if values.type == pa.uint64():
        values = pc.if_else(pc.less(values, pa.scalar(2**63, pa.uint64())), values, None)
    return values.cast(pa.int64())


def _exactly(function: Callable[..., Any], fails: Callable[..., Any]) -> Callable[..., pa.Array]:
    """Make an operation on two integer columns that is missing where `fails` is true of them."""

    def apply(left: pa.Array, right: pa.Array) -> pa.Array:
        a, b = (side.fill_null(0).to_numpy() for side in (left, right))
        absent = pc.or_(left.is_null(), right.is_null()).to_numpy(zero_copy_only=False)
        with np.errstate(all="ignore"):
            return pa.array(function(a, b), mask=absent | fails(a, b))

    return apply


def _clock(text: str) -> float:
    padded = re.sub(r"(?<=[T ])(?=\d:)", "0", text)
    return (datetime.fromisoformat(padded) - datetime(1970, 1, 1)).total_seconds()


def _calendar(seconds: pa.Array, part: str) -> pa.Array:
    whole = pc.floor(seconds).cast(pa.int64()).cast(pa.timestamp("s"))
    if part == "date":
        return whole.cast(pa.date32()).cast(pa.string())
    return getattr(pc, "day_of_week" if part == "weekday" else part)(whole).cast(pa.float64())


def _among_numbers(numbers: pa.Array, values: tuple[float, ...]) -> pa.Array:
    found, least = floats(numbers), least_positive(values)
    among = (found <= -1) | (found >= least)
    if among.any():
        among[among] = np.isin(found[among], values)
    return pa.array(among)


def _format(numbers: pa.Array) -> pa.Array:
    def written(x: float) -> str:
        return f"{x + 0.0:.9f}".rstrip("0").rstrip(".").replace("inf", "Infinity")

    coded = numbers.dictionary_encode()
    return pa.array(map(written, coded.dictionary.to_pylist()), pa.string()).take(coded.indices)


def _trim(texts: pa.Array) -> pa.Array:
    texts = texts.cast(pa.string())
    if (letters := texts.buffers()[2]) and (np.frombuffer(letters, np.uint8) == ord(" ")).any():
        texts = pc.ascii_trim(texts, " ")
    blank = pc.equal(pc.binary_length(texts), pa.scalar(0, pa.int32()))
    return pc.if_else(blank, None, texts) if blank.true_count else texts


def _to_number(values: pa.Array) -> pa.Array:
    numbers = values.cast(pa.float64(), safe=False)
    if not pa.types.is_floating(values.type):
        return numbers
    undefined = pc.is_nan(numbers)
    return pc.if_else(undefined, None, numbers) if undefined.true_count else numbers


def _identifier(*keys: pa.Array) -> pa.Array:
    escaped = (
        pc.replace_substring(pc.replace_substring(k, "\\", "\\\\"), "|", "\\|") for k in keys
    )
    return pc.binary_join_element_wise(*escaped, "|")


_OPERATIONS: dict[str, Callable[..., pa.Array]] = {
    **{name: _numpy(getattr(np, name)) for name in ("add", "subtract", "multiply", "abs", "exp")},
    "asin": _numpy(np.arcsin),
    "rename": _rename,
    "extract": _extract,
    "parse_integer": _by_value(_integer, pa.int64()),
    "to_integer": _to_integer,
    "difference": _exactly(np.subtract, lambda a, b: (a < b) != (a - b < 0)),
    "quotient": _exactly(np.floor_divide, lambda a, b: b == 0),
    "remainder": _exactly(np.mod, lambda a, b: b == 0),
    "clock": _by_value(_clock, pa.float64()),
    "calendar": _calendar,
    "captured": lambda texts, pattern: _parse(_extract(texts, pattern)),
    "matches": pc.match_substring_regex,
    "day": lambda texts: pc.replace_substring_regex(texts, DAY, r"\1-\2-\3"),
    "among_numbers": _among_numbers,
    "only_if": lambda test, values: pc.if_else(test, values, None),
    **{name: _numpy(getattr(np, name)) for name in ("sqrt", "sin", "cos", "floor", "ceil")},
    "divide": _numpy(lambda a, b: np.where(b == 0, np.nan, a / b)),
    "power": _numpy(lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, a**b)),
    "log": _numpy(lambda a: np.where(a > 0, np.log(a), np.nan)),
    "min": _numpy(lambda *args: reduce(np.minimum, args)),
    "max": _numpy(lambda *args: reduce(np.maximum, args)),
    "to_number": _to_number,
    "not_finite": _numpy(lambda a: ~np.isfinite(a)),
    "to_text": lambda a: a.cast(pa.string()),
    "parse": _parse,
    "format": _format,
    "trim": _trim,
    "respell": _respell,
    "lower": pc.utf8_lower,
    "contains": pc.match_substring,
    "equal": pc.equal,
    "less": pc.less,
    "less_equal": pc.less_equal,
    "and": pc.and_kleene,
    "or": pc.or_kleene,
    "not": pc.invert,
    "is_null": pc.is_null,
    "among": lambda a, names: pc.is_in(a, pa.array(names, pa.string())),
    "choose": lambda test, then, otherwise: pc.if_else(test.fill_null(False), then, otherwise),
    "coalesce": pc.coalesce,
    "either": pc.coalesce,
    "identifier": _identifier,
    "map": _map,
    "entry": lambda a, name: pc.map_lookup(a, pa.scalar(name), "first"),
}
