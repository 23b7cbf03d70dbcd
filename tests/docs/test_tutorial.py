"""The tutorial runs as it is printed, prints what it shows, and its numbers are right."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import tutorial
import yaml
from commands import command
from statsmodels.api import GLM, families
from statsmodels.discrete.conditional_models import ConditionalLogit
from studies import ROOT

from glam_spark import Logit

POPULATION = {1: 0.14, 2: 0.13, 3: 0.09, 4: 0.64}  # air, train, bus and car


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tutorial")


@pytest.fixture(scope="module")
def page_as_run(folder):
    return tutorial.as_run(folder)


@pytest.fixture
def trips(folder, page_as_run):
    return pd.read_csv(folder / "trips.csv")


def terms_of(trips):
    constants = {"asc_air": 1, "asc_train": 2, "asc_bus": 3}
    return pd.DataFrame(
        {"cost": trips["invc"], "time": trips["invt"] / 60, "wait": trips["ttme"] / 60}
        | {name: (trips["mode"] == code).astype(float) for name, code in constants.items()}
    )


def test_it_prints_what_the_page_shows(page_as_run):
    tutorial.check(page_as_run)


def test_the_weighted_model_and_its_forecast_match_a_poisson_regression(folder, trips, monkeypatch):
    """With a constant for each traveller, a Poisson regression is the conditional logit."""
    people, terms = trips["individual"], terms_of(trips)
    chosen = trips[trips["choice"] == 1].set_index("individual")["mode"]
    weights = people.map(chosen.map(pd.Series(POPULATION) / chosen.value_counts(normalize=True)))
    regressors = terms.join(pd.get_dummies(people, prefix="person", dtype=float))
    poisson = GLM(trips["choice"], regressors, families.Poisson(), var_weights=weights)
    tastes = poisson.fit(tol=1e-12).params[terms.columns]

    monkeypatch.chdir(folder)
    found = command("run", "study.yaml", "--only", "logit,policy", "--json")
    assert found["logit"]["parameters"] == pytest.approx(tastes.to_dict(), rel=1e-5)
    hourly = found["logit"]["value_of_time"]["in_vehicle"]["estimate"]
    assert hourly == pytest.approx(tastes["time"] / tastes["cost"], rel=1e-5)

    is_train = trips["mode"] == 2
    odds = np.exp(terms.assign(time=terms["time"].mask(is_train, 0.75 * terms["time"])) @ tastes)
    share = np.average(
        (odds / odds.groupby(people).transform("sum"))[is_train], 0, weights[is_train]
    )
    forecast = found["policy"]["scenarios"]["faster_train"]["shares_after"]
    assert forecast["train"] == pytest.approx(share, rel=1e-5)


def test_the_unweighted_model_matches_statsmodels(folder, trips):
    study = yaml.safe_load((folder / "study.yaml").read_text("utf-8"))
    del study["logit"]["population_shares"]
    found = Logit(study).fit(trips).summary()["logit"]
    model = ConditionalLogit(trips["choice"], terms_of(trips), groups=trips["individual"])
    expected = model.fit(method="newton", disp=False)
    assert found["parameters"] == pytest.approx(expected.params.to_dict(), rel=1e-5)
    assert found["standard_errors"] == pytest.approx(expected.bse.to_dict(), rel=1e-3)


@pytest.mark.slow
def test_it_runs_from_a_wheel_in_a_new_environment(tmp_path):
    subprocess.run([sys.executable, "-m", "build", "--outdir", tmp_path, ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    scripts, (wheel,) = tmp_path / "env" / "bin", tmp_path.glob("*.whl")
    packages = [wheel, *tutorial.other_packages()]
    subprocess.run([scripts / "pip", "install", "--quiet", *packages], check=True)
    (tmp_path / "empty").mkdir()
    tutorial.check(tutorial.as_run(tmp_path / "empty", scripts))
