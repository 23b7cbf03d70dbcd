"""Every way of writing the same markets gives the same tastes."""

import numpy as np
import pandas as pd
import pytest

from glam_spark import Glam

MODES = ["bus", "car", "walk"]
WIDE = {"layout": "wide", "id": "zone", "counts": {m: f"n_{m}" for m in MODES}}
LONG = {"layout": "long", "id": "zone", "alternative": "mode", "count": "n"}
BY_COLUMN = {m: {"time": f"t_{m}"} for m in MODES}
BY_ROW = {"*": {"time": "t"}}
ASSIGN = {"neighbours": 1, "features": ["east"]}


@pytest.fixture
def wide():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"zone": [f"{i:03}" for i in range(200)], "east": rng.random(200)})
    for m in MODES:
        frame[f"t_{m}"], frame[f"n_{m}"] = rng.uniform(0, 2, 200), rng.integers(1, 30, 200)
    frame["total"] = frame.n_bus + frame.n_car + frame.n_walk
    return frame.assign(**{f"s_{m}": frame[f"n_{m}"] / frame.total for m in MODES})


def lengthen(wide):
    long = pd.wide_to_long(wide, ["t", "n", "s"], "zone", "mode", sep="_", suffix=r"\w+")
    return long.reset_index().sample(frac=1, random_state=0)


def fit(frame, data, utilities=None, **sections):
    utilities = dict(utilities or (BY_COLUMN if data["layout"] == "wide" else BY_ROW))
    for m in MODES[:2]:
        utilities[m] = {**utilities.get(m, {}), f"asc_{m}": 1}
    return Glam({"data": data, "utilities": utilities, **sections}).fit(frame)


def assert_same(one, other):
    columns = list(one.tastes.filter(regex="^(market|trips|taste_|observed_|fitted_)"))
    pd.testing.assert_frame_equal(one.tastes[columns], other.tastes[columns], atol=1e-6)


def test_fitted_shares_are_the_logit_of_the_tastes(wide):
    tastes = fit(wide, WIDE, estimate={"tolerance": 0.1}).tastes
    assert list(tastes.zone) == list(wide.zone)
    utility = wide[[f"t_{m}" for m in MODES]].to_numpy() * tastes[["taste_time"]].to_numpy()
    utility[:, :2] += tastes[["taste_asc_bus", "taste_asc_car"]].to_numpy()
    shares = np.exp(utility) / np.exp(utility).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(tastes[[f"fitted_{m}" for m in MODES]], shares)
    np.testing.assert_allclose(tastes.observed_car, wide.s_car)
    assert np.abs(utility[:, 0] - utility[:, 1] - np.log(wide.n_bus / wide.n_car)).max() < 0.1001


def test_counts_and_shares_wide_and_long(wide):
    expected, shares = fit(wide, WIDE), {m: f"s_{m}" for m in MODES}
    assert_same(expected, fit(wide, WIDE | {"counts": None, "shares": shares, "size": "total"}))
    assert_same(expected, fit(wide.astype(str), WIDE))
    long = lengthen(wide)
    assert_same(expected, fit(long, LONG))
    assert_same(expected, fit(long, LONG, {m: {"time": "t"} for m in MODES}))
    assert_same(expected, fit(long, LONG | {"count": None, "share": "s", "size": "total"}))
    assert_same(expected, fit(long, LONG, aggregate={"by": "zone"}))


def test_choices_wide_and_long(wide):
    wide["chosen"] = wide[[f"n_{m}" for m in MODES]].idxmax(axis=1).str[2:]
    expected = fit(wide.assign(**{f"n_{m}": (wide.chosen == m) * 1 for m in MODES}), WIDE)
    assert_same(expected, fit(wide, WIDE | {"counts": None, "choice": "chosen"}))
    long = lengthen(wide).assign(n=lambda f: f["mode"] == f.chosen)
    assert_same(expected, fit(long, LONG | {"count": None, "choice": "n"}))


def test_the_outside_alternative_takes_the_rest(wide):
    expected = fit(wide.assign(t_walk=0.0), WIDE)
    outside, inside = {"outside": "walk", "size": "total"}, {m: BY_COLUMN[m] for m in MODES[:2]}
    for key in ("counts", "shares"):
        columns = {m: f"{'n' if key == 'counts' else 's'}_{m}" for m in inside}
        assert_same(expected, fit(wide, WIDE | outside | {"counts": None, key: columns}, inside))
    long = lengthen(wide).query("mode != 'walk'")
    assert_same(expected, fit(long, LONG | outside))
    assert_same(expected, fit(long, LONG | outside | {"count": None, "share": "s"}))
    assert_same(expected, fit(long, LONG | outside, aggregate={"by": "zone"}))


def test_an_unavailable_alternative_is_an_absent_row(wide):
    wide.loc[wide.east > 0.7, ["n_bus", "t_bus"]] = np.nan
    expected, long = fit(wide, WIDE | {"available": {"bus": "east <= 0.7"}}), lengthen(wide)
    assert list(expected.tastes.fitted_bus > 0) == list(wide.east <= 0.7)
    assert_same(expected, fit(long.dropna(), LONG))
    assert_same(expected, fit(long, LONG | {"available": "not missing(t)"}))


def test_a_weight_multiplies_the_counts(wide):
    scaled = wide.assign(**{f"n_{m}": wide[f"n_{m}"] * (1 + wide.east) for m in MODES})
    assert_same(fit(scaled, WIDE), fit(lengthen(wide), LONG | {"weight": "1 + east"}))


def test_where_and_derive(wide):
    data = LONG | {"where": "east < 0.5", "derive": {"t": "minutes / 60", "minutes": "secs / 60"}}
    long = lengthen(wide).assign(secs=lambda f: f.t * 3600).drop(columns="t")
    assert_same(fit(wide[wide.east < 0.5], WIDE), fit(long, data))


@pytest.mark.parametrize("codes", [(1, 2, 3), (1.0, 2.0, 3.0), ("1", "2", "3"), (1, "2", 3.0)])
def test_a_number_and_its_text_name_one_alternative(wide, codes):
    long = lengthen(wide)
    long["mode"] = [codes[MODES.index(m)] for m in long["mode"]]
    utilities = {1: {"time": "t"}, "2": {"time": "t"}, 3.0: {"time": "t"}}
    tastes = Glam({"data": LONG, "utilities": utilities}).fit(long).tastes
    np.testing.assert_allclose(tastes.observed_2, wide.s_car)


def held(frame, data, **sections):
    return set(fit(frame, data | {"holdout": 0.3}, assign=ASSIGN, **sections).assignments.zone)


def test_a_holdout_fraction_depends_only_on_the_id_and_the_seed(wide):
    zones = held(wide, WIDE)
    assert 40 < len(zones) < 80
    assert held(lengthen(wide), LONG) == zones != held(wide, WIDE, seed=1)
    assert held(wide[:100], WIDE) == zones & set(wide.zone[:100])


def test_a_holdout_keeps_panels_whole(wide):
    wide["person"] = wide.index // 4
    out = wide.zone.isin(held(wide, WIDE | {"panel": "person"}))
    assert set(out.groupby(wide.person).sum()) == {0, 4}


@pytest.mark.parametrize("data", [WIDE, LONG])
def test_new_markets_take_their_neighbours_tastes(wide, data):
    shape = lengthen if data is LONG else pd.DataFrame
    result = fit(shape(wide[:150]), data, assign=ASSIGN)
    new = shape(wide[150:]).sort_values("zone")
    found = result.predict(new.filter(regex="^(zone|mode|east|t|t_.*)$"))
    nearest = np.abs(wide.east.to_numpy()[150:, None] - wide.east.to_numpy()[:150]).argmin(axis=1)
    tastes = result.tastes.iloc[nearest].reset_index()
    np.testing.assert_allclose(found.taste_time, tastes.taste_time)
    gap = tastes.taste_asc_car + tastes.taste_time * (wide.t_car - wide.t_walk).to_numpy()[150:]
    np.testing.assert_allclose(np.log(found.predicted_car / found.predicted_walk), gap)


def test_new_markets_of_an_aggregated_study_keep_to_their_segment(wide):
    trips = lengthen(wide[:20]).assign(age=lambda f: np.where(f.east > 0.5, 70, 30))
    data = {"layout": "trips", "alternative": "mode", "weight": "n", "segment": "age >= 65"}
    result = fit(trips, data, aggregate={"by": "zone"}, assign=ASSIGN)
    new = trips[["zone", "mode", "t", "east"]]
    for segment in ({"age": trips.age}, {"segment": trips.age >= 65}):
        found = result.predict(new.assign(**segment)).sort_values("market")
        np.testing.assert_allclose(found.predicted_car, result.tastes.fitted_car)


@pytest.mark.parametrize(
    "ids",
    [
        np.arange(200) + 2**60,
        np.arange(200) / 8,
        pd.date_range("2020-01-01", periods=200, freq="h"),
        pd.date_range("2020-01-01", periods=200).date,
    ],
)
def test_ids_of_any_type_stay_distinct(wide, ids):
    tastes = fit(wide.assign(zone=ids).set_index("zone"), WIDE).tastes
    np.testing.assert_allclose(sorted(tastes.observed_car), sorted(wide.s_car))


def test_a_long_sum_is_a_term(wide):
    utilities = {m: {"time": "(" + "+".join([f"t_{m}"] * 140) + ") / 140"} for m in MODES}
    assert_same(fit(wide, WIDE), fit(wide, WIDE, utilities))
