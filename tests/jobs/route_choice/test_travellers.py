"""Routes with travellers' own attributes and weights, tests of two fits, and links' values."""

import numpy as np
import pandas as pd
import pytest
from latent_data import central
from pytest import approx
from route_data import (
    DEMAND,
    MODELS,
    SCALE,
    TABLES,
    TASTES,
    UTILITY,
    Dense,
    facts,
    fit,
    log_chances,
    observe,
)

from glam_spark import InputError, likelihood_ratio_test

PERSONAL = {
    "utility": UTILITY
    | {"old_left": "(age > 60) * (-3.1 < angle < -0.5)", "hurry": "minutes / -slack"},
    "traveller_columns": ["age", "slack"],
}
EXTRA, KINDS = {"old_left": -0.8, "hurry": 0.5}, [(30, 1), (70, 1), (30, 4)]


def seen_by(p, age, slack):
    return p | {
        "left": p["left"] + p["old_left"] * (age > 60),
        "time": p["time"] - p["hurry"] / slack,
    }


def observed(p, each):
    parts = [
        observe(seen_by(p, age, slack), each).assign(age=age, slack=slack, w=n + 1)
        for n, (age, slack) in enumerate(KINDS)
    ]
    return pd.concat(part.assign(trip=part.trip + f"-{n}") for n, part in enumerate(parts))


@pytest.mark.parametrize("model", ["RL", "NRL"])
def test_the_weighted_maximum_and_its_errors_are_those_of_a_dense_model(model):
    section, truth = MODELS[model]
    paths = observed(truth | EXTRA, 25)
    held = {name: value for name, value in truth.items() if name != "time"}
    found = facts(fit(TABLES | {"paths": paths}, **PERSONAL, **section, weight="w", fixed=held))
    names, kinds = ["time", *EXTRA], list(paths.groupby(["w", "age", "slack"]))
    weight = np.concatenate([np.full(rows.trip.nunique(), kind[0]) for kind, rows in kinds])

    def each(x):
        p = truth | dict(zip(names, x, strict=True))
        return np.concatenate([log_chances(seen_by(p, *kind[1:]), rows) for kind, rows in kinds])

    x = np.array([found["parameters"][name] for name in names])
    scores = central(each, x, 1e-5)
    bread = np.linalg.inv(-central(lambda x: weight @ central(each, x, 1e-4), x, 1e-4))
    assert (found["log_likelihood"], found["weighted_trips"]) == approx(
        (weight @ each(x), weight.sum())
    )
    assert weight @ scores == approx(0, abs=1e-4)
    robust = bread @ (scores.T * weight**2 @ scores) @ bread
    for key, covariance in (("standard_errors", bread), ("robust_errors", robust)):
        assert [found[key][name] for name in names] == approx(
            np.sqrt(np.diag(covariance)), rel=1e-3
        )
    assert "rely on robust errors" in found["warnings"][0]


def test_frequency_weights_are_repeats():
    paths = observed(TASTES | EXTRA, 10)
    found = facts(fit(TABLES | {"paths": paths}, weight="w", frequency_weights=True))
    copies = [
        paths[paths.w > n].assign(trip=lambda rows, n=n: rows.trip + str(n)) for n in range(3)
    ]
    repeated = facts(fit(TABLES | {"paths": pd.concat(copies)}))
    for key in ("log_likelihood", "bic", "parameters", "robust_errors"):
        assert found[key] == approx(repeated[key], rel=1e-6)


def test_each_kind_of_traveller_has_its_own_skims_flows_and_values(engine):
    p = MODELS["NRL"][1] | EXTRA
    demand = pd.concat(
        [DEMAND.assign(age=age, slack=slack) for age, slack in KINDS], ignore_index=True
    )
    given = engine.spark.createDataFrame(demand) if engine.name == "spark" else demand
    result = fit(TABLES | {"demand": given}, **PERSONAL, scale=SCALE, fixed=p, value_functions=[8])
    skims, values = (
        f.toPandas() if engine.name == "spark" else f for f in (result.skims, result.values)
    )
    skims, flows = skims.set_index(["origin", "destination", "age", "slack"]), 0
    for row in demand.itertuples():
        dense = Dense(seen_by(p, row.age, row.slack), int(row.origin[1:]), row.destination)
        own = skims.loc[row.origin, str(row.destination), str(row.age), str(row.slack)]
        assert (own.logsum, own.expected_hurry) == approx(
            (dense.logsum, -dense.expected[0] / row.slack)
        )
        flows += row.trips * dense.flows
    assert result.flows.flow.to_numpy() == approx(flows)
    old = values[values.age == "70"].set_index("link").value
    assert len(values) == 3 * 24 and set(values.destination) == {"8"}
    assert old.to_dict() == approx(
        {f"L{k}": Dense(seen_by(p, 70, 1), k, 8).logsum for k in range(24)}
    )
    links = TABLES["links"]
    assert result.scales.scale.to_numpy() == approx(
        np.exp(-0.3 * links.lanes + 0.15 * links.minutes)
    )


def test_with_link_size_each_origin_has_its_own_values():
    section, p = MODELS["RL-LS"]
    values = fit(TABLES | {"demand": DEMAND}, **section, fixed=p, value_functions=8).values
    own = values[values.origin == values.link].set_index("origin").value
    assert own.to_dict() == approx({f"L{k}": Dense(p, k, 8).logsum for k in (0, 6)})


def test_two_results_are_tested_against_each_other():
    paths = observed(TASTES | EXTRA, 15)
    plain, general = (fit(TABLES | {"paths": paths}, **section) for section in ({}, PERSONAL))
    test = likelihood_ratio_test(plain, general)
    gain = facts(general)["log_likelihood"] - facts(plain)["log_likelihood"]
    assert (test.statistic, test.degrees_of_freedom, test.note) == (approx(2 * gain), 2, None)
    other = fit(TABLES | {"paths": observed(MODELS["NRL"][1] | EXTRA, 15)})
    with pytest.raises(InputError, match="different choices"):
        likelihood_ratio_test(other, general)
    demand = DEMAND.assign(age=70, slack=2)[::-1]
    assert list(general.predict(**TABLES, demand=demand).skims.origin) == list(demand.origin)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"utility": {"time": "minutes + age"}, "traveller_columns": "age"}, "as a product"),
        (PERSONAL | {"scale": {"s": "age"}}, "belongs to a link"),
        (PERSONAL | {"traveller_columns": ["age", "slack", "sex"]}, "no column 'sex'"),
        ({"weight": "step"}, "changes on the way"),
        ({"weight": "-w"}, "negative weight"),
        ({"weight": "0 * w"}, "zero for every trip"),
        ({"value_functions": [5]}, "no trip of network.paths ends at '5'"),
    ],
)
def test_a_mistake_is_named(section, message):
    with pytest.raises(InputError, match=message):
        fit(TABLES | {"paths": observed(TASTES | EXTRA, 5)}, **section)
