"""The policy's answers, from its summary."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

from glam_spark.report.panels import (
    BLUE,
    GREY,
    MOST,
    RED,
    RISING,
    SIGNED,
    Findings,
    Panel,
    Summary,
    facets,
    figure,
    first,
    label,
)

_MOST_CELLS = 30  # along a side of a heat map


def _some(answers: Summary, key: str) -> Iterator[tuple[str, Any, str]]:
    """The first few of a kind, each with what its caption must admit."""
    found = answers.get(key, {})
    return (
        (*item, first(MOST, len(found), "of their kind")) for item in islice(found.items(), MOST)
    )


def _bounded(answers: Summary, *keys: str) -> Any:
    """A number, with its interval if it has one."""
    value, ends = answers, answers.get("intervals", {})
    for key in keys:
        value, ends = value[key], ends.get(key, {})
    return (value, *ends) if ends else value


def _level(answers: Summary) -> str:
    return (
        f" Square brackets have {answers['intervals']['level']:.0%} intervals."
        if "intervals" in answers
        else ""
    )


def values_of_time(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    keys = {
        "median": "median",
        "median by trips": "weighted_median",
        "ratio of means": "ratio_of_means",
    }
    rows = [
        {"time": name, "unit": found["unit"]}
        | {title: _bounded(answers, "value_of_time", name, key) for title, key in keys.items()}
        | {"5% of markets under": found["quantiles"]["0.05"], "5% over": found["quantiles"]["0.95"]}
        for name, found in answers.get("value_of_time", {}).items()
    ]
    if rows:
        caption = f"By the {answers['model']} model.{_level(answers)}"
        yield Panel("value_of_time", "Value of time", caption, rows=rows)


def responses(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    for key, title, unit, scale, caption in (
        (
            "elasticities",
            "Elasticities",
            "% per 1%",
            1,
            "How far each alternative's trips change when the attribute on the left rises by 1%.",
        ),
        (
            "diversion",
            "Diversion",
            "% of lost trips",
            100,
            "Where the trips go that an alternative loses when the attribute on the left rises.",
        ),
    ):
        if not (found := answers.get(f"weighted_{key}")):
            continue
        rows, columns = list(found)[:_MOST_CELLS], answers["alternatives"][:_MOST_CELLS]
        cells = [[found[row].get(column) for column in columns] for row in rows]
        style: dict[str, Any] = (
            {"colorscale": SIGNED, "zmid": 0} if scale == 1 else {"colorscale": RISING}
        )
        made = figure("alternative", "attribute raised", 170 + 45 * len(rows)).add_heatmap(
            x=list(map(label, columns)),
            y=list(map(label, rows)),
            z=[[cell and scale * cell for cell in row] for row in cells],
            text=[
                [
                    "" if cell is None else f"{scale * cell:.{2 if scale == 1 else 0}f}"
                    for cell in row
                ]
                for row in cells
            ],
            texttemplate="%{text}",
            hoverongaps=False,
            colorbar={"title": {"text": unit, "side": "right"}},
            xgap=2,
            ygap=2,
            **style,
        )
        made.update_xaxes(type="category").update_yaxes(type="category", autorange="reversed")
        caption += first(len(rows), len(found), "responses")
        yield Panel(
            key,
            title,
            caption + first(len(columns), len(answers["alternatives"]), "alternatives"),
            made,
        )


def welfare(findings: Findings) -> Iterator[Panel]:
    for name, found, more in _some(findings.of("policy"), "compensating_variation"):
        levels = found["weighted_quantiles"]
        made = figure(f"loss without {name}, {found['unit']}", "trips that would lose less, %")
        made.add_scatter(
            x=list(levels.values()),
            y=[100 * float(level) for level in levels],
            mode="lines+markers",
            line_color=BLUE,
        )
        for toll, share in found["below_toll"].items():
            if share is not None:
                text = f" a toll of {toll}: {share:.0%} of trips"
                made.add_vline(
                    float(toll),
                    line={"color": RED, "dash": "dash", "width": 2},
                    opacity=1,
                    annotation_text=text,
                )
        caption = (
            f"What having {name} is worth to a trip, at every fifth percentile. Trips to the left "
            "of a "
            f"toll value it at less than that.{more}"
        )
        yield Panel(
            f"welfare of {name}",
            f"Welfare against a toll: {name}",
            caption,
            made.update_yaxes(range=[0, 100]),
        )


def scenarios(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    money = answers.get("money_unit")
    for name, found, more in _some(answers, "scenarios"):
        change = {a: found["trips_after"][a] - n for a, n in found["trips_before"].items()}
        shown = sorted(change, key=lambda a: -abs(change[a]))[:_MOST_CELLS]
        made = figure("alternative", "change in trips", 320).update_xaxes(type="category")
        made.add_bar(
            x=list(map(label, shown)),
            y=[change[a] for a in shown],
            texttemplate="%{y:+,.0f}",
            marker_color=[BLUE if change[a] > 0 else RED for a in shown],
        )
        keys = {
            f"change of surplus, {money}": "surplus_change",
            "per trip": "surplus_change_per_trip",
        }
        keys |= {"trips that gain": "gaining_trips", "trips that lose": "losing_trips"}
        groups = {
            "everyone": (),
            **{
                f"{by} {g}": ("by", by, g)
                for by, each in found["by"].items()
                if len(each) <= MOST
                for g in each
            },
        }
        rows = [
            {"who": who}
            | {
                title: _bounded(answers, "scenarios", name, *path, key)
                for title, key in keys.items()
            }
            for who, path in groups.items()
            if money
        ]
        caption = (
            f"It touches {found['affected_markets']:,} of {found['markets']:,} "
            f"markets.{_level(answers)}"
        )
        caption += first(len(shown), len(change), "alternatives") + more
        yield Panel(f"scenario {name}", f"Scenario: {name}", caption, made, rows)


def sweeps(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    for name, points, more in _some(answers, "sweeps"):
        policy, money = findings.studies["policy"].policy, answers["money_unit"]
        assert policy
        sweep = policy.sweeps[name]
        way = "added to" if sweep.add else "multiple of" if sweep.multiply else "value of"
        made, cells = facets(
            [f"Trips by {sweep.alternative}", "Extra charges taken", "Change of surplus"]
        )
        for cell, key in zip(cells, ("trips", "charges", "surplus_change"), strict=True):
            x, y = ([point[k] for point in points] for k in ("level", key))
            made.add_scatter(
                x=x, y=y, mode="lines+markers", line_color=BLUE, name=key, showlegend=False, **cell
            )
            made.update_yaxes(title="trips" if key == "trips" else label(money), **cell)
        made.update_xaxes(title=label(f"{way} {sweep.column}"))
        yield Panel(f"sweep {name}", f"Sweep: {name}", f"Each point is a forecast.{more}", made)


def frontier(findings: Findings) -> Iterator[Panel]:
    if not (discount := findings.of("policy").get("discount")):
        return
    points, money = (
        discount["frontier"],
        findings.of("policy")["money_unit"] or "in the fare's units",
    )
    made = figure(f"revenue given up, {money}", "trips added").add_scatter(
        x=[0, *(point["revenue_loss"] for point in points)],
        y=[0, *(point["added_trips"] for point in points)],
        mode="lines+markers",
        line={"color": GREY, "dash": "dot"},
        marker={"color": BLUE, "size": 10},
    )
    rows = [
        {
            "budget": point["budget"],
            "revenue given up": point["revenue_loss"],
            "trips added": point["added_trips"],
        }
        | {
            "zones": ", ".join(point["zones"][:MOST])
            + f" and {len(point['zones']) - MOST} more" * (len(point["zones"]) > MOST)
        }
        for point in points
    ]
    yield Panel(
        "frontier",
        "Fare discount frontier",
        "The best choice of zones within each budget.",
        made,
        rows,
    )
