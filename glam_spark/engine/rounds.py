"""Many fits that share rounds of map-and-sum.

A fit is written as a generator of its own steps. Where it needs sums over the data it yields the
functions to sum, and is sent their totals. `together` makes one generator of many, so that each
round of the cluster serves all the fits that are still running.
"""

from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from glam_spark.engine.blocks import Blocks, S

R = TypeVar("R")
T = TypeVar("T")
Question = Callable[[Any], Any]  # from a block to something that adds
Steps = Generator[list[Question], list[Any], R]
Journal = Callable[[list[Question], Callable[[], Any]], Any]  # recalls answers, or computes them
_journal: ContextVar[Journal | None] = ContextVar("journal", default=None)


def ask(question: Callable[[Any], S]) -> Steps[S]:
    """Ask for one function's total over the blocks, as a step of a fit, and return that total."""
    (answer,) = yield [question]
    return answer


def together(fits: Iterable[Steps[R]]) -> Steps[list[R]]:
    """Run several fits in shared rounds, and return their results in order.

    It takes as many rounds as the longest fit does.
    """
    # The fits are listed at once, since a lazy `fits` may read loop variables that will change.
    return _interleaved(dict(enumerate(fits)))


def both(first: Steps[R], second: Steps[T]) -> Steps[tuple[R, T]]:
    """Run two fits with results of different types in shared rounds; return both results."""
    fits: list[Steps[Any]] = [first, second]
    one, other = yield from together(fits)
    return one, other


def _interleaved(running: dict[int, Steps[R]]) -> Steps[list[R]]:
    answers: dict[int, Any] = dict.fromkeys(running)
    results: dict[int, R] = {}
    while True:
        questions = {}
        for i, answer in answers.items():
            try:
                questions[i] = running[i].send(answer)
            except StopIteration as finished:
                results[i] = finished.value
        if not questions:
            return [results[i] for i in running]
        totals = iter((yield [question for some in questions.values() for question in some]))
        answers = {i: list(islice(totals, len(some))) for i, some in questions.items()}


@contextmanager
def journaled(journal: Journal | None) -> Iterator[None]:
    """Pass each round over the data through a journal, if there is one."""
    token = _journal.set(journal)
    try:
        yield
    finally:
        _journal.reset(token)


def drive(
    blocks: Blocks[Any], steps: Steps[R], progress: Callable[[int], None] = lambda fits: None
) -> R:
    """Run a fit's steps over the blocks to the end, and return its result.

    After each round, `progress` is told how many questions it answered.
    """
    answers: Any = None
    while True:
        try:
            questions = steps.send(answers)
        except StopIteration as finished:
            return finished.value
        compute = partial(blocks.totals, questions)
        journal = _journal.get() if blocks.checkpointed else None
        answers = journal(questions, compute) if journal else compute()
        progress(len(questions))
