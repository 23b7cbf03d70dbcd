"""Models of class membership: their interface, constant class shares, and Bhat's logit.

In every model the log odds of a class are linear in a person's features, with
`coefficients[class, feature]`. Models differ in the features, in which coefficients are tied, and
in what normalises the odds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.logit.evaluation import Evaluation, symmetric
from glam_spark.models.logit.sample import Features
from glam_spark.models.shares import softmax


class Normaliser(NamedTuple):
    """The weighted sum of the logarithm of what normalises the odds, and its derivatives."""

    value: float
    gradient: Array  # [class, feature]
    hessian: Array  # [class × feature]²


class Degenerate(Exception):
    """A start has reached a place where the model has no likelihood. The message says why."""


@dataclass(frozen=True)
class Membership(ABC):
    variables: tuple[str, ...]
    features: Features
    # Whether the likelihood is of the choices given the variables, or else of both.
    conditional: ClassVar[bool]

    @abstractmethod
    def coordinates(self, classes: int) -> tuple[Array, Box]:
        """Return each coefficient's parameter, [class, feature], and the parameters' bounds."""

    @abstractmethod
    def anchored(self, coefficients: Array) -> Array:
        """Return equivalent coefficients in which the last class is the base."""

    @abstractmethod
    def normaliser(self, coefficients: Array, sums: Evaluation) -> Normaliser: ...

    @abstractmethod
    def around(self, shares: Array, centres: Array) -> Array:
        """Coefficients to start from, for classes centred at standard scores [class, variable]."""

    @abstractmethod
    def describe(self, coefficients: Array) -> dict[tuple[str, str], Array]:
        """Report the parameters in readable form, mapping (kind, name) to values by class."""

    def maximum(self, moments: Array) -> Array | None:
        """Return the M-step's coefficients, or None if they have no closed form.

        `moments` are the sums of the features, weighted by posterior membership: [class, feature].
        """
        return None

    def admits(self, coefficients: Array) -> bool:
        """Whether these coefficients define a proper model, and so a likelihood."""
        return True

    def require_sound(self, coefficients: Array) -> None:  # noqa: B027
        """Raise `Degenerate` if these coefficients show a fit heading for no maximum."""

    def standard(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of the variables, as the features have them."""
        return np.zeros(len(self.variables)), np.ones(len(self.variables))


class LogitMembership(Membership):
    """Membership by a multinomial logit on the decision-maker's variables (Bhat's Eq. 2)."""

    conditional = True

    def coordinates(self, classes: int) -> tuple[Array, Box]:
        index = np.arange(classes * len(self.features)).reshape(classes, -1)
        reach = np.where(index.ravel() < index[-1, 0], np.inf, 0.0)
        return index, Box(-reach, reach)

    def anchored(self, coefficients: Array) -> Array:
        return coefficients - coefficients[-1]

    def normaliser(self, coefficients: Array, sums: Evaluation) -> Normaliser:
        return Normaliser(sums.value[1], sums.expected, symmetric(sums.spread))

    def around(self, shares: Array, centres: Array) -> Array:
        return np.column_stack([np.log(shares) - (centres**2).sum(axis=1) / 2, centres])

    def describe(self, coefficients: Array) -> dict[tuple[str, str], Array]:
        slopes = coefficients[:, 1:] / self.features.scale  # in the variables' own units
        return {
            ("constant", "constant"): coefficients[:, 0] - slopes @ self.features.centre,
            **{("slope", name): slopes[:, v] for v, name in enumerate(self.variables)},
        }


class Shares(LogitMembership):
    """Membership with the same chance of each class for everyone."""

    def maximum(self, moments: Array) -> Array:
        return np.log(np.maximum(moments / moments.sum(), 1e-300))

    def describe(self, coefficients: Array) -> dict[tuple[str, str], Array]:
        return {("share", "share"): softmax(coefficients[:, 0])}
