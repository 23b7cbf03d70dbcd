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
    """The table or the OMX file to join. In Python a frame may be given instead."""
    format: Format | None = None
    """The table's format. By default it is told from the content."""
    keys: Annotated[dict[Name, Name], Field(min_length=1)]
    """The columns to match on: names that both sides have, or the data's column: the table's
    column. For a matrix, give the zone of its row and then that of its column."""
    prefix: Name = ""
    """Text to put before the name of each joined column."""
    lookup: Annotated[list[Name], BeforeValidator(listed), Field(max_length=2)] = []
    """The OMX file's list of zones, or two lists, for its rows and its columns. By default it is
    the only list that could be zones; a file with none has zones from 1."""
    matrix: Name | None = None
    """The name of the joined column that holds a square table's values. By default it is the file's
    name without its ending."""
    alternative: Name | None = None
    """The table's column of modes, if it has a row for each key and mode. The column `time` in the
    row for `bus` is then joined as `time_bus`."""
    unmatched: Literal["error", "missing"] = "error"
    """What to do with a row of the data that has no match: `error` refuses it, and `missing` leaves
    its joined columns blank, with a warning."""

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
    """Where the observed choices are, and how to read them."""

    path: Location | None = None
    """The file, folder, pattern or table that holds the data. A relative path starts at the study
    file."""
    format: Format | None = None
    """The data's format. By default it is told from the content, as Excel, Stata, SPSS, R and zip
    files always are."""
    layout: Literal["wide", "long", "trips"]
    """What a row is: in `wide`, a case with columns for every alternative; in `long`, one
    alternative of a case; in `trips`, a trip with the attributes of its own alternative only."""
    id: Names = []
    """The columns that identify a case, which the `long` layout requires. Without them a `wide`
    case is known by its row's number, from one."""
    alternative: Name | None = None
    """The column that names each row's alternative, in the `long` and `trips` layouts."""
    choice: Name | None = None
    """The column of individual choices. In the `wide` layout it names the chosen alternative; in
    `long` it is 1 on the chosen row and 0 on the others."""
    codes: dict[Name, Name] = {}
    """Names for the values in the column that names alternatives, as code: alternative. Several
    codes may share a name."""
    count: Columns | None = None
    """In the `long` layout, the column of each alternative's trips, or a list of columns to add
    up."""
    share: Columns | None = None
    """In the `long` layout, the column of each alternative's share, or a list of columns to add up.
    A case's shares sum to one or to 100; with `outside`, to at most one."""
    counts: dict[Name, Columns] | None = None
    """In the `wide` layout, each alternative's trips, as alternative: a column, or a list of
    columns to add up."""
    shares: dict[Name, Columns] | None = None
    """In the `wide` layout, each alternative's share, as alternative: a column, or a list of
    columns to add up. A case's shares sum to one or to 100; with `outside`, to at most one."""
    blank_counts: Literal["error", "zero"] = "error"
    """What to do with a blank count or share of an available alternative: `error` refuses it, and
    `zero` reads it as zero, with a warning."""
    missing: dict[Name, Names] = {}
    """Codes that stand for no value, as column: codes, such as `{income: [-999]}`. A single list
    holds for every column but ids and names."""
    join: Annotated[list[Join], BeforeValidator(listed), Field(max_length=_MOST_JOINS)] = []
    """Other tables, such as households, zones and skims, whose columns are added to the rows. They
    are joined in order."""
    size: Formula | None = None
    """An expression for a case's total trips. It goes with shares, or with counts and `outside`."""
    weight: Formula | None = None
    """An expression that multiplies a case's trips, such as a survey's expansion factor. By default
    every case has a weight of one."""
    available: dict[Name, Formula] = {}
    """The condition under which a case has an alternative, as alternative: condition, or one
    condition for all. An alternative without one is available wherever the data describes it."""
    outside: Name | None = None
    """The name of a further alternative, with zero utility, that takes whatever trips or share the
    others leave."""
    where: Formula | None = None
    """A condition that rows must meet. The others are left out and counted."""
    derive: dict[Name, Formula] = {}
    """New columns, as name: expression, which are worked out row by row and can be used wherever a
    column can."""
    holdout: Holdout | None = None
    """The markets to keep out of the fit, for scores out of sample: a condition, or a fraction that
    is drawn by a hash of the id and the seed. By default none is held out."""
    panel: Name | None = None
    """The column that names the decision-maker, where each has several cases. A holdout fraction
    draws their cases together. It cannot be used with `aggregate`."""
    segment: Formula | None = None
    """A column or an expression that splits the markets into segments. A market's neighbours come
    from its own segment."""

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
    """A table of each alternative's attributes, by some of a market's keys."""

    path: Location | None = None
    """The skim table, which has the `keys`, the `data.alternative` column, and attributes named as
    in the trips. By default the skims of this study's `route_choice` are used."""
    format: Format | None = None
    """The skim table's format. By default it is told from the content."""
    keys: Annotated[Names, Field(min_length=1)]
    """Those of a market's keys by which the skim table is looked up, such as origin and
    destination."""


class Fill(Section):
    """The sources of attributes that a market's own trips do not show, in the order tried."""

    skims: Skims | None = None
    """A table of skims, which is the first place where a missing attribute is sought."""
    coarser: list[Annotated[Names, Field(min_length=1)]] = []
    """Some of a market's keys: an attribute that is still missing takes the mean over the trips
    that share them. A list of lists is tried in order."""
    regression: Formula | None = None
    """An expression, usually distance. An attribute that is still missing is predicted from its
    alternative's trip-weighted line on that expression."""

    @field_validator("coarser", mode="before")
    @classmethod
    def _one_level(cls, given: Any) -> Any:
        flat = given and isinstance(given, list) and not any(isinstance(k, list) for k in given)
        return [given] if flat else given


class Aggregate(Section):
    """How trips or cases are grouped into markets."""

    by: Annotated[Names, Field(min_length=1)]
    """The columns whose values make a market, such as origin and destination. `data.segment` is
    added if it is not among them."""
    min_trips: Annotated[float, Field(ge=0)] = 0
    """Markets with fewer weighted trips than this are left out and counted."""
    keep: Names = []
    """Further columns to average over each market and store, although no utility reads them."""
    fill: Fill = Fill()
    """In the `trips` layout, where to find the attributes of an alternative that nobody in a market
    chose. If any is still missing, the alternative is unavailable there."""
