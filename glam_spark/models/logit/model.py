"""A fitted logit or latent class model: all that prediction needs."""

import json
from dataclasses import dataclass

import numpy as np

from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.models.logit.evaluation import evaluate
from glam_spark.models.logit.kernel import VALUE
from glam_spark.models.logit.sample import Features, Sampling
from glam_spark.models.shares import Scores, logit_shares, softmax


@dataclass(frozen=True)
class Predictive(Sums):
    """How well a model foresees choices that it was not fitted on."""

    log_likelihood: float
    null_log_likelihood: float
    scores: Scores


@dataclass(frozen=True)
class ChoiceModel:
    """A fitted latent class logit. A plain logit is the case of one class."""

    parameters: tuple[str, ...]
    entries: Array  # [class, :]: tastes, then the coefficients of the features
    features: Features
    covariances: dict[str, Array]  # by kind: [class × parameter]², zero where there is no error

    @property
    def tastes(self) -> Array:
        return self.entries[:, : len(self.parameters)]

    def prior(self, traits: Array) -> Array:
        """Return the chance of each class given only `traits[row, trait]`: [class, row].

        This is Bhat's Eq. 2 and Sfeir's Eq. 29.
        """
        return softmax(self.entries[:, len(self.parameters) :] @ self.features.of(traits))

    def predict(self, cases: Cases) -> Array:
        """Return the shares [case, alternative] by Bhat's Eq. 3. The choices play no part."""
        classes = zip(self.prior(cases.traits), self.tastes, strict=True)
        return np.sum([p[:, None] * logit_shares(cases, b[None]) for p, b in classes], axis=0)

    def score(self, sampling: Sampling, cases: Cases) -> Predictive:
        """Score the predictions for informative cases. The likelihood is Sfeir's Eq. 28."""
        people = sampling.pack(cases)
        fitted, null = (
            evaluate(entries, VALUE, False, None, people).log_likelihood
            for entries in (self.entries, 0 * self.entries[:1])
        )
        return Predictive(fitted, null, Scores.of(cases, self.predict(cases)))

    def to_json(self) -> str:
        record = {
            "parameters": self.parameters,
            "tastes": self.tastes,
            "membership": self.entries[:, len(self.parameters) :],
            **vars(self.features),
            "covariances": self.covariances,
        }
        return json.dumps(record, default=np.ndarray.tolist)

    @classmethod
    def from_json(cls, text: str) -> "ChoiceModel":
        record = json.loads(text)
        products = np.array(record["products"], int).reshape(-1, 2)
        return cls(
            tuple(record["parameters"]),
            np.column_stack([record["tastes"], record["membership"]]),
            Features(np.array(record["centre"]), np.array(record["scale"]), products),
            {kind: np.array(matrix) for kind, matrix in record["covariances"].items()},
        )
