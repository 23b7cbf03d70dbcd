"""`estimate.bootstrap`: errors and intervals, as a summary and a table."""

import logging
from itertools import count

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.errors import counted
from glam_spark.jobs.estimates import named
from glam_spark.jobs.glam import BootstrapSummary
from glam_spark.jobs.outcome import Part, small_table
from glam_spark.models.control_function import FirstStage
from glam_spark.models.glam.bootstrap import bootstrap
from glam_spark.models.glam.estimator import Fit
from glam_spark.models.glam.projection import Constraints
from glam_spark.progress import PASSING
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

log = logging.getLogger(__name__)


def resampling(
    markets: Blocks[Cases],
    design: Design,
    fit: Fit,
    study: Study,
    constraints: Constraints,
    settings: Estimate,
) -> Part[BootstrapSummary]:
    """Bootstrap the markets, for errors and intervals of the priors, mean tastes and spreads.

    An unidentified parameter gets no error, since no replicate moves it.
    """
    assert settings.bootstrap
    passes, first_stage = count(1), FirstStage.of(study, design)

    def progress(running: int) -> None:
        log.info(
            "estimate: bootstrap pass %d, %s running",
            next(passes),
            counted(running, "replicate"),
            extra=PASSING,
        )

    log.info("estimate: %s", counted(settings.bootstrap.replicates, "bootstrap replicate"))
    found = bootstrap(markets, first_stage, constraints, fit.last, settings, study.seed, progress)
    clusters, names = range(settings.clusters), design.parameters
    flat = np.array([fit.unidentified(m) for m in clusters])
    anywhere = flat[fit.last.moments.size > 0].any(axis=0)
    unknown = np.vstack([flat, anywhere, anywhere])
    error, low, high = np.where(
        unknown, np.nan, [found.error, *found.interval(settings.bootstrap.level)]
    )
    low[-1] = np.maximum(low[-1], 0)  # the last row is the spreads, which cannot be negative

    def by_statistic(values: Array) -> dict[str, object]:
        *priors, mean, spread = (named(names, row) for row in values)
        return {"priors": priors, "mean_tastes": mean, "taste_spreads": spread}

    summary = BootstrapSummary(
        replicates=settings.bootstrap.replicates,
        level=settings.bootstrap.level,
        unconverged_replicates=found.unconverged,
        errors=by_statistic(error),
        low=by_statistic(low),
        high=by_statistic(high),
    )
    warnings = []
    if found.unconverged:
        text = (
            f"{counted(found.unconverged, 'bootstrap replicate')} did not converge; raise "
            "estimate.max_passes"
        )
        warnings.append(JobWarning("not_converged", text))
    numbers = {"estimate": found.estimate, "error": error, "low": low, "high": high}
    table = {
        "statistic": np.repeat([*["prior"] * len(clusters), "mean", "spread"], len(names)),
        "cluster": pa.array([m for m in (*clusters, None, None) for _ in names], pa.int32()),
        "parameter": list(names) * len(error),
        **{key: pa.array(values.ravel(), from_pandas=True) for key, values in numbers.items()},
    }
    return Part(summary, {"bootstrap": small_table(pa.table(table))}, warnings)
