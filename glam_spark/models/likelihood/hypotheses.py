"""Measures of fit, and tests that compare two fitted models."""

import html
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, ndtr

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.errors import InputError

NOT_REGULAR = "this is no regular restriction of the other model, so the p-value is only a guide"
_TITLES = {
    "likelihood_ratio": "Likelihood-ratio test",
    "horowitz": "Horowitz's test",
    "hausman": "Hausman's test",
}


@dataclass(frozen=True)
class Goodness(Sums):
    """How well a model fits its sample. Adding two gives the fit over both their samples."""

    log_likelihood: float
    null_log_likelihood: float  # that of equal shares among the available alternatives
    free_parameters: int
    choices: float  # the number of choices, each counted by its weight

    @property
    def bic(self) -> float:
        return self.free_parameters * math.log(self.choices) - 2 * self.log_likelihood

    def measures(self) -> dict[str, float]:
        """Give the fields, with rho-squared, adjusted rho-squared, AIC and BIC, by name."""
        penalised = self.log_likelihood - self.free_parameters
        return vars(self) | {
            "rho2": 1 - self.log_likelihood / self.null_log_likelihood,
            "adjusted_rho2": 1 - penalised / self.null_log_likelihood,
            "aic": -2 * penalised,
            "bic": self.bic,
        }


@dataclass(frozen=True)
class HypothesisTest:
    """The outcome of a test that compares two fitted models.

    It prints as a line of text in a terminal, and as a small table in a notebook.

    Attributes:
        test: Which test it is: `likelihood_ratio`, `horowitz` or `hausman`.
        statistic: The test's statistic, or `None` if the test could not be made.
        degrees_of_freedom: Those of the statistic's chi-squared distribution. Horowitz's test has
            `None`.
        p_value: The p-value, or for Horowitz's test a bound on it. It is `None` where the statistic
            allows none.
        note: How to read the outcome, or why to doubt it, if there is anything to say.
    """

    test: str
    statistic: float | None
    degrees_of_freedom: int | None
    p_value: float | None
    note: str | None = None

    def __repr__(self) -> str:
        facts = "; ".join(f"{label}: {text}" for label, text in self._facts().items())
        return f"{_TITLES.get(self.test, self.test)} ({facts})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{label}</th><td>{html.escape(text)}</td></tr>"
            for label, text in self._facts().items()
        )
        title = html.escape(_TITLES.get(self.test, self.test))
        return f"<table><caption>{title}</caption>{rows}</table>"

    def _facts(self) -> dict[str, str]:
        """Format the fields that have a value, by their labels."""
        fields = {
            "statistic": (self.statistic, ",.3f"),
            "degrees of freedom": (self.degrees_of_freedom, ""),
            "p-value": (self.p_value, ".3g"),
            "note": (self.note, ""),
        }
        return {label: format(*field) for label, field in fields.items() if field[0] is not None}


def likelihood_ratio(restricted: Goodness, general: Goodness) -> HypothesisTest:
    """Test whether a model fits worse than a more general one that contains it."""
    require_same_choices(restricted, general)
    degrees = general.free_parameters - restricted.free_parameters
    if degrees <= 0:
        raise InputError(
            f"the restricted model has {restricted.free_parameters} free parameters and the "
            f"general one {general.free_parameters}; swap them, or use Horowitz's test"
        )
    statistic = 2 * (general.log_likelihood - restricted.log_likelihood)
    if statistic < 1e-9 * general.log_likelihood:
        note = "the general model fits worse, so it does not contain the other"
        return HypothesisTest("likelihood_ratio", statistic, degrees, None, note)
    statistic = max(statistic, 0.0)
    return HypothesisTest("likelihood_ratio", statistic, degrees, float(chdtrc(degrees, statistic)))


def horowitz(first: Goodness, second: Goodness, names: tuple[str, str]) -> HypothesisTest:
    """Bound the chance that the model with the lower adjusted rho² is the true one."""
    require_same_choices(first, second)
    worse, better = sorted((first, second), key=lambda m: m.log_likelihood - m.free_parameters)
    square = 2 * (better.log_likelihood - worse.log_likelihood)
    statistic = math.sqrt(max(square - (better.free_parameters - worse.free_parameters), 0))
    note = f"favours {names[better is second]}"
    return HypothesisTest("horowitz", statistic, None, float(ndtr(-statistic)), note)


def hausman(difference: Array, consistent: Array, efficient: Array) -> HypothesisTest:
    """Test whether two estimates differ by more than their covariances allow.

    `difference` has the shape [parameter], and each covariance [parameter, parameter].
    """
    scale = np.sqrt(np.maximum(np.diag(consistent), np.diag(efficient)))
    spread, axes = np.linalg.eigh((consistent - efficient) / np.outer(scale, scale))
    kept = np.abs(spread) > 1e-9
    statistic = float((((difference / scale) @ axes[:, kept]) ** 2 / spread[kept]).sum())
    degrees, note = int(kept.sum()), None
    if not degrees:
        return HypothesisTest("hausman", 0.0, 0, None, "the two covariances are the same")
    if (spread[kept] < 0).any():
        note = "the difference of the covariances is not positive definite; doubt the test"
    p_value = float(chdtrc(degrees, statistic)) if statistic >= 0 else None
    return HypothesisTest("hausman", statistic, degrees, p_value, note)


def require_same_choices(a: Goodness, b: Goodness) -> None:
    """Refuse two fits whose samples differ in size, or in their choice sets."""
    if not np.allclose(
        [a.choices, a.null_log_likelihood], [b.choices, b.null_log_likelihood], rtol=1e-9, atol=0
    ):
        raise InputError(
            f"the models were fitted on different choices ({a.choices:,.6g} and {b.choices:,.6g}, "
            f"with null log-likelihoods {a.null_log_likelihood:.2f} and "
            f"{b.null_log_likelihood:.2f}); fit both on the same rows, alternatives and weights"
        )
