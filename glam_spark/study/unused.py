"""Keys that a study sets, but that none of its jobs would use."""

from collections.abc import Collection, Iterator
from typing import Any

from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_FITTING = ("estimate", "compare", "logit", "latent_class")
_JOBS = (*_FITTING, "aggregate", "assign", "policy", "route_choice")
# What to do about an unused key, where there is more to say than "remove it".
_REMEDIES = {
    "data": "remove it and `utilities`, or add a job that reads them",
    "instruments": "name an `endogenous` attribute, or add `compare`",
    "data.segment": "for a fit to each segment, set the model's `by`",
}


def unused_keys(study: Study, running: Collection[str]) -> list[JobWarning]:
    """Warn of each key that is set, but used by no job that has a section or is `running`."""
    jobs = {job for job in _JOBS if getattr(study, job)} | set(running)
    found = [
        JobWarning("unused_key", f"{key} is not used: {why}; {_REMEDIES.get(key, 'remove it')}")
        for key, is_used, why in _rules(study, jobs)
        if not is_used and _is_set(study, key)
    ]
    read = study.columns
    if idle := [name for name in study.data.derive if name not in read]:
        text = (
            f"data.derive is not used for {', '.join(idle)}: nothing in the study reads that; "
            "use it in an expression, or remove it from data.derive"
        )
        found.append(JobWarning("unused_key", text))
    return found


def _is_set(section: Any, key: str) -> bool:
    """Whether a dotted key has another value than its default."""
    *path, last = key.split(".")
    for name in path:
        section = getattr(section, name)
        if section is None:
            return False
    return bool(getattr(section, last) != type(section).model_fields[last].default)


def _rules(study: Study, jobs: set[str]) -> Iterator[tuple[str, bool, str]]:
    """Yield each key that may go unused, whether it is used, and the reason to give if not."""
    data, instruments, fits = study.data, study.instruments, bool(jobs & set(_FITTING))
    on_data = bool(jobs - {"route_choice"})
    yield "data", on_data, "the study has no job but route_choice"
    yield "network", "route_choice" in jobs, "it is for `route_choice`"
    yield "bounds", fits or bool(jobs & {"route_choice", "policy"}), "no model is fitted"
    is_instrumented = "compare" in jobs or bool(instruments.endogenous)
    yield "instruments", is_instrumented, "no attribute is endogenous"
    is_grouped = "compare" in jobs or (is_instrumented and bool(instruments.from_groups))
    yield "groups", is_grouped, "it is for `compare` and instruments.from_groups"
    is_segmented = bool(jobs & {"aggregate", "estimate", "assign", "compare", "policy"})
    yield "data.segment", is_segmented, "none of the study's jobs reads it"
    yield "data.blank_counts", bool(data.amounts), "the data has no columns of counts or shares"
    is_drawn = isinstance(data.holdout, float)
    is_resampled = bool(study.estimate and (study.estimate.bootstrap or study.estimate.tune))
    is_panel = is_drawn or is_resampled or bool(jobs & {"logit", "latent_class", "compare"})
    yield "data.panel", is_panel, "GLAM gives each case tastes of its own"
    yield from _rules_of_glam(study)
    for job in study.choice_jobs:
        yield f"{job}.frequency_weights", bool(data.weight), "there is no data.weight"
    if study.logit:
        yield "logit.draws", bool(study.logit.random), "there are no `random` tastes"
        yield "logit.starts", study.logit.is_extended, "a plain logit has only one maximum"
    if study.latent_class:
        is_validated = study.latent_class.select == "cross_validation"
        yield "latent_class.folds", is_validated, "it is for `select: cross_validation`"
    if policy := study.policy:
        is_posterior = bool(study.estimate and study.estimate.method == "posterior")
        for key in ("draws", "level"):
            is_used = is_posterior or (key == "draws" and not policy.draws)
            yield f"policy.{key}", is_used, "only `estimate.method: posterior` gives intervals"
        yield "policy.step", bool(policy.responses), "there are no `responses`"
    if routes := study.route_choice:
        yield "route_choice.holdout_fraction", bool(routes.holdouts), "there are no `holdouts`"
        yield "route_choice.frequency_weights", bool(routes.weight), "there is no `weight`"
        yield "route_choice.flow_reference", bool(routes.flowing), "no term reads `expected_flow`"


def _rules_of_glam(study: Study) -> Iterator[tuple[str, bool, str]]:
    if study.estimate:
        is_projection = study.estimate.method == "projection"
        for key in ("tolerance", "update", "solver"):
            yield f"estimate.{key}", is_projection, "it is for `method: projection`"
        is_floored = is_projection or bool(study.compare)
        yield "estimate.share_floor", is_floored, "the posterior floors no share"
    if assign := study.assign:
        is_counted = assign.method == "neighbours" or bool(study.compare)
        yield "assign.neighbours", is_counted, "spatial transfer chooses its own"
        yield "assign.units", bool(assign.locations), "there are no `locations`"
    if compare := study.compare:
        yield "compare.rcl", "rcl" in compare.models, "`models` does not list rcl"
        is_nested = not compare.models or bool({"nested", "ipdl"} & set(compare.models))
        yield "compare.nests", is_nested, "`models` lists neither nested nor ipdl"
        yield "compare.neighbours", bool(study.assign), "there is no `assign` section"
