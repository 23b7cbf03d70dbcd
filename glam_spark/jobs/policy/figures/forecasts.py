"""What the policy forecasts: sweeps, and the frontier of a fare discount."""

from collections.abc import Iterator

from glam_spark.jobs.policy.figures.answers import bounded, level, some, whiskers
from glam_spark.jobs.policy.wording import fare_unit
from glam_spark.report.drawing import BLUE, GREY, facets, figure, label
from glam_spark.report.panels import MOST, Findings, Panel
from glam_spark.report.text import some_of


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
        caption = f"Each point is a forecast with another {sweep.column} for {sweep.alternative}."
        if money:
            caption += " Where the surplus falls, travellers as a whole are worse off."
        caption += level(answers, "Whiskers") + more
        made.update_yaxes(showgrid=True, rangemode="tozero")
        yield Panel(f"sweep {name}", f"Sweep: {name}", caption, made)


def frontier(findings: Findings) -> Iterator[Panel]:
    answers = findings.of("policy")
    if "discount" not in answers:
        return
    points, money = answers["discount"]["frontier"], fare_unit(findings.studies["policy"], answers)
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
            "zones": some_of(point["zones"], MOST),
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
