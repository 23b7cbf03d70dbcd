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
    """A column to change, in one alternative or in all whose utilities use it."""

    alternative: Name | None = None
    """The alternative in which the column changes. By default it changes in all that use it."""
    column: Name
    """The column to change. Everything that reads it is worked out again."""


class Change(Lever):
    """One change that a scenario makes to a column."""

    add: float | None = None
    """An amount to add to the column, in the column's own unit."""
    multiply: float | None = None
    """A factor to multiply the column by."""
    set: float | None = None
    """A value to replace the column with, in the column's own unit."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(getattr(self, way) is not None for way in _WAYS) != 1:
            raise ValueError("give exactly one of `add`, `multiply` and `set`")
        return self


class Curve(Lever):
    """A congestion curve: how a column responds to trips, by a slope or by the BPR curve."""

    alternative: Name
    """The alternative whose column responds to trips."""
    of: Name | None = None
    """The alternative whose trips the column responds to. By default it is `alternative` itself."""
    by: Names = []
    """The columns whose values split the markets into pools, each with its own flow of trips. By
    default all markets are in one pool."""
    where: Formula | None = None
    """A condition that picks the markets that take part. By default all do."""
    slope: float | None = None
    """For a linear curve, how much the column changes for each further trip in the pool."""
    capacity: Annotated[float, Field(gt=0)] | None = None
    """For the BPR curve, the capacity of each pool, in trips."""
    saturation: Annotated[float, Field(gt=0)] | None = None
    """For the BPR curve, a pool's trips in the base forecast divided by its capacity. Give this or
    `capacity`."""
    alpha: Annotated[float, Field(ge=0)] = 0.15
    """The factor alpha in the BPR curve, 1 + alpha * (trips / capacity) ** beta."""
    beta: Annotated[float, Field(ge=1, le=50)] = 4
    """The power beta in the BPR curve, 1 + alpha * (trips / capacity) ** beta."""

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        if sum(given is not None for given in (self.slope, self.capacity, self.saturation)) != 1:
            raise ValueError("give a `slope`, or for the BPR curve a `capacity` or a `saturation`")
        return self


Curves = Annotated[list[Curve], BeforeValidator(listed)]


class Scenario(Section):
    """Changes to columns and to the alternatives on offer, whose effects are forecast."""

    congestion: Curves = []
    """Curves by which columns respond to trips. With any, the scenario is solved to the equilibrium
    of shares and attributes."""
    changes: Annotated[list[Change], BeforeValidator(listed)] = []
    """The changes to columns, which apply in order. Each has a `column` and one of `add`,
    `multiply` and `set`."""
    remove: Names = []
    """The alternatives that the scenario takes away."""
    where: Formula | None = None
    """A condition that picks the markets in which the scenario applies. By default it applies in
    all."""

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not self.changes and not self.remove:
            raise ValueError("give `changes` to columns, or alternatives to `remove`")
        return self


class Sweep(Lever):
    """A change to one column that is forecast at each of several levels."""

    alternative: Name
    """The alternative whose column is swept, and whose trips and revenue are reported."""
    add: list[float] = []
    """The amounts to add to the column, one for each level, in the column's own unit."""
    multiply: list[float] = []
    """The factors to multiply the column by, one for each level."""
    set: list[float] = []
    """The values to replace the column with, one for each level, in the column's own unit."""
    congestion: Curves = []
    """Curves by which columns respond to trips. With any, each level is solved to the equilibrium
    of shares and attributes."""
    where: Formula | None = None
    """A condition that picks the markets in which the column changes. By default it changes in
    all."""
    maximise: Annotated[
        list[Literal["revenue", "surplus_plus_revenue"]], BeforeValidator(listed)
    ] = []
    """What to find the best level for, between the least and the greatest that are listed:
    `revenue`, `surplus_plus_revenue` or both."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(bool(getattr(self, way)) for way in _WAYS) != 1:
            raise ValueError("list the levels under exactly one of `add`, `multiply` and `set`")
        if self.maximise and len(self.scenarios) < 2:
            raise ValueError("`maximise` searches from the least level to the greatest; list two")
        return self

    @property
    def scenarios(self) -> dict[float, Scenario]:
        """The sweep's scenario at each of its levels, from the least to the greatest."""
        levels = sorted([*self.add, *self.multiply, *self.set])
        return {level: self.scenario(level) for level in levels}

    @property
    def takings(self) -> str:
        """The name of the answer that counts as the sweep's revenue.

        That is `charges` for a sweep that adds, as a toll does, and otherwise all that is paid.
        """
        return "charges" if self.add else "revenue_after"

    def scenario(self, level: float) -> Scenario:
        way = next(way for way in _WAYS if getattr(self, way))
        change = {"alternative": self.alternative, "column": self.column, way: level}
        shared = {"where": self.where, "congestion": self.congestion}
        return Scenario.model_validate({"changes": change} | shared)


class Discount(Lever):
    """A cut in a fare, to be given in the zones where it adds the most trips."""

    alternative: Name
    """The alternative whose fare is cut."""
    rate: Annotated[float, Field(gt=0, le=1)]
    """The fraction of the fare that is taken off, so 1 makes it free."""
    zones: Name
    """The column that names each market's zone. A zone gets the discount as a whole or not at
    all."""
    max_zones: Positive | None = None
    """The most zones that may get the discount. By default only the budget limits them."""
    budget: Annotated[Amounts, Field(min_length=1)]
    """The most revenue that may be lost, in the unit of the fare's column. A list of budgets gives
    a frontier."""
    where: Formula | None = None
    """A condition that picks the markets that can get the discount. By default all can."""


class Calibrate(Section):
    """The shares that the base forecast must meet, for the whole region or for each group."""

    by: Names = []
    """The columns whose values make groups with targets of their own. By default the targets are
    for the whole region."""
    targets: Annotated[
        dict[Name, Annotated[float, Field(gt=0, le=1)] | Shares], Field(min_length=1)
    ]
    """The shares of all trips to meet, as alternative: share. With `by`, write group: {alternative:
    share}, naming a group by its values joined with `|`."""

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
        """The target shares of each group. Without `by`, the only group is named None."""
        given: Any = self.targets
        return given if self.by else {None: given}


class Units(Section):
    """The units in which answers in money and time are given."""

    money: Name | None = None
    """The name of the unit of money, such as `dollars`, for labelling the answers."""
    time: Name | None = None
    """The name of the unit of time, such as `hour`, for labelling values of time. It converts
    nothing."""
    time_scale: Annotated[float, Field(gt=0)] = 1
    """A factor on every value of time, such as 60 to turn money a minute into money an hour."""


class Policy(Section):
    """The questions to put to a fitted model."""

    model: ModelName | None = None
    """The fitted model that answers the questions. By default it is the first of `glam`,
    `latent_class` and `logit` that the study has."""
    beside: Annotated[list[ModelName], BeforeValidator(listed)] = []
    """Further models, whose answers to the same questions are set beside those of `model`."""
    without_clusters: Annotated[
        list[Annotated[int, Field(ge=0, strict=True)]], BeforeValidator(listed)
    ] = []
    """The numbers, from 0, of GLAM's clusters whose markets are left out of every answer."""
    pivot: bool = False
    """Whether forecasts start from each market's observed shares, as in the incremental logit. By
    default they start from the model's own prediction."""
    calibrate: Calibrate | None = None
    """Adjusts the alternatives' constants until the base forecast has some target shares."""
    cost_parameter: Name | None = None
    """The parameter that is the taste for cost. Any answer in money needs it."""
    cost_columns: Names = []
    """The columns that hold money. By default they are found from the terms of the cost
    parameter."""
    units: Units = Units()
    """The names of the units of money and time, and a factor on values of time. By default the
    answers are in the units of the terms."""
    by: Annotated[list[Annotated[Names, Field(min_length=1)]], BeforeValidator(listed)] = []
    """The columns to break the answers down by, each in turn; those in an inner list are crossed.
    By default the answers are by `data.segment`."""
    trips: Formula | None = None
    """An expression for the trips of the new markets in the model's `path`, which for GLAM is
    `assign.path`. Without it the answers leave new markets out."""
    responses: dict[Name, Lever] = {}
    """The columns to give elasticities and diversion ratios for, as name: {column, alternative}."""
    step: Annotated[float, Field(ge=1e-8, le=1)] = 0.01
    """The fraction by which each of the `responses` raises its column, so 0.01 is 1%."""
    value_of_time: Names = []
    """The time parameters to give a value of time for, in each market and over all of them."""
    compensating_variation: Names = []
    """The alternatives to value by what a trip would lose, in money, without each."""
    tolls: Amounts = []
    """Amounts of money to compare the compensating variation with. The answer is the share of trips
    for which it is less than each."""
    scenarios: dict[Name, Scenario] = {}
    """Scenarios to forecast, by name. Each has `changes` to columns, alternatives to `remove`, or
    both."""
    sweeps: dict[Name, Sweep] = {}
    """Changes to one column to forecast at each of several levels, by name."""
    discount: Discount | None = None
    """Chooses the zones in which cutting a fare adds the most trips to its alternative, within a
    budget."""
    draws: Literal[0] | Annotated[int, Field(ge=2, strict=True)] = 20
    """The number of draws of posterior tastes from which the answers get intervals, or 0 for no
    intervals. It needs `estimate.method: posterior`."""
    level: Fraction = 0.9
    """The confidence level of the answers' intervals, as a fraction."""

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
        """Yield each column change that a question makes, after the study key that asks for it."""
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
        """The columns that the policy groups markets by, each with the key that names it."""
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
