"""The form in which any model hands its markets to the questions."""

from dataclasses import dataclass, field
from typing import NamedTuple

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.beliefs import Beliefs
from glam_spark.models.posterior.priors import Priors
from glam_spark.policy.demand import Demand
from glam_spark.summaries import JobWarning


class Modelled(NamedTuple):
    """Markets with their trips as the label `trips`, and their `sample` as another."""

    cases: Cases
    known: Demand | Beliefs | None  # None where the model has nothing for them
    reason: str = ""  # `unassigned` if their own shares gave the tastes, `excluded` if left out


@dataclass(frozen=True)
class Source:
    blocks: Blocks[Modelled]
    warnings: list[JobWarning] = field(default_factory=list)
    typical: Array | None = None  # GLAM's mean tastes, against which a market's is small
    priors: Priors | None = None  # of posterior tastes
    box: Box | None = None  # which those keep within
