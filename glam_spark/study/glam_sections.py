"""The `estimate`, `assign`, `instruments` and `compare` sections of a study."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from glam_spark.errors import suggest
from glam_spark.study.expression import Expression
from glam_spark.study.fields import (
    EVERY,
    Ascending,
    Counts,
    Format,
    Formula,
    Formulas,
    Fraction,
    Location,
    Name,
    Names,
    Positive,
    Section,
    listed,
)

MODELS = ("mnl", "nested", "ipdl", "rcl", "logit", "neighbour_shares", "glam")
Tolerance = Annotated[float, Field(ge=0)]
Tolerances = Annotated[list[Tolerance], BeforeValidator(listed), Ascending]


class Bootstrap(Section):
    replicates: Annotated[int, Field(ge=2, strict=True)] = 30
    level: Fraction = 0.95


class Tune(Section):
    clusters: Counts = []
    neighbours: Counts = []
    tolerance: Tolerances = []
    validation: Fraction = 0.2
    metric: Literal["accuracy", "mae", "adjusted_r2"] = "accuracy"

    @model_validator(mode="after")
    def _has_a_grid(self) -> Self:
        if not (self.clusters or self.neighbours or self.tolerance):
            raise ValueError("list the `clusters`, `neighbours` or `tolerance` values to try")
        return self


class Estimate(Section):
    method: Literal["projection", "posterior"] = "projection"
    clusters: Positive = 1
    tolerance: Tolerance = 0.5
    share_floor: Fraction = 0.001
    update: Literal["converged", "msa"] = "converged"
    solver: Literal["kernel", "osqp"] = "kernel"
    max_passes: Positive = 200
    bootstrap: Bootstrap | None = None
    tune: Tune | None = None

    @field_validator("bootstrap", mode="before")
    @classmethod
    def _a_number(cls, given: Any) -> Any:
        if given is None or isinstance(given, bool):  # a bare heading asks for the defaults
            return None if given is False else {}
        return {"replicates": given} if isinstance(given, int) else given


class Assign(Section):
    method: Literal["neighbours", "spatial"] = "neighbours"
    neighbours: Positive = 3
    locations: list[tuple[Formula, Formula]] = []
    units: Literal["degrees", "metres", "kilometres", "feet"] | None = None  # of the locations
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


class Instruments(Section):
    endogenous: dict[Name, Names] = {}  # attribute: its alternatives, or none for all that use it
    columns: dict[Name, Formulas] = {}  # by alternative
    from_groups: Names = []

    @field_validator("endogenous", mode="before")
    @classmethod
    def _wherever_used(cls, given: Any) -> Any:
        if isinstance(given, dict):
            return {name: [] if some is None else some for name, some in given.items()}
        return {str(name): [] for name in listed(given)}

    @field_validator("columns", mode="before")
    @classmethod
    def _one_for_all(cls, given: Any) -> Any:
        return given if isinstance(given, dict) else {EVERY: given}


def control(attribute: str) -> str:
    """The parameter of an endogenous attribute's residual."""
    return f"control_{attribute}"


class RandomCoefficients(Section):
    random: Names = []
    markets: Positive = 1000


class Compare(Section):
    models: Names = []
    reference: Name | None = None
    nests: Names = []
    neighbours: Counts = []
    rcl: RandomCoefficients = RandomCoefficients()

    @field_validator("models")
    @classmethod
    def _known(cls, models: list[str]) -> list[str]:
        for name in models:
            if name not in MODELS:
                raise ValueError(f"there is no model '{name}': {suggest(name, MODELS)}")
        return models
