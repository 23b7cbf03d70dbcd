"""What the policy forecasts: scenarios, sweeps and the fare frontier."""

from collections.abc import Iterator
from typing import Any

from glam_spark.errors import counted
from glam_spark.jobs.policy.figures.answers import bounded, level, some, whiskers
from glam_spark.report.drawing import BLUE, GREY, RED, facets, figure, label
from glam_spark.report.panels import MOST, MOST_NAMES, Findings, Panel, Summary


def scenarios(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    for name, found, more in some(answers, "scenarios"):
        key, title, before = f"scenario {name}", f"Scenario: {name}", found["trips_before"]
        if not found["affected_markets"]:
            yield Panel(key, title, "It touches no market, so nothing changes.")
            continue
        change = {a: found["trips_after"][a] - trips for a, trips in before.items()}
        shown = sorted(change, key=lambda a: -abs(change[a]))[:MOST_NAMES]
        made = figure("alternative", "change in trips", 320).update_xaxes(type="category")
        made.update_yaxes(zeroline=True).add_bar(
            x=list(map(label, shown)),
            y=[change[a] for a in shown],
            text=[
                f"{change[a]:+,.0f}" + (f" ({change[a] / before[a]:+.1%})" if before[a] else "")
                for a in shown
            ],
            marker_color=[BLUE if change[a] > 0 else RED for a in shown],
        )
        caption = (
            "Trips gained and lost over the whole region, against the forecast without the "
            f"scenario, which touches {found['affected_markets']:,} of {found['markets']:,} "
            f"markets.{level(answers, 'Square brackets')}{more}"
        )
        if len(shown) < len(change):
            caption += f" These are the largest {len(shown)} of {len(change):,} changes."
        rows = list(_winners(answers, name)) if answers["money_unit"] else []
        yield Panel(key, title, caption, made, rows)


def _winners(answers: Summary, name: str) -> Iterator[dict[str, Any]]:
    keys = {
        f"change of surplus, {answers['money_unit']}": "surplus_change",
        "per trip": "surplus_change_per_trip",
        "trips that gain": "gaining_trips",
        "trips that lose": "losing_trips",
    }
    groups: dict[str, tuple[str, ...]] = {"everyone": ()}
    for by, each in answers["scenarios"][name]["by"].items():
        groups |= {f"{by} {group}": ("by", by, group) for group in each}
    for who, path in groups.items():
        numbers = {t: bounded(answers, "scenarios", name, *path, key) for t, key in keys.items()}
        yield {"who": who, **numbers}


def sweeps(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    for name, points, more in some(answers, "sweeps"):
        policy, money = findings.studies["policy"].policy, answers["money_unit"]
        assert policy
        sweep, levels = policy.sweeps[name], [point["level"] for point in points]
        titles = {"trips": f"Trips by {sweep.alternative}"}
        if money:
            titles |= {"charges": "Extra charges taken", "surplus_change": "Change of surplus"}
        made, cells = facets(list(titles.values()), height=290)
        for cell, key in zip(cells, titles, strict=True):
            found = [bounded(answers, "sweeps", name, at, key) for at in levels]
            made.add_scatter(
                x=levels,
                y=[point[0] for point in found],
                error_y=whiskers(found),
                mode="lines+markers",
                line_color=BLUE,
                name="",
                showlegend=False,
                **cell,
            )
            made.update_yaxes(title="trips" if key == "trips" else label(money), **cell)
        way = "added to" if sweep.add else "multiple of" if sweep.multiply else "value of"
        unit = "" if sweep.multiply else ", in its own units"
        made.update_xaxes(title=label(f"{way} {sweep.column}{unit}"))
        caption = (
            f"Each point is a forecast with another {sweep.column} for {sweep.alternative}."
            + " Where the surplus falls, travellers as a whole are worse off." * bool(money)
            + f"{level(answers, 'Whiskers')}{more}"
        )
        made.update_yaxes(showgrid=True, rangemode="tozero")
        yield Panel(f"sweep {name}", f"Sweep: {name}", caption, made)


def frontier(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    if "discount" not in answers:
        return
    points, money = answers["discount"]["frontier"], answers["money_unit"] or "in the fare's units"
    lost, added = (
        [bounded(answers, "discount", "frontier", point["budget"], key) for point in points]
        for key in ("revenue_loss", "added_trips")
    )
    made = figure(f"revenue given up, {money}", "trips added").add_scatter(
        x=[0, *(point[0] for point in lost)],
        y=[0, *(point[0] for point in added)],
        error_y=whiskers([(0, None, None), *added]),
        mode="lines+markers",
        line={"color": GREY, "dash": "dot"},
        marker={"color": BLUE, "size": 10},
    )
    rows = [
        {
            "budget": point["budget"],
            "revenue given up": loss,
            "trips added": trips,
            "zones": ", ".join(point["zones"][:MOST])
            + f", … ({counted(len(point['zones']), 'zone')})" * (len(point["zones"]) > MOST),
        }
        for point, loss, trips in zip(points, lost, added, strict=True)
    ]
    caption = (
        "Each point is the choice of zones where the discount adds most trips within a budget; "
        f"the flatter the line, the less that more money buys.{level(answers)}"
    )
    yield Panel(
        "frontier", "Fare discount frontier", caption, made.update_yaxes(showgrid=True), rows
    )
