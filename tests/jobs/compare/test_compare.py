"""The `compare` job, against linearmodels, PyBLP, closed forms and brute force."""

import numpy as np
import pandas as pd
import pyblp
import pytest
from compare_data import (
    ASSIGN,
    GROUPS,
    INSTRUMENTS,
    MODES,
    SAMPLES,
    TASTES,
    UTILITIES,
    columns,
    equations,
    having,
    inverse_demand,
    ipdl_shares,
    metrics,
    nested_shares,
    simulate,
    study,
    summary,
    utility,
)
from linearmodels.iv import IV2SLS
from pytest import approx
from scipy.spatial.distance import cdist
from scipy.special import softmax

from glam_spark import Glam, Logit, compare
from glam_spark.study.loading import load_study

DIMENSIONS = {"mnl": [], "nested": ["road"], "ipdl": ["road", "hired"]}
NESTING = {"road": 0.3, "hired": 0.2}
ERRORS = {"standard": "unadjusted", "robust": "robust", "clustered": "clustered"}
EVERYTHING = [*DIMENSIONS, "rcl", "logit", "neighbour_shares", "glam"]


@pytest.fixture(scope="module")
def frame():
    return simulate(nesting=NESTING)


def table(result, model):
    return result.parameters.query("model == @model").set_index("name")


def equals_linearmodels(found, rows, exogenous, endogenous):
    instruments = rows.filter(regex="^z_") if endogenous else None
    model = IV2SLS(
        rows.outcome, rows[exogenous], rows[endogenous] if endogenous else None, instruments
    )
    for kind, name in ERRORS.items():
        options = {"clusters": pd.factorize(rows.id)[0]} if kind == "clustered" else {}
        fit = model.fit(cov_type=name, **options)
        assert found.estimate.to_dict() == approx(fit.params.to_dict(), rel=1e-8)
        assert found[f"{kind}_error"].to_dict() == approx(fit.std_errors.to_dict(), rel=1e-8)


def has_scores(found, frame, predict, parameters, within=1e-8):
    for sample, condition in SAMPLES.items():
        part = frame.query(condition)
        assert found[sample] == approx(metrics(part, predict(part), parameters), abs=within)


def warns(found, text):
    return any(text in warning for warning in found["warnings"])


# Nevo's cereals, as PyBLP has them

CEREAL_INSTRUMENTS = [f"demand_instruments{k}" for k in range(20)]
CEREAL_NESTS = {"mnl": [], "nested": ["by_mushy"], "ipdl": ["by_mushy", "by_firm_ids"]}


@pytest.fixture(scope="module")
def cereal():
    return pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)


@pytest.fixture(scope="module")
def cereal_fit(cereal):
    given = {
        "data": {
            "layout": "long",
            "id": ["market_ids"],
            "alternative": "product_ids",
            "share": "shares",
            "outside": "none",
        },
        "utilities": {"*": {"one": 1, "prices": "prices", "sugar": "sugar", "mushy": "mushy"}},
        "groups": {
            f"by_{key}": [list(names) for names in cereal.groupby(key).product_ids.unique()]
            for key in ("mushy", "firm_ids")
        },
        "instruments": {"endogenous": ["prices"], "columns": CEREAL_INSTRUMENTS},
        "compare": {"models": list(CEREAL_NESTS)},
    }
    return compare(given, cereal)


@pytest.mark.parametrize("model", CEREAL_NESTS)
def test_cereals_equal_linearmodels(cereal, cereal_fit, model):
    def total(*keys):
        return cereal.groupby(["market_ids", *keys]).shares.transform("sum")

    rows = cereal.rename(columns={name: f"z_{name}" for name in CEREAL_INSTRUMENTS}).assign(
        id=cereal.market_ids,
        one=1,
        outcome=np.log(cereal.shares / (1 - total())),
        **{f"by_{key}": np.log(cereal.shares / total(key)) for key in ("mushy", "firm_ids")},
    )
    endogenous = ["prices", *CEREAL_NESTS[model]]
    equals_linearmodels(table(cereal_fit, model), rows, ["one", "sugar", "mushy"], endogenous)


@pytest.mark.parametrize("kind", ERRORS)
@pytest.mark.parametrize("model", ["mnl", "nested"])
def test_cereals_equal_pyblp(cereal, cereal_fit, model, kind, monkeypatch):
    monkeypatch.setattr(pyblp.options, "verbose", False)
    nested = model == "nested"
    products = cereal.assign(clustering_ids=cereal.market_ids)
    products = products.assign(nesting_ids=cereal.mushy) if nested else products
    found = table(cereal_fit, model)
    search = pyblp.Optimization("l-bfgs-b", {"gtol": 1e-12, "ftol": 0})
    # The estimate of rho is above the bound that PyBLP sets by default.
    options = {"rho": 0.5, "rho_bounds": (-5, 5), "optimization": search} if nested else {}
    problem = pyblp.Problem(pyblp.Formulation("1 + prices + sugar + mushy"), products)
    fit = problem.solve(method="1s", se_type=ERRORS[kind], **options)
    found = found.loc[["one", "prices", "sugar", "mushy", *CEREAL_NESTS[model]]]
    assert list(found.estimate) == approx(np.r_[fit.beta.ravel(), fit.rho.ravel()], rel=1e-6)
    errors = np.r_[fit.beta_se.ravel(), fit.rho_se.ravel()]
    assert list(found[f"{kind}_error"]) == approx(errors, rel=1e-6)


# The equations


def equals_by_hand(result, rows, model, fixed=()):
    exogenous = [name for name in TASTES if name not in ("cost", *fixed)]
    endogenous = [name for name in ("cost", *DIMENSIONS[model]) if name not in fixed]
    equals_linearmodels(table(result, model), rows, exogenous, endogenous)


@pytest.mark.parametrize("reference", MODES)
def test_any_reference_with_instruments_built_by_hand(frame, reference):
    """Each has terms, is in a group, and is unavailable in some markets."""
    result = compare(study(DIMENSIONS, settings={"reference": reference}), frame)
    found, training = result.summary()["compare"], frame.query("test == 0")
    lacking = (training[f"{reference}_ok"] == 0).sum()
    for model, dimensions in DIMENSIONS.items():
        equals_by_hand(result, equations(frame, reference, dimensions), model)
        assert found[model]["markets"] == len(training) - lacking
        assert warns(found, f"{model}: {lacking} markets without the reference, {reference}")


def test_the_default_reference_is_the_most_available():
    frame = simulate(offered=0.6).query("rail_ok == 1")
    assert summary(frame, ["mnl"], settings={"reference": None})["mnl"]["reference"] == "rail"


def test_without_instruments_mnl_is_least_squares(frame):
    result = compare(study(["mnl"], instruments={}), frame)
    equals_linearmodels(table(result, "mnl"), equations(frame), list(TASTES), [])


def test_nests_choose_the_dimension(frame):
    result = compare(study(["nested"], settings={"nests": ["hired", "road"]}), frame)
    exogenous = [name for name in TASTES if name != "cost"]
    rows = equations(frame, dimensions=["hired"])
    equals_linearmodels(table(result, "nested"), rows, exogenous, ["cost", "hired"])


def test_f_statistics_compare_two_regressions(frame):
    rows = equations(frame, dimensions=GROUPS)
    exogenous, z = rows[[name for name in TASTES if name != "cost"]], rows.filter(regex="^z_")
    both, explained = exogenous.join(z), rows[["cost", *GROUPS]]
    less, more = (np.linalg.lstsq(x, explained, rcond=None)[1] for x in (exogenous, both))
    expected = (less - more) / z.shape[1] / more * (len(rows) - both.shape[1])
    found = summary(frame, ["ipdl"])["ipdl"]["f_statistics"]
    assert found == approx(dict(zip(explained, expected, strict=True)))


@pytest.mark.parametrize(("name", "value"), [("time", -0.8), ("cost", -0.5), ("asc_bus", 0)])
def test_equal_bounds_fix_a_parameter(frame, name, value):
    result = compare(study(["nested"], bounds={name: {"min": value, "max": value}}), frame)
    rows = equations(frame, dimensions=["road"])
    rows = rows.assign(outcome=rows.outcome - value * rows[name])
    equals_by_hand(
        result, rows.drop(columns=(["z_cost"] if name == "cost" else [])), "nested", [name]
    )
    found = result.summary()["compare"]["nested"]
    tastes, rho = found["parameters"] | {name: value}, found["nesting"]["road"]
    has_scores(found, frame, lambda part: nested_shares(utility(part, tastes), rho), 5)


def test_a_breach_of_other_bounds_is_named(frame):
    found = summary(frame, ["mnl"], bounds={"time": {"min": -0.1}, "cost": {"max": 0}})
    assert found["mnl"]["parameters"] == summary(frame, ["mnl"])["mnl"]["parameters"]
    assert found["warnings"][-1].endswith(
        "cannot impose: time; fix them with equal `bounds`, or rely on the model `logit`, which "
        "imposes any"
    )


@pytest.mark.parametrize("floor", [0.001, 0.01])
def test_zero_shares_are_raised_and_counted(frame, floor):
    counts = np.random.default_rng(0).multinomial(15, frame[MODES])
    few = having(frame, counts / 15)
    fitted = few.query("test == 0 and walk_ok == 1")
    zeros = ((fitted[MODES] == 0) & (columns(fitted, "ok") == 1)).sum().sum()
    result = compare(study(["ipdl"], estimate={"share_floor": floor}), few)
    equals_by_hand(result, equations(few, dimensions=GROUPS, floor=floor), "ipdl")
    found = result.summary()["compare"]
    assert found["ipdl"]["floored_shares"] == zeros > 50
    assert warns(found, f"ipdl: {zeros} zero shares raised to {floor}")


@pytest.mark.parametrize(("model", "nesting"), [("nested", {"road": 0.5}), ("ipdl", NESTING)])
def test_simulated_parameters_are_recovered_despite_an_endogenous_fare(model, nesting):
    frame = simulate(12_000, seed=1, nesting=nesting, noise=0.5)
    result = compare(study([model]), frame)
    found = table(result, model)
    miss = (found.estimate - found.index.map(TASTES | nesting)).abs()
    assert (miss < 3 * found.clustered_error).all() and (found.clustered_error < 0.05).all()
    assert result.summary()["compare"][model]["valid_nesting"]
    naive = summary(frame, [model], instruments={"from_groups": ["time"]})[model]
    assert naive["parameters"]["cost"] > TASTES["cost"] + 5 * found.clustered_error["cost"]


def test_shuffled_rows_over_several_blocks():
    large = simulate(26_000, seed=2).sample(frac=1, random_state=0)
    assert columns(large, "ok").sum() > 100_000
    result = compare(study(["nested"]), large)
    equals_by_hand(result, equations(large, dimensions=["road"]), "nested")
    found = result.summary()["compare"]["nested"]
    tastes, rho = found["parameters"], found["nesting"]["road"]
    has_scores(found, large, lambda part: nested_shares(utility(part, tastes), rho), 6)


# Predictions and scores


@pytest.mark.parametrize("model", DIMENSIONS)
def test_scores_by_hand(frame, model):
    result = compare(study([model]), frame)
    found = result.summary()["compare"][model]
    tastes, nesting = found["parameters"], found.get("nesting", {})
    count = len(tastes) + len(nesting)
    has_scores(found, frame, lambda part: ipdl_shares(utility(part, tastes), nesting), count)
    (row,) = result.scores.to_dict("records")
    for sample in SAMPLES:
        assert {name: row[f"{sample}_{name}"] for name in found[sample]} == found[sample]


@pytest.mark.parametrize("rho", [-3, -0.5, 0.01, 0.5, 0.97, 1.02, 1.2, 3])
def test_nested_predictions_are_the_closed_form(frame, rho):
    """Without noise the fit is exact, so a perfect score means the very same shares."""
    exact = having(frame, nested_shares(utility(frame), rho))
    found = summary(exact, ["nested"])
    assert found["nested"]["parameters"] == approx(TASTES)
    assert found["nested"]["nesting"] == approx({"road": rho})
    has_scores(found["nested"], exact, lambda part: part[MODES].to_numpy(), 6)
    assert found["nested"]["valid_nesting"] == (0 <= rho < 1)
    assert warns(found, "outside the valid range") == (not 0 <= rho < 1)


@pytest.mark.parametrize(
    "rho", [(0.3, 0.2), (0.001, 0.998), (0.5, 0.4999), (-0.4, 0.6), (-1, -2), (0.7, 0.6)]
)
def test_ipdl_predictions_solve_the_inverse_demand(frame, rho):
    """The times are made from the shares, so that those solve Eq. 11 exactly."""
    nesting = dict(zip(GROUPS, rho, strict=True))
    gap = inverse_demand(frame[MODES].to_numpy(), nesting) - utility(frame)
    times = columns(frame, "time") + np.where(columns(frame, "ok"), gap, 0) / TASTES["time"]
    exact = frame.assign(**{f"{mode}_time": times[:, j] for j, mode in enumerate(MODES)})
    found, valid = summary(exact, ["ipdl"]), min(rho) >= 0 and sum(rho) < 1
    assert found["ipdl"]["nesting"] == approx(nesting, abs=1e-8)
    assert found["ipdl"]["valid_nesting"] == valid
    assert warns(found, "outside the valid range") == (not valid)
    if sum(rho) < 1:  # beyond that there may be several solutions
        has_scores(found["ipdl"], exact, lambda part: part[MODES].to_numpy(), 7, within=1e-5)


@pytest.mark.parametrize("instruments", [{}, INSTRUMENTS], ids=["plain", "controlled"])
def test_logit_is_the_logit_job(frame, instruments):
    given = study(["logit"], instruments=instruments, bounds={"time": {"min": -1}})
    found, job = compare(given, frame).summary()["compare"]["logit"], Logit(given).fit(frame)
    for key in ("parameters", "log_likelihood", *(f"{kind}_errors" for kind in ERRORS)):
        assert found[key] == job.summary()["logit"][key]
    rows = job.predictions.set_index(job.predictions.id.astype(int))
    predicted = rows[[f"predicted_{mode}" for mode in MODES]].fillna(0)
    count = job.summary()["logit"]["free_parameters"]
    has_scores(found, frame, lambda part: predicted.loc[part.id].to_numpy(), count)


@pytest.mark.parametrize("segment", [None, "id % 3"])
def test_neighbour_shares_by_brute_force(frame, segment):
    training = frame.query("test == 0")

    def predict(part, k):
        distance = cdist(part[["x", "y"]], training[["x", "y"]])
        apart = part.id.to_numpy()[:, None] - training.id.to_numpy()
        distance[(apart == 0) | (apart % 3 != 0) & bool(segment)] = np.inf
        ok = columns(part, "ok")
        total = training[MODES].to_numpy()[distance.argsort(axis=1)[:, :k]].sum(axis=1) * ok
        total = np.where(total.any(axis=1, keepdims=True), total, ok)
        return total / total.sum(axis=1, keepdims=True)

    settings = {"settings": {"neighbours": [1, 7]}, "assign": ASSIGN}
    found = summary(frame, ["neighbour_shares"], {"segment": segment}, **settings)
    found = found["neighbour_shares"]
    assert [row["neighbours"] for row in found["by_neighbours"]] == [1, 3, 7]
    for row in (found, *found["by_neighbours"]):
        has_scores(row, frame, lambda part, k=row["neighbours"]: predict(part, k), 0)


def test_glam_is_the_estimate_and_assign_jobs(frame):
    estimate = {"clusters": 2, "bootstrap": 3}
    given = study(["glam"], settings={"neighbours": [1, 6]}, estimate=estimate, assign=ASSIGN)
    found = compare(given, frame).summary()["compare"]["glam"]
    assert [row["neighbours"] for row in found["by_neighbours"]] == [1, 3, 6]
    for row in found["by_neighbours"]:
        own = given | {"assign": ASSIGN | {"neighbours": row["neighbours"]}}
        jobs = Glam(own).fit(frame).summary()
        assert row["in_sample"] == approx(jobs["estimate"]["in_sample"])
        assert row["out_of_sample"] == approx(jobs["assign"]["out_of_sample"])
    assert found["parameters"] == approx(jobs["estimate"]["mean_tastes"])
    assert found["robust_errors"] == approx(jobs["estimate"]["bootstrap"]["errors"]["mean_tastes"])


# Random coefficients


def mixed_shares(frame, tastes, spread, unseen=0, nodes=40):
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    each = (utility(frame, tastes | {"time": tastes["time"] + spread * p}) + unseen for p in points)
    return np.average([softmax(value, axis=1) for value in each], axis=0, weights=weights)


def test_rcl_recovers_a_spread_from_a_stated_sample_and_integrates_it():
    frame = simulate(200, seed=3, noise=0)
    unseen = np.random.default_rng(3).normal(0, 0.02, (200, len(MODES)))
    frame = having(frame, mixed_shares(frame, TASTES, 1.0, unseen))
    result = compare(study(["rcl"], settings={"rcl": {"random": "time", "markets": 60}}), frame)
    found, rows = result.summary()["compare"], table(result, "rcl")
    truth = rows.index.map(TASTES).where(rows.kind == "taste", 1.0)
    assert ((rows.estimate - truth).abs() < 3 * rows.robust_error).all()
    assert (rows.robust_error < 0.05).all()
    usable = len(frame.query("test == 0 and walk_ok == 1"))
    assert found["rcl"]["converged"] and found["rcl"]["markets"] == 60
    assert warns(found, f"a sample of 60 of {usable} markets")
    tastes, (spread,) = found["rcl"]["parameters"], rows.query("kind == 'spread'").estimate
    for nodes, within in ((5, 1e-8), (40, 1e-3)):
        predicted = having(frame, mixed_shares(frame, tastes, spread, nodes=nodes))[MODES]
        has_scores(found["rcl"], frame, lambda p, s=predicted: s.loc[p.index].values, 6, within)


def test_a_spread_of_zero_claims_no_precision(frame):
    """There the moments do not move with it, so an asymptotic error means nothing."""
    found = summary(frame, ["rcl"], settings={"rcl": {"markets": 30}})["rcl"]
    (spread,) = found["other_parameters"]
    assert (spread["name"], spread["estimate"], spread["robust_error"]) == ("cost", 0, None)


# All the models together


def everything(frame):
    settings = {"rcl": {"random": "time", "markets": 15}, "neighbours": [1]}
    return compare(study(EVERYTHING, settings=settings, estimate={}, assign=ASSIGN), frame)


@pytest.fixture(scope="module")
def together(frame):
    result = everything(frame)
    assert result.scores.failure.isna().all()
    return result


def test_the_order_of_rows_changes_nothing(frame, together):
    shuffled = everything(frame.sample(frac=1, random_state=0))
    pd.testing.assert_frame_equal(shuffled.parameters, together.parameters)
    scores = (result.scores.drop(columns="seconds") for result in (shuffled, together))
    pd.testing.assert_frame_equal(*scores)


def test_the_holdouts_outcomes_reach_no_parameter_or_prediction(frame, together):
    """If all choose one mode, the accuracy is its mean predicted share; and those sum to one."""
    held, kept = frame.query("test == 1 and car_ok == 1 and bus_ok == 1"), frame.query("test == 0")
    held = held.assign(taxi_ok=0, rail_ok=0, walk_ok=0)
    accuracies = []
    for mode, size in (("car", 1), ("bus", 5000)):
        changed = held.assign(size=size, **{m: float(m == mode) for m in MODES})
        found = everything(pd.concat([kept, changed]))
        pd.testing.assert_frame_equal(found.parameters, together.parameters)
        scores = (result.scores.filter(like="in_sample") for result in (found, together))
        pd.testing.assert_frame_equal(*scores)
        accuracies.append(found.scores.out_of_sample_accuracy.to_numpy())
    assert sum(accuracies) == approx(1, abs=1e-12)
    assert (accuracies[0] != accuracies[1]).all()


@pytest.mark.parametrize(
    ("sections", "models"),
    [
        ({"instruments": {}}, ["mnl", "logit"]),
        ({"groups": {"road": GROUPS["road"]}}, ["mnl", "nested", "logit"]),
        ({"assign": ASSIGN, "estimate": {}}, [m for m in EVERYTHING if m != "rcl"]),
    ],
)
def test_the_default_is_all_that_the_study_provides_for(frame, sections, models):
    found = summary(frame, **sections)
    assert found["models"] == models
    assert not any(found[model]["failure"] for model in models)


def test_the_order_of_the_utilities_changes_nothing(frame):
    backwards = {mode: dict(reversed(UTILITIES[mode].items())) for mode in reversed(MODES)}
    data = {"shares": {mode: mode for mode in reversed(MODES)}}
    found, expected = summary(frame, ["ipdl"], data, utilities=backwards), summary(frame, ["ipdl"])
    for key in ("parameters", "nesting", "robust_errors", *SAMPLES):
        assert found["ipdl"][key] == approx(expected["ipdl"][key])


def test_leeds(shared):
    given = load_study(shared / "studies" / "leeds.yaml").record()
    given["compare"] = {"models": ["logit", "neighbour_shares"]}
    found = compare(given, pd.read_csv(shared / "data" / "leeds_od.csv")).summary()["compare"]
    assert found["logit"]["out_of_sample"]["accuracy"] == approx(0.7904, abs=0.0005)
    assert found["neighbour_shares"]["out_of_sample"]["accuracy"] == approx(0.8385, abs=0.002)
