"""The logit with externalities, and scenarios at equilibrium, against SciPy's solvers."""

import runpy

import numpy as np
import pandas as pd
import pytest
from commands import command, settings
from scipy.optimize import brentq, minimize
from scipy.special import expit, log_expit
from studies import ROOT

from glam_spark import Glam, InputError, Logit, ask

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "externality_monte_carlo.py"))
PEOPLE = EXAMPLE["travellers"](3)


def externality(slope, **more):
    section = {"externality": {"slopes": {"car": {"time": slope}}, **more}}
    return Logit(EXAMPLE["STUDY"] | {"logit": section}).fit(PEOPLE)


def by_the_paper(slope):
    """Eqs. 5 and 6, carrying each traveller's probability from one fit to the next."""
    drives, extra = (PEOPLE["mode"] == "car").to_numpy(), 0
    for _ in range(60):
        gap = (PEOPLE["car"] + extra - PEOPLE["bus"]).to_numpy()

        def loss(b, gap=gap):
            miss = expit(b[0] + b[1] * gap) - drives
            value = -log_expit((2 * drives - 1) * (b[0] + b[1] * gap)).sum()
            return value, [miss.sum(), miss @ gap]

        found = minimize(loss, [0, -0.1], jac=True, tol=1e-10)
        extra = (expit(found.x[0] + found.x[1] * gap) - drives) * slope
    return found.x, -found.fun


@pytest.mark.parametrize("slope", [0, 1 / 15, 2])
def test_mnle_is_the_papers_iteration(slope):
    summary, (tastes, value) = externality(slope).summary()["logit"], by_the_paper(slope)
    assert list(summary["parameters"].values()) == pytest.approx(tastes, abs=1e-6)
    assert summary["log_likelihood"] == pytest.approx(value, abs=1e-5)
    assert summary["externality"]["eta"] == pytest.approx(
        {"car": slope * tastes[1], "bus": 0}, abs=1e-5
    )
    assert summary["externality"]["unique"]


def test_each_traveller_may_have_a_slope_of_their_own():
    people = PEOPLE.assign(lanes=1 + np.arange(len(PEOPLE)) % 3)
    section = {"externality": {"slopes": {"car": {"time": "1.5 / lanes"}}}}
    result = Logit(EXAMPLE["STUDY"] | {"logit": section}).fit(people)
    summary, (tastes, value) = result.summary()["logit"], by_the_paper(1.5 / people.lanes)
    assert list(summary["parameters"].values()) == pytest.approx(tastes, abs=1e-6)
    assert summary["log_likelihood"] == pytest.approx(value, abs=1e-5)
    assert summary["externality"]["eta"]["car"] == pytest.approx(1.5 * tastes[1], abs=1e-5)
    assert len(result.predict(PEOPLE)) == len(PEOPLE)  # which have no lanes


def test_the_sensitivity_table_and_the_tests_against_the_plain_logit():
    result = externality(0.5, sensitivity=[0, 1, 4])
    expected = [by_the_paper(slope)[1] for slope in (0, 0.5, 2)]
    assert result.sensitivity["log_likelihood"].tolist() == pytest.approx(expected, abs=1e-5)
    tests = result.tests.query("model == 'MNLE' and against == 'MNL'")
    assert sorted(tests["test"].str.lower()) == ["hausman", "horowitz"]
    assert tests["note"].str.contains("flatters").all()


def test_a_failed_uniqueness_condition_is_reported():
    section = {
        "fixed": {"time": -0.25},
        "externality": {"slopes": {"car": {"time": 17}}, "sensitivity": [0]},
    }
    summary = Logit(EXAMPLE["STUDY"] | {"logit": section}).fit(PEOPLE).summary()["logit"]
    assert summary["externality"]["eta"]["car"] == -4.25
    assert not summary["externality"]["unique"]
    assert any("unique fixed point fails" in warning for warning in summary["warnings"])


def test_the_monte_carlo_example_shows_the_likelihood_rising_with_the_slope():
    table = EXAMPLE["study"](3)
    assert table["log_likelihood"].is_monotonic_increasing
    assert table["taste_time"].iloc[0] == pytest.approx(-0.25, abs=0.06)


def markets():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(10, 40, (60, 2)), columns=["car_time", "bus_time"])
    frame = frame.assign(id=range(60), zone=np.arange(60) % 3, car_cost=rng.uniform(1, 5, 60))
    gap = 1 - 0.08 * (frame["car_time"] - frame["bus_time"]) - 0.4 * frame["car_cost"]
    return frame.assign(car=(car := rng.binomial(200, expit(gap))), bus=200 - car)


MARKETS = markets()
STUDY = {
    "data": {"layout": "wide", "id": "id", "counts": {"car": "car", "bus": "bus"}},
    "utilities": {
        "car": {"asc": 1, "time": "car_time", "cost": "car_cost"},
        "bus": {"time": "bus_time"},
    },
    "bounds": {"time": {"max": -0.01}, "cost": {"max": -0.05}},
}
CURVES = {
    "linear": ({"slope": 0.01}, lambda x, flow, base: x + 0.01 * (flow - base)),
    "capacity": (
        {"capacity": 1500, "alpha": 0.5},
        lambda x, flow, base: x * (1 + 0.5 * (flow / 1500) ** 4) / (1 + 0.5 * (base / 1500) ** 4),
    ),
    "saturation": (
        {"saturation": 2},
        lambda x, flow, base: x * (1 + 0.15 * (2 * flow / base) ** 4) / (1 + 0.15 * 2**4),
    ),
}


def tolled(model, toll, curve):
    scenario = {"changes": {"column": "car_cost", "add": toll}}
    if curve:
        scenario["congestion"] = {"alternative": "car", "column": "car_time", "by": "zone"} | curve
    policy = {"cost_parameter": "cost", "scenarios": {"toll": scenario}}
    return ask(STUDY | {"policy": policy}, model, MARKETS).summary()["policy"]["scenarios"]["toll"]


@pytest.mark.parametrize("curve", CURVES)
@pytest.mark.parametrize("kind", [Logit, Glam])
def test_a_toll_is_solved_to_each_pools_equilibrium(kind, curve):
    model, (given, delay) = kind(STUDY).fit(MARKETS), CURVES[curve]
    if kind is Glam:
        rows = MARKETS.merge(model.tastes.astype({"id": int}), on="id")
    else:
        rows = MARKETS.assign(
            **{f"taste_{k}": v for k, v in model.summary()["logit"]["parameters"].items()}
        )

    def equilibrium(pool):
        def cars(time, toll):
            gap = pool.taste_time * (time - pool.bus_time) + pool.taste_cost * (
                pool.car_cost + toll
            )
            return 200 * expit(pool.taste_asc + gap).sum()

        base = cars(pool.car_time, 0)
        return brentq(lambda flow: cars(delay(pool.car_time, flow, base), 3) - flow, 0, 4000)

    found = tolled(model, 3, given)
    assert found["equilibrium"]["converged"]
    expected = sum(equilibrium(pool) for _, pool in rows.groupby("zone"))
    assert found["trips_after"]["car"] == pytest.approx(expected, rel=1e-7)
    assert tolled(model, 3, None)["trips_after"]["car"] < expected < found["trips_before"]["car"]
    idle = tolled(model, 0, given)
    assert idle["trips_after"] == pytest.approx(idle["trips_before"])


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ({"alpha": 1}, "give a `slope`"),
        ({"slope": 1, "column": "car"}, "'car'"),
        ({"slope": 1, "of": "tram"}, "tram"),
    ],
)
def test_a_bad_curve_is_named(curve, message):
    with pytest.raises(InputError, match=message):
        tolled(Logit(STUDY).fit(MARKETS), 3, curve)


def test_spark_equals_memory(spark, tmp_path):
    study, choices = ROOT / "conf" / "congestion.yaml", pd.read_csv(ROOT / "conf" / "choices.csv")
    options = settings(warehouse=str(tmp_path), logit__externality__sensitivity=[1])
    found = command("run", study, "--only", "logit,policy", "--json", *options)
    model = Logit(study).fit(choices)
    assert found["logit"]["parameters"] == pytest.approx(model.summary()["logit"]["parameters"])
    expected = ask(study, model, choices).summary()["policy"]["scenarios"]["toll"]["trips_after"]
    assert found["policy"]["scenarios"]["toll"]["trips_after"] == pytest.approx(expected)
