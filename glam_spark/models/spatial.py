"""Spatial transfer: shares by kriging among a market's neighbours, then tastes that give them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from glam_spark.engine.arrow_expr import floats, from_map, whole
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.engine.hashing import hash_text, redraw
from glam_spark.models import kriging
from glam_spark.models.kriging import Geometry, Kriging, Neighbourhoods
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.neighbours import Donors, Neighbours, find_neighbours, segments_of
from glam_spark.models.posterior.beliefs import Beliefs
from glam_spark.models.posterior.counts import counts_of
from glam_spark.models.posterior.mode import modes
from glam_spark.models.posterior.priors import Priors
from glam_spark.models.shares import logit_shares
from glam_spark.models.transfer import stored_donors

COLUMNS = (
    "market",
    "segment",
    "place",
    "cluster",
    "tastes",
    "trips",
    "observed",
    "fitted",
    "baseline",
)
_NEIGHBOURS, _LEARNT_ON, _QUERIES = 72, 600, 2000  # markets
_SIDEWAYS = 0.1  # what the other coordinates count for, in a search along one location
_UNSIZED = 100.0  # the trips assumed for a market that has no size
_FIRM = 1e5  # the trips put behind predicted shares, so that the tastes reproduce them
_NEAREST = 10  # neighbours whose tastes are the starting point
_CENTRINGS = 6  # steps that bring a posterior's mean shares to the kriged ones


@dataclass(frozen=True)
class Transfer:
    """What spatial transfer needs of an estimate, and the steps that predict from it.

    A donor's gift is its cluster, tastes, place and segment, and then its measured departures and
    their variances.
    """

    design: Design
    box: Box
    mean: Array  # [parameter]: the mean of the markets' tastes
    spread: Array
    locations: int
    donors: int
    priors: Priors | None  # None unless the tastes are posterior ones

    def donors_of(self, seed: int, rows: pa.Table) -> Donors:
        """Make donors from rows of the table of tastes.

        Each gift ends with the baseline shares, observed shares and trips, which only `learn` uses.
        """
        donors, names = stored_donors(self.design.parameters, seed, rows), self.design.alternatives
        observed, fitted, baseline = (
            from_map(names, whole(rows[n])) for n in ("observed", "fitted", "baseline")
        )
        trips = np.nan_to_num(floats(rows["trips"]), nan=_UNSIZED)
        measured = kriging.measurements(trips, observed, fitted, baseline)
        parts = (
            donors.gift,
            donors.place,
            _codes(donors.segment),
            *measured,
            baseline,
            observed,
            trips,
        )
        return donors._replace(gift=np.column_stack(parts))

    def learn(self, donors: Blocks[Donors]) -> Kriging:
        """Learn the kriging on a sample of the training markets, each predicted from the others."""
        fraction, count = _LEARNT_ON / self.donors, len(self.design.alternatives)
        sample = donors.flat_map(partial(_as_queries, self.design, fraction))
        parts = self.search(donors, sample).total(lambda found: [(found.cases, self._near(found))])
        cases = Cases.concatenate([cases for cases, _ in parts])
        order = np.argsort(cases.draw)
        near = Neighbourhoods(
            *(np.concatenate(a)[order] for a in zip(*(n for _, n in parts), strict=True))
        )
        with np.errstate(divide="ignore"):
            baseline = np.log(np.maximum(cases.values[order, :count], 1e-300))
        return kriging.learn(
            self.locations, near, baseline, cases.counts[order], cases.weight[order]
        )

    def search(self, donors: Blocks[Donors], queries: Blocks[Cases]) -> Blocks[Neighbours]:
        """Find the nearest donors in all coordinates and along each location, in any segment."""
        count, views = len(self.design.alternatives), self._views
        each = min(_NEIGHBOURS // views, self.donors)
        viewed = donors.map(partial(_viewed_donors, self.locations, views, 2 * count + 1))
        asked = queries.flat_map(partial(_viewed_queries, self.locations, views))
        return find_neighbours(viewed, views * self.donors, asked, each).map(
            partial(_gathered, views)
        )

    def tastes(self, learnt: Kriging, found: Neighbours, new: bool) -> Array:
        """The least change to the nearest neighbours' tastes that gives the predicted shares."""
        return self._tastes_giving(found.cases, *self._kriged(learnt, found, new))

    def beliefs(self, learnt: Kriging, found: Neighbours, new: bool, cluster: Array) -> Beliefs:
        """Return Gaussian beliefs about the tastes, whose mean shares are the predicted ones.

        Each has its cluster's covariance, times the part of the variation that kriging leaves.
        """
        assert self.priors
        cases, (shares, start) = found.cases, self._kriged(learnt, found, new)
        chance, wanted = np.eye(len(self.priors.weights))[cluster], shares
        covariances = learnt.unexplained * self.priors.dispersions[None].repeat(len(cases), axis=0)
        for _ in range(_CENTRINGS):
            tastes = self._tastes_giving(cases, wanted, start)
            beliefs = Beliefs.of(
                chance, tastes[:, None].repeat(chance.shape[1], axis=1), covariances
            )
            mean = np.maximum(beliefs.expected(cases, self.box)[1], 1e-300)
            wanted = np.nan_to_num(logit_shares(cases, tastes) * shares / mean)
            wanted /= np.maximum(wanted.sum(axis=1, keepdims=True), 1e-300)
        return beliefs

    def _tastes_giving(self, cases: Cases, shares: Array, start: Array) -> Array:
        data = counts_of(replace(cases, counts=_FIRM * np.nan_to_num(shares)))
        return modes(data, self.box.clip(start), self.spread, self.box)

    def _kriged(self, learnt: Kriging, found: Neighbours, new: bool) -> tuple[Array, Array]:
        """The predicted shares, and the mean of the nearest neighbours' tastes."""
        cases, count = found.cases, len(self.mean)
        baseline = np.log(
            np.maximum(baseline_shares(self.mean, self.priors, self.box, cases), 1e-300)
        )
        near = self._near(found, new)
        chunks = (
            Neighbourhoods(*(a[i : i + 200] for a in near)) for i in range(0, len(cases), 200)
        )
        with np.errstate(invalid="ignore"):
            shares = kriging.shifted(
                baseline, np.concatenate([learnt.departures(some) for some in chunks])
            )
        nearest = slice(min(_NEAREST, found.gift.shape[1] // self._views))
        weight = np.where(near.segment[:, 1:] == near.segment[:, :1], 1, 0.05)[:, nearest]
        start = np.einsum(
            "tn,tnk->tk",
            weight / weight.sum(axis=1, keepdims=True),
            found.gift[:, nearest, 1 : 1 + count],
        )
        return shares, start

    @property
    def _views(self) -> int:
        """How many searches there are: one overall, and with several locations one for each."""
        return 1 + self.locations if self.locations > 1 else 1

    def _near(self, found: Neighbours, new: bool = False) -> Neighbourhoods:
        cases, count = found.cases, len(self.design.alternatives)
        given = found.gift[:, :, 1 + len(self.mean) :]
        own = np.column_stack(
            [cases.place, _codes(segments_of(cases.labels)), np.ones((len(cases), 2 * count))]
        )
        members, axes = np.concatenate([own[:, None], given], axis=1), cases.place.shape[1]
        near = Neighbourhoods(
            members[:, :, :axes],
            members[:, :, axes],
            *np.split(members[:, :, axes + 1 :], 2, axis=2),
        )
        ids = np.column_stack([cases.labels["market"].to_numpy(), found.market])
        codes = (
            pa.array(ids.ravel()).dictionary_encode().indices.to_numpy().reshape(ids.shape).copy()
        )
        if new:  # a new market may have the id of a known one, and then learns from it
            codes[:, 0] = -1
        return kriging.without_repeats(near, codes)


def baseline_shares(mean: Array, priors: Priors | None, box: Box, cases: Cases) -> Array:
    """What kriging departs from: the shares of the mean tastes, or the priors' mean shares."""
    return priors.mean_shares(cases, box) if priors else logit_shares(cases, mean[None])


def _codes(segments: Array) -> Array:
    coded = pa.array(segments).dictionary_encode()
    return (hash_text(coded.dictionary) >> np.uint64(12)).astype(float)[coded.indices.to_numpy()]


def _scales(locations: int, views: int, coordinates: int) -> Array:
    """Return what multiplies each coordinate in each view's search: [view, coordinate]."""
    scales = np.ones((views, coordinates))
    for view, part in zip(
        range(1, views), Geometry.parts(locations, coordinates).values(), strict=False
    ):
        scales[view], scales[view, part] = _SIDEWAYS, 1
    return scales


def _viewed_donors(locations: int, views: int, unsent: int, donors: Donors) -> Donors:
    """Repeat the donors for each view, with its scaled places and the view as their segment.

    The last `unsent` values of each gift are dropped.
    """
    place = (donors.place * _scales(locations, views, donors.place.shape[1])[:, None]).reshape(
        views * len(donors.draw), -1
    )
    names = np.repeat(np.arange(views).astype(str).astype(object), len(donors.draw))
    return Donors(
        names,
        place,
        np.tile(donors.draw, views),
        np.tile(donors.market, views),
        np.tile(donors.gift[:, :-unsent], (views, 1)),
    )


def _viewed_queries(locations: int, views: int, block: Cases) -> Iterator[Cases]:
    for first in range(0, len(block), _QUERIES):
        rows = np.arange(first, min(first + _QUERIES, len(block)))
        cases, view = block.take(np.tile(rows, views)), np.repeat(np.arange(views), len(rows))
        labels = cases.labels.rename_columns({"segment": "own segment"}).append_column(
            "segment", pa.array(view.astype(str))
        )
        yield replace(
            cases,
            labels=labels,
            place=cases.place * _scales(locations, views, cases.place.shape[1])[view],
        )


def _gathered(views: int, found: Neighbours) -> Neighbours:
    """Put each query's neighbours from all the views side by side.

    The places and distances are those of the first view, which are the true ones.
    """
    cases = found.cases.take(np.arange(len(found.cases) // views))
    labels = cases.labels.drop_columns("segment").rename_columns({"own segment": "segment"})
    market, gift = (np.concatenate(np.split(a, views), axis=1) for a in (found.market, found.gift))
    return Neighbours(
        replace(cases, labels=labels),
        np.zeros(len(cases), bool),
        found.distance[: len(cases)],
        market,
        gift,
    )


def _as_queries(design: Design, fraction: float, donors: Donors) -> Sequence[Cases]:
    """Turn a random `fraction` of the donors into a block of cases to predict.

    Their `values` hold the baseline shares, `counts` the observed shares, and `weight` the trips.
    """
    rows, count = np.flatnonzero(redraw(donors.draw, 0, 6) < fraction), len(design.alternatives)
    labels = pa.table(
        {
            "market": pa.array(donors.market[rows], pa.string()),
            "segment": pa.array(donors.segment[rows], pa.string()),
        }
    )
    baseline, observed = np.split(donors.gift[rows, -2 * count - 1 : -1], 2, axis=1)
    none, unused = np.zeros(len(rows)), np.empty((len(rows), 0))
    cases = Cases(
        design,
        labels,
        baseline,
        ~np.isnan(observed),
        observed,
        donors.place[rows],
        none > 0,
        donors.draw[rows],
        donors.gift[rows, -1],
        unused,
        unused,
        unused,
    )
    return [cases] if len(rows) else []
