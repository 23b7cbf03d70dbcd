"""The `policy` job: questions put to a fitted model."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NotRequired, TypedDict

from glam_spark.jobs.declaration import (
    Job,
    RequiredFile,
    Spreads,
    StoredTable,
)
from glam_spark.study.policy_sections import BY_ALTERNATIVE, QUANTILES, Policy
from glam_spark.study.schema import Study
from glam_spark.summaries import JobSummary, Numbers, Summaries

if TYPE_CHECKING:
    from glam_spark.jobs.inputs import Inputs
    from glam_spark.jobs.outcome import Outcome
    from glam_spark.report.brief import Brief
    from glam_spark.report.panels import Section
    from glam_spark.report.text import TextTable


class PolicyAnswers(TypedDict, total=False):
    """The whole region's answers. A kind of question has a key only if one was asked."""

    money_unit: str | None
    elasticities: dict[str, Numbers]
    weighted_elasticities: dict[str, Numbers]
    diversion: dict[str, Numbers]
    weighted_diversion: dict[str, Numbers]
    value_of_time: dict[str, dict[str, Any]]
    compensating_variation: dict[str, dict[str, Any]]
    scenarios: dict[str, dict[str, Any]]
    sweeps: dict[str, list[dict[str, Any]]]
    discount: dict[str, Any]
    optima: dict[str, dict[str, dict[str, Any]]]
    unmoved_markets: dict[str, int]
    intervals: dict[str, Any]


class PolicySummary(PolicyAnswers, JobSummary):
    model: str
    markets: int
    trips: float
    unpredicted_markets: int
    alternatives: list[str]
    unassigned_markets: NotRequired[int]
    excluded_markets: NotRequired[int]
    excluded_trips: NotRequired[float]
    prices: NotRequired[dict[str, str]]
    pivot: NotRequired[dict[str, int]]
    calibration: NotRequired[dict[str, Any]]
    beside: NotRequired[dict[str, dict[str, Any]]]


class PolicyJob(Job):
    name = "policy"
    purpose = "Put questions to a fitted model: elasticities, values, scenarios, discounts."
    tables = {
        "policy_responses": StoredTable(),
        "policy_values": StoredTable(),
        "policy_scenarios": StoredTable(),
        "policy_discounts": StoredTable(),
        "policy_optima": StoredTable(),
        "policy_models": StoredTable(),
        "policy_intervals": StoredTable(),
        "policy_markets": StoredTable(("sample", "market")),
    }
    table_to_see = "policy_markets"

    def run(self, section: Policy, inputs: "Inputs") -> "Outcome[PolicySummary]":
        from glam_spark.jobs.policy.job import policy
        from glam_spark.jobs.policy.models import Sources

        with inputs.preloading(inputs.study.policy_job):
            markets, new = inputs.markets, None
        if section.trips:
            holder = new_markets_job(inputs.whole_study)
            new = inputs.new_markets(holder, markets.alternatives, reader=self.name)
        return policy(Sources(markets, new, inputs.study, inputs.earlier), section)

    def validate(self, section: Policy, inputs: "Inputs") -> Mapping[str, Any]:
        from glam_spark.data.levers import Levers

        Levers.of(inputs.study, inputs.markets.alternatives)
        return {}

    def needs(self, study: Study) -> Sequence[str]:
        return (
            [*study.policy_jobs, "assign"] if "estimate" in study.policy_jobs else study.policy_jobs
        )

    def required_files(self, study: Study) -> Iterable[RequiredFile]:
        yield from super().required_files(study)
        if study.policy and study.policy.trips:
            job = new_markets_job(study)
            yield f"{job}.path, for policy.trips", getattr(getattr(study, job), "path", None)

    def spreads(self, study: Study, summary: Mapping[str, Any]) -> Spreads:
        policy, levels = study.policy, [f"{level:g}" for level in QUANTILES]
        assert policy
        entries = {
            "own_elasticity": list(policy.responses),
            "value_of_time": policy.value_of_time,
            "compensating_variation": policy.compensating_variation,
            "surplus_change": list(policy.scenarios),
            "below_toll": [f"{toll:g}" for toll in policy.tolls],
            **dict.fromkeys(("quantiles", "weighted_quantiles"), levels),
            **dict.fromkeys(BY_ALTERNATIVE, summary["alternatives"]),
        }
        return {name: (f"{name}_", names) for name, names in entries.items()}

    def brief(self, summaries: Summaries, study: Study) -> "Brief":
        from glam_spark.jobs.policy.brief import brief

        return brief(summaries, study)

    def terminal_tables(self, summary: dict[str, Any]) -> Iterator["TextTable"]:
        from glam_spark.jobs.policy.terminal import policy_tables

        return policy_tables(summary)

    def report_sections(self) -> Sequence["Section"]:
        from glam_spark.jobs.policy.figures import SECTIONS

        return SECTIONS


def new_markets_job(study: Study) -> str:
    """The job whose `path` has the new markets that the policy may cover."""
    return study.policy_job if study.policy_job in study.choice_jobs else "assign"
