"""A latent class model: how it was found, its estimates, and who is in each class."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from glam_spark.report.drawing import BLUE, colours, facets, figure, heat_map, label
from glam_spark.report.estimates import Fit, fits, headline
from glam_spark.report.panels import ANSWER, MOST, MOST_NAMES, Findings, Panel, Section, first
from glam_spark.report.parameters import estimates_by_class
from glam_spark.report.shares import calibration

_MOST_STARTS = 40
_SCORES = {
    "parameters": "free_parameters",
    "log-likelihood": "log_likelihood",
    "AIC": "aic",
    "BIC": "bic",
    "BIC on a sample": "sample_bic",
    "cross-validated log-likelihood": "validation_log_likelihood",
}


def every_panel(findings: Findings) -> Iterator[Panel]:
    if not findings.of("latent_class"):
        return
    tables = [
        findings.tables[f"class_{name}"].collect().to_pandas()
        for name in ("trace", "parameters", "elasticities")
    ]
    for fit in fits(findings, "latent_class"):
        trace, parameters, elasticities = (
            rows if fit.segment is None else rows[rows["segment"] == fit.segment] for rows in tables
        )
        names = list(estimates_by_class(fit.summary))
        yield from _numbers(fit)
        yield from _convergence(fit, trace)
        yield _estimates(fit, names, parameters)
        yield from _profiles(fit, names)
        yield _shares(fit, names)
        yield from _elasticities(fit, names, elasticities)


def _numbers(fit: Fit) -> Iterator[Panel]:
    if len(tried := fit.summary["comparison"]) < 2:
        return
    rows = [
        {"classes": row["classes"]}
        | {title: row[key] for title, key in _SCORES.items() if row.get(key) is not None}
        for row in tried
    ]
    for row, found in zip(rows, tried, strict=True):
        states = {
            "chosen": found["classes"] == fit.summary["classes"],
            "not converged": found.get("converged") is False,
            "not identified": found.get("identified") is False,
        }
        row["note"] = found.get("failure") or ", ".join(s for s, so in states.items() if so)
    caption = "More classes always fit closer; AIC and BIC allow for that, and lower is better."
    yield fit.panel("class_numbers", "How many classes", caption, None, rows)


def _convergence(fit: Fit, trace: pd.DataFrame) -> Iterator[Panel]:
    trace = trace[trace["classes"] == fit.summary["classes"]]
    starts = [rows for _, rows in trace.sort_values(["start", "pass"]).groupby("start")]
    if not starts:
        return
    is_joint = fit.summary.get("joint_log_likelihood") is not None
    climbed = "joint log-likelihood of choices and traits" if is_joint else "log-likelihood"
    made = figure("pass over the choices", climbed, 320)
    shown = sorted(starts, key=lambda rows: not rows["best"].any())[:_MOST_STARTS]
    for n, rows in reversed(list(enumerate(shown))):
        made.add_scatter(
            x=rows["pass"],
            y=rows["log_likelihood"],
            mode="lines" if n else "lines+markers",
            line={"color": "#bbbbbb", "width": 1} if n else {"color": BLUE, "width": 2.5},
            name="other starts" if n else "best start",
            legendgroup=str(bool(n)),
            showlegend=n < 2,
        )
    caption = (
        f"A line is the climb from one start. {fit.summary['starts_at_best']} of "
        f"{fit.summary['starts']} starts reached the best value; if few do, a better one may exist."
        f"{first(len(shown), len(starts), 'starts')}"
    )
    yield fit.panel("class_convergence", "Convergence of the classes", caption, made)


def _estimates(fit: Fit, names: list[str], parameters: pd.DataFrame) -> Panel:
    found = estimates_by_class(fit.summary)
    rows: dict[str, dict[str, Any]] = {}
    for name, estimates in found.items():
        for e in estimates:
            cells = rows.setdefault(e.name, {"parameter": e.name, "unit": fit.unit(e)})
            cells[name] = e.value, e.error
    membership = parameters[~parameters["kind"].isin(["taste", "value_of_time"])]
    for row in membership.sort_values(["kind", "name"]).to_dict("records"):
        key = f"membership: {' of '.join(dict.fromkeys([row['kind'], row['name']]))}"
        cells = rows.setdefault(key, {"parameter": key})
        cells[names[int(row["class"])]] = row["estimate"], row["robust_error"]
    caption, made = fit.plot(found, "robust")
    caption = f"{caption} Brackets hold the errors.{fit.measures}"
    return fit.panel("class_estimates", "Estimates by class", caption, made, list(rows.values()))


def _profiles(fit: Fit, names: list[str]) -> Iterator[Panel]:
    profiles = fit.summary["profiles"]
    if not (traits := list(profiles[0])[:MOST]):
        return
    made, cells = facets(traits)
    for trait, cell in zip(traits, cells, strict=True):
        means = [profile[trait] for profile in profiles]
        made.add_bar(
            x=names,
            y=means,
            texttemplate="%{y:,.3~r}",
            marker_color=colours(len(names)),
            name="",
            **cell,
        )
    made.update_yaxes(title="mean, in the data's units", col=1).update_layout(showlegend=False)
    caption = (
        "The mean of each variable among a class's members. The percentage by a class's name is "
        f"its share of the decision-makers.{first(MOST, len(profiles[0]), 'variables')}"
    )
    yield fit.panel("class_profiles", "Class profiles", caption, made)


def _shares(fit: Fit, names: list[str]) -> Panel:
    every = list(fit.summary["market_shares"])
    shown = every[:MOST_NAMES]
    made = figure("alternative", "% of the class's choices", 320).update_xaxes(type="category")
    for name, found, colour in zip(
        names, fit.summary["class_shares"], colours(len(names)), strict=True
    ):
        made.add_bar(
            x=list(map(label, shown)),
            y=[100 * (found[a] or 0) for a in shown],
            texttemplate="%{y:.0f}",
            name=name,
            marker_color=colour,
        )
    caption = "The predicted shares within each class, whose bars add up to 100%."
    caption += first(len(shown), len(every), "alternatives")
    return fit.panel("class_shares", "What each class chooses", caption, made)


def _elasticities(fit: Fit, names: list[str], rows: pd.DataFrame) -> Iterator[Panel]:
    """Draw each class's elasticities to an alternative's own terms, as in Bhat's Table 7."""
    cells: dict[str, dict[str, float | None]] = {}
    columns = [*names, "everyone"]
    for row in rows.sort_values(["parameter", "alternative"]).to_dict("records"):
        own = cells.setdefault(
            f"{row['parameter']} of {row['alternative']}", dict.fromkeys(columns)
        )
        column = columns[-1 if pd.isna(row["class"]) else int(row["class"])]
        own[column] = dict(row["elasticity"]).get(row["alternative"])
    if not cells:
        return
    shown = dict(list(cells.items())[:MOST_NAMES])
    caption = (
        "The % change in an alternative's choices when one of its own terms rises by 1%; the "
        f"darker, the more sensitive the class.{first(len(shown), len(cells), 'terms')}"
    )
    made = heat_map(shown, ("who responds", "term raised"), "% per 1%", signed=True)
    yield fit.panel("class_elasticities", "Elasticities by class", caption, made)


SECTIONS = [
    Section(ANSWER, 4, [partial(headline, "latent_class")]),
    Section(
        "Latent classes",
        40,
        [every_panel, partial(calibration, "latent_class", "class_predictions")],
        reads=["class_trace", "class_parameters", "class_elasticities", "class_predictions"],
    ),
]
