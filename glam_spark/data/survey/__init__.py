"""What a file's rows suggest about its layout and its model, for `init` to draft a study."""

from glam_spark.data.survey.flows import flows
from glam_spark.data.survey.guess import Guess, Hints
from glam_spark.data.survey.long import long_amounts, long_choices
from glam_spark.data.survey.sample import Sample
from glam_spark.data.survey.trips import trips
from glam_spark.data.survey.wide import choice_column, wide_choices
from glam_spark.errors import InputError

__all__ = ["Guess", "Hints", "Sample", "survey"]


def survey(sample: Sample, hints: Hints) -> Guess:
    """Guess a file's layout and a model for it.

    If no layout fits, the error names the flags of `init` that would settle it.
    """
    hints, layout = hints.spelt_as(sample), hints.layout
    found = None
    if layout in (None, "long") and not hints.by:
        found = long_choices(sample, hints) or long_amounts(sample, hints)
    if not found and layout != "long" and not hints.counts:
        column = choice_column(sample, hints)
        if column and layout != "trips" and not hints.by:
            found = wide_choices(sample, column, hints)
        if column and not found:
            found = trips(sample, column, hints)
    if not found and layout in (None, "wide"):
        found = flows(sample, hints)
    if found:
        return found
    few = [name for name in sample.texts if 2 <= sample.distinct[name] <= 12]
    perhaps = f" (perhaps {' or '.join(few[:6])})" if few else ""
    raise InputError(
        f"cannot tell what was chosen in {sample.name}. Name the column of choices with --choice "
        f"COLUMN{perhaps}, the columns of each mode's "
        "trips with --counts A,B, or for a row to each alternative, also give --alternative and "
        "--id. A table of zones or households belongs in another study's data.join"
    )
