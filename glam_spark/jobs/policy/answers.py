"""The sums of the policy's questions, as a summary, tables and warnings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.cases import Design
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.jobs.estimates import named, number
from glam_spark.jobs.outcome import small_table
from glam_spark.jobs.policy.tables import POINT, RESPONSES, SCHEMAS, ZONE_SUMS
from glam_spark.policy import values
from glam_spark.policy.discount import Discounting, choose_zones
from glam_spark.policy.optimum import Optimum
from glam_spark.policy.question import Grouping, Question, Row, Totals
from glam_spark.policy.responses import Response
from glam_spark.policy.scenarios import Outlook
from glam_spark.policy.values import CompensatingVariation, ValueOfTime
from glam_spark.study.quantities import Quantity, prices_of, times_of
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_NEAR_ZERO = "with a cost taste on its bound or near zero"
_APPROXIMATE = (
    "with no single marginal utility of money, and so no exact surplus: a change of price is "
    "valued by the area under the demand curves, and any other at the marginal utility of the "
    "base; for an exact one, make cost enter each utility linearly, with one taste"
)
_BOUND_COST = "give the cost parameter a negative `max` in `bounds`, and fit again"


class Answers:
    """A policy's answers: the whole region's in a summary, and each group's too in tables."""

    def __init__(self, study: Study, design: Design, groupings: Mapping[Grouping, str]) -> None:
        assert study.policy
        self._settings, self._alternatives, self._groupings = (
            study.policy,
            design.alternatives,
            groupings,
        )
        cost = self._settings.cost_parameter
        names = list(design.alternatives)
        self._times = {n: times_of(study, names, n) for n in self._settings.value_of_time}
        prices = [price for some in prices_of(study, names).values() for price in some]
        self._money = self._settings.units.money or f"units of {_measure(prices, cost)}"
        self.summary: dict[str, Any] = {"money_unit": self._money if cost else None}
        self.warnings: list[JobWarning] = []
        self._rows: dict[str, list[Row]] = {}

    @property
    def tables(self) -> dict[str, Table]:
        return {n: small_table(pa.Table.from_pylist(r, SCHEMAS[n])) for n, r in self._rows.items()}

    def add(
        self, questions: Sequence[Question], totals: Mapping[tuple[int, Grouping], Totals]
    ) -> None:
        for i, question in enumerate(questions):
            groups = [
                (
                    {
                        "name": question.name,
                        "grouping": self._groupings.get(by),
                        "group_name": name,
                    },
                    sums,
                )
                for by in question.groupings(list(self._groupings))
                for name, sums in totals[i, by].each()
            ]
            if undefined := groups[0][1].get("undefined"):
                raise InputError(
                    f"{_key(question)}: the change leaves {counted(undefined, 'market')} with a "
                    "term that is not finite, or shares that cannot be solved; change it less, or "
                    "limit it with `where`"
                )
            self._warn_of(question, "approximate", groups[0][1].get("approximate", 0), _APPROXIMATE)
            match question:
                case Response():
                    self._response(question, groups)
                case ValueOfTime() | CompensatingVariation():
                    self._value(question, groups)
                case Outlook():
                    self._outlook(question, groups)
                case Discounting():
                    self._discount(question, groups[1:])
        self.warnings = list(dict.fromkeys(self.warnings))  # the levels of a sweep repeat them

    def add_optima(self, optima: Sequence[Optimum]) -> None:
        for best in optima:
            key = f"policy.sweeps.{best.sweep}"
            if np.isnan(best.value):
                raise InputError(f"{key}: {best.objective} is undefined at every level")
            answer = {name: _plain(v, self._alternatives) for name, v in best.answer.items()}
            point = self._point(best.sweep, best.level, answer) | {"value": best.value}
            self.summary.setdefault("optima", {}).setdefault(best.sweep, {})[best.objective] = point
            row = {"name": best.sweep, "objective": best.objective} | point
            self._rows.setdefault("policy_optima", []).append(row)
            if best.is_at_end:
                text = (
                    f"{best.objective} is greatest at {best.level:g}, an end of the sweep, so a "
                    "level beyond may be better; to search there, add one"
                )
                self.warnings.append(JobWarning("edge_of_sweep", text, key))

    def _point(self, sweep: str, level: float, answer: Row) -> Row:
        """Describe a level of a sweep: its alternative's trips and takings, and the surplus."""
        swept = self._settings.sweeps[sweep].alternative
        own = (answer[key][swept] for key in ("trips_after", "revenue_after", "charges"))
        return {"level": level, **dict(zip(POINT, (*own, answer["surplus_change"]), strict=True))}

    def _warn(self, question: Question, kind: str, text: str) -> None:
        self.warnings.append(JobWarning(kind, text, _key(question)))

    def _warn_of(self, question: Question, kind: str, markets: float, what: str) -> None:
        if markets:
            self._warn(question, kind, f"{counted(markets, 'market')} {what}")

    def _response(self, question: Response, groups: list[tuple[Row, Row]]) -> None:
        for where, sums in groups:
            answer = question.answer(sums)
            self._rows.setdefault("policy_responses", []).extend(
                where
                | {"alternative": name, "markets": int(sums["markets"][j])}
                | {key: number(found[j]) for key, found in answer.items()}
                for j, name in enumerate(self._alternatives)
            )
        for key, found in question.answer(groups[0][1]).items():
            shown = named(self._alternatives, found)
            if "diversion" in key:
                shown = {n: v for j, (n, v) in enumerate(shown.items()) if j not in question.moved}
            self.summary.setdefault(RESPONSES[key], {})[question.name] = shown
        if len(question.moved) < len(self._alternatives):
            region = groups[0][1]
            self.summary.setdefault("unmoved_markets", {})[question.name] = int(region["unmoved"])
            if not region["diverting"]:
                text = (
                    "no trips move, so there is no diversion ratio: the column or its taste is "
                    "zero; check the response's `column` and `alternative`"
                )
                self._warn(question, "no_diversion", text)

    def _value(
        self, question: ValueOfTime | CompensatingVariation, groups: list[tuple[Row, Row]]
    ) -> None:
        units, timed = self._settings.units, isinstance(question, ValueOfTime)
        span = f"{units.time_scale:g} units" if units.time_scale != 1 else "unit"
        per = "trip"
        if timed:
            times = list(self._times[question.name].values())
            per = units.time or f"{span} of {_measure(times, question.name)}"
        levels, tolls = ([f"{v:g}" for v in some] for some in (values.LEVELS, self._settings.tolls))
        answers = [
            {"unit": f"{self._money} per {per}"}
            | {
                k: _plain(v, tolls if k == "below_toll" else levels)
                for k, v in question.answer(sums).items()
            }
            for _, sums in groups
        ]
        self._rows.setdefault("policy_values", []).extend(
            where | {"measure": question.key} | answer
            for (where, _), answer in zip(groups, answers, strict=True)
        )
        region = self.summary.setdefault(question.key, {})[question.name] = answers[0]
        trust = "the median or the ratio of means" if timed else "the median"
        self._warn_of(
            question,
            "near_zero_cost",
            region["near_zero_cost"],
            f"{_NEAR_ZERO}, where values are huge and a mean would mislead; use {trust}",
        )
        self._warn_of(
            question,
            "no_cost_taste",
            region["no_cost_taste"],
            f"left out, having no negative cost taste; {_BOUND_COST}",
        )
        self._warn_of(
            question,
            "only_alternative",
            region["only_alternative"],
            "left out, having no other alternative",
        )

    def _outlook(self, question: Outlook, groups: list[tuple[Row, Row]]) -> None:
        answers = [
            {key: _plain(found, self._alternatives) for key, found in question.answer(sums).items()}
            for _, sums in groups
        ]
        self._rows.setdefault("policy_scenarios", []).extend(
            where | {"level": question.level} | answer
            for (where, _), answer in zip(groups, answers, strict=True)
        )
        region, settled = answers[0], question.equilibrium
        if settled.loads:
            state = {"converged": settled.converged, "passes": settled.passes, "gap": settled.gap}
            region = region | {"equilibrium": state}
        if not settled.converged:
            self._warn(
                question,
                "not_converged",
                f"no equilibrium was reached in {settled.passes} passes (gap "
                f"{settled.gap:.2g}); check that more trips make the alternative worse",
            )
        if question.level is None:
            felt = ("surplus_change", "surplus_change_per_trip", "gaining_trips", "losing_trips")
            by: dict[str, Any] = {}
            for (where, _), answer in zip(groups[1:], answers[1:], strict=True):
                by.setdefault(where["grouping"], {})[where["group_name"]] = {
                    k: answer[k] for k in felt
                }
            self.summary.setdefault("scenarios", {})[question.name] = region | {"by": by}
        else:
            point = self._point(question.name, question.level, region)
            self.summary.setdefault("sweeps", {}).setdefault(question.name, []).append(point)
        if not region["affected_markets"]:
            self._warn(question, "no_market", "no market meets its `where`; check its values")
        self._warn_of(
            question,
            "stranded",
            region["stranded_markets"],
            "left with no alternative; their trips are lost, and not valued; limit the change "
            "with `where`",
        )
        if self._settings.cost_parameter:
            unvalued = region["unvalued_markets"] - region["stranded_markets"]
            self._warn_of(
                question,
                "no_cost_taste",
                unvalued,
                f"left out of the surplus, having no negative cost taste; {_BOUND_COST}",
            )
            self._warn_of(
                question,
                "near_zero_cost",
                region["near_zero_cost"],
                f"{_NEAR_ZERO}, which inflates the worth of any change but a price's; "
                "bound that taste further from zero, or rely on trips and revenue",
            )

    def _discount(self, question: Discounting, groups: list[tuple[Row, Row]]) -> None:
        settings, zones = question.settings, [where["group_name"] for where, _ in groups]
        sums = {key: np.array([found[key] for _, found in groups]) for key in ZONE_SUMS}
        gain, loss, frontier = sums["added_trips"], sums["revenue_loss"], []
        for budget in settings.budget:
            chosen = choose_zones(gain, loss, budget, settings.max_zones)
            self._rows.setdefault("policy_discounts", []).extend(
                {"budget": budget, "zone": zone, "chosen": bool(chosen[z])}
                | {key: found[z] for key, found in sums.items()}
                for z, zone in enumerate(zones)
            )
            frontier.append(
                {
                    "budget": budget,
                    "added_trips": float(gain[chosen].sum()),
                    "revenue_loss": float(loss[chosen].sum()),
                    "trips": float(sums["trips"].sum() + gain[chosen].sum()),
                    "revenue": float(sums["revenue"].sum() - loss[chosen].sum()),
                    "zones": [zone for zone, taken in zip(zones, chosen, strict=True) if taken],
                }
            )
            if not chosen.any():
                why = "the discount adds trips in no zone; check its `column`"
                if not any(found["affected_markets"] for _, found in groups):
                    why = "no market meets its `where`; check its values"
                if (gain > 0).any():
                    least = loss[gain > 0].min()
                    why = f"the cheapest zone that adds trips costs {least:,.6g}; raise the budget"
                self._warn(
                    question, "empty_budget", f"a budget of {budget:,.10g} buys nothing: {why}"
                )
        self.summary["discount"] = frontier[-1] | {"frontier": frontier}


def _measure(quantities: Sequence[Quantity], parameter: str | None) -> str:
    """Name what some amounts are measured in: a column, or else a parameter's term."""
    if quantities and quantities[0].column and quantities[0].scale == 1:
        return f"the column {quantities[0].column}"
    return f"the {parameter} term"


def _key(question: Question) -> str:
    """Give the question's key in the study."""
    if question.name == question.key:
        return f"policy.{question.key}"
    return f"policy.{question.key}.{question.name}"


def _plain(value: Any, names: Sequence[str]) -> Any:
    """Make a value fit for JSON, an array becoming a map from these names."""
    if np.ndim(value):
        return named(names, value)
    return value if isinstance(value, int) else number(value)
