"""A family is known by its declaration, and its summary is what its type says."""

import pandas as pd
import pytest
from commands import command
from studies import CONF, ROOT, every_job

from glam_spark import Glam, GlamResult
from glam_spark.backends import start_engine
from glam_spark.jobs.aggregate import AggregateSummary
from glam_spark.jobs.assign import AssignSummary
from glam_spark.jobs.choice import ChoiceSummary
from glam_spark.jobs.compare import CompareSummary
from glam_spark.jobs.glam import EstimateSummary
from glam_spark.jobs.latent_class import ClassFitSummary
from glam_spark.jobs.logit import LogitFitSummary
from glam_spark.jobs.policy import PolicySummary
from glam_spark.jobs.route_choice import RouteSummary
from glam_spark.study.schema import Spark, Study
from glam_spark.summaries import JobWarning
from glam_spark.warehouse.store import Warehouse
from glam_spark.workflow.registry import JOBS

TYPES = {
    "route_choice": [RouteSummary],
    "aggregate": [AggregateSummary],
    "estimate": [EstimateSummary],
    "assign": [AssignSummary],
    "compare": [CompareSummary],
    "logit": [ChoiceSummary, LogitFitSummary],
    "latent_class": [ChoiceSummary, ClassFitSummary],
    "policy": [PolicySummary],
}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """What a run of every job printed, and the run as the warehouse gives it back."""
    study = every_job(tmp_path_factory.mktemp("every"))
    printed = command("run", study, "--json")
    return printed, Warehouse(
        start_engine("embedded", Spark()), str(study.with_name("warehouse"))
    ).runs[0]


@pytest.mark.parametrize("job", JOBS)
def test_a_job_has_a_section_a_script_and_the_summary_that_it_declares(stored, job):
    assert job in Study.model_fields
    assert (ROOT / "jobs" / f"{job}.py").is_file()
    keys = set(stored[1].summary[job])
    assert keys >= set().union(*(kind.__required_keys__ for kind in TYPES[job]))
    assert keys <= set().union(*(kind.__annotations__ for kind in TYPES[job]))


def test_warnings_keep_their_kinds_inside_and_are_strings_outside(stored, tmp_path):
    printed, run = stored
    found = {job: run.summary[job]["warnings"] for job in JOBS}
    assert {job: list(map(str, some)) for job, some in found.items()} == {
        job: printed[job]["warnings"] for job in JOBS
    }
    kinds = {warning.kind for some in found.values() for warning in some}
    assert {"small_markets", "on_bound", "floored_shares"} <= kinds and "unknown" not in kinds

    result = Glam(CONF / "markets.yaml").fit(
        pd.read_csv(CONF / "markets.csv").assign(fare=0, parking=0, km=0)
    )
    result.save(tmp_path / "model")
    inside = GlamResult.load(tmp_path / "model")._summary["estimate"]["warnings"]
    assert inside and all(isinstance(warning, JobWarning) for warning in inside)
    assert inside == result._summary["estimate"]["warnings"]
    assert result.summary()["estimate"]["warnings"] == list(map(str, inside))
