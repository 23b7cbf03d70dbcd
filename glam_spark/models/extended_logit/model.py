"""A fitted nested, scaled or mixed logit: all that prediction needs."""

import json
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.models.extended_logit.draws import NORMAL, common_draws
from glam_spark.models.extended_logit.evaluation import Likelihood
from glam_spark.models.extended_logit.sample import pack
from glam_spark.models.extended_logit.structure import Structure
from glam_spark.models.logit.evaluation import evaluate, one_class
from glam_spark.models.logit.kernel import VALUE
from glam_spark.models.logit.model import Predictive
from glam_spark.models.logit.sample import Sampling
from glam_spark.models.shares import Scores

NODES = 1024  # the points in a prediction's integral over the random tastes
_AT_ONCE = 2**19  # utilities computed at once; with fewer, threads would wait on the GIL


@dataclass(frozen=True)
class ExtendedModel:
    """A structure with its estimates. Predictions use the same draws for every case."""

    likelihood: Likelihood
    x: Array
    covariances: dict[str, Array]  # by kind: of the tastes' locations, zero where there is no error
    draws: Array  # [dimension, node]

    @classmethod
    def of(cls, likelihood: Likelihood, x: Array, covariances: dict[str, Array]) -> "ExtendedModel":
        shapes = likelihood.structure.shapes
        return cls(likelihood, x, covariances, common_draws(shapes, NODES if len(shapes) else 1))

    @property
    def structure(self) -> Structure:
        return self.likelihood.structure

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.structure.parameters

    @property
    def tastes(self) -> Array:
        """The tastes' locations, as the one class of a `ChoiceModel` has them: [1, taste]."""
        return self.x[None, self.structure.layout.locations]

    @cached_property
    def nodes(self) -> Array:
        """The tastes at each equally likely node of the integral: [taste, node]."""
        return self.structure.tastes(self.x, self.draws)

    @property
    def may_vanish(self) -> Array:
        """Which tastes come arbitrarily near zero for some travellers, without staying there."""
        structure, locations = self.structure, self.x[self.structure.layout.locations]
        reach = np.abs(structure.factor(self.x)) @ np.where(structure.shapes == NORMAL, 1e100, 1)
        found = (structure.sign == 0) & (reach > 0) & (reach >= np.abs(locations))
        if structure.cost:
            found |= structure.is_valued & found[self.parameters.index(structure.cost)]
        return found

    def among(self, alternatives: tuple[str, ...]) -> "ExtendedModel":
        """Return the same model for a choice set in which any further alternatives stand alone."""
        if alternatives == self.structure.alternatives:
            return self
        structure = replace(self.structure, alternatives=alternatives)
        return replace(self, likelihood=replace(self.likelihood, structure=structure))

    def scales(self, cases: Cases) -> Array:
        """Return what multiplies each case's utilities."""
        return self.structure.scale_values(self.x)[self.structure.groups(cases)]

    def odds(self, utility: Array) -> Array:
        """Return the log shares plus the log-sum at the estimates, as `Nests.odds` defines them."""
        return self.structure.nests.odds(self.x[self.structure.layout.nests], utility)

    def predict(self, cases: Cases) -> Array:
        """Return the shares [case, alternative], NaN where unavailable. Choices play no part."""
        model, design, scales = (
            self.among(cases.design.alternatives),
            cases.design,
            self.scales(cases),
        )
        shares, nodes = np.empty(cases.available.shape), self.nodes.shape[1]
        step = max(_AT_ONCE // (nodes * len(design.alternatives)), 16)
        for rows in (slice(low, low + step) for low in range(0, len(cases), step)):
            terms = cases.values[rows] * scales[rows, None]
            utility = np.empty((len(design.alternatives), len(terms), nodes))
            for j, own in enumerate(map(slice, design.start[:-1], design.start[1:])):
                np.matmul(terms[:, own], self.nodes[design.parameter[own]], out=utility[j])
            utility[~cases.available[rows].T] = -np.inf
            with np.errstate(invalid="ignore"):
                odds = model.odds(utility)
                odds -= odds.max(axis=0)
                np.exp(odds, out=odds)
                shares[rows] = np.einsum("jcn,cn->cj", odds, 1 / (nodes * odds.sum(axis=0)))
        return np.where(cases.available, shares, np.nan)

    def score(self, sampling: Sampling, cases: Cases) -> Predictive:
        """Score informative cases. A panel's choices are integrated together, as in the fit."""
        block = pack(self.structure, sampling, cases)
        null = evaluate(one_class(np.zeros(len(self.parameters))), VALUE, False, None, block.people)
        fitted = self.likelihood.value(self.x, block)
        return Predictive(fitted, null.log_likelihood, Scores.of(cases, self.predict(cases)))

    def to_json(self) -> str:
        record = {
            "structure": {f.name: getattr(self.structure, f.name) for f in fields(Structure)},
            "draws": self.likelihood.draws,
            "estimates": self.x,
            "covariances": self.covariances,
        }
        return json.dumps(record, default=np.ndarray.tolist)

    @classmethod
    def from_json(cls, text: str) -> "ExtendedModel":
        record = json.loads(text)
        parts: dict[str, Any] = {
            key: tuple(part) if isinstance(part, list) else part
            for key, part in record["structure"].items()
        }
        return cls.of(
            Likelihood.of(Structure(**parts), record["draws"]),
            np.array(record["estimates"]),
            {kind: np.array(matrix) for kind, matrix in record["covariances"].items()},
        )
