"""Predictions beside their input, new alternatives, many names, and badly scaled terms."""

import json

import numpy as np
import pandas as pd
import pytest
from commands import command
from pytest import approx
from scipy.special import softmax
from survey_data import BY_MODE, COST, GENERIC, LONG, MODES, TIME, WIDE, N, facts, fit, long, wide

from glam_spark import Glam, InputError, LatentClass, Logit, LogitResult


def shares(tastes, time=TIME, cost=COST):
    return softmax(tastes["time"] * time + tastes["cost"] * cost, axis=-1)


@pytest.mark.parametrize("rows_for_arrow", [-1, 10**6])
def test_predictions_are_in_the_frames_order(rows_for_arrow, monkeypatch, tmp_path):
    monkeypatch.setattr("glam_spark.backends.embedded.at_hand.MOST_ROWS", rows_for_arrow)
    frame = wide(n=np.arange(N)).sample(frac=1, random_state=0)
    result = fit(frame, WIDE | {"id": "n", "holdout": 0.3}, BY_MODE)
    result.save(tmp_path / "m")
    right = shares(facts(result)["parameters"])[frame.n, 0]
    for found in (
        result.predictions,
        result.predict(frame),
        LogitResult.load(tmp_path / "m").predictions,
    ):
        assert list(found["n"]) == list(map(str, frame.n))
        assert list(found["predicted_car"]) == approx(list(right))


NEW = pd.DataFrame({"id": 0, "mode": ["car", "tram"], "time": [30, 20], "cost": [4, 3], "east": 1})


def test_generic_terms_serve_a_new_alternative(engine, tmp_path):
    long().to_csv(tmp_path / "t.csv", index=False)
    NEW.to_csv(tmp_path / "new.csv", index=False)
    study = {"data": LONG | {"path": "t.csv"}, "utilities": GENERIC, "warehouse": "w"}
    (file := tmp_path / "s.yaml").write_text(json.dumps(study | {"logit": {"path": "new.csv"}}))
    done = command("run", file, "--json")["logit"]
    command("export", file, "logit_predictions", tmp_path / "p.csv")
    found = pd.read_csv(tmp_path / "p.csv").query("sample == 'new'")
    assert done["new_alternatives"] == ["tram"]
    assert found["predicted_tram"].item() == approx(
        shares(done["parameters"], NEW.time, NEW.cost)[1]
    )


@pytest.mark.parametrize("method", ["projection", "posterior"])
def test_glam_serves_a_new_alternative(method):
    frame = long(east=np.arange(N)).assign(n=lambda f: 5 + 20 * f.chosen)[:300]
    data = {"layout": "long", "id": "id", "alternative": "mode", "count": "n"}
    study = {"data": data, "utilities": GENERIC, "assign": {"features": ["east"]}}
    result = Glam(study | {"estimate": {"method": method}}).fit(frame)
    as_bus = result.predict(NEW.assign(mode=["car", "bus"]))["predicted_bus"].item()
    assert result.predict(NEW)["predicted_tram"].item() == approx(as_bus)


@pytest.mark.parametrize("terms", [{"bus": {"asc": 1}}, {"*": {"bus": 'mode == "bus"'}}])
def test_a_new_alternative_is_not_given_the_bases_constant(terms):
    with pytest.raises(InputError, match=r"unknown alternative.*tram"):
        fit(long(), LONG, GENERIC | terms).predict(NEW)


def test_any_number_of_names_when_choice_sets_are_small(engine, monkeypatch):
    monkeypatch.setattr("glam_spark.data.alternatives.ALTERNATIVES", 1000)
    frame = long().assign(mode=[f"flat {n * 7919 % 2700}" for n in range(3 * N)])
    result = fit(engine.spark.createDataFrame(frame) if engine.name == "spark" else frame)
    tastes = facts(result)["parameters"]
    assert tastes == approx(facts(fit(long()))["parameters"])
    new = frame[:4].assign(id=0)
    found = result.predict(new).iloc[0]
    by_name = {found[f"name_#{n}"]: found[f"predicted_#{n}"] for n in range(1, 5)}
    assert by_name == approx(
        dict(zip(new["mode"], shares(tastes, new.time, new.cost), strict=True))
    )
    with pytest.raises(InputError, match="duplicate id and alternative"):
        result.predict(new.assign(mode="flat 1"))


YEAR = np.random.default_rng(2).integers(2015, 2024, N)
TRENDING = long(np.outer(0.2 * (YEAR - 2019) - 0.05 * (YEAR - 2019) ** 2, [0, 1, 0]), year=YEAR)


def trend(year):
    return GENERIC | {"bus": {"asc": 1, "trend": year, "curve": f"({year}) ** 2"}}


@pytest.mark.parametrize(
    ("model", "job", "section"),
    [
        (Logit, "logit", {"tests": {"flat": {"fixed": {"curve": 0}}}}),
        (LatentClass, "latent_class", {"classes": 1}),
    ],
)
def test_a_year_and_its_square_fit_as_they_do_centred(model, job, section):
    raw, centred = (
        model({"data": LONG, "utilities": trend(year), job: section}).fit(TRENDING)
        for year in ("year", "year - 2019")
    )
    assert raw.summary()[job]["log_likelihood"] == approx(centred.summary()[job]["log_likelihood"])
    found, right = (r.parameters.set_index("name").query("kind == 'taste'") for r in (raw, centred))
    columns = ["estimate", "standard_error", "robust_error"]
    for name in ("time", "curve"):
        assert list(found.loc[name, columns]) == approx(list(right.loc[name, columns]), rel=1e-5)
    slope = right.estimate["trend"] - 2 * 2019 * right.estimate["curve"]
    assert found.estimate["trend"] == approx(slope, rel=1e-5)
    assert list(raw.predictions.predicted_bus) == approx(
        list(centred.predictions.predicted_bus), abs=1e-6
    )
    assert list(raw.tests.statistic.dropna()) == approx(
        list(centred.tests.statistic.dropna()), rel=1e-5
    )


def test_a_term_far_from_zero_fits_beside_a_constant():
    found, right = (
        facts(fit(TRENDING, LONG, GENERIC | {"bus": {"asc": 1, "p": term}}))["parameters"]["p"]
        for term in ("year + 1e9", "year")
    )
    assert found == approx(right, rel=1e-5)


@pytest.mark.parametrize(
    "terms",
    [
        {mode: {f"asc_{mode}": 1} for mode in MODES},
        {"bus": {"asc": 1, "year": "year", "since": "year - 2019"}},
        {"*": GENERIC["*"] | {"both": "rounded"}},
    ],
)
def test_terms_that_are_truly_collinear_are_still_refused(terms):
    frame = TRENDING.assign(rounded=lambda f: (f.time + f.cost).astype(np.float32))
    with pytest.raises(InputError, match="collinear"):
        fit(frame, LONG, GENERIC | terms)
