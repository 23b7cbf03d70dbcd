"""The `assign` job: tastes for held-out and new markets, from their neighbours."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NotRequired

from glam_spark.errors import InputError
from glam_spark.jobs.declaration import (
    PLACE_KEYS,
    Job,
    RequiredFile,
    StoredTable,
)
from glam_spark.study.glam_sections import Assign
from glam_spark.study.schema import Study
from glam_spark.summaries import JobSummary, Numbers, Summaries, TripTotals

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs
    from glam_spark.jobs.outcome import Outcome
    from glam_spark.report.brief import Brief
    from glam_spark.report.panels import Section


class AssignSummary(JobSummary):
    markets: int
    new_markets: int
    uninformative_markets: int
    fallback_markets: int
    method: str
    neighbours: NotRequired[int]
    likeness: NotRequired[Numbers]  # in place of `neighbours`, for spatial transfer
    out_of_sample: Numbers | None
    totals: TripTotals | None
    alternatives: list[str]
    new_alternatives: NotRequired[list[str]]  # those that only the new markets have


class AssignJob(Job):
    name = "assign"
    purpose = "Give held-out or new markets the tastes of their neighbours."
    tables = {
        "assignments": StoredTable(("sample", "market"), hidden=("posterior", "residuals", "terms"))
    }
    main_table = "assignments"
    table_to_see = "assignments"
    settings = ("neighbours",)
    fingerprinted = ("assign.path", "data.path")
    derived_from = ("estimate",)

    def run(self, section: Assign, inputs: "Inputs") -> "Outcome[AssignSummary]":
        from glam_spark.jobs.assign.job import assign

        held = inputs.markets if inputs.study.data.holdout and inputs.has("data.path") else None
        fit = inputs.required("estimate", same_settings=False)
        new = inputs.new_markets(self.name, fit.summary["alternatives"])
        known = [fit.tables[name] for name in ("tastes", "assignments") if name in fit.tables]
        return assign([*map(inputs.engine.adopt, known)], fit.summary, inputs.study, held, new)

    def validate(self, section: Assign, inputs: "Inputs") -> Mapping[str, Any]:
        return {"new_markets": inputs.count_new_markets(self.name)}

    def required_files(self, study: Study) -> Iterable[RequiredFile]:
        if study.data.holdout:
            yield from super().required_files(study)
        if study.assign and study.assign.path:
            yield "assign.path", study.assign.path
        elif study.data.holdout is None:
            raise InputError(
                "assign: there is nothing to assign; set data.holdout, or assign.path for new "
                "markets"
            )

    def outdated_by(self, study: Study) -> Sequence[str]:
        return [*super().outdated_by(study), *PLACE_KEYS, "assign.method"]

    def brief(self, summaries: Summaries, study: Study) -> "Brief":
        from glam_spark.jobs.assign.brief import brief

        return brief(summaries, study)

    def report_sections(self) -> Sequence["Section"]:
        from functools import partial

        from glam_spark.report.panels import Section
        from glam_spark.report.shares import market_shares

        shares = partial(market_shares, self.name, "assignments", "predicted", "out_of_sample")
        return [Section("Fit", 20, [shares], reads=["assignments"])]
