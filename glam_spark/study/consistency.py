"""Checks that a study's sections agree with one another."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from glam_spark.errors import counted, suggest
from glam_spark.study.data_sections import Fill
from glam_spark.study.fields import EVERY
from glam_spark.study.glam_sections import control
from glam_spark.study.limits import excesses

if TYPE_CHECKING:
    from glam_spark.study.schema import Study


def mistakes(study: "Study") -> list[str]:
    """Return a message for each way in which a study's sections disagree."""
    choices = ("aggregate", "estimate", "assign", "compare", "logit", "latent_class", "policy")
    if absent := [key for key in ("data", "utilities") if key not in study.model_fields_set]:
        routes_only = (
            study.route_choice
            and len(absent) == 2
            and not any(getattr(study, job) for job in choices)
        )
        if routes_only:
            return list(_unknown_bounds(study))
        return [f"{key}: this key is required" for key in absent]
    sizes = len(study.alternatives or study.utilities), len(study.parameters)
    return list(excesses(study, *sizes, study.data.derive)) or [
        *_alternative_problems(study),
        *_aggregation_problems(study),
        *_unknown_bounds(study),
        *_unknown_parameters(study),
        *unknown_alternatives(study, study.alternatives or []),
        *_instrument_problems(study),
        *_job_problems(study),
        *_extension_problems(study),
        *_policy_problems(study),
        *(
            f"nightly: the study needs an `{job}` section"
            for job in ("aggregate", "estimate")
            if study.nightly and getattr(study, job) is None
        ),
    ]


def unknown_alternatives(study: "Study", known: list[str]) -> list[str]:
    """Return a message for each alternative that the study names but that is not `known`.

    If `known` is empty nothing is checked: with `*`, only the data can tell which there are.
    """
    instruments, reference = study.instruments, study.compare and study.compare.reference
    named = [
        *(
            (f"{job}.{key}", name)
            for job, s in study.modelling.items()
            for key, name in s.named_alternatives()
        ),
        *(
            (f"groups.{key}", name)
            for key, groups in study.groups.items()
            for group in groups
            for name in group
        ),
        *(
            ("instruments.endogenous", name)
            for some in instruments.endogenous.values()
            for name in some
        ),
        *(("instruments.columns", name) for name in instruments.columns if name != EVERY),
        *([("compare.reference", reference)] if reference else []),
    ]
    return [
        f"{key}: no alternative is '{name}': {suggest(name, known)}"
        for key, name in named
        if known and name not in known
    ]


def _unknown_bounds(study: "Study") -> Iterator[str]:
    known = [*study.parameters, *map(control, study.instruments.endogenous)]
    known += study.route_choice.parameters if study.route_choice else []
    known += study.logit.own_parameters if study.logit else []
    for name in study.bounds:
        if known and name not in known:
            yield f"bounds: no utility has '{name}': {suggest(name, known)}"


def _unknown_parameters(study: "Study") -> Iterator[str]:
    own = study.parameters
    either = [*own, *map(control, study.instruments.endogenous)]
    named = [
        *(
            (f"{job}.{key}", name, either)
            for job, s in study.modelling.items()
            for key, name in s.named_parameters()
        ),
        *(("instruments.from_groups", name, own) for name in study.instruments.from_groups),
        *(
            ("compare.rcl.random", name, own)
            for name in (study.compare.rcl.random if study.compare else ())
        ),
    ]
    for key, name, known in named:
        if own and name not in known:
            yield f"{key}: no utility has '{name}': {suggest(name, known)}"


def _alternative_problems(study: "Study") -> list[str]:
    data, problems = study.data, []
    if not study.parameters:
        problems.append("utilities: there is no parameter to estimate")
    if data.outside and study.utilities.get(data.outside):
        problems.append(f"utilities: the outside alternative '{data.outside}' has no terms")
    if data.outside in data.available:
        problems.append("data.available: the outside alternative is always available")
    known = study.alternatives
    if known is None:
        return problems
    for section, names in (("utilities", study.utilities), ("data.available", data.available)):
        for name in names:
            if name != EVERY and name not in known:
                problems.append(f"{section}: no alternative is '{name}': {suggest(name, known)}")
    for name in dict.fromkeys(data.codes.values()):
        if name not in known and not data.where:
            problems.append(
                f"data.codes: no alternative is '{name}': {suggest(name, known)}; or leave its "
                "rows out with data.where"
            )
    for name in known:
        if name != data.outside and not {name, EVERY} & study.utilities.keys():
            problems.append(f"utilities: '{name}' has none; write `{name}: {{}}` for zero")
    if len(known) < 2:
        problems.append("utilities: a choice needs at least two named alternatives")
    return problems


def _aggregation_problems(study: "Study") -> list[str]:
    data, aggregate, problems = study.data, study.aggregate, []
    if aggregate is None:
        if data.layout == "trips":
            return ["aggregate: the trips layout needs this section, to say what a market is"]
        return []
    if not data.sized:
        problems.append("data.size: shares cannot be aggregated without each case's trips")
    if data.panel:
        problems.append("data.panel: aggregated markets have no panel; remove one or the other")
    if aggregate.fill != Fill() and data.layout != "trips":
        problems.append("aggregate.fill: only the trips layout has attributes to fill")
    skims = [aggregate.fill.skims.keys] if aggregate.fill.skims else []
    for key in (key for keys in (*skims, *aggregate.fill.coarser) for key in keys):
        if key not in study.keys:
            problems.append(f"aggregate.fill: '{key}' is not a key: {suggest(key, study.keys)}")
    if study.adds_segment_key and study.keys[-1] in aggregate.by:
        problems.append("data.segment: an expression becomes the key 'segment', which `by` has")
    return problems


def _instrument_problems(study: "Study") -> Iterator[str]:
    instruments = study.instruments
    for key, groups in study.groups.items():
        members = [name for group in groups for name in group]
        if len(set(members)) < len(members):
            yield f"groups.{key}: an alternative is in two groups; give the second its own key"
    if instruments.from_groups and not study.groups:
        yield "instruments.from_groups: say in `groups` which alternatives go together"
    for attribute, some in instruments.endogenous.items():
        if control(attribute) in study.parameters:
            yield f"utilities: '{control(attribute)}' is the name of the control; rename it"
        used = {n: study.ingredients(*study.utility(n).values()) for n in some or study.utilities}
        if lacking := [name for name, columns in used.items() if attribute not in columns]:
            known = sorted(set().union(*used.values()))
            if some or len(lacking) == len(used):
                whose = f"the utility of '{lacking[0]}' does not use" if some else "no utility uses"
                yield f"instruments.endogenous: {whose} '{attribute}': {suggest(attribute, known)}"
    named = [*study.utilities, *(n for some in instruments.endogenous.values() for n in some)]
    for name in dict.fromkeys(study.alternatives or named):
        endogenous, columns = study.endogenous(name), study.instrument_columns(name)
        for text, column in columns.items():
            if study.ingredients(column) & set(endogenous):
                yield f"instruments.columns: '{text}' is itself endogenous for '{name}'"
        read = study.ingredients(*columns.values())
        for attribute in (a for a in endogenous if a in study.data.derive):
            if study.ingredients(study.data.derive[attribute]) - {*study.data.derive} <= read:
                yield f"instruments.columns: they are all that '{attribute}' is derived from"
        for parameter in set(study.endogenous_terms(name)) & set(instruments.from_groups):
            yield f"instruments.from_groups: '{parameter}' is endogenous for '{name}'"
        count = len(columns) + len(study.group_instruments(name))
        if count < len(endogenous) and not (name == EVERY and instruments.from_groups):
            yield (
                f"instruments: too few for '{name}', which has {counted(count, 'instrument')} for "
                f"{', '.join(endogenous)}; add `columns`, or `from_groups` with a term that "
                "others in its groups have"
            )


def _job_problems(study: "Study") -> Iterator[str]:
    for column, key in study.groupings.items():
        if study.aggregate and column not in study.keys:
            yield f"{key}: add '{column}' to aggregate.by, to split markets"
    if study.logit and study.logit.externality:
        if study.aggregate or not study.data.choice:
            yield "logit.externality: it needs each person's own choice, not counts or shares"
        for name, slopes in study.logit.externality.slopes.items():
            for parameter in (k for k in slopes if k not in study.utility(name)):
                yield f"logit.externality.slopes: the utility of '{name}' has no '{parameter}'"
    if (estimate := study.estimate) and estimate.method == "posterior":
        if not study.data.sized:
            yield "data.size: the posterior weighs markets by their trips, so shares need sizes"
        if estimate.bootstrap:
            yield "estimate.bootstrap: the posterior has errors of its own; remove this key"
        if estimate.tune and estimate.tune.tolerance:
            yield "estimate.tune.tolerance: the posterior has no tolerance"
    if (
        estimate
        and estimate.tune
        and estimate.tune.neighbours
        and study.assign
        and study.assign.method == "spatial"
    ):
        yield "estimate.tune.neighbours: spatial transfer chooses its own settings"
    if study.estimate and study.estimate.tune and not study.assign:
        yield "estimate.tune: add an `assign` section, since validation markets need neighbours"
    if not (compare := study.compare):
        return
    for name in compare.nests:
        if name not in study.groups:
            yield f"compare.nests: `groups` has no '{name}': {suggest(name, study.groups)}"
    needs = {
        "nested": ("groups", study.groups),
        "ipdl": ("groups", study.groups),
        "neighbour_shares": ("assign", study.assign),
        "glam": ("estimate", study.estimate),
    }
    for model, (key, given) in needs.items():
        if model in compare.models and not given:
            yield f"compare.models: {model} needs the study to have `{key}`"
    if "rcl" in compare.models and not compare.rcl.random and not study.instruments.endogenous:
        yield "compare.rcl.random: name the parameters that vary between travellers"


def _extension_problems(study: "Study") -> Iterator[str]:
    if not (logit := study.logit):
        return
    for name, kind in (dict.fromkeys(logit.nests, "nest") | logit.own_parameters).items():
        if name in study.parameters:
            yield f"logit: a {kind} and a taste are both named '{name}'; rename one"
    for name, bound in study.bounds.items():
        ends = [end for end in (bound.min or None, bound.max) if end is not None]
        for end in ends if name in logit.own_parameters else ():
            yield from (f"bounds: {problem}" for problem in logit.impossible({name: end}))


def _policy_problems(study: "Study") -> Iterator[str]:
    if not (policy := study.policy):
        return
    for key, lever in policy.levers():
        names = [lever.alternative] if lever.alternative else study.utilities
        terms = [term for name in names for term in study.utility(name).values()]
        readers = [*terms, *filter(None, map(study.availability, names))]
        readers += study.latent_class.membership.all_variables if study.latent_class else []
        if EVERY in names:
            readers += study.data.available.values()
        known = not study.alternatives or lever.alternative in (None, *study.alternatives)
        if known and lever.column not in study.ingredients(*readers):
            whose = (
                f"the utility of '{lever.alternative}' does not use"
                if lever.alternative
                else "no utility uses"
            )
            used = sorted({name for term in terms for name in term.columns})
            yield (
                f"policy.{key}: {whose} '{lever.column}', so changing it would do nothing"
                + (f": {suggest(lever.column, used)}" if used else "")
            )
    if policy.cost_parameter in policy.value_of_time:
        yield f"policy.value_of_time: '{policy.cost_parameter}' is the cost parameter itself"
    read = study.ingredients(
        *(term for terms in study.utilities.values() for term in terms.values())
    )
    for column in (name for name in policy.cost_columns if name not in read):
        yield f"policy.cost_columns: no utility uses '{column}': {suggest(column, sorted(read))}"
    if policy.model in policy.beside:
        yield f"policy.beside: '{policy.model}' is policy.model itself"
    if policy.without_clusters and "estimate" not in study.policy_jobs:
        yield "policy.without_clusters: only GLAM has clusters, so ask that model"
    if "latent_class" in study.policy_jobs and not study.latent_class:
        yield "policy.model: the study has no `latent_class` section"
