"""Drafting a study for a survey with a row for each choice, and columns for every alternative."""

import re
from collections.abc import Iterator
from itertools import combinations, zip_longest

import numpy as np

from glam_spark.data.survey.attributes import (
    Group,
    affixes,
    availability,
    columns_of,
    distance_terms,
    offered,
    terms_of,
)
from glam_spark.data.survey.guess import Guess, Hints, as_constant
from glam_spark.data.survey.levels import wide_levels
from glam_spark.data.survey.sample import MOST_ALTERNATIVES, Sample
from glam_spark.data.survey.trial import Term, Trial, choose_terms
from glam_spark.data.survey.vocabulary import distinctive, is_only, says, words
from glam_spark.engine.cases import Array
from glam_spark.errors import InputError
from glam_spark.study.expression import quoted

_CLEAR = 4  # the log-likelihood by which one reading of the codes must beat the next
_MOST_SEARCHED = 8  # with more codes than this, the order of the columns is taken as it is
_NO_ANSWER = ("0", "9", "98", "99", "999", "9999")


def choice_column(sample: Sample, hints: Hints) -> str | None:
    """The column that names each row's alternative."""
    if given := hints.choice or hints.alternative:
        if not 2 <= len(sample.values(given)) <= MOST_ALTERNATIVES:
            raise InputError(
                f"'{given}' must have from 2 to {MOST_ALTERNATIVES} values to name alternatives"
            )
        return given
    merits = {}
    for name in sample.texts:
        if 2 <= sample.distinct[name] <= MOST_ALTERNATIVES and sample.is_label(name):
            values = list(sample.texts[name].dropna().unique())
            is_text = not all(map(_is_code, values))
            groups = columns_of(sample, values, {name}) if is_text else {}
            has_columns = sum(map(bool, groups.values())) >= max(2, len(values) / 2)

            is_named = says(name, "choice", "alternative") or any(
                w in name.lower() for w in ("mode", "choice")
            )
            is_flag = sample.is_binary(name) and says(name, "mode", "available")
            is_repeated = _has_siblings(sample, name) and not is_only(words(name)[0], "choice")
            is_flag |= is_repeated or any(name in names for names in sample.one_of_each)
            if (is_named or has_columns or sample.names_modes(name)) and not is_flag:
                merits[name] = (
                    has_columns,
                    is_only(name, "choice"),
                    says(name, "choice"),
                    is_only(name, "alternative"),
                    is_named,
                )
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        raise InputError(
            f"cannot tell which of {', '.join(best)} holds the choice in {sample.name}; name it "
            f"with --choice, as in --choice {best[0]}"
        )
    return best[0] if best else None


def _has_siblings(sample: Sample, column: str) -> bool:
    """Whether another column has the same name but for its number, as attributes do."""
    return sum(re.sub(r"\d+", "0", n) == re.sub(r"\d+", "0", column) for n in sample.texts) > 1


def wide_choices(sample: Sample, column: str, hints: Hints) -> Guess | None:
    """Read a file as individual choices in the wide layout.

    Returns None if the rows have only their own alternative's attributes, and so are trips.
    """
    guess = Guess(sample, {"layout": "wide"}, used={column})
    guess.add("choice", column, "what was chosen")
    guess.leave_out_blanks(column)
    values = _answers(guess, column, hints)
    names, groups = _named(guess, column, values, hints)
    has_own = any(says(stem, "time", "cost") for group in groups.values() for stem in group)
    if not has_own and sum(map(bool, groups.values())) < 2 and hints.layout != "wide":
        if sample.measures("time", "cost"):
            return None
        groups = {name: {} for name in groups}
    if any(code != name for code, name in names.items()):
        guess.add("codes", names, "each code's alternative")
    chosen = sample.texts[column].map(names).to_numpy()
    counts = np.column_stack([chosen == name for name in groups]).astype(float)
    terms = terms_of(sample, groups, guess.doubts)
    available = offered(guess, groups, counts, terms)
    for j, (name, group) in enumerate(groups.items()):
        if (refused := guess.kept & (counts[:, j] > 0) & ~available[:, j]).any() and (
            given := availability(sample, group, counts[:, j] > 0)
        ):
            codes = ", ".join(as_constant(code) for code in names if names[code] == name)
            test = f"({quoted(column)} not in [{codes}] or {quoted(given[0])})"
            guess.leave_out(refused, test, f"{name} chosen but unavailable")
    finish_wide(guess, groups, counts, available, terms)
    if ids := list(hints.id) or (sample.is_whole and _row_ids(sample)):
        guess.add("id", ids, "what tells the cases apart")
        guess.used |= set(ids)
    guess.find_panel(np.arange(len(sample)))
    return guess


def finish_wide(
    guess: Guess, groups: dict[str, Group], counts: Array, available: Array, terms: list[Term]
) -> None:
    """Choose the terms of any layout that has columns for every alternative."""
    guess.alternatives, guess.utilities = list(groups), {name: {} for name in groups}
    trial = Trial(counts * guess.kept[:, None], available)
    timed = next((term.texts for term in terms if term.name == "time"), {})
    lacking = [name for name in groups if name not in timed]
    if timed:
        guess.doubts += [f"utilities.{name}: no column looks like its time" for name in lacking]
    else:
        lacking.pop(trial.base)
    distances = distance_terms(guess, lacking)
    terms = [*trial.constants(guess.alternatives), *terms, *distances]
    choose_terms(guess, trial, [*terms, *wide_levels(guess, terms)])


def _row_ids(sample: Sample) -> list[str]:
    named = [
        n for n in sample.named("id", "person") if sample.is_label(n) and not sample.has_blanks(n)
    ]
    options = [[name] for name in named] + [list(pair) for pair in combinations(named[:5], 2)]
    return next(filter(sample.tells_apart, options), [])


def _is_code(value: str) -> bool:
    return value.lstrip("-").isdigit()


def _answers(guess: Guess, column: str, hints: Hints) -> list[str]:
    """The column's values, without the codes that stand for no answer, whose rows are left out."""
    sample = guess.sample
    values, shares = sample.values(column), sample.texts[column].value_counts(normalize=True)
    if hints.codes:
        if unknown := [code for code in hints.codes if code not in values]:
            raise InputError(
                f"--codes: '{column}' is never {unknown[0]}; it has {', '.join(values)}"
            )
        void = [value for value in values if value not in hints.codes]
    elif all(map(_is_code, values)):
        void = [value for value in values if value.startswith("-")]
        count = len(values) - len(void)
        has_spare_codes = 2 <= len(affixes(sample, {column}, count)) < count
        for code in (value for value in values if value in _NO_ANSWER and count > 2):
            if len(code) > 1 or (has_spare_codes and shares.get(code, 0) < 0.01):
                void.append(code)
    else:
        void = [value for value in values if _is_code(value) and value.startswith("-")]
    for code in void:
        rows = (sample.texts[column] == code).to_numpy()
        guess.leave_out(
            rows,
            f"{quoted(column)} != {as_constant(code)}",
            f"{column} {code}, taken for no answer",
        )
    return [value for value in values if value not in void]


def _named(
    guess: Guess, column: str, values: list[str], hints: Hints
) -> tuple[dict[str, str], dict[str, Group]]:
    """Each value's alternative, and each alternative's columns."""
    sample = guess.sample
    names = hints.codes or {value: value for value in values}
    if hints.codes or not all(map(_is_code, values)):
        groups = columns_of(sample, list(dict.fromkeys(names.values())), {column})
        if hints.codes or any(groups.values()):
            return names, groups
        short = columns_of(sample, distinctive(values), {column})
        if len(short) == len(values) and all(short.values()):
            return dict(zip(values, short, strict=True)), short
        return names, groups
    codes = sorted(values, key=int)
    found = affixes(sample, {column}, len(codes))
    groups = columns_of(sample, found, {column})
    if not found or set(found) <= set(codes):  # such as time_1 and time_2
        return {code: code for code in codes}, columns_of(sample, codes, {column})
    order = _order(guess, column, codes, groups)
    names = {code: name or f"other_{code}" for code, name in zip(codes, order, strict=True)}
    listed = ",".join(f"{code}={name}" for code, name in names.items())
    guess.doubts.append(
        f"data.codes: the file does not name its codes, so they are matched to its columns by what "
        f"fits the choices best; check them against its codebook, or give --codes {listed}"
    )
    return names, {name: groups.get(name, {}) for name in names.values()}


def _order(guess: Guess, column: str, codes: list[str], groups: dict[str, Group]) -> list[str]:
    """Match codes to alternatives; return each code's, or "" for a code that has no columns.

    It starts from the order of the columns, and swaps two codes for as long as that fits better.
    """
    sample = guess.sample
    start = [name for name, _ in zip_longest(groups, codes, fillvalue="")]
    chosen = np.column_stack([(sample.texts[column] == code) & guess.kept for code in codes])
    scores: dict[tuple[str, ...], float] = {}

    def score(order: list[str]) -> float:
        if tuple(order) not in scores:
            named = {name or f"\x01{j}": groups.get(name, {}) for j, name in enumerate(order)}
            scores[tuple(order)] = _score(sample, named, chosen)
        return scores[tuple(order)]

    best = start
    while len(codes) <= _MOST_SEARCHED and score(better := max(_swaps(best), key=score)) > score(
        best
    ):
        best = better
    if len(codes) <= _MOST_SEARCHED:
        if score(start) > score(best) - _CLEAR:
            best = start  # the order of the columns is evidence too
        elif score(max(_swaps(best), key=score)) > score(best) - _CLEAR:
            listed = ",".join(f"{c}={n or 'NAME'}" for c, n in zip(codes, best, strict=True))
            raise InputError(
                f"cannot tell which code of '{column}' is which of {', '.join(groups)}; say so "
                f"with --codes, as in --codes {listed}"
            )
    return best


def _swaps(order: list[str]) -> Iterator[list[str]]:
    for a, b in combinations(range(len(order)), 2):
        if order[a] != order[b]:
            swapped = list(order)
            swapped[a], swapped[b] = order[b], order[a]
            yield swapped


def _score(sample: Sample, groups: dict[str, Group], chosen: Array) -> float:
    """Score one matching of codes to alternatives by the log-likelihood of a trial fit.

    Times and costs whose tastes are not negative are dropped, and unavailable choices are
    penalised.
    """
    available = np.ones(chosen.shape, bool)
    terms = terms_of(sample, groups, [])
    for j, group in enumerate(groups.values()):
        if given := availability(sample, group, chosen[:, j]):
            available[:, j] = given[1]
        for term in terms:
            available[:, j] &= ~np.isnan(term.values[:, j])
    refused = int((chosen & ~available).sum())
    trial = Trial(chosen.astype(float), available | chosen)
    # An alternative with no columns, such as walking, may be chosen on short trips. It gets a term
    # in the trip's length, so that the other alternatives' times need not explain that.
    length = (
        np.log1p(np.abs(np.nan_to_num(terms[0].values)).sum(axis=1)) if terms else 0 * chosen[:, 0]
    )
    constants = trial.constants(list(groups)) + [
        Term(name, "distance", {}, np.outer(length, np.eye(len(groups))[j]))
        for j, name in enumerate(groups)
        if not groups[name]
    ]
    while wrong := trial.wrong_signs([*constants, *terms]):
        terms = [term for term in terms if term.name not in wrong]
    return trial.fit([*constants, *terms])[0] - 10 * refused
