"""Drafting a study for a file with a row for each case and alternative."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from glam_spark.data.survey.attributes import MAIN_KINDS, without_parts
from glam_spark.data.survey.flows import totals_among
from glam_spark.data.survey.guess import Guess, Hints, as_constant
from glam_spark.data.survey.levels import categories, level_terms
from glam_spark.data.survey.sample import MOST_ALTERNATIVES, Sample
from glam_spark.data.survey.trial import Term, Trial, choose_terms
from glam_spark.data.survey.vocabulary import is_only, plain_name, says
from glam_spark.engine.cases import Array
from glam_spark.errors import InputError
from glam_spark.study.expression import quoted

_YES = {"yes", "y", "true", "t", "chosen"}
_MOST_CONSTANTS = 20


def long_choices(sample: Sample, hints: Hints) -> Guess | None:
    """Read a file as individual choices in the long layout, or return None if it is not that.

    It needs a column that marks just one row of each case, and another that tells a case's rows
    apart.
    """
    if hints.counts:
        return None
    found, lacking = {}, None
    for column, rule, marks in _marks(sample, hints):
        case = _case(sample, marks, column, hints)
        named = _alternative(sample, case, column, hints) if case else None
        if not named and (hints.choice or says(column, "choice", "alternative") or column == "y"):
            lacking = lacking or _lacking(sample, column, marks, case)
        if named:
            is_fixed = (
                pd.Series(marks).groupby(sample.texts[named].to_numpy()).nunique() == 1
            ).all()
            if not is_fixed:  # a column that is fixed by the alternative is only a dummy for it
                found[column] = rule, marks, case, named
    best = [name for name in found if says(name, "choice")] or list(found)
    if len(best) > 1:
        raise InputError(
            f"cannot tell which of {', '.join(best)} marks the choice in {sample.name}; name it "
            f"with --choice, as in --choice {best[0]}"
        )
    if not best and lacking:
        raise InputError(lacking)
    if not best:
        return None
    rule, marks, case, named = found[best[0]]
    guess = Guess(sample, {"layout": "long"}, used={best[0], named, *case})
    guess.add("id", case, "what tells the cases apart")
    guess.add("alternative", named, "each row's alternative")
    if rule:
        guess.add("derive", {"is_chosen": rule}, "the choice as 0 or 1")
    guess.add("choice", "is_chosen" if rule else best[0], "1 on the chosen row of each case")
    guess.find_panel(_finish(guess, case, named, marks, hints))
    return guess


def _lacking(sample: Sample, column: str, marks: Array, case: list[str]) -> str | None:
    """Word the error for a file that marks a row of each case, but names no cases or no rows."""
    start = f"'{column}' marks one row of each case in {sample.name}, but no column names the"
    if case and marks.sum() >= 20:
        return f"{start} alternatives; add one that numbers each case's rows, for --alternative"
    size = round(1 / marks.mean()) if marks.any() else 0
    blocks = marks[: len(marks) // size * size].reshape(-1, size) if size > 1 else np.empty((0, 1))
    if len(blocks) >= 20 and (blocks.sum(axis=1) == 1).all():
        return f"{start} cases, which seem to have {size} rows each; add one, for --id"
    return None


def long_amounts(sample: Sample, hints: Hints) -> Guess | None:
    """Read a file as counts or shares in the long layout, or return None if it is not that."""
    if len(hints.counts) > 1:
        return None
    named = [n for n in sample.texts if says(n, "alternative") or sample.names_modes(n)]
    named = [hints.alternative] if hints.alternative else named
    for column in (n for n in named if 2 <= sample.distinct[n] <= MOST_ALTERNATIVES):
        amount, is_plain = _amount(sample, hints, column)
        case = list(hints.id) or sample.identity(column, without=(amount,))
        if not case or sample.tells_apart(case) or not sample.tells_apart([*case, column]):
            continue
        # Records of single trips would repeat an alternative in so many markets of several rows.
        markets = len(sample.texts[case].drop_duplicates())
        is_grid = markets >= 10 and len(sample) >= 1.8 * markets
        if amount and (is_plain or is_grid):
            return _markets(sample, hints, case, column, amount)
        if is_grid and not hints.choice:
            raise InputError(
                f"{sample.name} has a row for each {', '.join(case)} and {column}; name the column "
                "of their trips or shares with --counts, or what marks the choice with --choice"
            )
    return None


def _amount(sample: Sample, hints: Hints, named: str) -> tuple[str, bool]:
    """Return the likeliest column of counts or shares, or "", and whether that is beyond doubt."""
    if hints.counts:
        if hints.counts[0] not in sample.numbers:
            raise InputError(f"--counts: '{hints.counts[0]}' holds other things than numbers")
        return hints.counts[0], True
    if not hints.choice:
        for key in ("count", "share"):
            if found := [n for n in sample.measures(key) if is_only(n, key, "id", "total")]:
                return found[0], True
    for name in [hints.choice] if hints.choice else sample.measures("choice", "amount", "count"):
        is_free = name in sample.numbers and name != named and not sample.is_category(name)
        is_plain = hints.choice or is_only(name, "choice", "amount", "count", "share", "total")
        if is_free and is_plain and sample.numbers[name].min() >= 0 and not sample.is_binary(name):
            return name, False
    return "", False


def _markets(sample: Sample, hints: Hints, case: list[str], named: str, amount: str) -> Guess:
    guess = Guess(sample, {"layout": "long"}, is_individual=False, used={named, *case, amount})
    guess.add("id", case, "what tells the markets apart")
    guess.add("alternative", named, "each row's alternative")
    amounts = sample.numbers[amount].fillna(0)
    table = amounts.groupby([sample.texts[n] for n in (*case, named)]).sum().unstack(fill_value=0)
    for total in totals_among(table):
        test = f"{quoted(named)} != {as_constant(total)}"
        guess.leave_out((sample.texts[named] == total).to_numpy(), test, f"the total '{total}'")
        guess.totals.append(total)
    sums = table.drop(columns=guess.totals).sum(axis=1)
    are_fractions = bool((amounts % 1 != 0).any() and sums.max() <= 1.005)
    key = "share" if says(amount, "share") or are_fractions else "count"
    guess.add(key, amount, f"each alternative's {key}")
    if are_fractions and sums.median() < 0.995:
        guess.add("outside", "outside", "the shares leave a part for none of these")
    if sample.has_blanks(amount):
        guess.add("blank_counts", "zero", "some cells are blank")
    _finish(guess, case, named, amounts.to_numpy() * guess.kept, hints)
    return guess


def _marks(sample: Sample, hints: Hints) -> Iterator[tuple[str, str | None, Array]]:
    """Each column that could mark chosen rows, with any expression that makes it 0 or 1."""
    for name in [hints.choice] if hints.choice else sample.texts:
        texts, is_named = sample.texts[name], hints.choice or says(name, "choice")
        if sample.distinct[name] == 2 and sample.is_binary(name):
            if sample.column(name).mean() <= 0.501:
                yield name, None, sample.column(name)
        elif sample.distinct[name] == 2 and (
            yes := [v for v in texts.dropna().unique() if v.lower() in _YES]
        ):
            yield name, f'{quoted(name)} == "{yes[0]}"', (texts == yes[0]).to_numpy(float)
        elif is_named:
            if name in sample.numbers:  # such as 1 for chosen and 2 for not, or ranks
                yield name, f"{quoted(name)} == 1", (sample.column(name) == 1).astype(float)
            # It may repeat the chosen alternative on each of a case's rows
            for other in [hints.alternative] if hints.alternative else sample.named("alternative"):
                if other != name:
                    same = (texts == sample.texts[other]).to_numpy(float)
                    yield name, f"{quoted(name)} == {quoted(other)}", same


def _case(sample: Sample, marks: Array, choice: str, hints: Hints) -> list[str]:
    """Find the one or two columns that identify a case: each value has just one marked row."""
    count = int(marks.sum())
    if not 1 < count < len(sample):
        return []
    labels = [
        n
        for n in sample.texts
        if n != choice and sample.distinct[n] <= count + 1 and sample.is_label(n)
    ]
    labels.sort(key=lambda name: not says(name, "id", "person"))
    singles = [[name] for name in labels if sample.distinct[name] >= count]
    pairs = [
        list(p) for p in combinations(labels[:6], 2) if sample.distinct[list(p)].prod() >= count
    ]
    for case in [list(hints.id)] if hints.id else singles + pairs:
        sums = pd.Series(marks).groupby([sample.texts[name] for name in case], sort=False).sum()
        if (sums.iloc[: None if sample.is_whole else -1] == 1).all() and len(sums) >= count:
            return case
    return []


def _alternative(sample: Sample, case: list[str], choice: str, hints: Hints) -> str | None:
    others = [n for n in sample.texts if n not in (*case, choice) and sample.is_label(n)]
    others = [
        n
        for n in others
        if says(n, "alternative", "id")
        or n not in sample.numbers
        or sample.distinct[n] <= MOST_ALTERNATIVES
    ]
    others.sort(key=lambda n: (not says(n, "alternative"), sample.distinct[n], n in sample.numbers))
    options = [hints.alternative] if hints.alternative else others
    return next((name for name in options if sample.tells_apart([*case, name])), None)


def _finish(guess: Guess, case: list[str], named: str, amounts: Array, hints: Hints) -> Array:
    """Choose the terms. Returns each row's case, as a number."""
    sample = guess.sample
    values = [value for value in sample.values(named) if value not in guess.totals]
    cases = sample.texts.groupby(case, sort=False, dropna=False).ngroup().to_numpy()
    if hints.codes:
        guess.add("codes", hints.codes, "each code's alternative")
    is_few = len(values) <= _MOST_CONSTANTS
    place = pd.Series(cases).groupby(cases).cumcount().to_numpy()
    if is_few:
        place = pd.Categorical(sample.texts[named], values).codes

    def spread(by_row: Array) -> Array:
        found = np.zeros((cases.max() + 1, len(values) if is_few else place.max() + 1))
        found[cases[guess.kept], place[guess.kept]] = by_row.ravel()[guess.kept]
        return found

    offered = np.ones(len(sample))
    for name in (
        n for n in sample.measures("available") if is_only(n, "available") and sample.is_binary(n)
    ):
        if not (amounts[sample.column(name) == 0] > 0).any():
            guess.add("available", quoted(name), "where each is on offer")
            offered = sample.column(name)
            guess.used.add(name)
    trial = Trial(spread(amounts), spread(offered) > 0)
    guess.alternatives = [hints.codes.get(value, value) for value in values][:MOST_ALTERNATIVES]
    guess.utilities = {"*": {}}
    terms = trial.constants(guess.alternatives) if is_few else []
    for name, kind, columns in own_attributes(guess, offered > 0):
        by_row = sample.numbers[columns].fillna(0).sum(axis=1).to_numpy()
        texts = [filled(guess, column, offered > 0) for column in columns]
        terms.append(Term(name, kind, {"*": " + ".join(texts)}, spread(by_row), tuple(columns)))
    for column in categories(guess, terms):
        terms += level_terms(sample, column, {"*": column}, spread)
    choose_terms(guess, trial, terms)
    if "outside" in guess.data and is_few:  # the outside alternative is then the base
        base = guess.alternatives[trial.base]
        guess.utilities[base] = {f"asc_{base}": 1}
    elif "outside" in guess.data:
        guess.utilities["*"]["asc_inside"] = 1
    return cases


def own_attributes(guess: Guess, needed: Array) -> Iterator[tuple[str, str, list[str]]]:
    """Yield the name, the kind and the columns to add up of each term, for long or trip rows."""
    sample = guess.sample
    free = [
        name
        for name in sample.numbers
        if name not in guess.used
        and not says(name, "id", "person", "weight", "lon", "lat", "alternative", "choice")
        and not says(name, "error", "composite")
        and np.isfinite(np.nan_to_num(sample.column(name), posinf=np.inf)).all()
    ]
    for kind in ("cost", "time"):
        columns = [
            name for name in free if MAIN_KINDS[kind](name) and not says(name, "end", "trait")
        ]
        free = [name for name in free if name not in columns]
        exact = [name for name in columns if name.lower() == kind]
        if columns:
            yield kind, kind, exact or without_parts(sample, columns)
    for name in free:
        if not sample.is_category(name) and not np.isnan(sample.column(name)[needed]).any():
            yield plain_name(name), "other", [name]


def filled(guess: Guess, column: str, needed: Array) -> str:
    """Write a column as a term, taking blanks as zero if any `needed` row has one."""
    if not np.isnan(guess.sample.column(column)[needed]).any():
        return quoted(column)
    guess.doubts.append(f"utilities: {column} has blanks, which are taken as zero; is that so?")
    return f"coalesce({quoted(column)}, 0)"
