"""Results of every kind, and their figures."""

import pandas as pd
import pytest
from studies import CONF

from glam_spark import Glam, LatentClass, Logit, RouteChoice, ask, compare
from glam_spark.data.simulation import Region
from glam_spark.study.loading import load_study

SIMULATED = CONF.parent / "glam_spark" / "data" / "simulated_study.yaml"
STUDY = load_study(SIMULATED, ["estimate.tune={clusters: [1, 2], neighbours: [1, 3]}"]).record()


def plots(results):
    return {name: figure for result in results for name, figure in result.plots().items()}


@pytest.fixture(scope="session")
def region():
    trips = Region(600, 0).trips(0, 60_000).to_pandas()
    model = Glam(STUDY).fit(trips)
    return model, ask(STUDY, model, trips), compare(STUDY, trips)


@pytest.fixture(scope="session")
def drawn(region):
    return plots(region)


@pytest.fixture(scope="session")
def others():
    choices, study = pd.read_csv(CONF / "choices.csv"), CONF / "choices.yaml"
    town = {
        n: pd.read_csv(CONF / "town" / f"{n}.csv") for n in ("links", "nodes", "demand", "paths")
    }
    return (
        Logit(study).fit(choices),
        LatentClass(study).fit(choices),
        RouteChoice(CONF / "routes.yaml").fit(**town),
    )


@pytest.fixture(scope="session")
def others_drawn(others):
    return plots(others)
