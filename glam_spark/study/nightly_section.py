"""The `nightly` section of a study."""

from datetime import date
from typing import Annotated

from pydantic import Field

from glam_spark.study.fields import Name, Positive, Section

Day = date  # within the class, `date` is a key


class Nightly(Section):
    date: Name
    days: Annotated[Positive, Field(le=36_600)] = 30
    until: Day | None = None
    max_accuracy_drop: Annotated[float, Field(ge=0, le=1)] = 0.02
    keep: Positive | None = None
