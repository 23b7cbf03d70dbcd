"""The sums of the policy's questions, as a summary, tables and warnings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.cases import Design
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.jobs.estimates import named, number
from glam_spark.jobs.outcome import NUMBERS, small_table
from glam_spark.policy import scenarios, values
from glam_spark.policy.discount import Discounting, choose_zones
from glam_spark.policy.question import Grouping, Question, Row, Totals
from glam_spark.policy.responses import Response
from glam_spark.policy.scenarios import Outlook
from glam_spark.policy.values import CompensatingVariation, ValueOfTime
from glam_spark.study.policy_sections import BY_ALTERNATIVE
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

_TEXT, _WHOLE, _REAL = pa.string(), pa.int64(), pa.float64()
_RESPONSES = {
    "elasticity": "elasticities",
    "weighted_elasticity": "weighted_elasticities",
    "diversion": "diversion",
    "weighted_diversion": "weighted_diversion",
}
_NEAR_ZERO = "with a cost taste on its bound or near zero"
_ZONE_SUMS = ("trips", "revenue", "added_trips", "revenue_loss")


def _schema(*parts: tuple[Sequence[str], pa.DataType]) -> pa.Schema:
    return pa.schema([(name, kind) for names, kind in parts for name in names])


_WHERE = ("name", "grouping", "group_name"), _TEXT
_SCHEMAS = {
    "policy_responses": _schema(
        _WHERE, (["alternative"], _TEXT), (["markets"], _WHOLE), (list(_RESPONSES), _REAL)
    ),
    "policy_values": _schema(
        (["measure"], _TEXT),
        _WHERE,
        (["unit"], _TEXT),
        (values.COUNTS, _WHOLE),
        (
            ["trips", "median", "weighted_median", "ratio_of_means", "weighted_ratio_of_means"],
            _REAL,
        ),
        (["quantiles", "weighted_quantiles", "below_toll"], NUMBERS),
    ),
    "policy_scenarios": _schema(
        _WHERE,
        (["level"], _REAL),
        (scenarios.COUNTS, _WHOLE),
        ([*scenarios.AMOUNTS, "surplus_change", "surplus_change_per_trip"], _REAL),
        (BY_ALTERNATIVE, NUMBERS),
    ),
    "policy_discounts": _schema(
        (["budget"], _REAL), (["zone"], _TEXT), (["chosen"], pa.bool_()), (_ZONE_SUMS, _REAL)
    ),
}


class Answers:
    """The summary has the whole region's answers; the tables have each group's too."""

    def __init__(self, study: Study, design: Design, groupings: Mapping[Grouping, str]) -> None:
        assert study.policy
        self._settings, self._alternatives, self._groupings = (
            study.policy,
            design.alternatives,
            groupings,
        )
        cost = self._settings.cost_parameter
        self._money = self._settings.units.money or f"units of the {cost} term"
        self.summary: dict[str, Any] = {"money_unit": self._money if cost else None}
        self.warnings: list[JobWarning] = []
        self._rows: dict[str, list[Row]] = {}

    @property
    def tables(self) -> dict[str, Table]:
        return {n: small_table(pa.Table.from_pylist(r, _SCHEMAS[n])) for n, r in self._rows.items()}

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
            self.summary.setdefault(_RESPONSES[key], {})[question.name] = shown
        if len(question.moved) < len(self._alternatives):
            unmoved = groups[0][1]["unmoved"]
            self._warn_of(
                question,
                "no_diversion",
                unmoved,
                "with no diversion ratio, as the column or its taste is zero",
            )

    def _value(
        self, question: ValueOfTime | CompensatingVariation, groups: list[tuple[Row, Row]]
    ) -> None:
        units, timed = self._settings.units, isinstance(question, ValueOfTime)
        span = f"{units.time_scale:g} units" if units.time_scale != 1 else "unit"
        per = (units.time or f"{span} of the {question.name} term") if timed else "trip"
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
            "left out, having no negative cost taste",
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
            swept = self._settings.sweeps[question.name].alternative
            point = {
                key: region[of][swept]
                for key, of in (
                    ("trips", "trips_after"),
                    ("revenue", "revenue_after"),
                    ("charges", "charges"),
                )
            }
            point = {"level": question.level, **point, "surplus_change": region["surplus_change"]}
            self.summary.setdefault("sweeps", {}).setdefault(question.name, []).append(point)
        if not region["affected_markets"]:
            self._warn(question, "no_market", "no market meets its `where`")
        self._warn_of(
            question,
            "stranded",
            region["stranded_markets"],
            "left with no alternative; their trips are lost, and not valued",
        )
        if self._settings.cost_parameter:
            unvalued = region["unvalued_markets"] - region["stranded_markets"]
            self._warn_of(
                question,
                "no_cost_taste",
                unvalued,
                "left out of the surplus, having no negative cost taste",
            )
            self._warn_of(
                question,
                "near_zero_cost",
                region["near_zero_cost"],
                f"{_NEAR_ZERO}, which inflates the worth of any change but a price's",
            )

    def _discount(self, question: Discounting, groups: list[tuple[Row, Row]]) -> None:
        settings, zones = question.settings, [where["group_name"] for where, _ in groups]
        sums = {key: np.array([found[key] for _, found in groups]) for key in _ZONE_SUMS}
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
                why = "the discount adds trips in no zone"
                if not any(found["affected_markets"] for _, found in groups):
                    why = "no market meets its `where`"
                if (gain > 0).any():
                    why = f"the cheapest zone that adds trips costs {loss[gain > 0].min():,.6g}"
                self._warn(
                    question, "empty_budget", f"a budget of {budget:,.10g} buys nothing: {why}"
                )
        self.summary["discount"] = frontier[-1] | {"frontier": frontier}


def _key(question: Question) -> str:
    """The question's place in the study."""
    if question.name == question.key:
        return f"policy.{question.key}"
    return f"policy.{question.key}.{question.name}"


def _plain(value: Any, names: Sequence[str]) -> Any:
    """A value as JSON can hold it, an array becoming a map from these names."""
    if np.ndim(value):
        return named(names, value)
    return value if isinstance(value, int) else number(value)
