"""Which columns describe which alternative, in a row that has them all."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from glam_spark.data.survey.guess import Guess
from glam_spark.data.survey.sample import Sample
from glam_spark.data.survey.trial import Term
from glam_spark.data.survey.vocabulary import is_duration, is_only, says, words
from glam_spark.engine.cases import Array
from glam_spark.study.expression import quoted

Group = dict[str, str]  # an alternative's columns, by what is left of each name without its own
_KNOWN = ("time", "cost", "available")
MAIN_KINDS: dict[str, Callable[[str], bool]] = {
    "time": lambda name: is_duration(name) and not says(name, "cost", "composite"),
    "cost": lambda name: says(name, "cost") and not says(name, "composite"),
}
_SYNONYMS = [
    {"car", "auto", "drive", "driving"},
    {"pt", "transit"},
    {"bike", "bicycle", "cycle", "cycling"},
    {"walk", "foot"},
    {"rail", "train"},
]


def columns_of(sample: Sample, names: list[str], without: set[str]) -> dict[str, Group]:
    """Find each alternative's columns of numbers, by their names."""
    columns = [name for name in sample.numbers if name not in without]
    groups = by_words(columns, names)
    return groups if any(groups.values()) else _by_endings(columns, names)


def _by_endings(columns: list[str], names: list[str]) -> dict[str, Group]:
    """Group columns such as pbeach and ppier by alternative, where all have one with that start."""
    groups = {
        name: {c[: -len(name)]: c for c in columns if c[1:].lower().endswith(name.lower())}
        for name in names
    }
    common = set.intersection(*map(set, groups.values())) if len(names) > 1 else set()
    return {name: {k: v for k, v in group.items() if k in common} for name, group in groups.items()}


def by_words(columns: list[str], names: list[str]) -> dict[str, Group]:
    """Group columns by the alternative whose name they hold, with any ending such as -ing."""
    groups: dict[str, Group] = {name: {} for name in names}
    stems = {name: [word[:4] for word in words(name)] for name in names}
    taken = {stem for own in stems.values() for stem in own}
    for column in columns:
        parts = words(column)
        theirs, found = [_stem(word, taken) for word in parts], {}
        for name, own in stems.items():
            for at in range(len(theirs)):
                if own and theirs[at : at + len(own)] == own:
                    found[-len(own), at] = name, parts[:at] + parts[at + len(own) :]
        if found:
            name, rest = found[min(found)]
            groups[name].setdefault("_".join(rest), column)
    return {name: {k: v for k, v in group.items() if k} for name, group in groups.items()}


def _stem(word: str, taken: set[str]) -> str:
    """Return a word's first four letters, or those of its synonym that names an alternative."""
    alike = {other[:4] for some in _SYNONYMS if word in some for other in some} & taken
    return word[:4] if word[:4] in taken or len(alike) != 1 else alike.pop()


def affixes(sample: Sample, without: set[str], count: int) -> list[str]:
    """The prefixes or suffixes that stand for about `count` alternatives, in the file's order."""
    by_stem: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for parts in (words(name) for name in sample.numbers if name not in without):
        for cut in range(1, len(parts)):
            first, last = "_".join(parts[:cut]), "_".join(parts[cut:])
            by_stem[first, True].append(last)
            by_stem[last, False].append(first)
    sets = {}
    for stem, every in by_stem.items():
        found = [a for a in every if not says(a, *_KNOWN)]
        if len(found) > count and all(says(words(a)[0], "mode") for a in found):
            found = list(dict.fromkeys(words(a)[0] for a in found))  # as with pt_bus and pt_rail
        if 2 <= len(found) <= count:
            sets[stem] = found

    def merit(stem: tuple[str, bool]) -> tuple[int, ...]:
        own = set(sets[stem])
        repeats = sum(len(own & set(other)) >= 2 for other in sets.values())
        is_modes = 2 * sum(says(a, "mode") for a in own) >= len(own)
        is_known = is_only(stem[0], "time", "cost")
        return (
            is_known,
            says(stem[0], *_KNOWN),
            repeats > 1 and is_modes,
            repeats > 1 and len(own) == count,
            len(own),
        )

    if not sets or not any(merit(best := max(sets, key=merit))[:4]):
        return []
    found = list(sets[best])
    for stem, others in sets.items():
        if (says(stem[0], *_KNOWN) and set(others) & set(found)) or set(others) > set(sets[best]):
            found += [a for a in others if a not in found]
    uses = {a: sum(a in others for others in sets.values()) for a in found}
    # A second column for an alternative, such as cost_car_euros, makes no further one.
    variants = {
        a
        for a in found
        for b in found
        if set(words(b)) < set(words(a)) and uses[a] < min(uses[b], 2)
    }
    return [a for a in found if a not in variants][:count]


def availability(sample: Sample, group: Group, chosen: Array) -> tuple[str, Array] | None:
    """Find the column that says where an alternative is on offer; return it and its values.

    Either its name says so, or nobody chose the alternative where it is 0, though many would have.
    """
    flags = {stem: column for stem, column in group.items() if sample.is_binary(column)}
    for stem in sorted(flags, key=lambda stem: not is_only(stem, "available")):
        is_on = sample.column(flags[stem]) > 0
        missed = chosen.sum() / max(is_on.sum(), 1) * (~is_on).sum()
        is_barred = missed >= 15 and not chosen[~is_on].any() and not chosen[is_on].all()
        if is_only(stem, "available") or is_barred:
            return flags[stem], is_on
    return None


def offered(guess: Guess, groups: Mapping[str, Group], counts: Array, terms: list[Term]) -> Array:
    """Guess `data.available`, and return where each alternative is on offer: [row, alternative].

    It goes by a column of availability, and by blanks and codes in the alternative's terms. If such
    a blank or code is also found where the alternative was chosen, its rows are left out instead.
    """
    sample, available, rules = guess.sample, np.ones(counts.shape, bool), {}
    read = {column for term in terms for column in term.columns}
    for j, (name, group) in enumerate(groups.items()):
        own, chosen = [], counts[:, j] > 0
        if given := availability(sample, group, chosen):
            own, available[:, j] = [quoted(given[0])], given[1]
            guess.used.add(given[0])
        for stem, column in ((s, c) for s, c in group.items() if c in read):
            for rows, test, what in _gaps(sample, column, is_time=says(stem, "time")):
                rows = rows & available[:, j] & guess.kept
                if what == "zero" and ((rows & chosen).any() or rows.sum() < 20):
                    continue  # then it is a real value
                if rows.any() and not (rows & chosen).any():
                    own.append(test)
                    available[:, j] &= ~rows
                elif rows.any():
                    unless = f"not {own[0]} or " if given else ""
                    guess.leave_out(
                        rows, f"({unless}{test})" if unless else test, f"{what} in {column}"
                    )
        if own:
            rules[name] = " and ".join(own)
    if rules:
        guess.add("available", rules, "where each is on offer")
    return available


def _gaps(sample: Sample, column: str, is_time: bool) -> Iterator[tuple[Array, str, str]]:
    """Yield each way in which a column may lack a real value: a blank, a code or a time of zero.

    Each comes as a mask of those rows, the condition that other rows meet, and a description.
    """
    values, name = sample.column(column), quoted(column)
    yield np.isnan(values), f"not missing({name})", "a blank"
    for code in (-1, -9, -99, -999, -9999, 999, 9999, 99999, 999999):
        others = values[(values != code) & ~np.isnan(values)]
        if len(others) and (others.min() >= 0 if code < 0 else code > 2 * others.max()):
            yield values == code, f"{name} != {code}", f"the code {code}"
    if is_time:
        yield values == 0, f"{name} > 0", "zero"


def terms_of(sample: Sample, groups: Mapping[str, Group], notes: list[str]) -> list[Term]:
    """Propose terms for time and cost, and for each other attribute that alternatives share."""
    users: dict[str, list[str]] = defaultdict(list)
    for name, group in groups.items():
        for stem in group:
            users[stem].append(name)
    shared = [
        stem
        for stem, names in users.items()
        if len(names) > 1 and not says(stem, "available", "choice", "composite")
    ]
    terms, taken = [], set()
    for kind, is_of in MAIN_KINDS.items():
        common = sorted(
            filter(is_of, shared),
            key=lambda stem: (-len(users[stem]), not says(stem, "total", "id"), len(words(stem))),
        )
        main = {}
        for name, group in groups.items():
            own = [stem for stem in group if is_of(stem)]
            stems = (
                common[:1]
                if set(common[:1]) & set(own)
                else [s for s in own if s not in common] or own
            )
            if stems:
                main[name] = without_parts(sample, [group[stem] for stem in stems])
        taken |= {column for columns in main.values() for column in columns}
        if main:
            variants = (
                _term(sample, kind, kind, groups, main | {name: [column]}, [])
                for name, group in groups.items()
                for stem, column in group.items()
                if is_of(stem)
                and column not in taken
                and sample.numbers[column].min(skipna=False) >= 0
            )
            terms.append(
                replace(_term(sample, kind, kind, groups, main, notes), variants=tuple(variants))
            )
    for stem in shared:
        columns = {n: [groups[n][stem]] for n in users[stem] if groups[n][stem] not in taken}
        is_amount = not all(sample.is_category(some[0]) for some in columns.values())
        if len(columns) > 1 and is_amount and is_attribute(sample, stem, len(groups)):
            terms.append(_term(sample, stem, "other", groups, columns, notes))
    return terms


def is_attribute(sample: Sample, stem: str, alternatives: int) -> bool:
    """Whether few enough columns share a stem for it to be an attribute of the alternatives.

    It is not so for a long list, such as the numbers of cars, bicycles and televisions.
    """
    return sum(set(words(stem)) <= set(words(name)) for name in sample.texts) <= 2 * alternatives


def without_parts(sample: Sample, columns: list[str]) -> list[str]:
    """Choose which columns to add up: just the total if one is a total, and otherwise all."""
    values = np.nan_to_num(sample.numbers[columns].to_numpy())
    for k, column in enumerate(columns):
        rest = np.delete(values, k, axis=1)
        # Some alternatives, such as walking, may have a total and no parts.
        is_sum = np.isclose(values[:, k], rest.sum(axis=1), rtol=0.02) | ~rest.any(axis=1)
        if len(columns) > 2 and is_sum.mean() > 0.6 and rest.any(axis=1).mean() > 0.5:
            return [column]
    totals = [column for column in columns if says(column, "total")]
    return totals[:1] or columns


def _term(
    sample: Sample,
    name: str,
    kind: str,
    groups: Mapping[str, Group],
    columns: Mapping[str, list[str]],
    notes: list[str],
) -> Term:
    values, texts = np.zeros((len(sample), len(groups))), dict[str, str | int]()
    for j, alternative in enumerate(groups):
        if some := columns.get(alternative):
            values[:, j] = sample.numbers[some].sum(axis=1, skipna=False)
            texts[alternative] = " + ".join(map(quoted, some))
            if kind == "cost" and len(some) == 1 and (flag := _season_ticket(sample, values[:, j])):
                texts[alternative] = f"{quoted(some[0])} * ({quoted(flag)} == 0)"
                values[:, j] *= sample.column(flag) == 0
                notes.append(
                    f"utilities.{alternative}.cost: {some[0]} is many times higher where {flag} is "
                    "1, so it is taken for the price of a pass, with which a trip is free"
                )
    return Term(name, kind, texts, values, tuple(c for some in columns.values() for c in some))


def _season_ticket(sample: Sample, cost: Array) -> str | None:
    """A column of 0 and 1 that marks the few rows whose cost is of another order than the rest."""
    if not (cost > 10 * np.nanmedian(cost)).any():
        return None
    for name in filter(sample.is_binary, sample.numbers):
        marked = sample.column(name) > 0
        if 0 < marked.mean() < 0.5 and not says(name, "available"):
            theirs, others = cost[marked], cost[~marked]
            if (
                np.nanquantile(theirs, 0.1)
                > max(np.nanquantile(others, 0.99), 8 * np.nanmedian(others))
                > 0
            ):
                return name
    return None


def distance_terms(guess: Guess, lacking: list[str]) -> list[Term]:
    """Make a term in the trip's distance, if a column has it, for each `lacking` alternative."""
    sample, alternatives = guess.sample, guess.alternatives
    found = [
        n for n in sample.measures("distance") if not sample.has_blanks(n) and not says(n, "mode")
    ]
    if not found or sample.column(found[0]).min() < 0:
        return []
    values, unit = np.log1p(sample.column(found[0])), np.eye(len(alternatives))
    return [
        Term(
            f"distance_{name}",
            "distance",
            {name: f"log(1 + {quoted(found[0])})"},
            np.outer(values, unit[j]),
            (found[0],),
        )
        for j, name in enumerate(alternatives)
        if name in lacking
    ]
