"""A route choice model in brief."""

from glam_spark.errors import counted
from glam_spark.report import checks
from glam_spark.report.brief import Brief, Check, Part, adjustments_in, cautions_in
from glam_spark.report.parameters import estimates_in, estimates_table, notes_on
from glam_spark.study.schema import Study
from glam_spark.summaries import Summaries


def model_title(model: str) -> str:
    """Spell out a summary's `model`, which is RL or NRL with a suffix for link size."""
    title = "Nested recursive logit" if model.startswith("N") else "Recursive logit"
    return f"{title} with link size" if model.endswith("-LS") else title


def brief(summaries: Summaries, study: Study) -> Brief:
    own = summaries["route_choice"]
    title, network = model_title(own["model"]), f"a network of {counted(own['links'], 'link')}"
    estimates, found = estimates_in(own, "robust"), []
    parts: list[Part] = [estimates_table(estimates, "robust"), *notes_on(estimates)]
    if "log_likelihood" in own:
        lead = f"{title} fitted to {counted(own['trips'], 'path')} on {network}."
        parts.insert(0, f"Log-likelihood {own['log_likelihood']:,.2f}; BIC {own['bic']:,.1f}.")
        found = [checks.convergence(own, f"the {title.lower()}"), *checks.identification(own)]
        if (loss := own.get("holdout_loss")) is None:
            found.append(checks.NO_HOLDOUT)
        else:
            finding = (
                f"The mean log-likelihood of a held-out path is {-loss:.3f}, with no baseline."
            )
            found.append(Check("untested", finding, "no baseline was scored"))
    else:
        lead = f"{title} with fixed parameters, on {network}."
        found = [Check("untested", "No paths were given to test them on.", "nothing was estimated")]
    if "loaded_trips" in own:
        trips, pairs = counted(own["loaded_trips"], "trip"), counted(own["pairs"], "pair")
        parts.append(f"{trips} between {pairs} of zones were loaded onto the links.")
    return Brief(
        title,
        lead,
        found,
        parts,
        cautions=cautions_in(own, title),
        adjustments=adjustments_in(own),
        is_model=True,
    )
