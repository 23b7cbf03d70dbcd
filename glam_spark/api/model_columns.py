"""Each kind of fitted result, read into the columns that `side_by_side` shows."""

from collections.abc import Mapping
from typing import Any

from glam_spark.api.base import Result
from glam_spark.api.choice import ChoiceResult, LatentClassResult, LogitResult
from glam_spark.api.glam import GlamResult
from glam_spark.api.routes import RouteChoiceResult
from glam_spark.errors import InputError, counted
from glam_spark.jobs.estimates import number
from glam_spark.report.parameters import ratio_unit, taste_forms
from glam_spark.report.side_by_side.contents import Column, Entry, Model
from glam_spark.report.side_by_side.layout import MEASURES
from glam_spark.study.logit_extensions import spread_name

Shown = LogitResult | LatentClassResult | RouteChoiceResult | GlamResult
Record = Mapping[str, Any]  # a summary, or a row of a table

# The value at which each kind of parameter has no effect. The kinds not listed have none.
_NULL_VALUES = {"nest": 1.0, "scale": 1.0} | dict.fromkeys(
    ("taste", "value_of_time", "spread", "correlation", "constant", "slope", "mean", "covariance"),
    0.0,
)
_MEMBERSHIP = ("share", "constant", "slope", "mean", "variance", "covariance", "probability")


def family_of(result: Shown) -> str:
    """Name the kind of model, for a column that was given no title."""
    if isinstance(result, GlamResult):
        return "GLAM"
    if isinstance(result, LatentClassResult):
        return "Latent class"
    if isinstance(result, RouteChoiceResult):
        return "Route choice"
    settings = result._study.logit
    if settings and settings.random:
        return "Mixed logit"
    return "Nested logit" if settings and settings.nests else "Logit"


def model_of(title: str, result: Shown, errors: str) -> Model:
    """Read a result's estimates, with that kind of error where it has a choice of them."""
    if isinstance(result, GlamResult):
        return _glam(title, result)
    if isinstance(result, RouteChoiceResult):
        return _route_choice(title, result, errors)
    return _choice(title, result, errors)


def _choice(title: str, result: ChoiceResult, errors: str) -> Model:
    """Make a column for each segment and class. A segment's fit goes under its first class."""
    whole = result._summary[result._job]
    fits = whole.get("segments") or {None: whole}
    groups: dict[tuple[str | None, int | None], list[Record]] = {}
    for row in result._tables[f"{result._prefix}_parameters"].collect().to_pylist():
        groups.setdefault((row["segment"], row.get("class")), []).append(row)
    columns = []
    for (segment, latent_class), rows in groups.items():
        fit, kind = fits[segment], _error_kind(rows, errors)
        details = _details(fit)
        entries = [_choice_entry(row, kind, details) for row in rows]
        if latent_class is not None:
            entries.append(Entry("size", "size", fit["class_sizes"][latent_class]))
        if latent_class in (None, 0):
            entries += _fit_entries({**fit, "observations": fit["cases"]})
        columns.append(Column(entries, kind, segment, latent_class))
    notes = []
    if isinstance(result, LatentClassResult):
        notes.append(
            f"The fit of {title} is that of all its classes, and stands under the first. Its "
            "robust errors are clustered by decision-maker."
        )
    study = result._study
    for name, ratio in study.choice_jobs[result._job].value_of_time.items():
        notes.append(f"For {title}, {name} is in {ratio_unit(study, ratio)}.")
    if "segments" in whole:
        notes.append(
            f"Over all the segments of {title}: {counted(whole['cases'], 'observation')}, "
            f"{counted(whole['free_parameters'], 'parameter')}, log-likelihood "
            f"{whole['log_likelihood']:,.2f}, AIC {whole['aic']:,.1f}, BIC {whole['bic']:,.1f}. "
            "Compare other models with these, not with one segment's."
        )
    return Model(
        title, columns, {**whole, "observations": whole["cases"]}, _warnings(result), notes
    )


def _details(fit: Record) -> dict[tuple[str, str], str]:
    """Say what a taste or a spread is, by kind and name, where its name alone would mislead."""
    details = {("taste", name): form for name, form in taste_forms(fit).items()}
    for name, found in fit.get("random_tastes", {}).items():
        form = found["distribution"].replace("_", " ")
        is_paid = name in fit.get("willingness_to_pay", ())
        details["spread", spread_name(name)] = f"{form} willingness to pay" if is_paid else form
    return details


def _choice_entry(row: Record, errors: str, details: Mapping[tuple[str, str], str]) -> Entry:
    kind, detail = row["kind"], details.get((row["kind"], row["name"]))
    null_value = _NULL_VALUES.get(kind)
    if detail and detail.startswith("logarithm"):  # a logarithm of zero is a taste of size one
        null_value = None
    if kind in _MEMBERSHIP:
        kind, detail = "membership", kind
    return _entry(row, kind, errors, null_value, detail)


def _entry(
    row: Record, kind: str, errors: str, null_value: float | None, detail: str | None = None
) -> Entry:
    """Make an entry from a row of a table of parameters."""
    status = row["status"]
    error = row[f"{errors}_error"] if status in ("estimated", "weak_cost") else None
    tested = null_value if status == "estimated" else None
    return Entry(kind, row["name"], row["estimate"], error, tested, status, detail)


def _error_kind(rows: list[Record], wanted: str) -> str:
    """The kind of error that is wanted, or the robust one where there are no clusters."""
    if wanted == "clustered" and not any(row.get("clustered_error") for row in rows):
        return "robust"
    return wanted


def _route_choice(title: str, result: RouteChoiceResult, errors: str) -> Model:
    fit = result._summary[result._job]
    if "route_parameters" not in result._tables:
        raise InputError(f"'{title}' has no estimates to show: fit it to observed `paths`")
    rows = result._tables["route_parameters"].collect().to_pylist()
    kind = _error_kind(rows, errors)
    # A link's scale is the exponential of its terms, so these have no effect at zero, not at one.
    entries = [
        _entry(row, "scale_term" if row["kind"] == "scale" else "taste", kind, 0.0) for row in rows
    ]
    trips = fit["trips"]
    measures = {**fit, "observations": trips, "choices": fit.get("weighted_trips", trips)}
    column = Column(entries + _fit_entries(measures), kind)
    return Model(title, [column], measures, _warnings(result))


def _glam(title: str, result: GlamResult) -> Model:
    fit = result._summary[result._job]
    statuses = {name: _glam_status(result, name) for name in fit["parameters"]}

    def block(
        kind: str, values: Record, errors: Record | None = None, detail: str | None = None
    ) -> list[Entry]:
        # Markets' tastes differ by noise alone, so their spread is not tested against zero.
        null_value = 0.0 if kind in ("taste", "prior_mean") else None
        rows = (
            {"name": name, "status": status, "estimate": values[name]}
            | {"own_error": errors[name] if errors else None}
            for name, status in statuses.items()
        )
        return [_entry(row, kind, "own", null_value, detail) for row in rows]

    bootstrap = fit["bootstrap"]["errors"] if fit.get("bootstrap") else {}
    entries = block("taste", fit["mean_tastes"], bootstrap.get("mean_tastes"))
    entries += block("market_spread", fit["taste_spreads"], bootstrap.get("taste_spreads"))
    note = (
        f"The tastes of {title} are means over markets. Their spreads are standard deviations "
        "across markets, not errors."
    )
    error_kind = "bootstrap" if bootstrap else None
    if prior_errors := fit.get("prior_errors"):
        error_kind = "posterior"
        note += " Its errors are those of the prior means."
        for m, errors in enumerate(prior_errors):
            cluster = f"cluster {m}" if len(prior_errors) > 1 else None
            entries += block("prior_mean", fit["priors"][m], errors, cluster)
            entries += block("prior_spread", fit["prior_spreads"][m], None, cluster)
    measures = {
        "observations": fit["markets"],
        "log_marginal_likelihood": fit.get("log_marginal_likelihood"),
        "accuracy": fit["in_sample"]["accuracy"],
        "converged": fit["converged"],
    }
    if (held := result._summary.get("assign")) and held["out_of_sample"]:
        measures["holdout_cases"] = held["markets"]
        measures["holdout_accuracy"] = held["out_of_sample"]["accuracy"]
    column = Column(entries + _fit_entries(measures), error_kind)
    return Model(title, [column], measures, _warnings(result), [note])


def _glam_status(result: GlamResult, name: str) -> str:
    """A taste counts as on a bound only if it is so in every market."""
    fit, bound = result._summary[result._job], result._study.bounds.get(name)
    if bound and bound.min is not None and bound.min == bound.max:
        return "fixed"
    if name in fit["unidentified"]:
        return "unidentified"
    return "on_bound" if fit["on_bound"].get(name) == fit["markets"] else "estimated"


def _fit_entries(measures: Record) -> list[Entry]:
    """Make an entry for each measure of fit that the model has, and that says something."""
    found = {key: number(measures[key]) for key in MEASURES if measures.get(key) is not None}
    if found.get("choices") == found["observations"]:
        del found["choices"]
    if not found.get("holdout_cases"):
        found.pop("holdout_cases", None)
    return [Entry("fit", key, value) for key, value in found.items() if value is not None]


def _warnings(result: Result) -> list[str]:
    return [str(warning) for job in result._summary.values() for warning in job.get("warnings", ())]
