"""The latent class job, through the Python API."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from latent_data import (
    AGE,
    EVERY,
    FEMALE,
    INCOME,
    LOGIT,
    MAIN,
    MIXTURE,
    MODES,
    NAMES,
    TASTES,
    Truth,
    fit,
    reported,
    simulate,
    study,
    summary,
)
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.mixture import GaussianMixture

from glam_spark import LatentClass, LatentClassResult, Logit
from glam_spark.api.base import study_of
from glam_spark.backends import to_table
from glam_spark.data.dataset import prepare
from glam_spark.engine.rounds import drive
from glam_spark.jobs.choice import fitting
from glam_spark.jobs.markets import from_source
from glam_spark.models.logit.sample import Panels, Sampling

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
PANEL = simulate(trips=2)
WEIGHTED = {"weight": "w"}
SMALL_TABLES = ["parameters", "profiles", "elasticities", "tests"]


@cache
def fitted(model):
    return fit(PANEL, MAIN[model], WEIGHTED, profile=["owner"])


def spread(frame, prefix, labels):
    """Columns as an array, with zero for an unavailable alternative."""
    return frame[[f"{prefix}_{label}" for label in labels]].fillna(0).to_numpy(float)


def ordered(frame, key="case"):
    return frame.sort_values(key, key=lambda ids: ids.astype(int), ignore_index=True)


def objective(result):
    return summary(result)["joint_log_likelihood"] or summary(result)["log_likelihood"]


def assert_same_fit(one, other):
    assert objective(one) == pytest.approx(objective(other), rel=1e-9)
    for key in ("log_likelihood", "bic", "class_sizes", "market_shares"):
        assert summary(one)[key] == pytest.approx(summary(other)[key], rel=1e-7)
    for column in ("estimate", "standard_error", "robust_error"):
        assert_allclose(one.parameters[column], other.parameters[column], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("model", EVERY)
def test_no_step_falls_and_em_alone_reaches_the_same_top(model):
    results = {a: fit(PANEL, EVERY[model], WEIGHTED, algorithm=a) for a in ("hybrid", "em")}
    for algorithm, result in results.items():
        trace = result.trace
        assert trace.start.nunique() == 4
        assert trace.groupby("start").log_likelihood.diff().min() >= 0
        assert ("newton" in set(trace.step)) == (algorithm == "hybrid")
        assert trace[trace.best].log_likelihood.iloc[-1] == pytest.approx(objective(result))
        assert summary(result)["converged"]
    assert objective(results["em"]) == pytest.approx(objective(results["hybrid"]), abs=1e-4)
    for column in ("estimate", "standard_error"):
        assert_allclose(*(r.parameters[column] for r in results.values()), rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("kind", ["random", "kmeans", "incremental"])
@pytest.mark.parametrize("model", MAIN)
def test_each_kind_of_start_finds_the_top_alone(model, kind):
    result = fit(PANEL, MAIN[model], WEIGHTED, starts={kind: 3})
    assert set(result.trace.kind) == {kind}
    assert_same_fit(result, fitted(model))


def test_starts_and_numbers_of_classes_share_their_rounds(monkeypatch):
    rounds = []

    def counting(blocks, steps, progress):
        rounds.append([])
        return drive(blocks, steps, rounds[-1].append)

    monkeypatch.setattr(fitting, "drive", counting)
    trace = fit(simulate(shares=(0.4, 0.3, 0.3)), classes=[2, 3], starts={"random": 8}).trace
    search, passes = max(rounds, key=sum), trace.groupby(["classes", "start"])["pass"].max()
    assert search[0] == len(passes) == 16
    assert passes.max() <= len(search) <= passes.max() + 5 < passes.sum() / 4


def test_starts_are_counted_as_the_trace_shows():
    result = fit(PANEL, LOGIT, classes=3, starts=8)
    ends, found = result.trace.groupby("start").log_likelihood.last(), summary(result)
    assert 0 < found["starts_at_best"] == (ends > ends.max() * (1 + 1e-6)).sum() < 8
    assert found["start_spread"] == pytest.approx(ends.std(ddof=0))


@pytest.mark.parametrize("model", EVERY)
def test_weights_are_repeated_people(model):
    repeated = PANEL.loc[PANEL.index.repeat(PANEL.w)]
    copy = repeated.groupby("case").cumcount()
    repeated = repeated.assign(person=repeated.person * 3 + copy, case=repeated.case * 3 + copy)
    weighted, plain = (
        fit(PANEL, EVERY[model], WEIGHTED, frequency_weights=True),
        fit(repeated, EVERY[model]),
    )
    assert_same_fit(weighted, plain)
    assert_frame_equal(weighted.profiles, plain.profiles)
    assert_frame_equal(weighted.elasticities, plain.elasticities)


@pytest.mark.parametrize("factor", [1e-4, 1e5])
@pytest.mark.parametrize("model", MAIN)
def test_the_scale_of_sampling_weights_changes_no_estimate_or_robust_error(model, factor):
    scaled = fit(PANEL.assign(w=PANEL.w * factor), MAIN[model], WEIGHTED)
    for column in ("estimate", "robust_error"):
        assert_allclose(scaled.parameters[column], fitted(model).parameters[column], rtol=1e-4)


@pytest.mark.parametrize("model", MAIN)
def test_market_counts_are_a_panel_of_repeated_choices(model):
    markets = simulate(150, cases=(1, 1), trips=12)
    trips = markets.melt(markets.columns.difference(MODES), var_name="mode", value_name="n")
    trips = trips.loc[trips.index.repeat(trips.n)].assign(case=lambda f: range(len(f)))
    assert_same_fit(
        fit(markets, MAIN[model], {"panel": None}),
        fit(trips, MAIN[model], {"counts": None, "choice": "mode"}),
    )


@pytest.mark.parametrize("model", ["logit", "mixture"])
def test_population_shares_are_manual_weights(model):
    frame, population = simulate(1500, cases=(1, 1)), np.array([0.5, 0.3, 0.2])
    frame["w"] = frame[MODES] @ (population / frame[MODES].mean())
    shares = dict(zip(MODES, population.tolist(), strict=True))
    assert_same_fit(
        fit(frame, MAIN[model], {"panel": None}, population_shares=shares),
        fit(frame, MAIN[model], {"panel": None} | WEIGHTED),
    )


@pytest.mark.parametrize("model", MAIN)
def test_simulated_classes_are_recovered_largest_first(model):
    frame = simulate(1200, shares=(0.15, 0.55, 0.3), seed=2)
    result, order = fit(frame, MAIN[model], classes=3), [1, 2, 0]
    theta, errors = reported(result), reported(result, "standard_error")
    people = frame.groupby("person").first()
    true = {(s, "taste", n): TASTES[c, k] for s, c in enumerate(order) for k, n in enumerate(NAMES)}
    for s, c in enumerate(order):
        if model == "logit":  # Bayes' rule for normal incomes with a variance of 100
            true |= {(s, "slope", "income"): (INCOME[c] - INCOME[0]) / 100} if c else {}
        if model == "mixture":
            true[s, "probability", "female"] = FEMALE[c]
            true[s, "mean", "age"] = (AGE[c] - people.age.mean()) / people.age.std()
            true[s, "variance", "income"] = 100 / people.income.var()
    assert max(abs(theta[key] - value) / errors[key] for key, value in true.items()) < 3.5
    assert summary(result)["class_sizes"] == pytest.approx([0.55, 0.3, 0.15], abs=0.04)
    likeliest = ordered(result.memberships, "decision_maker")["class"]
    assert np.mean(np.take(order, likeliest) == people.member) > 0.85


@pytest.mark.parametrize(
    ("covariance", "theirs"),
    [("full", "full"), ("tied", "tied"), ("diagonal", "diag"), ("spherical", "spherical")],
)
def test_without_tastes_the_mixture_is_scikit_learns(covariance, theirs):
    frame = simulate(300, cases=(1, 1))
    frame["income"] -= 25 * frame.member
    frame["age"] -= 20 * frame.member
    membership = {"model": "mixture", "continuous": ["income", "age"], "covariance": covariance}
    narrow = {"bounds": {name: {"min": 0, "max": 1e-9} for name in NAMES}}
    result = fit(frame, membership, top=narrow)
    truth, theta = Truth(frame, membership), reported(result)
    other = GaussianMixture(2, covariance_type=theirs, tol=1e-13, reg_covar=0, random_state=0)
    order = np.argsort(-other.fit(truth.z).weights_)
    density = objective(result) - summary(result)["null_log_likelihood"]
    assert density == pytest.approx(other.score_samples(truth.z).sum(), abs=1e-5)
    means = [[theta[s, "mean", name] for name in ("income", "age")] for s in (0, 1)]
    assert_allclose(means, other.means_[order], atol=1e-5)
    prior = spread(ordered(result.predictions), "prior", (0, 1))
    assert_allclose(prior, other.predict_proba(truth.z)[:, order], atol=1e-4)


@pytest.mark.parametrize(
    ("select", "shares"),
    [
        ("bic", (1,)),
        ("bic", (0.6, 0.4)),
        ("bic", (0.4, 0.3, 0.3)),
        ("cross_validation", (0.6, 0.4)),
    ],
)
def test_the_true_number_of_classes_is_chosen(select, shares):
    frame, numbers = simulate(250, shares=shares), list(range(1, len(shares) + 2))
    result = fit(frame, LOGIT, classes=numbers, select=select, folds=3)
    fits = result.fits
    assert list(fits.classes) == numbers
    assert list(fits.classes[fits.chosen]) == [summary(result)["classes"]] == [len(shares)]
    assert result.parameters["class"].nunique() == len(shares)


@pytest.mark.parametrize("model", MAIN)
def test_cross_validation_sums_the_holdout_scores_of_its_folds(model):
    markets = from_source(
        prepare(to_table(PANEL), "the frame", study_of(study())), study_of(study())
    )
    sampling = Sampling(np.ones(3), frequencies=False, mixed=True, seed=0)

    def draws(cases):
        panels = Panels.of(cases)
        return list(zip(panels.ids.to_pylist(), sampling.people(panels).draw, strict=True))

    fold = {int(person): int(3 * draw) for person, draw in markets.packed.cases.total(draws)}
    assert np.bincount(list(fold.values()), minlength=3).min() > 40
    frame = PANEL.assign(fold=PANEL.person.map(fold))
    parts = [fit(frame, MAIN[model], WEIGHTED | {"holdout": f"fold == {k}"}) for k in range(3)]
    found = summary(fit(PANEL, MAIN[model], WEIGHTED, select="cross_validation", folds=3))
    expected = sum(summary(part)["holdout_log_likelihood"] for part in parts)
    assert found["validation_log_likelihood"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("model", MAIN)
def test_one_class_is_the_logit(model):
    frame = simulate(300, trips=2)
    one, plain = fit(frame, MAIN[model], classes=1), Logit(study()).fit(frame)
    tastes = one.parameters.query("kind == 'taste'")
    assert_allclose(
        tastes[["estimate", "standard_error", "robust_error"]],
        plain.parameters[["estimate", "standard_error", "clustered_error"]],
        rtol=1e-6,
    )
    assert one.fits.log_likelihood[0] == pytest.approx(plain.fits.log_likelihood[0])
    assert_allclose(*(spread(ordered(r.predictions), "predicted", MODES) for r in (one, plain)))


@pytest.mark.parametrize("model", MAIN)
def test_the_order_of_rows_changes_nothing(model):
    shuffled = fit(PANEL.sample(frac=1, random_state=0), MAIN[model], WEIGHTED, profile=["owner"])
    for name in [*SMALL_TABLES, "fits", "trace"]:
        assert_frame_equal(getattr(shuffled, name), getattr(fitted(model), name), rtol=1e-9)


@pytest.mark.parametrize("algorithm", ["hybrid", "em"])
@pytest.mark.parametrize("model", MAIN)
def test_bounds_and_fixed_values_hold_in_each_class(model, algorithm):
    bounds = {"bounds": {"time": {"min": -1.5, "max": -0.9}, "asc_rail": {"min": 1}}}
    result = fit(PANEL, MAIN[model], top=bounds, fixed={"asc_rail": 0.25}, algorithm=algorithm)
    theta, status = reported(result), reported(result, "status")
    held = [(s, "taste", name) for name in ("time", "asc_rail") for s in (0, 1)]
    assert [theta[key] for key in held] == [-1.5, -0.9, 0.25, 0.25]
    assert [status[key] for key in held] == ["on_bound", "on_bound", "fixed", "fixed"]
    assert np.isnan([reported(result, "robust_error")[key] for key in held]).all()
    truth = Truth(PANEL, MAIN[model])
    moves = [((s, "taste", "cost"), step) for s in (0, 1) for step in (0.01, -0.01)]
    for key, step in [*moves, (held[0], 0.01), (held[1], -0.01)]:
        assert truth.total(theta | {key: theta[key] + step}) < truth.total(theta)


def test_segments_are_separate_fits_and_a_failing_one_is_reported():
    frame = PANEL.assign(region=np.where(PANEL.person % 2, "north", "south"))
    frame.loc[frame.person < 10, ["region", "female"]] = "island", 1
    result = fit(frame, MIXTURE, by="region")
    found, total = summary(result), 0
    for name in ("north", "south"):
        alone = fit(frame[frame.region == name], MIXTURE)
        total += summary(alone)["log_likelihood"]
        part = result.parameters.query("segment == @name").drop(columns="segment")
        assert_frame_equal(part.reset_index(drop=True), alone.parameters)
        new = frame[frame.region == name].drop(columns=MODES)
        assert_allclose(
            *(spread(ordered(r.predict(new)), "predicted", MODES) for r in (result, alone))
        )
    assert found["log_likelihood"] == pytest.approx(total)
    assert list(found["failed_segments"]) == ["island"]
    assert "female" in result.fits.set_index("segment").failure["island"]
    assert set(result.memberships.segment) == {"north", "south"}
    with pytest.warns(UserWarning, match="no model of their segment"):
        result.predict(frame)


@pytest.mark.parametrize("model", MAIN)
def test_memberships_profiles_and_shares(model):
    result, truth = fitted(model), Truth(PANEL, MAIN[model], weighted=True)
    theta, people = reported(result), ordered(result.memberships, "decision_maker")
    prior, posterior, demand = truth.prior(theta), truth.posterior(theta), truth.demand(theta)
    assert_allclose(spread(people, "prior", (0, 1)), prior.T)
    assert_allclose(spread(people, "posterior", (0, 1)), posterior.T)
    assert_allclose(people[["class", "weight"]].T, [posterior.argmax(axis=0), truth.weight])
    assert_allclose(spread(ordered(result.predictions), "predicted", MODES), demand.sum(axis=0))

    profiles, members = result.profiles, np.vstack([prior, np.ones(200)]) * truth.weight
    assert_allclose(profiles["size"], members.sum(axis=1) / truth.weight.sum())
    assert_allclose(profiles.posterior_size[:2], np.average(posterior, 1, truth.weight))
    traits = {"shares": [], "logit": ["income", "female"], "mixture": ["income", "age", "female"]}
    names = [*traits[model], "owner"]
    means = members @ truth.people[names].to_numpy() / members.sum(axis=1, keepdims=True)
    assert_allclose(spread(profiles, "mean", names), means)
    trips = np.einsum("c,scj->sj", PANEL.w * truth.counts.sum(axis=1), demand)
    trips = np.vstack([trips, trips.sum(axis=0)])
    assert_allclose(spread(profiles, "share", MODES), trips / trips.sum(axis=1, keepdims=True))


@pytest.mark.parametrize("model", MAIN)
def test_elasticities_are_finite_differences(model):
    result, trips = fitted(model), (PANEL.w * PANEL[MODES].sum(axis=1)).to_numpy()
    terms = result.elasticities.groupby(["parameter", "alternative"])
    assert set(terms.groups) == {(name, mode) for name in NAMES[:2] for mode in MODES}
    for (name, mode), rows in terms:
        column = f"{name}_{mode}"
        moved = [PANEL.assign(**{column: PANEL[column] * np.exp(h)}) for h in (1e-5, -1e-5)]
        market = [trips @ spread(ordered(result.predict(f)), "predicted", MODES) for f in moved]
        training = Truth(PANEL, MAIN[model], weighted=True)
        own = [
            trips @ Truth(f, MAIN[model], training=training).demand(reported(result)) for f in moved
        ]
        up, down = (np.vstack(both) for both in zip(own, market, strict=True))
        assert_allclose(spread(rows, "elasticity", MODES), np.log(up / down) / 2e-5, atol=1e-7)
        parts = spread(rows, "contribution", MODES)
        assert_allclose(parts, (up - down) / 2e-5 / np.mean(market, axis=0), atol=1e-7)
        assert_allclose(parts[:2].sum(axis=0), spread(rows, "elasticity", MODES)[2])


@pytest.mark.parametrize("model", MAIN)
def test_the_holdout_is_scored_and_predicted_from_the_training_sample_alone(model):
    result = fit(PANEL, MAIN[model], WEIGHTED | {"holdout": "age > 50"})
    train, held = PANEL[PANEL.age <= 50], PANEL[PANEL.age > 50]
    assert_same_fit(result, fit(train, MAIN[model], WEIGHTED))
    training = Truth(train, MAIN[model], weighted=True)
    truth, theta = Truth(held, MAIN[model], weighted=True, training=training), reported(result)
    assert summary(result)["holdout_cases"] == len(held)
    assert summary(result)["holdout_log_likelihood"] == pytest.approx(truth.total(theta, False))
    new = result.predict(held.drop(columns=[*MODES, "w", "person"]))
    for predicted in (new, result.predictions.query("sample == 'holdout'")):
        shares = spread(ordered(predicted), "predicted", MODES)
        assert_allclose(shares, truth.demand(theta).sum(axis=0))


@pytest.mark.parametrize("model", MAIN)
def test_a_saved_result_loads_the_same(model, tmp_path):
    result = fitted(model)
    result.save(tmp_path / "model")
    loaded = LatentClassResult.load(tmp_path / "model")
    assert loaded.summary() == result.summary()
    for name in [*SMALL_TABLES, "fits", "trace", "memberships", "predictions"]:
        assert_frame_equal(getattr(loaded, name), getattr(result, name))
    new = simulate(10, seed=5).drop(columns=MODES)
    assert_frame_equal(loaded.predict(new), result.predict(new))


@pytest.mark.parametrize("membership", [LOGIT, MIXTURE], ids=["logit", "mixture"])
def test_spark_gives_what_memory_does(spark, membership):
    data, starts = WEIGHTED | {"holdout": 0.2}, {"random": 1, "kmeans": 2}
    frame = spark.createDataFrame(PANEL).repartition(5)
    there, here = (fit(f, membership, data, starts=starts) for f in (frame, PANEL))
    assert_same_fit(there, here)
    held = summary(here)["holdout_log_likelihood"]
    assert summary(there)["holdout_log_likelihood"] == pytest.approx(held)
    for name in SMALL_TABLES:
        assert_frame_equal(getattr(there, name), getattr(here, name))
    assert_frame_equal(*(r.trace.query("step == 'start'") for r in (there, here)))
    for name, key in (("memberships", "decision_maker"), ("predictions", "case")):
        rows = ordered(getattr(there, name).toPandas(), key)
        assert_frame_equal(rows, ordered(getattr(here, name), key), check_dtype=False)


@pytest.mark.parametrize(
    ("name", "data", "best"),
    [
        ("canada", "canada_intercity", -2413.41),
        ("electricity", "electricity", -4298.0275),
        ("london_commutes", "london_commutes", -20128.84),
    ],
)
def test_default_starts_find_the_best_known_fit(shared, name, data, best):
    frame = pd.read_csv(shared / "data" / f"{data}.csv")
    result = LatentClass(shared / "studies" / f"{name}.yaml").fit(frame)
    assert objective(result) == pytest.approx(best, abs=0.005)
    assert result.fits.converged.all() and result.fits.identified.all()
