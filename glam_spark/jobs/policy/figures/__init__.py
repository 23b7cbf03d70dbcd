"""The policy's answers in the report."""

from glam_spark.jobs.policy.figures import forecasts, maps, responses, scenarios, values
from glam_spark.report.panels import ANSWER, Section

SECTIONS = [
    Section(ANSWER, 1, [values.headline]),
    Section(ANSWER, 5, [scenarios.headlines], reads=["policy_scenarios"]),
    Section(
        "Policy",
        8,
        [
            scenarios.scenarios,
            values.beside,
            values.of_time,
            maps.values_of_time,
            responses.heat_maps,
            values.welfare,
            forecasts.sweeps,
            forecasts.frontier,
        ],
    ),
]
