"""Drafting a study for markets that have a column of counts or shares for each mode."""

from itertools import combinations, groupby

import numpy as np
import pandas as pd

from glam_spark.data.survey.attributes import columns_of, offered, terms_of
from glam_spark.data.survey.guess import Guess, Hints
from glam_spark.data.survey.sample import MOST_ALTERNATIVES, Sample
from glam_spark.data.survey.vocabulary import distinctive, is_only, plain_name, says
from glam_spark.data.survey.wide import finish_wide
from glam_spark.errors import InputError
from glam_spark.study.expression import quoted

_MEASURES = ("time", "cost", "distance", "lon", "lat", "weight", "trait", "available", "error")


def flows(sample: Sample, hints: Hints) -> Guess | None:
    guess = Guess(sample, {"layout": "wide"}, is_individual=False)
    columns = list(hints.counts) or _marks(sample) or _amounts(guess) or _parts(guess)
    if len(columns) < 2:
        return None
    if text := [name for name in columns if name not in sample.numbers]:
        raise InputError(f"--counts: '{text[0]}' holds other things than numbers")
    amounts = sample.numbers[columns].fillna(0)
    for name in amounts.columns[amounts.sum() == 0] if sample.is_whole else ():
        guess.doubts.append(f"data.counts: {name} is left out, since nobody chose it")
        amounts = amounts.drop(columns=name)
    sums = amounts.sum(axis=1)
    guess.is_individual = bool(amounts.isin([0, 1]).all(axis=None) and (sums == 1).all())
    is_shares = not guess.is_individual and _is_whole(sums)
    names = {plain_name(n, "count", "share", "choice"): n for n in amounts}
    if guess.is_individual and list(amounts) in sample.one_of_each:
        names = dict(zip(distinctive(list(amounts)), amounts, strict=True))
    names = names if len(names) == amounts.shape[1] else {name: name for name in amounts}
    guess.used |= set(columns)
    if ids := list(hints.id) or sample.identity(without=tuple(columns)):
        guess.add("id", ids, "what tells the rows apart")
        guess.used |= set(ids)
    guess.add("shares" if is_shares else "counts", names, "each alternative's column")
    if any(map(sample.has_blanks, amounts)):
        guess.add("blank_counts", "zero", "some cells are blank")
    if is_shares and (
        sizes := [n for n in sample.measures("total", "count") if n not in guess.used]
    ):
        guess.add("size", quoted(sizes[0]), "each market's trips")
        guess.used.add(sizes[0])
    groups, counts = columns_of(sample, list(names), guess.used), amounts.to_numpy()
    terms = terms_of(sample, groups, guess.doubts)
    available = offered(guess, groups, counts, terms)
    _within_zones(guess, list(names), counts, available)
    finish_wide(guess, groups, counts, available, terms)
    if guess.is_individual:
        guess.find_panel(np.arange(len(sample)))
    return guess


def _is_whole(sums: pd.Series) -> bool:
    """Whether rows add up to one, or to a hundred."""
    return any(((sums / whole - 1).abs() <= 0.005)[sums > 0].all() for whole in (1, 100))


def _marks(sample: Sample) -> list[str]:
    """Find the columns of 0 and 1, one for each alternative, that mark the choice.

    Their names must say so, or else each alternative must have attributes named in the same way.
    """
    found = [
        names
        for names in sample.one_of_each
        if says(names[0], "choice", "alternative")
        or all(columns_of(sample, distinctive(names), set(names)).values())
    ]
    best = [names for names in found if says(names[0], "choice")] or found
    if len(best) > 1:
        raise InputError(
            f"cannot tell which columns mark the choice in {sample.name}; name them with --counts, "
            f"as in {' or '.join('--counts ' + ','.join(names) for names in best[:3])}"
        )
    return best[0] if best else []


def _parts(guess: Guess) -> list[str]:
    """Find three or more columns of whole numbers that add up exactly to another, as counts do."""
    numbers = guess.sample.numbers.fillna(0).head(2000)
    numbers = numbers.loc[:, ((numbers >= 0) & (numbers % 1 == 0)).all() & (numbers.std() > 0)]
    if not guess.sample.places or numbers.shape[1] > MOST_ALTERNATIVES:
        return []
    for total in numbers:
        rest = numbers.drop(columns=total)
        factors = np.linalg.lstsq(rest, numbers[total], rcond=None)[0].round(6)
        parts = list(rest.columns[factors == 1])
        are_measures = any(says(name, *_MEASURES) for name in (total, *parts))
        if len(parts) > 2 and not are_measures and rest[parts].sum(axis=1).equals(numbers[total]):
            guess.totals = [total]
            return parts
    return []


def _amounts(guess: Guess) -> list[str]:
    """Find the columns that hold each mode's trips or shares, without any totals.

    It takes those that are named so, or else a run of adjacent columns. It returns none unless
    their sums or their names confirm the guess.
    """
    sample = guess.sample
    places = sample.places or _same_zones(sample)
    possible = [
        name
        for name in sample.numbers
        if sample.numbers[name].min() >= 0
        and name not in places
        and (not says(name, *_MEASURES) or is_only(name, "mode", "count"))
        and (says(name, "mode", "count", "share") or not says(name, "id", "person"))
        and not _belongs_to_zones(sample, name, places)
    ]
    for kind in ("share", "choice", "count"):
        named = [name for name in possible if says(name, kind) and not is_only(name, kind, "total")]
        if len(named) > 1:
            possible = [name for name in possible if name in named or says(name, "total")]
            break
    else:
        runs = [list(run) for fits, run in groupby(sample.texts, possible.__contains__) if fits]
        longest = max(
            runs, key=lambda run: (sum(says(n, "mode") for n in run), len(run)), default=[]
        )
        possible = [n for n in possible if n in longest or is_only(n, "mode") or says(n, "total")]
    amounts = sample.numbers[possible].fillna(0)
    totals = totals_among(amounts)
    columns = [name for name in possible if name not in totals]
    if len(columns) < 2:
        return []
    sums = amounts[columns].sum(axis=1)
    are_modes = 2 * sum(says(name, "mode") for name in columns) >= len(columns)
    adds_up = _is_whole(sums) or any(
        np.isclose(amounts[name], sums).mean() > 0.9 for name in totals
    )
    are_counted = all(says(name, "count") for name in columns)
    are_markets = bool(places) or sums.mean() >= 10
    if not (adds_up or (are_modes and are_markets) or (are_counted and len(places) > 1)):
        return []
    guess.totals = totals
    if strangers := [n for n in columns if are_modes and not adds_up and not says(n, "mode")]:
        guess.doubts.append(
            f"data.counts: {', '.join(strangers)} is taken for an alternative too; if it is none, "
            "remove it, or list them with --counts"
        )
    return columns


def _same_zones(sample: Sample) -> list[str]:
    """Return the first two columns if, like origins and destinations, they share most ids."""
    pair = [name for name in list(sample.texts)[:2] if sample.is_label(name)]
    if len(pair) < 2 or not sample.tells_apart(pair):
        return []
    first, second = (set(sample.texts[name]) for name in pair)
    return pair if len(first & second) >= 0.5 * min(len(first), len(second)) else []


def _belongs_to_zones(sample: Sample, name: str, places: list[str]) -> bool:
    """Whether a column is the same for all the rows of an origin or a destination, as jobs are."""
    return sample.distinct[name] > 1 and any(
        2 * sample.distinct[place] <= len(sample)
        and (sample.texts.groupby(place)[name].nunique(dropna=False) == 1).all()
        for place in places
    )


def totals_among(amounts: pd.DataFrame) -> list[str]:
    """Find the columns that are totals of others, by their names or by their values."""
    found = [name for name in amounts if says(name, "total")]
    for name in amounts.sum().sort_values(ascending=False).index:
        rest, own = amounts.drop(columns=[name, *found], errors="ignore"), amounts[name]
        if name in found or rest.shape[1] < 2 or own.sum() == 0:
            continue
        parts = rest.loc[:, rest.le(own, axis=0).all() & (rest.sum() > 0)]
        subsets = [
            list(parts),
            *(list(s) for n in (2, 3) for s in combinations(list(parts)[:12], n)),
        ]
        is_sum = any(len(s) > 1 and np.allclose(parts[s].sum(axis=1), own) for s in subsets)
        # Rounding and suppressed cells keep a published total from being the exact sum.
        is_above = (own >= 0.8 * rest.sum(axis=1)).mean() > 0.97 and not says(name, "mode")
        is_above &= not any(np.allclose(amounts[t], own + rest.sum(axis=1), 0.05) for t in found)
        if is_sum or (is_above and any(says(other, "mode") for other in rest)):
            found.append(name)
    return found


def _within_zones(
    guess: Guess, names: list[str], counts: np.ndarray, available: np.ndarray
) -> None:
    """Make an alternative such as working at home available only for trips within a zone."""
    ends = [name for name in guess.data.get("id", ()) if name in guess.sample.texts][:2]
    if len(ends) < 2 or not guess.sample.is_whole:
        return
    same = (guess.sample.texts[ends[0]] == guess.sample.texts[ends[1]]).to_numpy()
    for j, name in enumerate(names):
        rules = guess.data.get("available", {})
        if name not in rules and says(name, "end") and same.any() and not counts[~same, j].any():
            available[:, j] = same
            rule = f"{quoted(ends[0])} == {quoted(ends[1])}"
            guess.add("available", rules | {name: rule}, "where each is on offer")
