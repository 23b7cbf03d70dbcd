"""Checking that `estimate` has enough markets, without importing any estimator."""

from glam_spark.data.packing import Census
from glam_spark.errors import InputError, counted
from glam_spark.study.glam_sections import Estimate

_LEAST_RESAMPLED = 10  # markets


def require_markets(census: Census, settings: Estimate) -> None:
    """Refuse a sample that is too small for the clusters or the bootstrap."""
    tuned = settings.tune and settings.tune.clusters  # tuning checks its grid on its own split
    if census.training >= (1 if tuned else settings.clusters):
        if settings.bootstrap and census.training < _LEAST_RESAMPLED:
            raise InputError(
                f"estimate.bootstrap: too few to resample: {counted(census.training, 'market')}, "
                f"where it needs {_LEAST_RESAMPLED}"
            )
        return
    held = census.markets - census.training - census.uninformative_training
    found = (
        f"{counted(census.training, 'market')} to estimate on ({held:,} held out, "
        f"{census.uninformative_training:,} with one alternative or no trips)"
    )
    if not census.training:
        raise InputError(
            f"there are {found}; check data.holdout, data.available and aggregate.fill"
        )
    raise InputError(
        f"estimate.clusters: {settings.clusters} clusters are more than the {found}; ask for fewer"
    )
