"""The `policy` section of a study."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from glam_spark.study.expression import Expression
from glam_spark.study.fields import (
    Ascending,
    Formula,
    Fraction,
    Name,
    Names,
    Positive,
    Section,
    listed,
)

Amounts = Annotated[list[Annotated[float, Field(ge=0)]], BeforeValidator(listed), Ascending]
QUANTILES = [percent / 100 for percent in range(5, 100, 5)]
# What a scenario says of each alternative.
BY_ALTERNATIVE = [
    *(f"{of}_{when}" for of in ("trips", "shares", "revenue") for when in ("before", "after")),
    "charges",
]
_WAYS = ("add", "multiply", "set")
ModelName = Literal["glam", "logit", "latent_class", "mnl", "nested", "ipdl", "rcl"]
Shares = dict[Name, Annotated[float, Field(gt=0, le=1)]]  # by alternative


class Lever(Section):
    """A column, in one alternative or in all whose utilities use it."""

    alternative: Name | None = None
    column: Name


class Change(Lever):
    add: float | None = None
    multiply: float | None = None
    set: float | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(getattr(self, way) is not None for way in _WAYS) != 1:
            raise ValueError("give exactly one of `add`, `multiply` and `set`")
        return self


class Curve(Lever):
    """How the column responds to trips: by a slope, or by the BPR curve."""

    alternative: Name
    of: Name | None = None  # the alternative whose trips count, if another
    by: Names = []
    where: Formula | None = None
    slope: float | None = None
    capacity: Annotated[float, Field(gt=0)] | None = None
    saturation: Annotated[float, Field(gt=0)] | None = None
    alpha: Annotated[float, Field(ge=0)] = 0.15
    beta: Annotated[float, Field(ge=1, le=50)] = 4

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if sum(given is not None for given in (self.slope, self.capacity, self.saturation)) != 1:
            raise ValueError("give a `slope`, or for the BPR curve a `capacity` or a `saturation`")
        return self


Curves = Annotated[list[Curve], BeforeValidator(listed)]


class Scenario(Section):
    congestion: Curves = []
    changes: Annotated[list[Change], BeforeValidator(listed)] = []
    remove: Names = []
    where: Formula | None = None

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not self.changes and not self.remove:
            raise ValueError("give `changes` to columns, or alternatives to `remove`")
        return self


class Sweep(Lever):
    alternative: Name
    add: list[float] = []
    multiply: list[float] = []
    set: list[float] = []
    congestion: Curves = []
    where: Formula | None = None
    maximise: Annotated[
        list[Literal["revenue", "surplus_plus_revenue"]], BeforeValidator(listed)
    ] = []

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(bool(getattr(self, way)) for way in _WAYS) != 1:
            raise ValueError("list the levels under exactly one of `add`, `multiply` and `set`")
        if self.maximise and len(self.scenarios) < 2:
            raise ValueError("`maximise` searches from the least level to the greatest; list two")
        return self

    @property
    def scenarios(self) -> dict[float, Scenario]:
        """By level."""
        levels = sorted([*self.add, *self.multiply, *self.set])
        return {level: self.scenario(level) for level in levels}

    @property
    def takings(self) -> str:
        """The answer that is its revenue: a toll's `charges`, or all that is paid of a fare."""
        return "charges" if self.add else "revenue_after"

    def scenario(self, level: float) -> Scenario:
        way = next(way for way in _WAYS if getattr(self, way))
        change = {"alternative": self.alternative, "column": self.column, way: level}
        shared = {"where": self.where, "congestion": self.congestion}
        return Scenario.model_validate({"changes": change} | shared)


class Discount(Lever):
    alternative: Name
    rate: Annotated[float, Field(gt=0, le=1)]
    zones: Name
    max_zones: Positive | None = None
    budget: Annotated[Amounts, Field(min_length=1)]
    where: Formula | None = None


class Calibrate(Section):
    """Shares for the base forecast to meet: by alternative, or with `by` first by group."""

    by: Names = []
    targets: Annotated[
        dict[Name, Annotated[float, Field(gt=0, le=1)] | Shares], Field(min_length=1)
    ]

    @field_validator("targets", mode="before")
    @classmethod
    def _groups_as_text(cls, given: Any) -> Any:
        return {str(k): v for k, v in given.items()} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _fits_by(self) -> Self:
        if any(not t or isinstance(t, dict) != bool(self.by) for t in self.targets.values()):
            raise ValueError(
                "write `targets` as {alternative: share}, or with `by` as {group: {alternative: "
                "share}}"
            )
        return self

    @property
    def by_group(self) -> dict[str | None, dict[str, float]]:
        """The targets of each group. The whole region's name is None."""
        given: Any = self.targets
        return given if self.by else {None: given}


class Units(Section):
    money: Name | None = None
    time: Name | None = None
    time_scale: Annotated[float, Field(gt=0)] = 1


class Policy(Section):
    model: ModelName | None = None
    beside: Annotated[list[ModelName], BeforeValidator(listed)] = []
    without_clusters: Annotated[
        list[Annotated[int, Field(ge=0, strict=True)]], BeforeValidator(listed)
    ] = []
    pivot: bool = False
    calibrate: Calibrate | None = None
    cost_parameter: Name | None = None
    cost_columns: Names = []
    units: Units = Units()
    by: Annotated[list[Annotated[Names, Field(min_length=1)]], BeforeValidator(listed)] = []
    trips: Formula | None = None
    responses: dict[Name, Lever] = {}
    step: Annotated[float, Field(ge=1e-8, le=1)] = 0.01
    value_of_time: Names = []
    compensating_variation: Names = []
    tolls: Amounts = []
    scenarios: dict[Name, Scenario] = {}
    sweeps: dict[Name, Sweep] = {}
    discount: Discount | None = None
    draws: Literal[0] | Annotated[int, Field(ge=2, strict=True)] = 20
    level: Fraction = 0.9

    @field_validator("by")
    @classmethod
    def _once_each(cls, groupings: list[list[str]]) -> Any:
        return [list(columns) for columns in dict.fromkeys(map(tuple, groupings))]

    @model_validator(mode="after")
    def _asks(self) -> Self:
        valued = self.value_of_time or self.compensating_variation
        if not (valued or self.scenarios or self.calibrate or any(self.levers())):
            raise ValueError(
                "ask something: `responses`, `value_of_time`, `compensating_variation`, "
                "`scenarios`, `sweeps` or `discount`"
            )
        if (valued or self.sweeps or self.cost_columns) and not self.cost_parameter:
            raise ValueError("`cost_parameter` is needed to put values in money")
        if self.tolls and not self.compensating_variation:
            raise ValueError("`tolls` are compared with `compensating_variation`; ask for that")
        return self

    def levers(self) -> Iterator[tuple[str, Lever]]:
        """Each column that some question moves, with the key that asks."""
        yield from ((f"responses.{name}", lever) for name, lever in self.responses.items())
        yield from ((f"scenarios.{n}", c) for n, s in self.scenarios.items() for c in s.changes)
        yield from ((f"sweeps.{name}", sweep) for name, sweep in self.sweeps.items())
        yield from [("discount", self.discount)] if self.discount else []
        yield from self._curves

    @property
    def _curves(self) -> list[tuple[str, Curve]]:
        parts: dict[str, Any] = {"scenarios": self.scenarios, "sweeps": self.sweeps}
        return [
            (f"{key}.{name}.congestion", curve)
            for key, named in parts.items()
            for name, part in named.items()
            for curve in part.congestion
        ]

    @property
    def conditions(self) -> list[Expression]:
        limited: list[Any] = [*self.scenarios.values(), *self.sweeps.values(), self.discount]
        limited += [curve for _, curve in self._curves]
        return list(dict.fromkeys(part.where for part in limited if part and part.where))

    @property
    def groupings(self) -> dict[str, str]:
        """Each column that splits the answers, with the key that asks."""
        zones = {self.discount.zones: "discount.zones"} if self.discount else {}
        zones |= {name: f"{key}.by" for key, curve in self._curves for name in curve.by}
        zones |= dict.fromkeys(self.calibrate.by if self.calibrate else (), "calibrate.by")
        return {name: "by" for columns in self.by for name in columns} | zones

    def named_parameters(self) -> list[tuple[str, str]]:
        cost = [("cost_parameter", self.cost_parameter)] if self.cost_parameter else []
        return cost + [("value_of_time", name) for name in self.value_of_time]

    def named_alternatives(self) -> list[tuple[str, str]]:
        targets = self.calibrate.by_group.values() if self.calibrate else ()
        return [
            *(("calibrate.targets", name) for shares in targets for name in shares),
            *((key, lever.alternative) for key, lever in self.levers() if lever.alternative),
            *((key, curve.of) for key, curve in self._curves if curve.of),
            *(("compensating_variation", name) for name in self.compensating_variation),
            *((f"scenarios.{key}", n) for key, s in self.scenarios.items() for n in s.remove),
        ]
