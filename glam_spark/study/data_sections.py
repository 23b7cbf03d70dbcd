"""The `data` and `aggregate` sections of a study."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    field_validator,
    model_validator,
)

from glam_spark.study.expression import Expression
from glam_spark.study.fields import (
    EVERY,
    Format,
    Formula,
    Location,
    Name,
    Names,
    Section,
    as_name,
    expression,
    listed,
)

ROW = "row"  # the key of cases that have no id: their rows' numbers, from one
_MOST_JOINS = 50
_OUTCOMES = {"wide": ("counts", "shares", "choice"), "long": ("count", "share", "choice")}


def _holdout(value: Any) -> float | Expression:
    if not isinstance(value, int | float):
        return expression(value)
    if not 0 < value < 1:
        raise ValueError("a fraction must lie between 0 and 1")
    return value


Holdout = Annotated[
    float | Expression, PlainValidator(_holdout), PlainSerializer(lambda v: getattr(v, "text", v))
]


def _one_or_several(given: Any) -> Any:
    return list(map(as_name, given)) if isinstance(given, list | tuple) else as_name(given)


Columns = Annotated[
    str | Annotated[Names, Field(min_length=1)], BeforeValidator(_one_or_several)
]  # a list is added up


class Join(Section):
    """A table or a file of matrices whose columns are added to the data's rows."""

    path: Location | None = None
    format: Format | None = None
    keys: Annotated[dict[Name, Name], Field(min_length=1)]  # the data's column: the table's
    prefix: Name = ""
    lookup: Annotated[list[Name], BeforeValidator(listed), Field(max_length=2)] = []
    matrix: Name | None = None
    alternative: Name | None = None
    unmatched: Literal["error", "missing"] = "error"

    @field_validator("keys", mode="before")
    @classmethod
    def _same_names(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return given
        names = [str(as_name(name)) for name in listed(given)]
        if len(set(names)) < len(names):
            raise ValueError("a key is listed twice; copy the column with data.derive")
        return {name: name for name in names}


class Data(Section):
    path: Location | None = None
    format: Format | None = None
    layout: Literal["wide", "long", "trips"]
    id: Names = []
    alternative: Name | None = None
    choice: Name | None = None
    codes: dict[Name, Name] = {}  # a value in the data: the alternative's name
    count: Columns | None = None
    share: Columns | None = None
    counts: dict[Name, Columns] | None = None
    shares: dict[Name, Columns] | None = None
    blank_counts: Literal["error", "zero"] = "error"
    missing: dict[Name, Names] = {}  # column: the codes that stand for no value
    join: Annotated[list[Join], BeforeValidator(listed), Field(max_length=_MOST_JOINS)] = []
    size: Formula | None = None
    weight: Formula | None = None
    available: dict[Name, Formula] = {}
    outside: Name | None = None
    where: Formula | None = None
    derive: dict[Name, Formula] = {}
    holdout: Holdout | None = None
    panel: Name | None = None
    segment: Formula | None = None

    @field_validator("available", "missing", mode="before")
    @classmethod
    def _one_for_all(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {EVERY: given}

    @model_validator(mode="after")
    def _fits_layout(self) -> Self:
        allowed = _OUTCOMES.get(self.layout, ())
        given = [k for k in ("counts", "shares", "count", "share", "choice") if getattr(self, k)]
        if self.layout == "trips" and (given or self.size):
            raise ValueError("in the trips layout `alternative` is the outcome and a row is a trip")
        if allowed and (len(given) != 1 or given[0] not in allowed):
            raise ValueError(f"the {self.layout} layout needs exactly one of {', '.join(allowed)}")
        if self.layout == "wide" and self.alternative:
            raise ValueError("the wide layout has no `alternative` column; is this layout long?")
        if self.layout != "wide" and not self.alternative:
            raise ValueError(f"the {self.layout} layout needs `alternative`, the column of names")
        if self.layout == "long" and not self.id:
            raise ValueError("the long layout needs `id`, the columns that identify a case")
        counted = bool(self.counts or self.count)
        if self.outside and counted and not self.size:
            raise ValueError("an `outside` alternative needs `size`: its count is what is left")
        if self.size and (self.choice or (counted and not self.outside)):
            raise ValueError("`size` goes with shares, or with counts and `outside`")
        if self.outside in (self.counts or self.shares or ()):
            raise ValueError("the `outside` alternative takes what is left and has no column")
        if self.codes and not self.named_by:
            raise ValueError("`codes` name the values of `choice` or `alternative`, not columns")
        return self

    @property
    def named_by(self) -> str | None:
        """The column whose values name alternatives, if there is one."""
        return self.choice if self.layout == "wide" else self.alternative

    @property
    def amounts(self) -> list[str]:
        """The columns that hold counts or shares."""
        given = [*(self.counts or self.shares or {}).values(), self.count or self.share or []]
        return [name for some in given for name in listed(some)]

    @property
    def sized(self) -> bool:
        """Whether the data says how many trips a case stands for."""
        return not (self.shares or self.share) or bool(self.size or self.weight)


class Skims(Section):
    path: Location | None = None
    format: Format | None = None
    keys: Annotated[Names, Field(min_length=1)]


class Fill(Section):
    skims: Skims | None = None
    coarser: list[Annotated[Names, Field(min_length=1)]] = []
    regression: Formula | None = None

    @field_validator("coarser", mode="before")
    @classmethod
    def _one_level(cls, given: Any) -> Any:
        flat = given and isinstance(given, list) and not any(isinstance(k, list) for k in given)
        return [given] if flat else given


class Aggregate(Section):
    by: Annotated[Names, Field(min_length=1)]
    min_trips: Annotated[float, Field(ge=0)] = 0
    keep: Names = []
    fill: Fill = Fill()
