"""From cases to decision-makers: who they are, what they weigh, and what is known of them."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.models.logit.kernel import People

_FOLDS = 2  # the stream of draws


@dataclass(frozen=True)
class Features:
    """The features in which the log odds of class membership are linear.

    They are a constant, the first traits shifted and scaled, and products of those.
    """

    centre: Array = field(default_factory=lambda: np.empty(0))  # [variable]
    scale: Array = field(default_factory=lambda: np.empty(0))
    products: Array = field(default_factory=lambda: np.empty((0, 2), int))  # pairs of variables

    def __len__(self) -> int:
        return 1 + len(self.centre) + len(self.products)

    def of(self, traits: Array) -> Array:
        """Compute the features [feature, row] from `traits[row, trait]`."""
        z = ((traits[:, : len(self.centre)] - self.centre) / self.scale).T
        rows = [np.ones((1, len(traits))), z, z[self.products[:, 0]] * z[self.products[:, 1]]]
        return np.ascontiguousarray(np.concatenate(rows))


@dataclass(frozen=True)
class Panels:
    """A block's decision-makers. Without a panel, each case is one."""

    cases: Cases
    first: Array  # [person + 1]

    @classmethod
    def of(cls, cases: Cases) -> "Panels":
        if "panel" not in cases.labels.column_names:
            return cls(cases, np.arange(len(cases) + 1))
        person = cases.labels["panel"]
        changes = pc.not_equal(person[1:], person[:-1]).to_numpy()
        return cls(cases, np.r_[0, 1 + np.flatnonzero(changes), len(cases)])

    @property
    def heads(self) -> Array:
        """The position of each person's first case."""
        return self.first[:-1]

    @property
    def ids(self) -> pa.ChunkedArray:
        labels = self.cases.labels
        return labels["panel" if "panel" in labels.column_names else "market"].take(self.heads)

    def total(self, by_case: Array) -> Array:
        """Sum an array over each person's cases, along its first axis."""
        return by_case if len(self.heads) == len(by_case) else np.add.reduceat(by_case, self.heads)

    def repeat(self, by_person: Array) -> Array:
        return np.repeat(by_person, np.diff(self.first), axis=0)


@dataclass(frozen=True)
class Sampling:
    """How cases enter a likelihood."""

    by_choice: Array  # [alternative]: WESML's weight on choosing it
    frequencies: bool  # whether a case's weight says how often it was seen
    # In a mixture a weight multiplies a person's log-likelihood, and counts are repeated choices.
    # In a plain logit both just multiply a choice's, so weights may differ within a person.
    mixed: bool
    features: Features = field(default_factory=Features)
    seed: int | None = None  # for drawing folds, if there are any

    def weights(self, panels: Panels) -> Array:
        """Return the weight of each person's log-likelihood: [person]. It is one unless `mixed`."""
        if not self.mixed:
            return np.ones(len(panels.heads))
        cases, heads = panels.cases, panels.heads
        return cases.weight[heads] * self.by_choice[cases.counts[heads].argmax(axis=1)]

    def inflation(self, weight: Array) -> Array:
        """Return the extra factor that a weight gives to an outer product of scores.

        A sampling weight enters that product twice, and a frequency only once.
        """
        return np.ones_like(weight) if self.frequencies else weight

    def pack(self, cases: Cases) -> People:
        return self.people(Panels.of(cases))

    def people(self, panels: Panels) -> People:
        """Convert the informative cases of some decision-makers to the kernel's form."""
        cases, design = panels.cases, panels.cases.design
        counts = cases.counts * (1 / cases.weight[:, None] if self.mixed else self.by_choice)
        counts, values = np.ascontiguousarray(counts.T), _centred(cases)
        chosen = np.zeros((len(design.parameters), len(cases)))
        for term, (j, k) in enumerate(zip(design.alternative, design.parameter, strict=True)):
            chosen[k] += counts[j] * values[term]
        return People(
            design.start.astype(np.int64),
            design.parameter.astype(np.int64),
            values,
            np.ascontiguousarray(cases.available.T),
            counts,
            counts.sum(axis=0),
            panels.first,
            np.ascontiguousarray(panels.total(chosen.T).T),
            self.features.of(cases.traits[panels.heads]),
            self.weights(panels),
            np.zeros(len(panels.heads))
            if self.seed is None
            else uniform(hash_text(panels.ids), self.seed, _FOLDS),
        )


def _centred(cases: Cases) -> Array:
    """Return the terms [term, case], less what all alternatives share.

    That part changes no probability, and would only cost precision.
    """
    design, values = cases.design, cases.values.T.copy()
    base, each = cases.counts.argmax(axis=1), np.arange(len(cases))
    for k in range(len(design.parameters)):
        terms = np.flatnonzero(design.parameter == k)
        if len(terms) == len(design.alternatives):
            values[terms] = (values[terms] - values[terms[base], each]) * cases.available.T
    return values
