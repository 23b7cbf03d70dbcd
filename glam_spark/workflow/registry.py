"""Every job, in the order in which a run does them. A new family adds a line here."""

from glam_spark.jobs.aggregate import AggregateJob
from glam_spark.jobs.assign import AssignJob
from glam_spark.jobs.compare import CompareJob
from glam_spark.jobs.declaration import Job
from glam_spark.jobs.glam import EstimateJob
from glam_spark.jobs.latent_class import LatentClassJob
from glam_spark.jobs.logit import LogitJob
from glam_spark.jobs.policy import PolicyJob
from glam_spark.jobs.route_choice import RouteChoiceJob

JOBS: dict[str, Job] = {
    job.name: job
    for job in (
        RouteChoiceJob(),
        AggregateJob(),
        EstimateJob(),
        AssignJob(),
        CompareJob(),
        LogitJob(),
        LatentClassJob(),
        PolicyJob(),
    )
}
WRITERS: dict[str, Job] = {table: job for job in JOBS.values() for table in job.tables}

# Two things stand beside the jobs in a run's summaries: the report, which follows the commit, and
# a nightly run's account of itself, whose one table has no maps.
REPORT, NIGHTLY, DRIFT = "report", "nightly", "drift"
TABLES = (*WRITERS, DRIFT)  # all that can be exported
