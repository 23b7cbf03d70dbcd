"""What the user has told `init`, and what it makes of a file."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from glam_spark.data.scope import folded
from glam_spark.data.survey.sample import Sample
from glam_spark.data.survey.vocabulary import says
from glam_spark.engine.cases import Array
from glam_spark.errors import InputError, counted, suggest
from glam_spark.study.expression import quoted


@dataclass(frozen=True)
class Hints:
    """The flags of `init`."""

    layout: str | None = None
    choice: str | None = None
    alternative: str | None = None
    id: tuple[str, ...] = ()
    counts: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    codes: dict[str, str] = field(default_factory=dict)

    def spelt_as(self, sample: Sample) -> "Hints":
        """Return the flags with their columns spelt as in the file; refuse any that it lacks."""
        names = {folded(name): name for name in sample.texts} | {
            name: name for name in sample.texts
        }

        def spelt(flag: str, name: str) -> str:
            if found := names.get(name) or names.get(folded(name)):
                return found
            raise InputError(
                f"--{flag}: {sample.name} has no '{name}': {suggest(name, sample.texts)}"
            )

        changed: dict[str, Any] = {}
        for flag in ("choice", "alternative"):
            changed[flag] = (name := getattr(self, flag)) and spelt(flag, name)
        for flag in ("id", "counts", "by"):
            given = _rejoined(list(getattr(self, flag)), sample)
            changed[flag] = tuple(spelt(flag, name) for name in given)
        return replace(self, **changed)


def _rejoined(pieces: list[str], sample: Sample) -> Iterator[str]:
    """Rejoin the pieces of a flag's comma-separated list where a column's own name has commas."""
    split = {tuple(part.strip() for part in name.split(",")): name for name in sample.texts}
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if tuple(pieces[:n]) in split), 1)
        yield split.get(tuple(pieces[:count]), pieces[0])
        pieces = pieces[count:]


@dataclass
class Guess:
    """The study that `init` is drafting, with its reasons and its doubts."""

    sample: Sample
    data: dict[str, Any]
    alternatives: list[str] = field(default_factory=list)
    is_individual: bool = True  # whether a case is one choice, and not a market
    utilities: dict[str, dict[str, str | int]] = field(default_factory=dict)
    aggregate: dict[str, Any] | None = None
    has_value_of_time: bool = False  # whether time and cost both came out negative in a trial
    reasons: dict[str, str] = field(default_factory=dict)  # by key of `data`: why it is so
    doubts: list[str] = field(default_factory=list)  # what the user must check
    totals: list[str] = field(default_factory=list)  # columns that add up others
    used: set[str] = field(default_factory=set)  # the columns that already have a role
    kept: Array = field(init=False)  # [row]: whether `where` keeps it

    def __post_init__(self) -> None:
        self.kept = np.ones(len(self.sample), bool)

    def add(self, key: str, value: Any, reason: str) -> None:
        self.data[key], self.reasons[key] = value, reason

    def leave_out(self, rows: Array, condition: str, what: str) -> None:
        """Leave out some rows by adding to `data.where` a condition that they fail, and note it."""
        given = self.data.get("where")
        self.add("where", f"{given} and {condition}" if given else condition, "the rows to use")
        count = counted((rows & self.kept).sum(), "row")
        seen = "" if self.sample.is_whole else f" of the first {len(self.sample):,}"
        self.doubts.append(f"data.where leaves out {count}{seen} with {what}")
        self.kept &= ~rows

    def leave_out_blanks(self, column: str) -> None:
        if self.sample.has_blanks(column):
            blank = self.sample.texts[column].isna().to_numpy()
            self.leave_out(blank, f"not missing({quoted(column)})", f"no {column}")

    def find_panel(self, cases: Array) -> None:
        """Set `data.panel`, if a column names decision-makers who have several `cases` [row]."""
        texts, count = self.sample.texts, len(np.unique(cases))
        for name in self.sample.named("person"):
            people = self.sample.distinct[name]
            is_other = (
                says(name, "trait", "count", "place", "alternative") or texts[name].isna().any()
            )
            if (
                is_other
                or not self.sample.is_label(name)
                or not max(10, count / 500) <= people < count
            ):
                continue
            if (texts[name].groupby(cases).nunique() == 1).all():
                self.add("panel", name, f"{people:,} decision-makers, some with several choices")
                return


def as_constant(value: str) -> str:
    """Write a column's value as a constant of an expression, quoted unless it is a whole number."""
    return value if value.lstrip("-").isdigit() else json.dumps(value, ensure_ascii=False)
