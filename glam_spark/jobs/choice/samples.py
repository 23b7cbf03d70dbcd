"""Telling whether two models were fitted on the same choices."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import floats, from_map, whole
from glam_spark.engine.blocks import Sums
from glam_spark.engine.cases import Array
from glam_spark.engine.hashing import hash_text, uniform
from glam_spark.engine.table import Table


@dataclass(frozen=True)
class SampleDigest(Sums):
    """A few sums that tell one estimation sample from another."""

    chosen: Array  # [alternative]: the trips that chose it
    by_id: Array  # [alternative]: the same, with each case weighted by a zero-mean hash of its id
    squares: float  # the sum of the squares of the cases' trips

    def matches(self, other: "SampleDigest", by_id: bool) -> bool:
        """Whether two digests agree up to rounding, and with `by_id` in their cases' ids too.

        Alternatives that nobody chose play no part.
        """
        ours, theirs = (
            np.array([d.chosen, d.by_id] if by_id else [d.chosen])[:, d.chosen > 0]
            for d in (self, other)
        )
        slack = 1e-7 * np.sqrt(max(self.squares, other.squares))
        # Sorted, since two studies may name the same alternatives differently.
        return ours.shape == theirs.shape and np.allclose(np.sort(ours), np.sort(theirs), 0, slack)


def sample_digest(predictions: Table, alternatives: Sequence[str]) -> SampleDigest:
    """The digest of the cases that a model was fitted on, from its table of predictions."""
    rows = predictions.parts(["market", "sample", "trips", "observed"])
    return rows.total(partial(_digest, alternatives))


def _digest(alternatives: Sequence[str], rows: pa.Table) -> SampleDigest:
    rows = rows.filter(pc.equal(rows["sample"], "training"))
    if not len(rows):
        return SampleDigest(np.zeros(len(alternatives)), np.zeros(len(alternatives)), 0.0)
    shares = from_map(alternatives, whole(rows["observed"]))
    trips = np.nan_to_num(floats(rows["trips"]), nan=1) * ((shares >= 0).sum(axis=1) > 1)
    draws, shares = uniform(hash_text(rows["market"]), 0, 0) - 0.5, np.nan_to_num(shares)
    return SampleDigest(trips @ shares, trips * draws @ shares, float(trips @ trips))


def paths_digest(paths: Table) -> SampleDigest:
    """Digest the trips that a route choice model was fitted on, from its table of paths."""

    def digest(rows: pa.Table) -> SampleDigest:
        links, draws = floats(rows["links"]), uniform(hash_text(rows["trip"]), 0, 0) - 0.5
        return SampleDigest(
            links.sum(keepdims=True), np.array([links @ draws]), float(links @ links)
        )

    return paths.parts(["trip", "links"]).total(digest)
