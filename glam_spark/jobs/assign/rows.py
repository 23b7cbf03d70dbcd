"""Turning a block of markets and their neighbours into rows of `assignments`."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from glam_spark.engine.arrow_expr import to_lists
from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.engine.tallies import Examples
from glam_spark.jobs.glam import EstimateSummary
from glam_spark.jobs.markets import bounds_of
from glam_spark.jobs.outcome import LABELS, NUMBERS, by_name, with_columns
from glam_spark.jobs.residuals import Residuals
from glam_spark.models.kriging import Kriging
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.neighbours import Neighbours
from glam_spark.models.posterior.beliefs import Beliefs
from glam_spark.models.posterior.priors import Priors
from glam_spark.models.shares import Scores, logit_shares
from glam_spark.models.spatial import Transfer
from glam_spark.models.transfer import blinded
from glam_spark.study.schema import Study

_ASSIGNMENTS = pa.schema(
    [
        *LABELS,
        ("sample", pa.string()),
        ("cluster", pa.int32()),
        ("fallback", pa.bool_()),
        ("neighbours", pa.list_(pa.string())),
        ("neighbour_distance", pa.float64()),
        ("tastes", NUMBERS),
        ("observed", NUMBERS),
        ("predicted", NUMBERS),
    ]
)


@dataclass(frozen=True)
class AssignedSums(Sums):
    held_out: int
    new: int
    scores: Scores
    fallback: Examples


@dataclass(frozen=True)
class Uncertainty:
    """The priors and bounds needed to pool neighbours' posteriors into a market's own."""

    priors: Priors
    box: Box

    @property
    def width(self) -> int:
        return Beliefs.width(*self.priors.means.shape)

    def of_neighbours(self, gifts: Array) -> Beliefs:
        """Pool the neighbours' posteriors, which are the last values of each one's gift.

        `gifts` is [market, neighbour, value].
        """
        return Beliefs.pooled(gifts[:, :, -self.width :], *self.priors.means.shape)

    def shares(self, cases: Cases, gifts: Array) -> list[Array]:
        """Predict each market's mean shares under its pooled posterior; this is a `Predictor`."""
        return [self.of_neighbours(gifts).expected(cases, self.box)[1]]


@dataclass(frozen=True)
class Assigning:
    """What executors need to turn a block's neighbours into its rows."""

    sample: str
    schema: pa.Schema
    residuals: Residuals
    uncertainty: Uncertainty | None  # None where the neighbours' tastes are taken as known
    alternatives: int  # how many the fit has; new markets may have further ones

    @classmethod
    def of(cls, estimated: EstimateSummary, study: Study, design: Design) -> "Assigning":
        """Set up the assignment of held-out markets; replace `sample` for new ones."""
        residuals, schema, uncertainty = Residuals.of(study, design), _ASSIGNMENTS, None
        if priors := posterior_priors(estimated):
            uncertainty = Uncertainty(priors, Box(*bounds_of(study, design)))
            schema = schema.append(pa.field("posterior", pa.list_(pa.float64())))
        return cls(
            "holdout",
            residuals.added_to(schema),
            residuals,
            uncertainty,
            len(estimated["alternatives"]),
        )


def posterior_priors(estimated: EstimateSummary) -> Priors | None:
    """Read the priors of a fit that stored its markets' posteriors, or else return None.

    The projection stores none, and nor did the first release's posterior.
    """
    return Priors.of(estimated["posterior_model"]) if "prior_correlations" in estimated else None


def averaged(assigning: Assigning, found: Neighbours) -> tuple[pa.Table, AssignedSums]:
    """Assign each market the mean of its neighbours' tastes, or their pooled posteriors."""
    if assigning.uncertainty:
        return _assigned(assigning, found, assigning.uncertainty.of_neighbours(found.gift))
    return _assigned(assigning, found, found.gift[:, :, 1:].mean(axis=1))


def kriged(
    transfer: Transfer, learnt: Kriging, assigning: Assigning, found: Neighbours
) -> tuple[pa.Table, AssignedSums]:
    """Assign by spatial transfer. A market's row names the three nearest of its neighbours."""
    blind, is_new = replace(found, cases=blinded(found.cases)), assigning.sample == "new"
    nearest = {name: getattr(found, name)[:, :3] for name in ("distance", "market", "gift")}
    found = replace(found, **nearest)
    if transfer.priors:
        return _assigned(
            assigning, found, transfer.beliefs(learnt, blind, is_new, _commonest(found))
        )
    return _assigned(assigning, found, transfer.tastes(learnt, blind, is_new))


def _assigned(
    assigning: Assigning, found: Neighbours, known: Array | Beliefs
) -> tuple[pa.Table, AssignedSums]:
    """Make a block's rows and sums from its assigned tastes or posteriors, which are `known`."""
    cases, design, k = found.cases, found.cases.design, found.market.shape[1]
    sample, more = assigning.sample, assigning.residuals.columns(cases)
    if isinstance(known, Beliefs):
        assert assigning.uncertainty
        tastes, predicted = known.expected(cases, assigning.uncertainty.box)
        more["posterior"] = to_lists(known.packed())
    else:
        tastes, predicted = known, logit_shares(cases, known)
    columns = {
        "sample": pa.repeat(sample, len(cases)),
        "cluster": _commonest(found),
        "fallback": found.fallback,
        "neighbours": pa.FixedSizeListArray.from_arrays(pa.array(found.market.ravel()), k),
        "neighbour_distance": found.distance.mean(axis=1),
        "tastes": by_name(design.parameters, tastes),
        "observed": by_name(design.alternatives, cases.shares),
        "predicted": by_name(design.alternatives, predicted),
    }
    held = len(cases) if sample == "holdout" else 0
    labels = cases.labels if held else cases.labels.drop_columns("trips")

    totals = AssignedSums(
        held,
        len(cases) - held,
        Scores.of(cases, predicted) if held else Scores.none(assigning.alternatives),
        Examples.of(labels["market"], found.fallback),
    )
    return with_columns(labels, columns | more, assigning.schema), totals


def rows_of(block: tuple[pa.Table, AssignedSums]) -> list[pa.Table]:
    return [block[0]]


def _commonest(found: Neighbours) -> Array:
    """The most frequent cluster among each market's neighbours; a tie goes to the nearest."""
    clusters = found.gift[:, :, 0].astype(np.int32)
    votes = np.column_stack([(clusters == column[:, None]).sum(axis=1) for column in clusters.T])
    return clusters[np.arange(len(clusters)), votes.argmax(axis=1)]
