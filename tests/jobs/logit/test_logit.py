"""The multinomial logit, against independent code and closed forms."""

import numpy as np
import pandas as pd
import pytest
from logit_data import (
    COUNTS,
    LONG,
    LONG_UTILITIES,
    MODES,
    NAMES,
    TASTES,
    UTILITIES,
    Reference,
    choosing,
    fit,
    lengthen,
    shares,
    simulate,
    study,
    summary,
)
from pytest import approx
from scipy import optimize, stats
from sklearn.linear_model import LogisticRegression

from glam_spark import (
    GlamResult,
    InputError,
    LatentClassResult,
    Logit,
    LogitResult,
    hausman_test,
    horowitz_test,
    likelihood_ratio_test,
)

PANEL = {"panel": "person"}
FIT = ("parameters", "log_likelihood", "null_log_likelihood", "choices", "bic", "standard_errors")
PREDICTED = [f"predicted_{mode}" for mode in MODES]
HOURLY = {"hourly": {"time": "time", "cost": "cost", "scale": 60}}
NO_WALK = {mode: UTILITIES[mode] for mode in ("car", "bus")}


@pytest.fixture(scope="module")
def frame():
    return simulate()


@pytest.fixture(scope="module")
def truth(frame):
    return Reference(frame)


@pytest.fixture(scope="module")
def markets():
    return simulate(40, seed=1, trips=np.arange(40) + 5)


def same(found, expected, keys=(*FIT, "robust_errors")):
    for key in keys:
        assert found[key] == approx(expected[key]), key


def matches(found, truth, groups=None):
    assert found["converged"]
    assert found["parameters"] == approx(truth.parameters(), abs=1e-7)
    assert found["log_likelihood"] == approx(truth.maximum, rel=1e-10)
    assert found["null_log_likelihood"] == approx(truth.null, rel=1e-10)
    assert found["standard_errors"] == approx(truth.errors())
    assert found["robust_errors"] == approx(truth.errors("robust"))
    if groups is not None:
        assert found["clustered_errors"] == approx(truth.errors("clustered", groups))


def by_case(predictions):
    return predictions.set_index(predictions.case.astype(int)).sort_index()


def made(found, test, against):
    (row,) = (t for t in found["tests"] if (t["test"], t["against"]) == (test, against))
    return row


# Estimates and errors


def test_estimates_errors_and_measures_of_fit(frame, truth):
    result = fit(frame, PANEL)
    found = result.summary()["logit"]
    matches(found, truth, frame.person)
    null = -np.log(truth.offered.sum(axis=1)).sum()
    expected = {
        "cases": 600,
        "decision_makers": frame.person.nunique(),
        "free_parameters": 4,
        "rho2": 1 - truth.maximum / null,
        "adjusted_rho2": 1 - (truth.maximum - 4) / null,
        "aic": 8 - 2 * truth.maximum,
        "bic": 4 * np.log(600) - 2 * truth.maximum,
    }
    same(found, expected, expected)
    same(result.fits.iloc[0], expected, expected)
    assert found["passes"] <= 8 and not found["warnings"]
    table = result.parameters.set_index("name")
    assert table.estimate.to_dict() == found["parameters"]
    for kind in ("standard", "robust", "clustered"):
        assert table[f"{kind}_error"].to_dict() == found[f"{kind}_errors"]


def test_single_choices_without_a_panel_have_no_clustered_errors(frame, truth):
    found = summary(frame)
    matches(found, truth)
    assert found["clustered_errors"] is None


def test_constants_alone_have_a_closed_form():
    counts = pd.DataFrame({"case": [1], "car": 50, "bus": 30, "walk": 20})
    constants = {"car": {}, "bus": {"b": 1}, "walk": {"w": 1}}
    found = summary(counts, COUNTS | {"available": {}}, constants)
    assert found["parameters"] == approx({"b": np.log(0.6), "w": np.log(0.4)})
    errors = {"b": np.sqrt(1 / 50 + 1 / 30), "w": np.sqrt(1 / 50 + 1 / 20)}
    assert found["standard_errors"] == approx(errors)
    assert found["robust_errors"] == approx(errors)


def test_one_cluster_gives_no_clustered_errors(frame):
    """Its score is the gradient, so its sandwich is nothing but rounding."""
    found = summary(frame.assign(person=1), PANEL)
    assert not any((found["clustered_errors"] or {}).values())


def test_scikit_learn_predicts_the_same(frame):
    columns = ["car_time", "bus_cost"]
    utilities = {"car": {}} | {
        mode: {mode: 1} | {f"{mode}_{column}": column for column in columns} for mode in MODES[1:]
    }
    found = by_case(fit(frame, {"available": {}}, utilities).predictions)
    other = LogisticRegression(C=1e12, tol=1e-10, solver="newton-cg")
    expected = other.fit(frame[columns], frame["mode"]).predict_proba(frame[columns])
    assert found[[f"predicted_{m}" for m in other.classes_]].to_numpy() == approx(expected, 1e-5)


def test_ragged_long_rows(frame, truth):
    matches(summary(lengthen(frame), LONG | PANEL, LONG_UTILITIES), truth, frame.person)


def test_an_unavailable_alternative_needs_no_attributes(frame, truth):
    matches(summary(frame.assign(bus_time=frame.bus_time.where(frame.bus_ok == 1))), truth)


def test_captive_cases_are_left_out_and_counted(frame, truth):
    captive = choosing(frame.head(7), "car").assign(car_ok=1, bus_ok=0, walk_ok=0)
    found = summary(pd.concat([frame, captive.assign(case=captive.case + 1000)]))
    matches(found, truth)
    assert (found["cases"], found["uninformative_cases"]) == (600, 7)
    assert "7 cases with one alternative" in found["warnings"][0]


def test_the_order_of_rows_changes_nothing(frame):
    data = PANEL | {"holdout": 0.3}
    assert summary(frame.sample(frac=1, random_state=0), data) == summary(frame, data)


def test_panels_stay_whole_over_several_blocks():
    large = simulate(41_000, seed=2)
    rows = lengthen(large).sample(frac=1, random_state=0)
    assert len(rows) > 100_000
    matches(summary(rows, LONG | PANEL, LONG_UTILITIES), Reference(large), large.person)


def test_panels_longer_than_the_kernels_tile():
    long = simulate(2000, seed=3).assign(person=lambda f: np.minimum(f.case // 100, 12))
    matches(summary(long, PANEL), Reference(long), long.person)


def test_values_of_time_by_the_delta_method(frame, truth):
    found = summary(frame, PANEL, value_of_time=HOURLY)["value_of_time"]["hourly"]
    slope = optimize.approx_fprime(truth.tastes, lambda b: 60 * b[0] / b[1])
    expected = {
        f"{kind}_error": np.sqrt(slope @ truth.covariance(kind, frame.person) @ slope)
        for kind in ("standard", "robust", "clustered")
    }
    assert found == approx(expected | {"estimate": 60 * truth.tastes[0] / truth.tastes[1]})


def test_a_value_of_time_over_a_weak_or_zero_cost_warns(frame):
    noise = simulate(seed=4)
    weak = summary(
        frame.assign(**{f"{m}_cost": noise[f"{m}_cost"] for m in MODES}), value_of_time=HOURLY
    )
    assert abs(weak["parameters"]["cost"]) < 1.96 * weak["robust_errors"]["cost"]
    zero = summary(frame, fixed={"cost": 0}, value_of_time=HOURLY)
    assert zero["value_of_time"]["hourly"]["estimate"] is None
    for found in (weak, zero):
        assert found["warnings"][0].endswith(
            "mean little: hourly; check the cost term, or estimate on data in which costs vary more"
        )


def test_too_few_passes_warn(frame):
    found = summary(frame, max_passes=2)
    assert not found["converged"]
    assert "not converged in 2 passes" in found["warnings"][0]


# Markets


def test_counts_equal_their_individual_choices(markets):
    found = summary(markets, COUNTS)
    matches(found, Reference(markets), markets.case)
    single = pd.concat(markets.loc[markets.index.repeat(markets[m])].assign(mode=m) for m in MODES)
    single = single.assign(person=single.case, case=np.arange(len(single)))
    keys = (*FIT, "robust_errors", "clustered_errors")
    same(summary(single, PANEL), found, keys)
    aggregated = Logit(study() | {"aggregate": {"by": "person"}}).fit(single).summary()
    assert aggregated["aggregate"]["markets"] == 40
    same(aggregated["logit"], found, keys)


def test_shares_with_and_without_a_size(markets):
    size = markets[MODES].sum(axis=1)
    parts = markets.assign(size=size, **{mode: markets[mode] / size for mode in MODES})
    data = {"choice": None, "shares": COUNTS["counts"]}
    sized, unsized = summary(parts, data | {"size": "size"}), summary(parts, data)
    matches(sized, Reference(markets), markets.case)
    matches(unsized, Reference(parts), markets.case)
    assert not sized["warnings"]
    assert "without data.size" in unsized["warnings"][0]


def test_the_outside_alternative_takes_what_is_left(markets):
    markets = markets.assign(car_time=0.0, car_cost=0.0, car_ok=1, size=markets[MODES].sum(axis=1))
    inside = MODES[1:]
    data = {
        "choice": None,
        "counts": {mode: mode for mode in inside},
        "available": {mode: f"{mode}_ok == 1" for mode in inside},
        "outside": "home",
        "size": "size",
    }
    found = summary(markets.drop(columns="car"), data, {m: UTILITIES[m] for m in inside})
    matches(found, Reference(markets), markets.case)


# Weights


def test_weights_are_repeated_rows(frame):
    repeated = frame.loc[frame.index.repeat(frame.w)].assign(case=np.arange(frame.w.sum()))
    expected = summary(repeated, PANEL)
    sampled = summary(frame, PANEL | {"weight": "w"})
    same(sampled, expected, (*FIT, "clustered_errors"))
    matches(sampled, Reference(frame, frame.w), frame.person)
    assert "rely on robust errors" in sampled["warnings"][0]
    counted = summary(frame, PANEL | {"weight": "w"}, frequency_weights=True)
    same(counted, expected)
    assert not counted["warnings"]


@pytest.mark.parametrize("scale", [1e-9, 1e-4, 1e9])
def test_the_scale_of_sampling_weights_is_nothing_to_robust_errors(frame, scale):
    found, truth = summary(frame, {"weight": f"w * {scale}"}), Reference(frame, frame.w)
    assert found["parameters"] == approx(truth.parameters())
    assert found["robust_errors"] == approx(truth.errors("robust"))


def test_a_weight_of_zero_drops_the_case(frame):
    found = summary(frame, {"weight": "w - 1"})
    kept = frame[frame.w > 1]
    matches(found, Reference(kept, kept.w - 1))


def test_population_shares_mend_a_choice_based_sample():
    people = simulate(30_000, seed=5)
    population = people["mode"].value_counts(normalize=True)
    sample = pd.concat(
        people[people["mode"] == m].head(n) for m, n in zip(MODES, (500, 3000, 500), strict=True)
    ).assign(test=lambda f: (f["mode"] == "bus") & (f.case % 3 == 0))
    found = summary(sample, {"holdout": "test"}, population_shares=population.to_dict())
    training = sample[~sample.test]
    weight = training["mode"].map(population / training["mode"].value_counts(normalize=True))
    matches(found, Reference(training, weight))
    for name, taste in zip(NAMES, TASTES, strict=True):
        assert abs(found["parameters"][name] - taste) < 3 * found["robust_errors"][name]
    assert summary(training)["parameters"]["asc_bus"] > TASTES[2] + 1


# Bounds


@pytest.mark.parametrize(
    ("bounds", "held"),
    [
        ({"time": {"min": -0.5}}, {"time": -0.5}),
        ({"cost": {"min": 0}}, {"cost": 0}),
        ({"time": {"max": 0}, "cost": {"min": -9, "max": -0.1}}, {}),
        ({"time": {"max": -2}, "asc_bus": {"min": 0.5, "max": 1}}, {"time": -2, "asc_bus": 0.5}),
    ],
)
def test_bounds_against_scipy(frame, truth, bounds, held):
    result = fit(frame, bounds=bounds)
    found = result.summary()["logit"]
    best = optimize.minimize(
        lambda b: (-truth.value(b), -truth.gradient(b)),
        np.zeros(4),
        jac=True,
        method="L-BFGS-B",
        bounds=[tuple(map(bounds.get(name, {}).get, ("min", "max"))) for name in NAMES],
        tol=1e-14,
    )
    assert list(found["parameters"].values()) == approx(best.x, abs=1e-5)
    matches(found, Reference(frame, **held))
    assert set(result.parameters.query("status == 'on_bound'").name) == set(held)
    assert any("on a bound" in warning for warning in found["warnings"]) == bool(held)


def test_fixed_outranks_bounds_and_is_not_counted(frame):
    bounds = {"cost": {"max": -2}, "asc_bus": {"min": 0.1, "max": 0.1}}
    result = fit(frame, bounds=bounds, fixed={"cost": -1})
    found = result.summary()["logit"]
    matches(found, Reference(frame, cost=-1, asc_bus=0.1))
    assert list(result.parameters.status) == ["estimated", "fixed", "fixed", "estimated"]
    assert found["free_parameters"] == 2
    assert not found["tests"]  # equal shares are no special case of it


@pytest.mark.parametrize("scale", [0, 1, 1e6])
def test_all_fixed_scores_the_given_tastes(frame, truth, scale):
    found = summary(frame, fixed=dict(zip(NAMES, (scale * TASTES).tolist(), strict=True)))
    assert found["log_likelihood"] == approx(truth.value(scale * TASTES), rel=1e-10)
    assert found["converged"] and found["free_parameters"] == 0
    assert found["standard_errors"] == found["robust_errors"] == dict.fromkeys(NAMES)


# Hard numbers


@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e8), (1e6, 1e12)])
def test_units_and_origins_do_not_matter(frame, truth, scale, offset):
    found = summary(
        frame.assign(**{f"{m}_cost": frame[f"{m}_cost"] * scale + offset for m in MODES})
    )
    for key in ("parameters", "standard_errors", "robust_errors"):
        found[key]["cost"] *= scale
    assert found["log_likelihood"] == approx(truth.maximum)
    assert found["parameters"] == approx(truth.parameters())
    assert found["standard_errors"] == approx(truth.errors())
    assert found["robust_errors"] == approx(truth.errors("robust"))


@pytest.mark.parametrize("offset", [1e2, 1e4])
def test_an_offset_in_one_alternative_moves_only_its_constant(frame, truth, offset):
    found = summary(frame.assign(bus_cost=frame.bus_cost + offset))
    expected = truth.parameters()
    expected["asc_bus"] -= offset * expected["cost"]
    assert found["parameters"] == approx(expected, rel=1e-5)
    assert found["standard_errors"]["cost"] == approx(truth.errors()["cost"], rel=1e-3)


@pytest.mark.parametrize("code", [999, 99_999, 99_999_999])
@pytest.mark.parametrize("rows", [1, 50])
def test_a_huge_time_is_as_good_as_unavailable(frame, truth, code, rows):
    """Skims often code a missing connection so."""
    coded = frame.index.isin(frame.index[frame.bus_ok == 0][:rows])
    found = summary(
        frame.assign(bus_time=frame.bus_time.mask(coded, code), bus_ok=frame.bus_ok + coded)
    )
    assert found["converged"]
    assert found["parameters"] == approx(truth.parameters(), abs=1e-5)
    assert found["standard_errors"] == approx(truth.errors(), rel=1e-4)


@pytest.mark.parametrize("time", [1e3, 1e6])
def test_an_outlier_that_was_chosen(frame, time):
    spoilt = frame.copy()
    spoilt.loc[frame.index[frame.bus == 1][0], "bus_time"] = time
    found, likelihood = summary(spoilt), Reference(frame)
    likelihood.x[:, 1, 0] = spoilt.bus_time
    tastes = np.array(list(found["parameters"].values()))
    assert found["converged"]
    assert found["log_likelihood"] == approx(likelihood.value(tastes))
    assert likelihood.gradient(tastes) == approx(np.zeros(4), abs=1e-4)


@pytest.mark.parametrize("taste", [-30, -1000, 1000])
def test_a_huge_fixed_taste_leaves_the_others_a_maximum(frame, truth, taste):
    found = summary(frame, fixed={"cost": taste})
    tastes = np.array(list(found["parameters"].values()))
    assert found["converged"]
    assert found["log_likelihood"] == approx(truth.value(tastes))
    assert np.delete(truth.gradient(tastes), 1) == approx(np.zeros(3), abs=1e-4)


# Holdouts and predictions


def test_holdout_scores(frame):
    result = fit(frame, {"holdout": "case >= 450"})
    found, truth, held = result.summary()["logit"], Reference(frame[:450]), frame[450:]
    matches(found, truth)
    chosen = shares(held, truth.tastes)[held[MODES] == 1]
    assert found["holdout_cases"] == 150
    assert found["holdout_log_likelihood"] == approx(np.log(chosen).sum())
    assert found["holdout_rho2"] == approx(1 - np.log(chosen).sum() / Reference(held).null)
    assert found["holdout_accuracy"] == approx(chosen.mean())
    rows = by_case(result.predictions)
    assert list(rows["sample"]) == ["training"] * 450 + ["holdout"] * 150
    assert rows[PREDICTED].fillna(0).to_numpy() == approx(shares(frame, truth.tastes))


def test_a_fraction_holds_out_whole_people(frame):
    result = fit(frame, PANEL | {"holdout": 0.3})
    held = (by_case(result.predictions)["sample"] == "holdout").to_numpy()
    assert 0.2 < held.mean() < 0.4
    assert not set(frame.person[held]) & set(frame.person[~held])
    matches(result.summary()["logit"], Reference(frame[~held]))


def test_a_saved_model_predicts_cases_without_outcomes(frame, truth, tmp_path):
    result = fit(frame, PANEL, value_of_time=HOURLY)
    result.save(tmp_path / "model")
    loaded = LogitResult.load(tmp_path / "model")
    assert loaded.summary() == result.summary()
    for table in ("fits", "parameters", "tests", "predictions"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(result, table))
    new = simulate(30, seed=6).drop(columns=["mode", "person", *MODES])
    new.loc[0, ["car_time", "car_ok"]] = -1e6, 1
    for model in (result, loaded):
        rows = by_case(model.predict(new))
        assert rows[PREDICTED].fillna(0).to_numpy() == approx(shares(new, truth.tastes))
        assert set(rows["sample"]) == {"new"}
    for kind in (LatentClassResult, GlamResult):
        with pytest.raises(InputError, match=f"is no {kind.__name__}: it holds logit"):
            kind.load(tmp_path / "model")


def test_new_long_rows_may_lack_an_alternative(frame, truth):
    result = fit(lengthen(frame), LONG, LONG_UTILITIES)
    new = simulate(30, seed=7).assign(bus_ok=0)
    rows = by_case(result.predict(lengthen(new).drop(columns="chosen")))
    assert rows[PREDICTED].fillna(0).to_numpy() == approx(shares(new, truth.tastes))


# Tests


def test_likelihood_ratio_and_horowitz(frame, truth):
    fixed = {"asc_bus": 0, "cost": -0.5}
    general, restricted = fit(frame, tests={"less": {"fixed": fixed}}), fit(frame, fixed=fixed)
    found, less = general.summary()["logit"], Reference(frame, **fixed).maximum
    for row, base, degrees in (
        (made(found, "likelihood_ratio", "equal shares"), truth.null, 4),
        (made(found, "likelihood_ratio", "less"), less, 2),
        (vars(likelihood_ratio_test(restricted, general)), less, 2),
    ):
        statistic = 2 * (truth.maximum - base)
        assert (row["statistic"], row["degrees_of_freedom"]) == approx((statistic, degrees))
        assert row["p_value"] == approx(stats.chi2.sf(statistic, degrees), rel=1e-6, abs=0)
    # Ben-Akiva and Swait's form of the bound, from the difference z of adjusted rho².
    z = (1 - (truth.maximum - 4) / truth.null) - (1 - (less - 2) / truth.null)
    bound = stats.norm.cdf(-np.sqrt(-2 * z * truth.null + (4 - 2)))
    for row, winner in (
        (made(found, "horowitz", "less"), "the full model"),
        (vars(horowitz_test(general, restricted)), "the first"),
        (vars(horowitz_test(restricted, general)), "the second"),
    ):
        assert (row["p_value"], row["note"]) == (approx(bound), f"favours {winner}")


def test_hausman(frame, truth):
    rest = frame.query("mode != 'walk' and car_ok == 1 and bus_ok == 1").assign(walk_ok=0)
    fewer = Reference(rest, asc_walk=0)
    gap = (fewer.tastes - truth.tastes)[:3]
    statistic = gap @ np.linalg.solve(fewer.covariance() - truth.covariance()[:3, :3], gap)
    full = fit(frame, tests={"iia": {"without": ["walk"]}})
    for row in (
        made(full.summary()["logit"], "hausman", "iia"),
        vars(hausman_test(fit(rest, {"available": {}}, NO_WALK), full)),
    ):
        assert (row["statistic"], row["degrees_of_freedom"]) == approx((statistic, 3), rel=1e-5)
        assert row["p_value"] == approx(stats.chi2.sf(statistic, 3), rel=1e-5)


def test_hausman_without_the_base_alternative_compares_only_the_slopes(frame, truth):
    rest = frame.query("mode != 'car' and walk_ok == 1 and bus_ok == 1").assign(car_ok=0)
    fewer = Reference(rest, asc_walk=0)
    gap, spread = fewer.tastes - truth.tastes, fewer.covariance() - truth.covariance()[:3, :3]
    row = made(summary(frame, tests={"iia": {"without": ["car"]}}), "hausman", "iia")
    statistic = gap[:2] @ np.linalg.solve(spread[:2, :2], gap[:2])
    assert (row["statistic"], row["degrees_of_freedom"]) == approx((statistic, 2), rel=1e-5)


def test_hausman_rejects_a_red_and_a_blue_bus():
    buses = simulate(3000, seed=8).assign(car_ok=1, bus_ok=1, walk_ok=1)
    rng = np.random.default_rng(8)
    times = buses[[f"{mode}_time" for mode in MODES]].to_numpy()
    utility = rng.gumbel(size=(3000, 2))[:, [0, 1, 1]] + rng.normal(0, 0.1, (3000, 3)) - times
    buses = choosing(buses, np.array(MODES)[utility.argmax(axis=1)])
    row = made(summary(buses, tests={"iia": {"without": ["car"]}}), "hausman", "iia")
    assert row["p_value"] < 1e-6


# Segments


def test_segments_equal_separate_fits_and_are_tested_against_one(frame, truth):
    result = fit(frame, PANEL, by="region")
    found = result.summary()["logit"]
    rows, total = by_case(result.predictions), 0
    assert list(found["segments"]) == list(result.fits.segment) == ["east", "north", "west"]
    for name, part in frame.groupby("region"):
        own = Reference(part)
        matches(found["segments"][name], own, part.person)
        predicted = rows[rows.segment == name][PREDICTED].fillna(0).to_numpy()
        assert predicted == approx(shares(part, own.tastes))
        total += own.maximum
    assert (found["log_likelihood"], found["bic"]) == approx((total, 12 * np.log(600) - 2 * total))
    statistic = 2 * (total - truth.maximum)
    for row in (
        made(found, "likelihood_ratio", "pooled"),
        vars(likelihood_ratio_test(fit(frame), result)),
    ):
        assert (row["statistic"], row["p_value"]) == approx(
            (statistic, stats.chi2.sf(statistic, 8))
        )


def test_a_failing_segment_is_named_and_the_others_finish(frame):
    lost = (frame.region == "north") & (frame["mode"] == "walk")
    result = fit(frame[~lost], by="region")
    found, others = result.summary()["logit"], frame[frame.region != "north"]
    assert list(found["failed_segments"]) == ["north"]
    assert "asc_walk" in result.fits.set_index("segment").failure["north"]
    assert "segment north failed" in found["warnings"][0]
    assert found["cases"] == len(others)
    expected = sum(Reference(part).maximum for _, part in others.groupby("region"))
    assert found["log_likelihood"] == approx(expected)
    new = frame.head(3).assign(region=["east", "north", "south"])
    with pytest.warns(UserWarning, match="2 new cases not predicted"):
        rows = by_case(result.predict(new))
    assert list(rows[PREDICTED].sum(axis=1)) == approx([1, 0, 0])


def test_a_segment_that_is_all_held_out_fails_alone(frame):
    found = summary(frame, {"holdout": "region == 'west'"}, by="region")
    assert list(found["segments"]) == ["east", "north"]
    assert "0 cases to estimate on" in found["failed_segments"]["west"]


def test_a_person_in_two_segments_is_one_in_each(frame):
    frame = frame.assign(purpose=frame.case % 2)
    found = summary(frame, PANEL, by="purpose")
    for name, part in frame.groupby("purpose"):
        matches(found["segments"][str(name)], Reference(part), part.person)
    assert found["decision_makers"] == frame.groupby(["person", "purpose"]).ngroups


# Real data, against figures that independent code gave


def published(shared, name):
    choices = pd.read_csv(shared / "data" / f"{name}.csv")
    return Logit(shared / "studies" / f"{name}.yaml").fit(choices).summary()["logit"]


def test_swissmetro(shared):
    found = published(shared, "swissmetro")
    assert found["log_likelihood"] == approx(-5331.252, abs=1e-3)
    time = [found[key]["time"] for key in ("parameters", "standard_errors", "robust_errors")]
    assert time == approx([-1.27786, 0.05688, 0.10425], abs=1e-5)


def test_london_commutes(shared):
    found = published(shared, "london_commutes")
    assert found["log_likelihood"] == approx(-4017.469, abs=1e-3)
    assert found["holdout_log_likelihood"] == approx(-1914.17, abs=1e-2)
