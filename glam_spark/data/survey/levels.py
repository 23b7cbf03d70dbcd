"""Terms for attributes that have a few levels, such as a brand or a class of comfort."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd

from glam_spark.data.survey.attributes import by_words, is_attribute
from glam_spark.data.survey.guess import Guess, as_constant
from glam_spark.data.survey.sample import Sample
from glam_spark.data.survey.trial import Term
from glam_spark.data.survey.vocabulary import plain_name, says
from glam_spark.engine.cases import Array
from glam_spark.study.expression import quoted


def categories(guess: Guess, taken: list[Term]) -> list[str]:
    """Name the columns that have a few levels, and are in none of the terms already `taken`."""
    sample, read = guess.sample, {column for term in taken for column in term.columns}
    return [
        name
        for name in sample.texts
        if name not in guess.used | read
        and sample.is_category(name)
        and not says(name, "choice", "available", "id", "person")
        and not sample.has_blanks(name)
    ]


def wide_levels(guess: Guess, taken: list[Term]) -> Iterator[Term]:
    """Yield terms for the attributes with levels that several alternatives have a column for."""
    names = guess.alternatives
    groups = by_words(categories(guess, taken), names)
    for stem in dict.fromkeys(stem for group in groups.values() for stem in group):
        columns = {name: group[stem] for name, group in groups.items() if stem in group}
        if len(columns) > 1 and is_attribute(guess.sample, stem, len(names)):
            places = np.eye(len(names))[[names.index(name) for name in columns]]
            yield from level_terms(guess.sample, stem, columns, places.__rmatmul__)


def level_terms(
    sample: Sample, stem: str, columns: Mapping[str, str], spread: Callable[[Array], Array]
) -> Iterator[Term]:
    """Yield a dummy term for each level of an attribute except the commonest.

    `spread` turns an array [row, column] into one [case, alternative].
    """
    texts = sample.texts[list(columns.values())].to_numpy()
    counts = pd.Series(texts.ravel()).value_counts()
    for level in sorted(sorted(counts.index, key=lambda level: (-counts[level], level))[1:]):
        yield Term(
            plain_name(f"{stem}_{level}"),
            "other",
            {name: f"{quoted(c)} == {as_constant(level)}" for name, c in columns.items()},
            spread((texts == level).astype(float)),
            tuple(columns.values()),
        )
