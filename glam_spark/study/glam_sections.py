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
    """The bootstrap that gives errors and intervals for GLAM's priors and mean tastes."""

    replicates: Annotated[int, Field(ge=2, strict=True)] = 30
    """How many times the markets are resampled and the priors refitted."""
    level: Fraction = 0.95
    """The confidence level of the intervals, as a fraction."""


class Tune(Section):
    """A grid of GLAM's settings to try on validation markets."""

    clusters: Counts = []
    """The numbers of clusters to try. By default only `estimate.clusters` is used."""
    neighbours: Counts = []
    """The numbers of neighbours to try. By default only `assign.neighbours` is used."""
    tolerance: Tolerances = []
    """The tolerances to try. By default only `estimate.tolerance` is used."""
    validation: Fraction = 0.2
    """The fraction of the training markets that is set aside to score each setting."""
    metric: Literal["accuracy", "mae", "adjusted_r2"] = "accuracy"
    """The score that picks the winner: the highest `accuracy` or `adjusted_r2`, or the lowest mean
    absolute error of the shares, `mae`."""

    @model_validator(mode="after")
    def _has_a_grid(self) -> Self:
        if not (self.clusters or self.neighbours or self.tolerance):
            raise ValueError("list the `clusters`, `neighbours` or `tolerance` values to try")
        return self


class Estimate(Section):
    """How the GLAM logit is estimated."""

    method: Literal["projection", "posterior"] = "projection"
    """How a market's tastes are found. `projection`, the GLAM paper's method, takes the tastes
    nearest to the prior that reproduce its shares; `posterior` takes their posterior mean, needs
    counts or sizes, and forecasts better."""
    clusters: Positive = 1
    """The number of clusters of markets, each of which has its own prior tastes."""
    tolerance: Tolerance = 0.5
    """For the projection, how far the logarithm of a fitted ratio of two shares may be from the
    observed one."""
    share_floor: Fraction = 0.001
    """Observed shares below this fraction are raised to it, so that their logarithms are finite.
    The posterior does not use it."""
    update: Literal["converged", "msa"] = "converged"
    """How the projection updates its priors: `converged` goes on until each is its cluster's mean,
    and `msa`, the paper's method of successive averages, stops when its steps are small."""
    solver: Literal["kernel", "osqp"] = "kernel"
    """What solves each market's projection: the compiled `kernel`, or `osqp`, which is far
    slower."""
    max_passes: Positive = 200
    """The most passes over the data. Reaching it gives a warning."""
    bootstrap: Bootstrap | None = None
    """Bootstraps errors and intervals for the projection's priors and mean tastes. Give a number of
    replicates, or `replicates` and `level`; by default there is no bootstrap."""
    tune: Tune | None = None
    """Chooses the clusters, the neighbours or the tolerance by scores on validation markets. It
    needs an `assign` section."""

    @field_validator("bootstrap", mode="before")
    @classmethod
    def _a_number(cls, given: Any) -> Any:
        if given is None or isinstance(given, bool):  # a bare heading asks for the defaults
            return None if given is False else {}
        return {"replicates": given} if isinstance(given, int) else given


class Assign(Section):
    """How held-out and new markets get tastes from the estimated ones."""

    method: Literal["neighbours", "spatial"] = "neighbours"
    """How a market gets its tastes: `neighbours` averages those of the nearest estimated markets,
    and `spatial` kriges its shares from the markets around it."""
    neighbours: Positive = 3
    """How many of the nearest markets' tastes are averaged, unless `estimate.tune` chooses the
    number."""
    locations: list[tuple[Formula, Formula]] = []
    """Each market's places, such as its origin and its destination, as pairs of `[longitude,
    latitude]` or `[easting, northing]`. Distances between them are in kilometres."""
    units: Literal["degrees", "metres", "kilometres", "feet"] | None = None
    """The unit of the locations' coordinates. By default it is degrees, or metres if every location
    lies beyond 1,000."""
    features: list[Formula] = []
    """Further numeric expressions that count, unscaled, in the distance between markets."""
    path: Location | None = None
    """A file of new markets, which are assigned along with any holdout. It has the data's layout
    (`long` for `trips`), and needs no outcomes."""
    format: Format | None = None
    """The format of the file of new markets. By default it is told from the content."""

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
    """The endogenous attributes, and the instruments for them."""

    endogenous: dict[Name, Names] = {}
    """The columns that are endogenous: a list, for every alternative that uses them, or column:
    alternatives. Those utilities gain the parameter `control_<column>`."""
    columns: dict[Name, Formulas] = {}
    """Expressions that serve as instruments, as alternative: expressions. A plain list is for the
    alternatives with an endogenous attribute, or for all if none has one."""
    from_groups: Names = []
    """Parameters whose terms give instruments: each term's mean over the other available
    alternatives of the group, in every dimension of `groups`."""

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
    """Name the parameter that multiplies an endogenous attribute's first-stage residual."""
    return f"control_{attribute}"


class RandomCoefficients(Section):
    """The settings of the random coefficient logit in a comparison."""

    random: Names = []
    """The parameters whose tastes vary normally between travellers. By default they are those with
    an endogenous term."""
    markets: Positive = 1000
    """The most training markets to fit on. The model is still scored on all of them."""


class Compare(Section):
    """The benchmark models to fit and score."""

    models: Names = []
    """The models to compare, from `mnl`, `nested`, `ipdl`, `rcl`, `logit`, `neighbour_shares` and
    `glam`. By default they are all that the study provides for, except `rcl`."""
    reference: Name | None = None
    """The alternative against which ratios of shares are taken. By default it is `data.outside`, or
    else the one that is most often available."""
    nests: Names = []
    """The dimensions of `groups` to nest by: `nested` takes the first, and `ipdl` all of them. By
    default every dimension is listed."""
    neighbours: Counts = []
    """Further numbers of neighbours to score, besides the one that `assign` uses."""
    rcl: RandomCoefficients = RandomCoefficients()
    """The settings of the random coefficient logit, which is fitted only if `models` lists
    `rcl`."""

    @field_validator("models")
    @classmethod
    def _known(cls, models: list[str]) -> list[str]:
        for name in models:
            if name not in MODELS:
                raise ValueError(f"there is no model '{name}': {suggest(name, MODELS)}")
        return models
