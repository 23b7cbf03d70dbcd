"""The markets that `aggregate` made, in brief."""

from glam_spark.errors import counted
from glam_spark.report.brief import Brief, adjustments_in, cautions_in
from glam_spark.report.text import amount, percent, some_of, table_of
from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries

_TITLE = "Markets"
_FILLED = {
    "skims": "attributes from skims",
    "coarser": "attributes from coarser markets",
    "regression": "attributes from a regression",
    "unavailable": "alternatives unavailable in a market",
}


def brief(summaries: Summaries, study: Study) -> Brief:
    own = summaries["aggregate"]
    shares = sorted(own["shares"].items(), key=lambda item: -item[1])
    rows = [[name, amount(share * own["trips"]), percent(share)] for name, share in shares]
    return Brief(
        _TITLE,
        f"{counted(own['trips'], 'trip')} in {counted(own['markets'], 'market')}, "
        f"by {some_of(study.keys)}.",
        details=[table_of(["alternative", "trips", "share"], rows)],
        cautions=cautions_in(own, _TITLE),
        adjustments=adjustments_in({**own, **own["attributes"]}, **_FILLED),
    )
