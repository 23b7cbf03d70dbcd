"""Each scenario's shares, trips, surplus and revenue: on the first screen, and in full."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from plotly.graph_objects import Figure

from glam_spark.jobs.policy.figures.answers import bounded, level, some
from glam_spark.jobs.policy.wording import Effects, outcome, what_changes
from glam_spark.report.drawing import BLUE, RED, figure, label
from glam_spark.report.panels import MOST_NAMES, Findings, Numeral, Panel, Signed, Summary
from glam_spark.report.text import percent, rounded
from glam_spark.study.policy_sections import BY_ALTERNATIVE

Row = dict[str, Any]
Groups = dict[tuple[str, ...], Row]  # by grouping and group, or () for everyone

_ALTERNATIVES, _GROUPS = 8, 5  # the most that the first screen shows
_UNTOUCHED = "It touches no market, so nothing changes."


def headlines(findings: Findings) -> Iterator[Panel]:
    """Give each scenario's answer. Several have their tables folded, to keep to one screen."""
    answers = findings.of("policy")
    is_folded = len(answers.get("scenarios", ())) > 1
    for name, found, more in some(answers, "scenarios"):
        title, changes = f"Scenario: {name}", _changes(findings, name)
        if not found["affected_markets"]:
            yield Panel(name, title, f"{changes} {_UNTOUCHED}")
            continue
        effects, groups = Effects.of(found), _groups(findings, name)
        shown = effects.largest(_ALTERNATIVES)
        caption = f"{changes} {outcome(found, answers['money_unit'])}"
        if is_folded:
            (most,) = effects.largest(1)
            before, after = (percent(found[f"shares_{when}"][most]) for when in ("before", "after"))
            caption += f" The share of {most} goes from {before} to {after}."
        if len(shown) < len(effects.trips):
            caption += f" Shown: the {len(shown)} of {len(effects.trips):,} that change most."
        if len(groups) > 1 + _GROUPS:
            caption += f" Shown: the {_GROUPS} largest of {len(groups) - 1:,} groups."
        largest = sorted(groups, key=lambda who: -sum(groups[who]["trips_before"].values()))
        kept = {who: row for who, row in groups.items() if who in largest[: 1 + _GROUPS]}
        by_group = _by_group(answers, name, kept, effects.largest(1), has_intervals=False)
        yield Panel(
            name,
            title,
            caption + more,
            rows=_by_alternative(found, shown),
            more_rows=by_group if len(kept) > 1 else (),
            is_folded=is_folded,
        )


def scenarios(findings: Findings) -> Iterator[Panel]:
    """Draw each scenario's change in trips, with its tables for every alternative and group."""
    answers = findings.of("policy")
    for name, found, more in some(answers, "scenarios"):
        key, title, changes = f"scenario {name}", f"Scenario: {name}", _changes(findings, name)
        if not found["affected_markets"]:
            yield Panel(key, title, f"{changes} {_UNTOUCHED}")
            continue
        effects, groups = Effects.of(found), _groups(findings, name)
        shown = effects.largest(MOST_NAMES)
        caption = (
            f"{changes} The bars are the trips gained and lost over the whole region, against the "
            f"forecast without the scenario, which touches {found['affected_markets']:,} of "
            f"{found['markets']:,} markets. Trips moved are net of any that go the other way."
        )
        if money := answers["money_unit"]:
            caption += (
                f" Surplus and revenue are in {money}. Revenue is all that travellers pay for an "
                "alternative, fuel included; it changes with the price, and with the trips."
            )
        if len(shown) < len(effects.trips):
            caption += f" These are the largest {len(shown)} of {len(effects.trips):,} changes."
        yield Panel(
            key,
            title,
            caption + level(answers, "Square brackets") + more,
            _bars(effects, found["trips_before"], shown),
            _by_alternative(found, shown),
            _by_group(answers, name, groups, [], has_intervals=True),
        )
        if len(groups) > 1:
            rows = [_who(who, groups) | _shares(row, shown) for who, row in groups.items()]
            caption = "Each group's shares before the scenario, and after it."
            yield Panel(f"{key} by group", f"Shares by group: {name}", caption, rows=rows)


def _changes(findings: Findings, name: str) -> str:
    policy = findings.studies["policy"].policy
    assert policy
    return f"Change: {what_changes(policy.scenarios[name])}."


def _groups(findings: Findings, name: str) -> Groups:
    """Read a scenario's answers for everyone and for each group, which only its table has."""
    rows = findings.tables["policy_scenarios"].collect().to_pylist()
    found: Groups = {}
    for row in (row for row in rows if row["name"] == name and row["level"] is None):
        who = () if row["grouping"] is None else (row["grouping"], row["group_name"])
        found[who] = row | {key: dict(row[key] or ()) for key in BY_ALTERNATIVE}
    return dict(sorted(found.items()))


def _who(who: tuple[str, ...], groups: Groups) -> Row:
    """Make the cell that names a group, under its column's name if all come from the same one."""
    groupings = {key[0] for key in groups if key}
    if len(groupings) == 1:
        return {f"by {groupings.pop()}": who[1] if who else "everyone"}
    return {"who": " ".join(who) or "everyone"}


def _total(count: float, sign: str = "") -> Numeral:
    return Numeral(rounded(count, sign).replace("-", "−"))


def _bars(effects: Effects, before: Mapping[str, float], shown: Sequence[str]) -> Figure:
    change = effects.trips
    made = figure("alternative", "change in trips", 320).update_xaxes(type="category")
    made.update_layout(meta={"across": 1 + len(shown) // 6})
    return made.update_yaxes(zeroline=True).add_bar(
        x=list(map(label, shown)),
        y=[change[a] for a in shown],
        text=[
            f"{change[a]:+,.0f}" + (f" ({change[a] / before[a]:+.1%})" if before[a] else "")
            for a in shown
        ],
        marker_color=[BLUE if change[a] > 0 else RED for a in shown],
    )


def _by_alternative(found: Summary, shown: Sequence[str]) -> list[Row]:
    effects, rows = Effects.of(found), []
    for name in shown:
        row: Row = {"alternative": name}
        for when in ("before", "after"):
            row[f"share {when}"] = Numeral(percent(found[f"shares_{when}"][name]))
        row["change in trips"] = _total(effects.trips[name], "+")
        if name in effects.from_prices:
            row["revenue from its price"] = _total(effects.from_prices[name], "+")
            row["revenue from its trips"] = _total(effects.from_trips[name], "+")
        rows.append(row)
    return rows


def _shares(answer: Row, alternatives: Sequence[str]) -> Row:
    before, after = answer["shares_before"], answer["shares_after"]
    return {
        f"share of {name}": Numeral(f"{percent(before.get(name))} → {percent(after.get(name))}")
        for name in alternatives
    }


def _by_group(
    answers: Summary, name: str, groups: Groups, alternatives: Sequence[str], has_intervals: bool
) -> list[Row]:
    """Make a row for each group: the shares of some alternatives, trips moved, and money."""
    rows = []
    for who, answer in groups.items():
        effects = Effects.of(answer)
        row = _who(who, groups) | _shares(answer, alternatives)
        row["trips moved"] = _total(effects.moved)
        if answers["money_unit"]:
            path = ("scenarios", name, "by", *who) if who else ("scenarios", name)
            felt = {"surplus": "surplus_change", "per trip": "surplus_change_per_trip"}
            for title, key in felt.items():
                value, *ends = bounded(answers, *path, key)
                change = None if value is None else Signed(value)
                row[title] = (change, *ends) if has_intervals else change
            row |= {"revenue gained": _total(effects.gained), "lost": _total(effects.lost)}
            if has_intervals:
                row["trips that gain"] = bounded(answers, *path, "gaining_trips")
                row["trips that lose"] = bounded(answers, *path, "losing_trips")
        rows.append(row)
    return rows
