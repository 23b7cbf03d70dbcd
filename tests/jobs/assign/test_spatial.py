"""Spatial transfer, against the neighbours' average, plain kriging and simulated truth."""

import numpy as np
import pandas as pd
import policy_data
import pytest
from posterior_data import MODES, accuracy, markets, transferring
from scipy.special import softmax

from glam_spark import Glam, GlamResult, InputError
from glam_spark.data import simulation
from glam_spark.models.kriging import Geometry, Kriging, Neighbourhoods


def test_departures_are_the_conditional_mean_of_a_gaussian_process():
    rng, variances = np.random.default_rng(0), np.array([0.5, 2.0])
    place, segment = rng.normal(size=(9, 2)), rng.integers(2, size=9)
    departure, noise = rng.normal(size=(9, 2)), rng.uniform(0.1, 1, (9, 2))
    near = Neighbourhoods(place[None], segment[None], departure[None], noise[None])
    geometry = Geometry(0, np.array([2.0]))
    weights = dict.fromkeys(geometry.likenesses(near), 0.0) | {
        "features, near": 0.7,
        "segment": 0.3,
    }
    found = Kriging(geometry, weights, variances).departures(near)[0]
    apart = np.linalg.norm(place[:, None] - place, axis=2)
    kernel = 0.7 * np.exp(-apart / 3) + 0.3 * (segment[:, None] == segment)
    for j, variance in enumerate(variances):
        precision = np.linalg.inv(variance * kernel + np.diag(noise[:, j]))
        expected = -precision[0, 1:] @ departure[1:, j] / precision[0, 0]
        assert found[j] == pytest.approx(expected, abs=1e-3)


def test_it_is_nearer_than_neighbours_to_the_simulators_true_shares():
    truth, modes = simulation.Region(1500, 0).describe(np.arange(1500)), list(simulation.MODES)
    counts = np.random.default_rng(0).multinomial(25, truth.shares)
    columns = {"": counts} | {f"{n}_": truth.attributes[n] for n in ("time", "cost")}
    frame = pd.DataFrame(
        truth.keys
        | truth.place
        | {prefix + m: v[:, j] for prefix, v in columns.items() for j, m in enumerate(modes)}
    ).assign(id=range(1500))
    study = {
        "data": {"layout": "wide", "id": "id", "counts": {m: m for m in modes}}
        | {"holdout": 0.2, "segment": "segment"},
        "utilities": {
            m: {"time": f"time_{m} / 60", "cost": f"cost_{m}"} | ({f"asc_{m}": 1} if j else {})
            for j, m in enumerate(modes)
        },
        "estimate": {"method": "posterior"},
    }

    def miss(method):
        assign = {"method": method, "locations": [simulation.PLACE[:2], simulation.PLACE[2:]]}
        found = Glam(study | {"assign": assign}).fit(frame).assignments
        predicted = found[[f"predicted_{m}" for m in modes]].to_numpy()
        return abs(predicted - truth.shares[found["id"].astype(int)]).mean()

    assert miss("spatial") < 0.95 * miss("neighbours")


@pytest.mark.parametrize("method", ["projection", "posterior"])
def test_spatial_transfer_beats_neighbours_without_seeing_the_holdout(method, tmp_path):
    frame, study = markets(700, 80, zonal=0.8), transferring(method, "spatial")
    result = Glam(study).fit(frame)
    assert accuracy(result) > 0.02 + accuracy(Glam(transferring(method, "neighbours")).fit(frame))
    predicted, held = (
        result.assignments.filter(like="predicted_"),
        frame["id"].isin(result.assignments["id"]),
    )
    changed = Glam(study).fit(frame.assign(car=frame["car"].mask(held, 999))).assignments
    pd.testing.assert_frame_equal(changed.filter(like="predicted_"), predicted)
    result.save(tmp_path / "model")
    new = GlamResult.load(tmp_path / "model").predict(frame[held].drop(columns=list(MODES)))
    pd.testing.assert_frame_equal(new.filter(like="predicted_"), predicted, atol=1e-5)


@pytest.mark.parametrize("assign", [{"locations": [["x0", "y0"]]}, {"features": ["x0", "y0"]}])
def test_spatial_transfer_on_one_place_or_on_features(assign):
    frame = markets(400, 80, zonal=0.8)
    spatial, plain = (
        Glam(transferring("posterior", t, **assign)).fit(frame) for t in ("spatial", "neighbours")
    )
    assert accuracy(spatial) > accuracy(plain)
    with pytest.raises(InputError, match="at least 10 markets"):
        Glam(transferring("posterior", "spatial", **assign)).fit(frame.head(9))


def test_segments_that_differ_are_learnt_and_an_unknown_one_lies_between():
    frame = markets(400, 200, apart=3).assign(group=np.where(np.arange(400) % 3, "most", "keen"))
    result = Glam(transferring("posterior", "spatial")).fit(frame)
    likeness = result.summary()["assign"]["likeness"]
    assert max(likeness, key=likeness.get).startswith("segment")
    new = frame.head(40).drop(columns=list(MODES)).assign(id=[f"new{n}" for n in range(40)])
    most, unknown, keen = (
        result.predict(new.assign(group=group))["taste_asc_bus"].mean()
        for group in ("most", "other", "keen")
    )
    assert most < unknown < keen
    assert keen - most > 1.5


@pytest.mark.parametrize("method", ["projection", "posterior"])
def test_new_markets_get_tastes_that_give_their_shares_whatever_their_company(method):
    frame = markets(400, 80, zonal=0.8)
    study = transferring(method, "spatial") | {"bounds": {"time": {"max": -1.98}}}
    result, new = Glam(study).fit(frame), markets(30, 80, 1).drop(columns=list(MODES))
    new = new.assign(id="new" + new["id"], x0=np.r_[120, new["x0"][1:]])  # one is far from all
    found = result.predict(new)
    utility = np.column_stack(
        [
            found["taste_time"] * new[f"time_{mode}"]
            + found["taste_cost"] * new[f"cost_{mode}"]
            + found.get(f"taste_asc_{mode}", 0)
            for mode in MODES
        ]
    )
    predicted, at_mean = found.filter(like="predicted_").to_numpy(), softmax(utility, axis=1)
    if method == "projection":
        assert predicted == pytest.approx(at_mean)
    else:  # averaging over what is unknown favours the rarest mode
        assert predicted.min(axis=1).mean() > at_mean.min(axis=1).mean()
    assert found["taste_time"].max() <= -1.98
    pd.testing.assert_frame_equal(result.predict(new.head(1)), found.head(1), atol=1e-5)


@pytest.mark.parametrize("method", ["projection", "posterior"])
def test_unavailable_alternatives_get_no_share(method):
    frame, modes = policy_data.simulate(160), policy_data.MODES
    alone = {f"{mode}{end}": 0 for mode in modes[1:] for end in ("", "_ok")}
    for name, value in (alone | {"car": 1, "car_ok": 1}).items():
        frame.loc[[0, 3], name] = value  # one for training, and one held out
    study = policy_data.study(
        {"size": None} if method == "projection" else {},
        estimate={"method": method},
        assign=policy_data.ASSIGN | {"method": "spatial"},
    )
    result = Glam(study).fit(frame)
    assert result.summary()["assign"]["uninformative_markets"] == 1
    assert accuracy(result) > 0.85
    found = policy_data.in_order(result.predict(frame.drop(columns=modes)), frame)
    shares = found[[f"predicted_{mode}" for mode in modes]].fillna(0).to_numpy()
    assert ((shares > 0) == policy_data.columns(frame, "ok")).all()
    assert shares.sum(axis=1) == pytest.approx(1)
    assert np.isfinite(found.filter(like="taste_")).all(axis=None)


@pytest.mark.parametrize(("count", "scale"), [(11, 1), (100, 0)], ids=["few", "one place"])
def test_with_little_to_learn_from_it_is_as_good_as_neighbours(count, scale):
    frame = markets(count + 50, 200)
    frame = frame.assign(**{c: scale * frame[c] for c in ("x0", "y0", "x1", "y1")}, n=frame.index)
    studies = [transferring("posterior", transfer) for transfer in ("spatial", "neighbours")]
    spatial, plain = (
        Glam(study | {"data": study["data"] | {"holdout": f"n >= {count}"}}).fit(frame)
        for study in studies
    )
    assert accuracy(spatial) > accuracy(plain) - 0.02


def test_the_order_of_rows_changes_nothing():
    frame, study = markets(400, 80, zonal=0.8), transferring("posterior", "spatial")
    found, expected = (Glam(study).fit(rows).assignments for rows in (frame[::-1], frame))
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)
