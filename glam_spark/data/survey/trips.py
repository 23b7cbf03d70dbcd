"""Drafting a study for records of trips, each with the attributes of its own alternative only."""

from itertools import combinations

import numpy as np

from glam_spark.data.survey.guess import Guess, Hints
from glam_spark.data.survey.long import own_attributes
from glam_spark.data.survey.sample import Sample
from glam_spark.errors import InputError
from glam_spark.study.expression import quoted

_LEAST_TRIPS = 5


def trips(sample: Sample, column: str, hints: Hints) -> Guess:
    guess = Guess(sample, {"layout": "trips"}, is_individual=False, used={column})
    guess.add("alternative", column, "what was chosen")
    if hints.codes:
        guess.add("codes", hints.codes, "each code's alternative")
    by = list(hints.by) or _market(sample, column)
    guess.used |= set(by)
    guess.alternatives = list(dict.fromkeys(hints.codes.get(v, v) for v in sample.values(column)))
    terms: dict[str, str | int] = {}
    read = [column, *by]
    for name, kind, columns in own_attributes(guess, np.ones(len(sample), bool)):
        if kind != "other":
            terms[name] = " + ".join(map(quoted, columns))
            read += columns
    distance = sample.measures("distance")[:1]
    for name in (*read, *distance):
        guess.leave_out_blanks(name)
    guess.used |= {*read, *distance}
    guess.utilities = {"*": terms} | {name: {f"asc_{name}": 1} for name in guess.alternatives[1:]}
    guess.has_value_of_time = len(terms) == 2
    fill = {"regression": quoted(distance[0])} if distance else {"coarser": [[key] for key in by]}
    guess.aggregate = {"by": by, "min_trips": _LEAST_TRIPS, "fill": fill}
    if not distance:
        guess.doubts.append(
            "aggregate.fill: no column looks like distance, so modes that nobody in a market chose "
            "take the means of coarser markets; skims would be better"
        )
    return guess


def _market(sample: Sample, column: str) -> list[str]:
    """Choose the finest columns of places that leave most trips in markets of enough trips."""
    places = [name for name in sample.places if name != column][:6]
    options = [list(some) for n in (2, 1) for some in combinations(places, n)]
    for by in options:
        sizes = sample.texts.groupby(by).size()
        if not sample.is_whole or sizes[sizes >= _LEAST_TRIPS].sum() >= 0.7 * len(sample):
            return by
    raise InputError(
        f"{sample.name} seems to hold trips, which must be grouped into markets; name the columns "
        "that make one with --by ORIGIN,DESTINATION, or if a row has columns for every "
        "alternative, give --layout wide"
    )
