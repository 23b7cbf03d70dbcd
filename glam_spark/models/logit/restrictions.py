"""Tests of a fitted logit against restricted forms of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.rounds import Steps, ask
from glam_spark.errors import InputError
from glam_spark.models.likelihood.covariance import CLASSICAL
from glam_spark.models.likelihood.hypotheses import HypothesisTest, hausman
from glam_spark.models.logit.estimator import Baseline, LogitFit, maximise_logit


def without(dropped: Array, cases: Cases) -> list[Cases]:
    """Remove the alternatives in the mask `dropped`; keep the cases that still have a choice."""
    fewer = replace(
        cases,
        available=cases.available & ~dropped,
        counts=cases.counts * ~dropped,
        values=cases.values * ~dropped[cases.design.alternative],
    )
    return fewer.part(fewer.informative)


def independence(full: LogitFit, names: Sequence[str], max_passes: int) -> Steps[HypothesisTest]:
    """Test the independence of irrelevant alternatives, by Hausman and McFadden's method.

    The blocks are the `People` of a smaller choice set. Parameters that this set does not identify,
    such as a dropped alternative's constant, are left out of the comparison.
    """
    baseline = yield from ask(Baseline.of)
    box, lost = full.box, np.logical_or(*baseline.unidentified(full.box.free))
    while (flat := np.logical_or(*baseline.unidentified(box.free))).any():
        box = box.fixing(np.arange(len(names)) == flat.argmax(), full.tastes)
    fewer = yield from maximise_logit(baseline, box, max_passes)
    fewer.require_maximum(names)
    consistent, efficient = (fit.estimates({}).covariances[CLASSICAL] for fit in (fewer, full))
    common = ~lost & (np.diag(consistent) > 0) & (np.diag(efficient) > 0)
    if not common.any() or not fewer.optimiser.converged:
        raise InputError("the other alternatives give no estimates to compare")
    among = np.ix_(common, common)
    return hausman((fewer.tastes - full.tastes)[common], consistent[among], efficient[among])
