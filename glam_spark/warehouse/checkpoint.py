"""Checkpoints of long fits, which store the sums of each round over the data.

A fit's steps depend only on those sums, so replaying them brings any model back to where it was. A
stored round is used only if the fit asks for it with the same numbers as before.
"""

import logging
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cached_property, partial
from typing import Any
from zipfile import BadZipFile

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.engine.files import Folder
from glam_spark.engine.rounds import Question
from glam_spark.errors import counted
from glam_spark.progress import NOTICE
from glam_spark.warehouse import codec

log = logging.getLogger(__name__)
_SAME = 1e-9  # a relative tolerance, since sums made on another number of cores round otherwise


class Checkpoint:
    """A journal of one job's rounds over the data, saved at intervals of `seconds`.

    `key` names all that the sums depend on, and is called once the job has opened its inputs.
    """

    def __init__(self, root: Folder, key: Callable[[], str], seconds: float) -> None:
        self._root, self._key, self._seconds = root, key, seconds
        self._round, self._saved, self._written = 0, time.monotonic(), False
        self._waiting: list[Any] = []
        self._arrays: list[Array] = []
        self.resumed = 0

    def __call__(self, questions: list[Question], compute: Callable[[], Any]) -> Any:
        """Return the next round's sums: the stored ones if they match, or else computed ones."""
        self._round += 1
        asked = np.array(list(_numbers(questions)), float)
        for then, answers in self._stored.pop(self._round, ()):
            if then.shape == asked.shape and np.allclose(then, asked, _SAME, 0, equal_nan=True):
                self.resumed += 1
                return answers
        answers = compute()
        with suppress(TypeError):  # a round that cannot be stored is computed again
            self._waiting.append(codec.encode((self._round, asked, answers), self._arrays))
        if time.monotonic() >= self._saved + self._seconds:
            self._save()
        return answers

    def finish(self) -> None:
        """Save the last rounds of a fit that has a checkpoint, in case its commit fails."""
        if self._waiting and (self._written or self.resumed):
            self._save()

    def remove(self) -> None:
        if self._round:
            self._root.remove(self._name)

    @cached_property
    def _name(self) -> str:
        return self._key()

    @cached_property
    def _stored(self) -> dict[int, list[tuple[Array, Any]]]:
        folder = self._root / self._name
        rounds: dict[int, list[tuple[Array, Any]]] = {}
        for name in (name for name in folder.entries() if name.endswith(".npz")):
            try:
                for number, asked, answers in codec.load(folder.read(name)):
                    rounds.setdefault(number, []).append((asked, answers))
            except (OSError, BadZipFile, EOFError, LookupError, TypeError, ValueError):
                log.info(
                    "checkpoint: %s/%s is unreadable, so it is redone",
                    folder.path,
                    name,
                    extra=NOTICE,
                )
        if rounds:
            log.info("checkpoint: resuming after %s", counted(len(rounds), "round"), extra=NOTICE)
        return rounds

    def _save(self) -> None:
        content = codec.dump(["list", self._waiting], self._arrays)
        with suppress(OSError):  # an identical run may have finished and removed the folder
            (self._root / self._name).write(f"{self._round}-{secrets.token_hex(3)}.npz", content)
        self._waiting, self._arrays = [], []
        self._saved, self._written = time.monotonic(), True


def _numbers(value: Any) -> Iterator[float]:
    """Yield the numbers that identify a question, reducing each array to one checksum."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        sizes = np.nan_to_num(value.ravel().astype(float), posinf=1, neginf=-1)
        yield float((np.abs(sizes) * 2 + sizes) @ np.sqrt(np.arange(1, len(sizes) + 1)))
    elif isinstance(value, int | float | np.number):
        yield float(value)
    parts: Any = ()
    if isinstance(value, partial):
        parts = value.func, *value.args, *value.keywords.values()
    elif isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
    elif is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name) for field in fields(value)]
    elif hasattr(value, "__func__"):
        parts = [value.__self__]
    for part in parts:
        yield from _numbers(part)
