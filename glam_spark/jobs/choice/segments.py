"""Splitting cases into segments, and fitting each segment by itself on one executor."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import evaluator
from glam_spark.engine.blocks import Blocks, SerialBlocks
from glam_spark.engine.cases import Cases, grouping, held_out, training
from glam_spark.engine.tallies import Tally
from glam_spark.errors import InputError

R = TypeVar("R")
Segment = str | None  # None where there is one fit
Columns = Sequence[str] | None  # the columns that split the cases into segments, if any do
_MOST_SEGMENTS = 10_000
_BLOCK_CASES = 25_000


def by_segment(by: Columns, cases: Cases) -> Iterator[tuple[Segment, Cases]]:
    """Split a block of cases by segment; without `by`, the whole block is the segment None."""
    if by is None:
        yield None, cases
        return
    coded = _names(by, cases).dictionary_encode()
    codes = coded.indices.to_numpy()
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    yield from zip(coded.dictionary.to_pylist(), map(cases.take, rows), strict=True)


def by_sample_and_segment(by: Columns, block: Cases) -> Iterator[tuple[str, Segment, Cases]]:
    """Split a block's informative cases into the training and holdout parts of each segment."""
    for sample, parts in (("training", training(block)), ("holdout", held_out(block))):
        for part in parts:
            yield from ((sample, segment, cases) for segment, cases in by_segment(by, part))


def fit_segments(
    cases: Blocks[Cases], by: Sequence[str], key: str, fit: Callable[[Blocks[Cases]], R]
) -> tuple[dict[Segment, R], dict[str, str]]:
    """Fit each segment; return the results and the reasons for any failures, in order of name."""
    sizes, shown = cases.total(partial(_sizes, by)), "|".join(by)
    if len(sizes) > _MOST_SEGMENTS:
        raise InputError(
            f"{key}: '{shown}' has over {_MOST_SEGMENTS:,} values; is it the right column?"
        )
    # Spark deals consecutive numbers to its partitions in turn, which spreads the large segments.
    names = sorted(sizes, key=lambda name: (-sizes[name], name))
    number: dict[Segment, int] = {name: i for i, name in enumerate(names)}
    pieces = cases.flat_map(lambda block: ((number[s], part) for s, part in by_segment(by, block)))
    found = {names[i]: outcome for i, outcome in pieces.group().total(partial(_attempt, fit))}
    done: dict[Segment, R] = {n: found[n] for n in sorted(found) if not isinstance(found[n], str)}
    failed = {name: found[name] for name in sorted(found) if name not in done}
    if not done:
        lines = [f"{name}: {reason}" for name, reason in list(failed.items())[:5]]
        raise InputError("\n  ".join([f"{key}: no segment of '{shown}' could be fitted:", *lines]))
    return done, failed


def _names(by: Sequence[str], cases: Cases) -> pa.Array:
    """Name each case's segment: its values of the columns, joined by '|'."""
    name = x.identifier([x.column(grouping(column), "text") for column in by])
    return evaluator(cases.labels)(name)


def _sizes(by: Sequence[str], cases: Cases) -> Tally[str, int]:
    found = pc.value_counts(_names(by, cases)).to_pylist()
    return Tally({row["values"]: row["counts"] for row in found})


def _attempt(
    fit: Callable[[Blocks[Cases]], Any], segment: tuple[int, list[Cases]]
) -> list[tuple[int, Any]]:
    """Fit one segment; return its number with the result, or with the reason why it failed."""
    number, pieces = segment
    groups: list[list[Cases]] = [[]]  # pieces joined to a useful size, in a set order
    for piece in sorted(pieces, key=lambda cases: cases.labels["market"][0].as_py()):
        if sum(map(len, groups[-1])) >= _BLOCK_CASES:
            groups.append([])
        groups[-1].append(piece)
    try:
        return [(number, fit(SerialBlocks(map(Cases.concatenate, groups))))]
    except (InputError, np.linalg.LinAlgError) as error:
        return [(number, " ".join(str(error).split()))]
