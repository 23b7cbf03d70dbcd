"""The tastes given to held-out and new markets, in brief."""

from glam_spark.errors import counted
from glam_spark.report import checks
from glam_spark.report.brief import Brief, Check, adjustments_in, cautions_in
from glam_spark.report.text import percent
from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries

_TITLE = "Other markets"
_FALLBACK = "markets given the tastes of other segments' neighbours"


def brief(summaries: Summaries, study: Study) -> Brief:
    own = summaries["assign"]
    counts = {"held-out": own["markets"] - own["new_markets"], "new": own["new_markets"]}
    markets = " and ".join(counted(n, f"{kind} market") for kind, n in counts.items() if n)
    source = "spatial transfer"
    if "neighbours" in own:
        source = f"their {counted(own['neighbours'], 'nearest neighbour')}"
    found, advice = checks.totals(own, "totals", is_held_out=True), []
    if own["out_of_sample"] and "glam" not in summaries.get("compare", {}):
        finding = (
            f"Held-out accuracy is {percent(own['out_of_sample']['accuracy'])}, with no baseline."
        )
        found.append(Check("untested", finding, "no baseline was scored"))
        advice.append("To score the holdout against baselines, add `compare: {}` to the study.")
    return Brief(
        _TITLE,
        f"Tastes for {markets or 'no market'}, from {source}.",
        found,
        details=checks.totals_table(own, "totals", "held-out trips"),
        cautions=cautions_in(own, _TITLE),
        adjustments=adjustments_in(own, fallback_markets=_FALLBACK),
        advice=advice,
    )
