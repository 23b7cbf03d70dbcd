"""The models that are fitted by maximum likelihood: logits, latent classes and routes."""

from collections.abc import Iterator
from itertools import islice

from glam_spark.report.glam import unit
from glam_spark.report.panels import (
    MOST,
    Findings,
    Panel,
    Summary,
    colours,
    facets,
    figure,
    first,
    label,
)


def _fits(findings: Findings, job: str) -> Iterator[tuple[str, Summary, str]]:
    """Each segment's suffix for names, its summary, and the start of a caption."""
    whole = findings.of(job)
    found = {f", {name}": fit for name, fit in whole.get("segments", {}).items()} or {"": whole}
    for suffix, fit in islice(found.items(), MOST * ("log_likelihood" in whole)):
        state = "converged" if fit["converged"] else "had NOT converged"
        caption = (
            f"Log-likelihood {fit['log_likelihood']:,.2f}, BIC {fit['bic']:,.1f}; it {state} "
            f"after {fit['passes']} passes."
        )
        yield suffix, fit, caption + first(MOST, len(found), "segments")


def _estimates(fit: Summary, kind: str) -> list[dict[str, object]]:
    errors = fit[f"{kind}_errors"]
    return [
        {
            "parameter": name,
            "estimate": value,
            f"{kind} error": errors[name],
            "t": errors[name] and value / errors[name],
        }
        for name, value in fit["parameters"].items()
    ]


def logits(findings: Findings) -> Iterator[Panel]:
    for suffix, fit, caption in _fits(findings, "logit"):
        kind = "clustered" if any((fit["clustered_errors"] or {}).values()) else "robust"
        rows = [
            row | {"unit": unit(findings.studies["logit"], str(row["parameter"]))}
            for row in _estimates(fit, kind)
        ]
        rows += [
            {
                "parameter": f"value of time: {name}",
                "estimate": v["estimate"],
                f"{kind} error": v[f"{kind}_error"],
            }
            for name, v in fit["value_of_time"].items()
        ]
        yield Panel(f"logit{suffix}", f"Multinomial logit{suffix}", caption, rows=rows)


def routes(findings: Findings) -> Iterator[Panel]:
    for _, fit, caption in _fits(findings, "route_choice"):
        caption = (
            f"{fit['model']} on {fit['trips']:,} trips. {caption} A fixed parameter has no error."
        )
        yield Panel("routes", "Route choice estimates", caption, rows=_estimates(fit, "robust"))


def classes(findings: Findings) -> Iterator[Panel]:
    for suffix, fit, caption in _fits(findings, "latent_class"):
        names = [f"class {s} ({size:.0%})" for s, size in enumerate(fit["class_sizes"])]
        rows = [
            {"parameter": key}
            | {
                n: (fit["parameters"][s][key], fit["robust_errors"][s][key])
                for s, n in enumerate(names)
            }
            for key in fit["parameters"][0]
        ]
        rows += [
            {"parameter": f"value of time: {key}"}
            | {
                n: (v[key]["estimate"], v[key]["robust_error"])
                for n, v in zip(names, fit["value_of_time"], strict=True)
            }
            for key in fit["value_of_time"][0]
        ]
        caption += (
            f" {fit['starts_at_best']} of {fit['starts']} starts reached it. Robust errors are in "
            "brackets."
        )
        yield Panel(f"classes{suffix}", f"Latent classes{suffix}", caption, rows=rows)

        shown = list(fit["market_shares"])[: 2 * MOST]
        made = figure("alternative", "share, % of the class's choices", 340).update_xaxes(
            type="category"
        )
        for name, found, colour in zip(
            names, fit["class_shares"], colours(len(names)), strict=True
        ):
            made.add_bar(
                x=list(map(label, shown)),
                y=[100 * (found[a] or 0) for a in shown],
                name=name,
                marker_color=colour,
            )
        caption = f"Modelled shares.{first(len(shown), len(fit['market_shares']), 'alternatives')}"
        yield Panel(f"class_shares{suffix}", f"What each class chooses{suffix}", caption, made)

        if traits := list(fit["profiles"][0])[:MOST]:
            made, cells = facets(traits)
            for trait, cell in zip(traits, cells, strict=True):
                means = [profile[trait] for profile in fit["profiles"]]
                made.add_bar(
                    x=names,
                    y=means,
                    marker_color=colours(len(names)),
                    name="",
                    showlegend=False,
                    **cell,
                )
                made.update_yaxes(title="mean, in the data's units", **cell)
            caption = f"Who is in each class.{first(MOST, len(fit['profiles'][0]), 'variables')}"
            yield Panel(f"class_profiles{suffix}", f"Class profiles{suffix}", caption, made)
