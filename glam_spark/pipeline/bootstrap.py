"""`estimate.bootstrap`: errors and intervals, as a summary and a table."""

import logging
from itertools import count

import numpy as np
import pyarrow as pa

from glam_spark.engine.arrow_table import ArrowTable
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.errors import InputError, counted
from glam_spark.models.control_function import FirstStage
from glam_spark.models.glam.bootstrap import bootstrap
from glam_spark.models.glam.estimator import Fit
from glam_spark.models.glam.projection import Constraints
from glam_spark.pipeline.outcome import Outcome
from glam_spark.pipeline.reporting import named
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study

log = logging.getLogger(__name__)
_LEAST_MARKETS = 10


def require_resampling(markets: int) -> None:
    if markets < _LEAST_MARKETS:
        raise InputError(
            f"estimate.bootstrap: too few to resample: {counted(markets, 'market')}, where it "
            f"needs {_LEAST_MARKETS}"
        )


def resampling(
    markets: Blocks[Cases],
    design: Design,
    fit: Fit,
    study: Study,
    constraints: Constraints,
    settings: Estimate,
) -> Outcome:
    """A parameter that is unidentified has no error: no replicate would move it."""
    assert settings.bootstrap
    passes, first_stage = count(1), FirstStage.of(study, design)

    def progress(running: int) -> None:
        log.info(
            "estimate: bootstrap pass %d, %s running", next(passes), counted(running, "replicate")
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
    low[-1] = np.maximum(low[-1], 0)  # a spread

    def by_statistic(values: Array) -> dict[str, object]:
        *priors, mean, spread = (named(names, row) for row in values)
        return {"priors": priors, "mean_tastes": mean, "taste_spreads": spread}

    summary = {
        **dict(settings.bootstrap),
        "unconverged_replicates": found.unconverged,
        **{key: by_statistic(v) for key, v in {"errors": error, "low": low, "high": high}.items()},
        "warnings": [f"{counted(found.unconverged, 'bootstrap replicate')} did not converge"]
        * bool(found.unconverged),
    }
    numbers = {"estimate": found.estimate, "error": error, "low": low, "high": high}
    table = {
        "statistic": np.repeat([*["prior"] * len(clusters), "mean", "spread"], len(names)),
        "cluster": pa.array([m for m in (*clusters, None, None) for _ in names], pa.int32()),
        "parameter": list(names) * len(error),
        **{key: pa.array(values.ravel(), from_pandas=True) for key, values in numbers.items()},
    }
    return Outcome(summary, {"bootstrap": ArrowTable(pa.table(table))})
