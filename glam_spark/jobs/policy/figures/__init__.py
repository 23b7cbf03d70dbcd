"""The policy's answers in the report."""

from glam_spark.jobs.policy.figures import forecasts, maps, responses, values
from glam_spark.report.panels import Section

SECTIONS = [
    Section(
        "Policy",
        50,
        [
            values.of_time,
            maps.values_of_time,
            responses.heat_maps,
            values.welfare,
            forecasts.scenarios,
            forecasts.sweeps,
            forecasts.frontier,
        ],
    )
]
