"""A small logit on a sample, to try a draft's terms before the user does.

It is plain NumPy, since `init` must not wait for the estimator's kernels to load.
"""

from dataclasses import dataclass

import numpy as np

from glam_spark.data.survey.guess import Guess
from glam_spark.engine.cases import Array

_CASES, _STEPS = 4_000, 25
_NEW, _CLEARLY_NEW = 1e-6, 0.05  # the least part of a term's variance that others may leave
_MOST_OTHERS = 20


@dataclass(frozen=True)
class Term:
    """A parameter and what it multiplies."""

    name: str
    kind: str  # constant, time, cost or other
    texts: dict[str, str | int]  # by alternative, or under *
    values: Array  # [case, alternative]
    columns: tuple[str, ...] = ()
    variants: tuple["Term", ...] = ()  # this term with another column for one alternative


@dataclass(frozen=True)
class Trial:
    """A sample's choices, on which small logits are fitted to try terms."""

    counts: Array  # [case, alternative]
    available: Array

    @property
    def _rows(self) -> Array:
        """Some of the cases that have a choice, spread evenly over the file."""
        rows = np.flatnonzero((self.available.sum(axis=1) > 1) & (self.counts.sum(axis=1) > 0))
        return rows[:: -(-len(rows) // _CASES) or 1]

    @property
    def base(self) -> int:
        """The alternative that goes without a constant: the one that is chosen most."""
        return int(self.counts.sum(axis=0).argmax())

    def constants(self, alternatives: list[str]) -> list[Term]:
        """Make a constant for each alternative that is ever chosen, except the base."""
        unit, chosen = np.eye(len(alternatives)), np.flatnonzero(self.counts.sum(axis=0))
        return [
            Term(
                f"asc_{alternatives[j]}",
                "constant",
                {alternatives[j]: 1},
                np.broadcast_to(unit[j], self.counts.shape),
            )
            for j in chosen
            if j != self.base
        ]

    def fit(self, terms: list[Term]) -> tuple[float, Array]:
        """Fit a logit with a slight ridge; return its log-likelihood and its tastes.

        Each case weighs the same, and the tastes are those of the terms scaled to unit size.
        """
        rows = self._rows
        x, available = self._centred(terms, rows), self.available[rows]
        shares = self.counts[rows] / self.counts[rows].sum(axis=1, keepdims=True)
        x = x / np.maximum(np.sqrt((x**2).mean(axis=(0, 1))), 1e-300)

        def at(tastes: Array) -> tuple[float, Array]:
            utility = np.where(available, x @ tastes, -1e300)
            utility -= utility.max(axis=1, keepdims=True)
            logs = utility - np.log(np.exp(utility).sum(axis=1, keepdims=True))
            return float((shares * np.maximum(logs, -700)).sum() - 5e-4 * tastes @ tastes), np.exp(
                logs
            )

        tastes = np.zeros(len(terms))
        value, p = at(tastes)
        for _ in range(_STEPS):
            mean = np.einsum("nj,njk->nk", p, x)
            flat = x.reshape(-1, len(terms)) if terms else np.empty((p.size, 0))
            curvature = flat.T * p.ravel() @ flat - mean.T @ mean + 1e-3 * np.eye(len(terms))
            step = np.linalg.solve(curvature, (shares - p).ravel() @ flat - 1e-3 * tastes)
            while (found := at(tastes + step))[0] < value - 1e-9:
                step /= 2
            tastes, gain, (value, p) = tastes + step, found[0] - value, found
            if gain < 1e-3:
                break
        return value, tastes

    def wrong_signs(self, terms: list[Term]) -> list[str]:
        """The tastes for time and cost that do not come out negative."""
        tastes = self.fit(terms)[1]
        return [
            t.name
            for t, b in zip(terms, tastes, strict=True)
            if t.kind in ("time", "cost") and b >= 0
        ]

    def unexplained(self, term: Term, others: list[Term]) -> float:
        """The fraction of a term's variance within cases that the other terms do not explain."""
        x = self._centred([*others, term], self._rows).reshape(-1, len(others) + 1)
        x = x / np.maximum(np.linalg.norm(x, axis=0), 1e-300)
        left = x[:, -1] - x[:, :-1] @ np.linalg.lstsq(x[:, :-1], x[:, -1], rcond=None)[0]
        return float(left @ left)

    def _centred(self, terms: list[Term], rows: Array) -> Array:
        """Return the terms [case, alternative, term], less the first available alternative's."""
        available = self.available[rows]
        x = np.zeros((*available.shape, len(terms)))
        for k, term in enumerate(terms):
            x[:, :, k] = np.nan_to_num(term.values[rows], posinf=0, neginf=0)
        first = x[np.arange(len(x)), available.argmax(axis=1)]
        return (x - first[:, None]) * available[:, :, None]


def _with_right_signs(trial: Trial, terms: list[Term]) -> list[Term]:
    """Replace each term whose taste has the wrong sign by its best variant that has not, if any."""
    for name in trial.wrong_signs(terms):
        options = [
            [variant if other is term else other for other in terms]
            for term in terms
            if term.name == name
            for variant in term.variants
        ]
        sound = [option for option in options if name not in trial.wrong_signs(option)]
        terms = max(sound, key=lambda option: trial.fit(option)[0], default=terms)
    return terms


def choose_terms(guess: Guess, trial: Trial, offered: list[Term]) -> None:
    """Give a guess the terms that can be estimated together, and say what is amiss with them.

    A term of no known kind must add something clear, and leave time and cost their signs.
    """
    terms: list[Term] = []
    for term in (term for term in offered if term.kind != "other"):
        if trial.unexplained(term, terms) > _NEW:
            terms.append(term)
    terms = _with_right_signs(trial, terms)
    wrong, base = trial.wrong_signs(terms), trial.fit([])[0]
    for term in [term for term in offered if term.kind == "other"][:_MOST_OTHERS]:
        is_taken = any(term.name == other.name for other in terms)
        if not is_taken and trial.unexplained(term, terms) > _CLEARLY_NEW:
            is_exact = trial.fit([*terms, term])[0] > 0.02 * base  # it may be a copy of the choice
            now = trial.wrong_signs([*terms, term])
            if set(now) <= set(wrong) and not is_exact:
                terms, wrong = [*terms, term], now
    for term in sorted(terms, key=lambda term: term.kind == "constant"):
        guess.used |= set(term.columns)
        for alternative, text in term.texts.items():
            guess.utilities.setdefault(alternative, {})[term.name] = text
    names = {term.name for term in terms}
    guess.has_value_of_time = {"time", "cost"} <= names and not {"time", "cost"} & set(wrong)
    if wrong:
        guess.doubts.append(
            f"utilities: in a trial fit the taste for {' and '.join(wrong)} was not negative; "
            "check its columns, and for codes or a missing term"
        )
