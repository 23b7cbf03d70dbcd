"""The `nightly` section of a study."""

from datetime import date
from typing import Annotated

from pydantic import Field

from glam_spark.study.fields import Name, Positive, Section

Day = date  # an alias, since the key `date` hides the type within the class


class Nightly(Section):
    date: Name
    """The column that holds each row's day, as a date, a timestamp, or text like 2026-01-31."""
    days: Annotated[Positive, Field(le=36_600)] = 30
    """The length, in days, of the window of trips that each night is fitted on."""
    until: Day | None = None
    """The last day of the window. By default it is the newest day with trips before today, in
    UTC."""
    max_accuracy_drop: Annotated[float, Field(ge=0, le=1)] = 0.02
    """How far accuracy, as a fraction, may fall from the current run's before a night's run is
    rejected."""
    keep: Positive | None = None
    """How many of the newest nightly runs to retain, along with the current one. By default none is
    removed."""
