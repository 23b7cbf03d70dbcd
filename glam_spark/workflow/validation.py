"""The `validate` command: every check of a study's data, with nothing fitted or stored."""

from typing import Any

from glam_spark.data.zones import read_zones
from glam_spark.engine.base import Engine
from glam_spark.study.schema import Study
from glam_spark.workflow.plan import plan
from glam_spark.workflow.registry import JOBS
from glam_spark.workflow.runner import Runner
from glam_spark.workflow.sources import StudyFiles
from glam_spark.workflow.stores import MemoryStore


def validate_data(engine: Engine, study: Study) -> dict[str, Any]:
    """Make the markets, running any job that they need, and have each job check its inputs."""
    names = [name for name in plan(study) if name in JOBS]
    sources = StudyFiles(engine, study)
    with Runner(study, names, sources, MemoryStore(), names) as runner, engine.reporting_damage():
        read_zones(study.report, engine.files.read)
        facts: dict[str, Any] = {}
        new_markets, warnings = 0, []
        for job in runner.jobs:
            found = dict(job.validate(getattr(runner.study, job.name), runner))
            new_markets += found.pop("new_markets", 0)
            warnings += found.pop("warnings", [])
            facts |= found
        if study.has_data:
            packed = runner.markets.packed
            census = packed.census
            facts |= {
                "markets": census.markets,
                "training_markets": census.training,
                "holdout_markets": census.held_out,
                "uninformative_markets": census.markets - census.training - census.held_out,
                "new_markets": new_markets,
                "alternatives": list(packed.design.alternatives),
                "parameters": list(packed.design.parameters),
            }
        return facts | {"warnings": [*warnings, *runner.warnings, *runner.unused]}
