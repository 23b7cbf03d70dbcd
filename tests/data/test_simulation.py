"""The simulated trips, against the truth that is published with them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from glam_spark.data.simulation import MODES, Region

KEYS = ["origin", "destination", "segment"]
SHARES = [f"share_{mode}" for mode in MODES]


def counts_and_truth(region, trips):
    counts = region.trips(0, trips).to_pandas().groupby([*KEYS, "mode"]).size().unstack()
    truth = region.truth(0, region.markets).to_pandas().set_index(KEYS)
    return counts[list(MODES)].fillna(0).to_numpy(), truth.loc[counts.index, SHARES].to_numpy()


@pytest.mark.parametrize("table", ["trips", "truth"])
def test_rows_depend_on_the_seed_but_not_on_chunking(table):
    rows = getattr(Region(1000, 1), table)
    assert pa.concat_tables([rows(0, 1), rows(1, 377), rows(377, 1000)]).equals(rows(0, 1000))
    assert not getattr(Region(1000, 2), table)(0, 1000).equals(rows(0, 1000))


def test_trip_numbers_may_exceed_32_bits():
    low, high = (Region(100, 0).trips(first, first + 50).to_pandas() for first in (0, 2**32))
    assert high.trip.tolist() == list(range(2**32, 2**32 + 50))
    assert (low.origin != high.origin).any()


@pytest.mark.parametrize("markets", [1, 7, 4608, 4609, 120_740])
def test_markets_have_distinct_keys(markets):
    assert len(Region(markets, 0).truth(0, markets).to_pandas().groupby(KEYS)) == markets


def test_choices_are_multinomial_draws_from_the_true_shares():
    counts, shares = counts_and_truth(Region(400, 3), 200_000)
    expected = counts.sum(axis=1, keepdims=True) * shares
    z = ((counts - expected) / np.sqrt(expected * (1 - shares)))[expected > 10]
    assert len(z) > 500
    assert abs(z.mean()) < 0.1
    assert z.std() == pytest.approx(1, abs=0.1)


def test_true_shares_are_the_logit_of_the_true_tastes():
    markets = Region(500, 0).describe(np.arange(500))
    b = pd.DataFrame(markets.tastes)
    x = {name: pd.DataFrame(v, columns=MODES) for name, v in markets.attributes.items()}
    hours, paid = x["time"] / 60, x["cost"].mul(b.cost, axis=0)
    transit = (
        b.time_in_vehicle * hours.transit
        + (b.time_access * x["access"].transit + b.time_egress * x["egress"].transit) / 60
        + b.transfers * x["transfers"].transit
    )
    utility = [
        b.asc_driving + b.time_auto * hours.driving + paid.driving,
        b.asc_transit + transit + paid.transit,
        b.asc_ondemand
        + b.time_auto * hours.ondemand
        + paid.ondemand
        + b.surge * x["surge"].ondemand,
        b.asc_biking + b.time_active * hours.biking,
        b.asc_walking + b.time_active * hours.walking,
        b.time_auto * hours.carpool + paid.carpool,
    ]
    weight = np.exp(np.column_stack(utility))
    assert_allclose(markets.shares, weight / weight.sum(axis=1, keepdims=True))


def test_many_shares_are_zero_at_the_papers_trips_per_market():
    counts, _ = counts_and_truth(Region(600, 0), 600 * 443)
    assert 0.1 < (counts == 0).mean() < 0.5
    assert (counts.sum(axis=0) > 0.002 * counts.sum()).all()


def test_the_on_demand_fare_is_endogenous():
    markets = Region(8000, 0).describe(np.arange(8000))
    cost = markets.attributes["cost"]
    unobserved = markets.tastes["surge"] * markets.attributes["surge"][:, MODES.index("ondemand")]
    assert np.corrcoef(cost[:, MODES.index("ondemand")], unobserved)[0, 1] > 0.3
    assert abs(np.corrcoef(cost[:, MODES.index("driving")], unobserved)[0, 1]) < 0.1
    assert cost.min() >= 0


def test_clusters_are_spatial():
    truth = Region(8000, 0).truth(0, 8000).to_pandas()
    assert 0.2 < truth.cluster.mean() < 0.8
    assert (truth.cluster == truth.groupby("origin").cluster.transform("median")).mean() > 0.9
