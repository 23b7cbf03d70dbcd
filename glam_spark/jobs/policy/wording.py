"""A policy's questions and answers in the reader's words, for its brief and for the report."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from glam_spark.jobs.model_names import MODEL_NAMES
from glam_spark.report.text import rounded, some_of
from glam_spark.study.policy_sections import Change, Lever, Scenario
from glam_spark.study.quantities import prices_of
from glam_spark.study.schema import Study

_QUESTIONS = {
    "responses": "response to",
    "value_of_time": "value of",
    "compensating_variation": "worth of",
    "scenarios": "scenario",
    "sweeps": "sweep",
}
_SUBJECT = re.compile(rf"(?:(\w+): )?policy\.(?:({'|'.join(_QUESTIONS)})\.)?(.*)", re.DOTALL)


@dataclass(frozen=True)
class Effects:
    """What a scenario does to each alternative's trips and revenue, for everyone or a group."""

    trips: dict[str, float]  # the change
    from_prices: dict[str, float]  # the change of revenue that is due to its own price's change
    from_trips: dict[str, float]  # the rest, which is due to the trips that it gains or loses

    @classmethod
    def of(cls, answer: Mapping[str, Any]) -> "Effects":
        """Work them out from a scenario's summary, or from a row of its table."""
        before, after = answer["revenue_before"], answer["revenue_after"]
        charges = {name: value for name, value in answer["charges"].items() if value is not None}
        return cls(
            {name: answer["trips_after"][name] - n for name, n in answer["trips_before"].items()},
            charges,
            {name: after[name] - before[name] - charge for name, charge in charges.items()},
        )

    @property
    def moved(self) -> float:
        """The trips that move to another alternative, net of any that go the other way."""
        return sum(change for change in self.trips.values() if change > 0)

    @property
    def gained(self) -> float:
        return sum(change for change in self._revenue if change > 0)

    @property
    def lost(self) -> float:
        return -sum(change for change in self._revenue if change < 0)

    @property
    def _revenue(self) -> list[float]:
        return [*self.from_prices.values(), *self.from_trips.values()]

    def largest(self, most: int) -> list[str]:
        """Name the alternatives whose trips change most, in the study's order."""
        kept = set(sorted(self.trips, key=lambda name: -abs(self.trips[name]))[:most])
        return [name for name in self.trips if name in kept]


def lever_name(lever: Lever) -> str:
    return f"{lever.column} of {lever.alternative}" if lever.alternative else lever.column


def what_changes(scenario: Scenario) -> str:
    """Say what a scenario changes, and where, in the study's own names and units."""
    changes = list(map(_change, scenario.changes))
    if scenario.remove:
        changes.append(f"no {' or '.join(scenario.remove)}")
    where = f", where {scenario.where.text}" if scenario.where else ""
    settled = ", with congestion" if scenario.congestion else ""
    return f"{some_of(changes)}{where}{settled}"


def _change(change: Change) -> str:
    if change.add is not None:
        return f"{lever_name(change)} {change.add:+g}"
    if change.multiply is not None:
        return f"{lever_name(change)} × {change.multiply:g}"
    return f"{lever_name(change)} set to {change.set:g}"


def outcome(answer: Mapping[str, Any], money: str | None) -> str:
    """Say in a sentence or two what a scenario does to trips, surplus and revenue."""
    effects = Effects.of(answer)
    moved = rounded(effects.moved)
    said = f"It moves {moved} {'trip' if moved == '1' else 'trips'}"
    if answer["stranded_trips"]:
        said += f", and leaves {rounded(answer['stranded_trips'])} with no alternative"
    if (surplus := answer["surplus_change"]) is None:
        return f"{said}."
    return (
        f"{said}. Surplus {'falls' if surplus < 0 else 'rises'} by {rounded(abs(surplus))} "
        f"{money}; revenue gains {rounded(effects.gained)} and loses {rounded(effects.lost)}, "
        f"net {rounded(effects.gained - effects.lost, '+')}."
    )


def averaged_over(study: Study, answers: Mapping[str, Any]) -> str:
    """Name what a market's values are means over, in a model that mixes tastes within one."""
    if answers["model"] == "latent_class":
        return "classes"
    is_mixed = answers["model"] == "logit" and study.logit and study.logit.random
    return "random tastes" if is_mixed or answers["model"] == "rcl" else ""


def models_beside(answers: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Set the main answers of each model in `beside` next to those of the first."""
    models = {answers["model"]: answers, **answers.get("beside", {})}
    rows: dict[str, dict[str, Any]] = {}
    for model, own in models.items() if "beside" in answers else ():
        found = {
            f"value of {name}, {value['unit']}": value["weighted_median"]
            for name, value in own.get("value_of_time", {}).items()
        }
        for name, scenario in own.get("scenarios", {}).items():
            found[f"{name}: trips moved"] = Effects.of(scenario).moved
            if own["money_unit"]:
                found[f"{name}: surplus, {own['money_unit']}"] = scenario["surplus_change"]
        for name, elasticities in own.get("weighted_elasticities", {}).items():
            responding = most_negative(answers["weighted_elasticities"][name])
            found[f"elasticity of {responding} to {name}"] = elasticities.get(responding)
        for answer, value in found.items():
            rows.setdefault(answer, {"answer": answer})[MODEL_NAMES[model]] = value
    return list(rows.values())


def most_negative(elasticities: Mapping[str, float | None]) -> str:
    """Name the alternative that loses most, in proportion, when an attribute rises."""
    return min(elasticities, key=lambda name: elasticities[name] or 0)


def fare_unit(study: Study, answers: Mapping[str, Any]) -> str:
    """Name the unit of a discount's budget, which is that of its column, not of the cost term."""
    assert study.policy and study.policy.discount
    discount = study.policy.discount
    for price in prices_of(study, answers["alternatives"])[discount.alternative]:
        column = price.column or study.utility(discount.alternative)[price.parameter].column
        if column == discount.column and price.scale == 1 and study.policy.units.money:
            return study.policy.units.money
    return f"units of {discount.column}"


def subject_name(subject: str) -> str:
    """Turn a warning's subject, such as `policy.scenarios.toll`, into words."""
    if not (found := _SUBJECT.fullmatch(subject)):
        return MODEL_NAMES.get(subject, subject)
    model, kind, name = found.groups()
    words = f"{_QUESTIONS[kind]} {name}" if kind else name
    return f"{words}, by the {MODEL_NAMES.get(model, model)}" if model else words
