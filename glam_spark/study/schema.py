"""What a study may say. docs/study.md describes each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, PlainValidator, field_validator, model_validator

from glam_spark.errors import suggest
from glam_spark.study.choice_sections import ChoiceJob, LatentClass, Logit
from glam_spark.study.expression import Expression
from glam_spark.study.fields import (
    Format,
    Formula,
    Location,
    Name,
    Names,
    Positive,
    Section,
    expression,
)

EVERY = "*"  # in `utilities`: the terms that every alternative has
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


class Data(Section):
    path: Location | None = None
    format: Format | None = None
    layout: Literal["wide", "long", "trips"]
    id: Names = []
    alternative: Name | None = None
    choice: Name | None = None
    count: Name | None = None
    share: Name | None = None
    counts: dict[Name, Name] | None = None
    shares: dict[Name, Name] | None = None
    size: Formula | None = None
    weight: Formula | None = None
    available: dict[Name, Formula] = {}
    outside: Name | None = None
    where: Formula | None = None
    derive: dict[Name, Formula] = {}
    holdout: Holdout | None = None
    panel: Name | None = None
    segment: Formula | None = None

    @field_validator("available", mode="before")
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
        return self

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


class Bound(Section):
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _not_crossed(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"the bounds are crossed: min {self.min:g} is above max {self.max:g}")
        return self


class Estimate(Section):
    clusters: Positive = 1
    tolerance: Annotated[float, Field(ge=0)] = 0.5
    share_floor: Annotated[float, Field(gt=0, lt=1)] = 0.001
    update: Literal["converged", "msa"] = "converged"
    solver: Literal["kernel", "osqp"] = "kernel"
    max_passes: Positive = 200


class Assign(Section):
    neighbours: Positive = 3
    locations: list[tuple[Formula, Formula]] = []
    features: list[Formula] = []
    path: Location | None = None
    format: Format | None = None

    @model_validator(mode="after")
    def _has_coordinates(self) -> Self:
        if not self.coordinates:
            raise ValueError("give `locations`, as [[longitude, latitude], ...], or `features`")
        return self

    @property
    def coordinates(self) -> list[Expression]:
        """Longitude and latitude of each location in turn, then the features."""
        return [*(part for location in self.locations for part in location), *self.features]


class Spark(Section):
    master: str | None = None
    memory: Annotated[str, Field(pattern=r"^\d+[mMgG]$")] | None = None
    partitions: Positive | None = None
    delta_jars: list[Location] = []
    conf: dict[str, str | bool | int | float] = {}


class Study(Section):
    name: Name = "study"
    warehouse: Location | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32, strict=True)] = 0
    spark: Spark = Spark()
    data: Data
    aggregate: Aggregate | None = None
    utilities: dict[Name, dict[Name, Formula]]
    bounds: dict[Name, Bound] = {}
    estimate: Estimate | None = None
    assign: Assign | None = None
    logit: Logit | None = None
    latent_class: LatentClass | None = None

    @field_validator("aggregate", "estimate", "assign", "logit", "latent_class", mode="before")
    @classmethod
    def _bare_heading(cls, given: Any) -> Any:
        return {} if given is None else given

    @field_validator("utilities", mode="before")
    @classmethod
    def _bare_alternatives(cls, given: Any) -> Any:
        return {k: v or {} for k, v in given.items()} if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        problems = self._alternative_problems() + self._aggregation_problems()
        if problems := problems + self._choice_problems():
            raise ValueError("\n  ".join(problems))
        return self

    def _alternative_problems(self) -> list[str]:
        data, problems = self.data, []
        parameters = self._parameters
        if not parameters:
            problems.append("utilities: there is no parameter to estimate")
        for name in self.bounds:
            if parameters and name not in parameters:
                problems.append(f"bounds: no utility has '{name}': {suggest(name, parameters)}")
        if data.outside and self.utilities.get(data.outside):
            problems.append(f"utilities: the outside alternative '{data.outside}' has no terms")
        if data.outside in data.available:
            problems.append("data.available: the outside alternative is always available")
        known = self.alternatives
        if known is None:
            return problems
        for section, names in (("utilities", self.utilities), ("data.available", data.available)):
            for name in names:
                if name != EVERY and name not in known:
                    problems.append(
                        f"{section}: no alternative is '{name}': {suggest(name, known)}"
                    )
        for name in known:
            if name != data.outside and not {name, EVERY} & self.utilities.keys():
                problems.append(f"utilities: '{name}' has none; write `{name}: {{}}` for zero")
        if len(known) < 2:
            problems.append("utilities: a choice needs at least two named alternatives")
        return problems

    def _aggregation_problems(self) -> list[str]:
        data, aggregate, problems = self.data, self.aggregate, []
        if aggregate is None:
            if data.layout == "trips":
                return ["aggregate: the trips layout needs this section, to say what a market is"]
            return [] if data.id else ["data.id: name the columns that identify a case"]
        if not data.sized:
            problems.append("data.size: shares cannot be aggregated without each case's trips")
        if data.panel:
            problems.append("data.panel: aggregated markets have no panel; remove one or the other")
        if aggregate.fill != Fill() and data.layout != "trips":
            problems.append("aggregate.fill: only the trips layout has attributes to fill")
        skims = [aggregate.fill.skims.keys] if aggregate.fill.skims else []
        for key in (key for keys in (*skims, *aggregate.fill.coarser) for key in keys):
            if key not in self.keys:
                problems.append(f"aggregate.fill: '{key}' is not a key: {suggest(key, self.keys)}")
        if self.adds_segment_key and self.keys[-1] in aggregate.by:
            problems.append("data.segment: an expression becomes the key 'segment', which `by` has")
        return problems

    def _choice_problems(self) -> list[str]:
        problems, known = [], self._parameters
        for job, section in self.choice_jobs.items():
            for key, name in section.named_parameters():
                if known and name not in known:
                    problems.append(f"{job}.{key}: no utility has '{name}': {suggest(name, known)}")
            if self.aggregate and section.by not in (None, *self.keys):
                problems.append(f"{job}.by: add '{section.by}' to aggregate.by, to split markets")
        return problems + (self.unknown_alternatives(self.alternatives or []))

    def unknown_alternatives(self, known: list[str]) -> list[str]:
        """The mistakes of jobs' sections that name other alternatives than these, if any."""
        return [
            f"{job}.{key}: no alternative is '{name}': {suggest(name, known)}"
            for job, section in self.choice_jobs.items()
            for key, name in section.named_alternatives()
            if known and name not in known
        ]

    @property
    def _parameters(self) -> list[str]:
        return list(dict.fromkeys(name for terms in self.utilities.values() for name in terms))

    @property
    def choice_jobs(self) -> dict[str, ChoiceJob]:
        """The sections of the jobs that fit by maximum likelihood."""
        sections = {"logit": self.logit, "latent_class": self.latent_class}
        return {job: section for job, section in sections.items() if section}

    @property
    def groupings(self) -> list[str]:
        """The columns by whose values a job splits the cases."""
        return list(dict.fromkeys(job.by for job in self.choice_jobs.values() if job.by))

    def has_sampling_weights(self, job: str) -> bool:
        """Whether weights make that job's classical errors, and the tests on them, invalid."""
        section = self.choice_jobs[job]
        return bool(
            section.population_shares or (self.data.weight and not section.frequency_weights)
        )

    def serving(self, *jobs: str) -> Self:
        """As these jobs see it: without the sections that ask the data for other columns."""
        needed = {*jobs, *(["assign"] if "estimate" in jobs else [])}
        sections: dict[str, Any] = {
            "estimate": self.estimate or Estimate(),
            "logit": self.logit or Logit(),
        }
        return self.model_copy(
            update=sections
            | dict.fromkeys({"estimate", "assign", "logit", "latent_class"} - needed)
        )

    @property
    def alternatives(self) -> list[str] | None:
        """The alternatives, or None where only the data can tell."""
        data = self.data
        if EVERY in self.utilities and data.layout != "wide":
            return None
        names = [*(data.counts or data.shares or self.utilities), data.outside]
        return list(dict.fromkeys(name for name in names if name and name != EVERY))

    @property
    def segment_key(self) -> str | None:
        """The name that the segment goes by: its column's, or 'segment' for an expression."""
        return (self.data.segment.column or "segment") if self.data.segment else None

    @property
    def adds_segment_key(self) -> bool:
        """Whether aggregation splits markets by segment although `by` does not say so."""
        segment = self.data.segment
        return bool(self.aggregate and segment and segment.column not in self.aggregate.by)

    @property
    def keys(self) -> list[str]:
        """The columns that identify a market."""
        if self.aggregate is None:
            return self.data.id
        return [*self.aggregate.by, *([str(self.segment_key)] if self.adds_segment_key else [])]

    def terms(self, alternative: str) -> dict[str, Expression]:
        """An alternative's utility: parameter to expression. Its own terms override those of *."""
        if alternative == self.data.outside:
            return {}
        return {**self.utilities.get(EVERY, {}), **self.utilities.get(alternative, {})}

    def record(self) -> dict[str, Any]:
        """The resolved study as plain data that loads again, less Spark's settings."""
        return self.model_dump(mode="json", exclude_none=True, exclude={"spark"})
