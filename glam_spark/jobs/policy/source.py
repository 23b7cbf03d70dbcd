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
    """A block of markets, labelled with `trips` and `sample`, and a model's demand in them."""

    cases: Cases
    known: Demand | Beliefs | None  # None where the model has nothing for them
    reason: str = ""  # `unassigned` if their own shares gave the tastes, `excluded` if left out


@dataclass(frozen=True)
class Source:
    """All the markets as one model sees them, with what else the questions need from that model."""

    blocks: Blocks[Modelled]
    warnings: list[JobWarning] = field(default_factory=list)
    typical: Array | None = None  # GLAM's mean tastes, by which a market's is judged near zero
    priors: Priors | None = None  # the priors, if the tastes are posteriors
    box: Box | None = None  # the bounds on GLAM's tastes
