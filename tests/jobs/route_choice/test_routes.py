"""Recursive and nested recursive logit against value iteration, enumeration and simulation."""

import itertools

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import yaml
from pytest import approx
from route_data import (
    DEMAND,
    MODELS,
    PAIRS,
    REFERENCE,
    SCALE,
    TABLES,
    TASTES,
    UTILITY,
    Dense,
    facts,
    fit,
    log_chances,
    mode_study,
    observe,
    path_frame,
)
from scipy.special import logsumexp, softmax
from scipy.stats import chi2

from glam_spark import InputError, Logit, RouteChoiceResult, aggregate
from glam_spark.models.route_choice.likelihood import GRADIENT, HESSIAN, VALUE, path_sums
from glam_spark.models.route_choice.network import Graph, Trips
from glam_spark.models.route_choice.values import EXACT, Model

PATHS = observe(TASTES, 40)
OBSERVED, LOADED = TABLES | {"paths": PATHS}, TABLES | {"demand": DEMAND}
each_model = pytest.mark.parametrize("name", MODELS)


def estimates(result):
    return facts(result)["parameters"]


def slopes(function, x, step=1e-5):
    return np.array([function(x + h) - function(x - h) for h in step * np.eye(len(x))]) / (2 * step)


@pytest.fixture(scope="module")
def fitted():
    return fit(OBSERVED | LOADED, holdouts=3, simulate=2, tests={"free": {"fixed": {"left": 0}}})


@each_model
def test_fixed_parameters_give_the_probabilities_of_value_iteration(name):
    section, p = MODELS[name]
    result, expected = fit(OBSERVED, fixed=p, **section), log_chances(p, PATHS)
    assert list(result.paths.log_probability) == approx(expected, abs=1e-9)
    assert list(result.paths.links) == list(PATHS.groupby("trip").size())
    found = facts(result)
    assert found["log_likelihood"] == approx(expected.sum())
    assert (found["model"], found["parameters"], found["free_parameters"]) == (name, p, 0)
    assert set(result.parameters.status) == {"fixed"} and not found["warnings"]


def packed(paths):
    """The town and its paths as the likelihood takes them, the trips being unequally weighted."""
    links, turns, stops = TABLES.values()
    k, a = (turns[end].str[1:].astype(int).to_numpy() for end in ("from_link", "to_link"))
    terms = np.ascontiguousarray(Dense(TASTES, 0, 8).terms[:, k, a].T)
    scale_terms = np.ascontiguousarray(links[["lanes", "minutes"]], float)
    ends = stops.destination.sort_values()
    stopping = np.searchsorted(ends, range(10)), ends.index.to_numpy()
    graph = Graph(24, np.searchsorted(k, range(25)), k, a, terms, scale_terms, *stopping)
    number = {turn: t for t, turn in enumerate(zip(turns.from_link, turns.to_link, strict=True))}
    trips = paths.groupby(["trip", "destination"]).link.agg(list).reset_index()
    taken = [[number[turn] for turn in itertools.pairwise(path)] for path in trips.link]
    origin, weight = np.array([int(path[0][1:]) for path in trips.link]), np.arange(len(trips)) % 3
    return graph, Trips(
        *(pa.array(trips.trip), origin, trips.destination.to_numpy(), weight + 1.0),
        *(np.zeros(len(trips)), np.cumsum([0, *map(len, taken)]), np.concatenate(taken)),
    )


@each_model
def test_derivatives_equal_finite_differences(name):
    p, (graph, trips) = MODELS[name][1], packed(PATHS)

    def sums(x, level):
        size, scales = x[3] if "link_size" in p else None, x[-2:] if "wide" in p else None
        model = Model(x[:3], size, scales, np.array([*REFERENCE.values()]))
        return path_sums(graph, model, trips, level, EXACT)

    x = np.array([*p.values()])
    scores = slopes(lambda x: log_chances(dict(zip(p, x, strict=True)), PATHS), x)
    for level in (VALUE, GRADIENT, HESSIAN):
        assert sums(x, level).value == approx(log_chances(p, PATHS) @ trips.weight)
    for level in (GRADIENT, HESSIAN):
        assert sums(x, level).gradient == approx(scores @ trips.weight, abs=1e-5)
    assert sums(x, HESSIAN).outer == approx(scores * trips.weight @ scores.T, abs=1e-5)
    hessian = slopes(lambda x: sums(x, GRADIENT).gradient, x)
    assert sums(x, HESSIAN).hessian == approx(hessian, abs=1e-4)


def acyclic(routes, **attributes):
    """Turn tables with just the turns of these routes, which end at 'd'."""
    turns = sorted({turn for route in routes for turn in itertools.pairwise(route)})
    return {
        "links": pd.DataFrame(attributes),
        "turns": pd.DataFrame(turns, columns=["from_link", "to_link"]),
        "destinations": pd.DataFrame({"destination": "d", "link": [r[-1] for r in routes]}),
    }


def test_without_cycles_it_is_the_logit_over_all_paths():
    rng = np.random.default_rng(3)
    routes = [f"o{''.join(s)}z" for n in range(4) for s in itertools.combinations("abc", n)]
    terms = pd.DataFrame(rng.uniform(0, 2, (5, 2)), list("oabcz"), ["time", "cost"])
    totals = np.array([terms.loc[list(route[1:])].sum() for route in routes])
    chosen = rng.choice(8, 300, p=softmax(totals @ [-1, -0.5]))
    tables = acyclic(routes, link=terms.index, **terms)
    tables["paths"] = path_frame(("d", routes[n]) for n in chosen)
    result = fit(tables, utility={"time": "time", "cost": "cost"})
    chances = softmax(totals @ result.parameters.estimate)
    assert list(result.paths.probability) == approx(chances[chosen])
    columns = {f"{c}{n}": totals[n, k] for n in range(8) for k, c in enumerate(terms)}
    logit = Logit(
        {
            "data": {"layout": "wide", "id": "trip", "choice": "route"},
            "utilities": {r: {c: f"{c}{n}" for c in terms} for n, r in enumerate(routes)},
            "logit": {},
        }
    ).fit(pd.DataFrame({"trip": range(300), "route": np.array(routes)[chosen], **columns}))
    for column in ("estimate", "standard_error", "robust_error"):
        assert list(result.parameters[column]) == approx(list(logit.parameters[column]), rel=1e-5)


def every_path():
    """Eight routes, each observed once, and their pair as the demand."""
    routes = [f"o{''.join(s)}z" for n in range(4) for s in itertools.combinations("abc", n)]
    minutes = dict(zip("oabcz", [9, 0.5, 1.25, 2, 0.75], strict=True))
    tables = acyclic(routes, link=list(minutes), minutes=minutes.values())
    tables["paths"] = path_frame(("d", route) for route in routes)
    tables["demand"] = pd.DataFrame({"origin": ["o"], "destination": "d"})
    return tables, np.array([sum(map(minutes.get, route[1:])) for route in routes])


@pytest.mark.parametrize("scale", [{}, {"slow": "minutes / 4"}])
@pytest.mark.parametrize("size", [{}, {"time": -1}])
def test_the_probabilities_of_all_paths_sum_to_one(scale, size):
    fixed = {"time": -0.7} | dict.fromkeys(scale, -0.4) | ({"link_size": -0.5} if size else {})
    section = {"utility": {"time": "minutes"}, "scale": scale, "link_size": size}
    found = fit(every_path()[0], fixed=fixed, **section).paths.probability
    assert len(found) == 8 and found.sum() == approx(1)


def test_skims_equal_sums_over_all_paths():
    tables, minutes = every_path()
    skim = fit(tables, utility={"time": "minutes"}, fixed={"time": -0.7}).skims.iloc[0]
    assert skim.logsum == approx(logsumexp(-0.7 * minutes))
    assert skim.expected_time == approx(softmax(-0.7 * minutes) @ minutes)


@pytest.mark.parametrize(
    ("scales", "printed"),
    [
        ((0.8, 0.5), [0.541, 0.155, 0.044, 0.023, 0.064, 0.173]),
        ((1, 1), [0.449, 0.165, 0.061, 0.061, 0.100, 0.165]),
    ],
)
def test_the_first_example_of_table_4(scales, printed):
    routes = ["oa1", "oa2", "oa3", "ob4", "ob5", "ob6"]
    tables = acyclic(routes, link=list("oab123456"), length=[0, 1, 1, 1, 2, 3, 3, 2.5, 2])
    result = fit(
        tables | {"paths": path_frame(("d", route) for route in routes)},
        utility={"length": "length"},
        scale={nest: f"link == '{nest}'" for nest in "ab"},
        fixed={"length": -1} | dict(zip("ab", np.log(scales).tolist(), strict=True)),
    )
    assert list(result.paths.probability) == approx(printed, abs=6e-4)


@each_model
def test_flows_and_skims_equal_the_dense_ones_and_flow_is_conserved(name):
    section, p = MODELS[name]
    result, dense = fit(LOADED, fixed=p, **section), [Dense(p, k, d) for k, d, _ in PAIRS]
    flows = result.flows.flow.to_numpy()
    assert flows == approx(DEMAND.trips.to_numpy() @ [pair.flows for pair in dense])
    skims = result.skims.set_index("origin").loc[DEMAND.origin]
    assert list(skims.logsum) == approx([pair.logsum for pair in dense])
    assert skims.filter(like="expected_").to_numpy() == approx(
        np.array([d.expected for d in dense])
    )
    head = TABLES["destinations"].destination.to_numpy()
    starting = np.bincount([k for k, _, _ in PAIRS], DEMAND.trips, 24)
    staying = np.bincount(head, flows) - np.bincount(np.roll(head, 12), flows - starting)
    assert staying == approx(np.bincount(DEMAND.destination, DEMAND.trips), abs=1e-8)


@each_model
def test_parameters_are_recovered(name):
    section, p = MODELS[name]
    result = fit(TABLES | {"paths": observe(p, 700)}, **section)
    found = result.parameters.set_index("name").loc[list(p)]
    assert facts(result)["converged"] and not facts(result)["warnings"]
    assert ((found.estimate - [*p.values()]).abs() < 3.5 * found.standard_error).all()
    assert found.standard_error.max() < 0.2
    assert list(found.robust_error) == approx(list(found.standard_error), rel=0.15)


def test_simulated_paths_follow_the_probabilities_and_flows():
    (section, p), count = MODELS["NRL-LS"], 5000
    tables = TABLES | {"demand": DEMAND.head(1)}
    walks, dense = fit(tables, fixed=p, simulate=count, **section).simulated, Dense(p, 0, 8)
    shares = walks.groupby("trip").link.agg(tuple).value_counts() / count
    assert shares.sum() == approx(1)
    for path, share in shares.head(6).items():
        chance = np.exp(dense.log_chance(path))
        assert share == approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / count))
    flows = np.bincount(walks.link.str[1:].astype(int), minlength=24) / count
    assert flows == approx(dense.flows, abs=0.03)


def test_simulation_depends_on_the_seed_and_the_pair_alone():
    def walks(seed, demand):
        found = fit(TABLES | {"demand": demand}, seed, fixed=TASTES, simulate=30).simulated
        return list(found.query("origin == 'L0'").link)

    assert walks(1, DEMAND) == walks(1, DEMAND.head(1)) != walks(2, DEMAND)


def test_likelihood_ratios_equal_those_of_separate_fits(fitted):
    nested = fit(OBSERVED, scale=SCALE)
    for general, restricted, freedom in (
        (fitted, fit(OBSERVED, fixed={"left": 0}), 1),
        (nested, fitted, 2),
    ):
        ratio = 2 * (facts(general)["log_likelihood"] - facts(restricted)["log_likelihood"])
        found = general.tests[["statistic", "degrees_of_freedom", "p_value"]].iloc[0]
        assert list(found) == approx([ratio, freedom, chi2.sf(ratio, freedom)], rel=1e-4)


def test_a_holdout_loss_is_that_of_a_fit_on_the_other_trips():
    routes, counts = ["oa", "ob"], np.array([30, 10])
    tables = acyclic(routes, link=list("oab"), minutes=[0, 1, 2])
    tables["paths"] = path_frame(("d", route) for route in np.repeat(routes, counts))
    found = fit(tables, utility={"time": "minutes"}, holdouts=4).holdouts
    for size, loss in zip(found.trips, found.loss, strict=True):
        splits = np.array([(size - n, n) for n in range(min(size, 9) + 1)])
        losses = -(splits * np.log((counts - splits) / (40 - size))).sum(axis=1) / size
        assert np.abs(losses - loss).min() < 1e-3
    assert found.loss.nunique() > 1


def test_holdouts_are_seeded_and_the_same_for_every_model(fitted):
    assert facts(fitted)["holdout_loss"] == approx(fitted.holdouts.loss.mean())
    sizes = list(fitted.holdouts.trips)
    assert sizes == approx([48] * 3, abs=20)
    assert list(fit(OBSERVED, scale=SCALE, holdouts=3).holdouts.trips) == sizes
    assert list(fit(OBSERVED, 1, holdouts=3).holdouts.trips) != sizes


@pytest.mark.parametrize("scale", [{}, {"wide": "lanes"}])
def test_a_maximum_near_the_edge_of_feasibility_is_found(scale):
    p = {"time": -0.65, "left": -0.3, "back": -0.6}  # no values exist above about -0.62
    paths = observe(p, 25)
    assert len(paths) > 15 * 150  # trips wander
    result = fit(TABLES | {"paths": paths}, scale=scale)
    assert facts(result)["converged"]
    assert facts(result)["log_likelihood"] > log_chances(p, paths).sum()
    assert estimates(result) == approx(p | dict.fromkeys(scale, 0), abs=0.15)


def test_a_start_without_a_value_function_is_stepped_back_from(fitted):
    # A restricted fit starts from the estimates, at which rewarded U-turns would never end.
    rewarded = {"back": 1.5}
    with pytest.raises(InputError, match="no value function exists"):
        fit(OBSERVED, fixed=estimates(fitted) | rewarded)
    result = fit(OBSERVED, tests={"rewarded": {"fixed": rewarded}})
    best = log_chances(estimates(fit(OBSERVED, fixed=rewarded)), PATHS).sum()
    assert result.tests.statistic[0] == approx(2 * (facts(result)["log_likelihood"] - best))
    assert not facts(result)["warnings"]


@pytest.mark.parametrize("unit", [1e-4, 1e4, -1])
def test_the_start_suits_any_unit(fitted, unit):
    found = estimates(fit(OBSERVED, utility=UTILITY | {"time": f"minutes * {unit}"}))
    assert found | {"time": found["time"] * unit} == approx(estimates(fitted), rel=1e-4)


@pytest.mark.parametrize("scale", [{}, {"first": "link == 'o'"}])
def test_very_long_trips_do_not_underflow(scale):
    routes = ["oaz", "obz"]
    tables = acyclic(routes, link=list("oabz"), minutes=[0, 1500, 1501, 1500])
    tables["paths"] = path_frame(("d", route) for route in np.repeat(routes, [30, 10]))
    tables["demand"] = pd.DataFrame({"origin": ["o"], "destination": "d"})
    fixed = dict.fromkeys(scale, float(np.log(2)))
    result = fit(tables, utility={"time": "minutes"}, scale=scale, fixed=fixed)
    mu, time = 1 + len(scale), result.parameters.iloc[0]
    assert time.estimate == approx(-mu * np.log(3), rel=1e-4)
    assert time.standard_error == approx(mu / np.sqrt(7.5), rel=1e-3)
    assert list(result.flows.flow) == approx([1, 0.75, 0.25, 1], rel=1e-4)
    assert result.skims.logsum[0] == approx(3000 * time.estimate + mu * np.log(4 / 3))


@pytest.mark.parametrize("given", ["paths", "demand"])
def test_out_degree_and_expected_flow_equal_columns_made_by_hand(given):
    weights = np.full(6, 40) if given == "paths" else DEMAND.trips.to_numpy()
    flow = weights @ [Dense(REFERENCE, k, d).flows for k, d, _ in PAIRS]
    degree = TABLES["links"].link.map(TABLES["turns"].from_link.value_counts())
    links = TABLES["links"].assign(busy=flow / flow.max(), ways=degree)
    tables = (OBSERVED if given == "paths" else LOADED) | {"links": links}
    section = {"fixed": TASTES | {"a": -0.5, "b": -0.1}, "flow_reference": REFERENCE}
    found, expected = (
        fit(tables, scale={"a": a, "b": b}, **section)
        for a, b in (("expected_flow", "out_degree"), ("busy", "ways"))
    )
    table = "paths" if given == "paths" else "skims"
    pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table))


def test_expected_flow_defaults_to_a_fitted_rl_which_predictions_keep(fitted):
    result = fit(OBSERVED | LOADED, scale={"busy": "expected_flow"})
    assert facts(result)["flow_reference"] == approx(estimates(fitted), rel=1e-4)
    pd.testing.assert_frame_equal(result.predict(**OBSERVED, demand=DEMAND).flows, result.flows)


def test_a_prediction_without_paths_takes_expected_flow_from_its_demand():
    result = fit(OBSERVED, scale={"busy": "expected_flow"})
    reference = facts(result)["flow_reference"]
    flow = DEMAND.trips.to_numpy() @ [Dense(reference, k, d).flows for k, d, _ in PAIRS]
    links = TABLES["links"].assign(busy=flow / flow.max())
    expected = fit(LOADED | {"links": links}, scale={"busy": "busy"}, fixed=estimates(result))
    pd.testing.assert_frame_equal(result.predict(**LOADED).flows, expected.flows)


def test_a_saved_model_predicts_for_a_changed_network(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    loaded, p = RouteChoiceResult.load(tmp_path / "model"), estimates(fitted)
    assert loaded.summary() == fitted.summary()
    for name in ("parameters", "tests", "holdouts", "paths", "flows", "skims", "simulated"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fitted, name))
    slower = TABLES["links"].assign(minutes=TABLES["links"].minutes * 2)
    skims = loaded.predict(**LOADED | {"links": slower}).skims.set_index("origin")
    expected = [Dense(p | {"time": 2 * p["time"]}, k, d).logsum for k, d, _ in PAIRS]
    assert list(skims.logsum[DEMAND.origin]) == approx(expected)
    pd.testing.assert_frame_equal(loaded.predict(**OBSERVED).paths, fitted.paths)


def test_the_order_of_rows_does_not_matter(fitted):
    tables = {name: t.sample(frac=1, random_state=0) for name, t in (OBSERVED | LOADED).items()}
    result = fit(tables, holdouts=3)
    for name in ("parameters", "holdouts", "paths", "skims"):
        pd.testing.assert_frame_equal(getattr(result, name), getattr(fitted, name))


def test_skims_feed_aggregate():
    skims = fit(LOADED, fixed=TASTES, skim_labels={"mode": "car"}).skims
    trips = pd.concat([DEMAND.assign(mode="walk"), DEMAND.head(2).assign(mode="car")])
    markets = aggregate(mode_study(), trips, skims=skims).markets
    cars = markets.query("alternative == 'car'").set_index("origin").loc[DEMAND.origin]
    assert list(cars.logsum) == approx([Dense(TASTES, k, d).logsum for k, d, _ in PAIRS])
    unchosen = aggregate(mode_study(), trips, skims=skims.query("origin != 'L4'")).markets
    assert list(unchosen.query("not available").origin) == ["L4"]
    with pytest.raises(InputError, match=r"(?s)a chosen alternative but no skim.*L0"):
        aggregate(mode_study(), trips, skims=skims.query("origin != 'L0'"))


def test_borlange_gives_the_rl_of_table_5(shared):
    study = yaml.safe_load((shared / "studies" / "borlange.yaml").read_text())
    tables = {key: pd.read_csv(shared / "studies" / path) for key, path in study["network"].items()}
    found, names = (
        facts(fit(tables, **study["route_choice"])),
        ("time", "left_turn", "link", "u_turn"),
    )
    assert found["log_likelihood"] == approx(-6302.929, abs=0.01)  # printed as 1 lower
    for key, printed in (
        ("parameters", [-2.494, -0.933, -0.411, -4.459]),
        ("robust_errors", [0.098, 0.030, 0.013, 0.114]),
    ):
        assert [found[key][name] for name in names] == approx(printed, abs=0.001)
