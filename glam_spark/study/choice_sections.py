"""The `logit` and `latent_class` sections of a study."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from glam_spark.study.expression import Expression
from glam_spark.study.fields import (
    Counts,
    Format,
    Formula,
    Formulas,
    Location,
    Name,
    Names,
    Positive,
    Section,
)
from glam_spark.study.logit_extensions import Extensions

Count = Annotated[int, Field(ge=0, strict=True)]


class Ratio(Section):
    time: Name
    cost: Name
    scale: float = 1


class ChoiceJob(Section):
    """What both jobs take."""

    by: Annotated[Names, Field(min_length=1)] | None = None
    fixed: dict[Name, float] = {}
    population_shares: dict[Name, Annotated[float, Field(gt=0, le=1)]] = {}
    frequency_weights: bool = False
    value_of_time: dict[Name, Ratio] = {}
    path: Location | None = None
    format: Format | None = None

    @field_validator("population_shares")
    @classmethod
    def _whole(cls, shares: dict[str, float]) -> dict[str, float]:
        if shares and abs(sum(shares.values()) - 1) > 1e-6:
            raise ValueError(f"the shares sum to {sum(shares.values()):g}, and must sum to one")
        return shares

    def named_parameters(self) -> list[tuple[str, str]]:
        """Each parameter that the section names, with the key that names it."""
        ratios = self.value_of_time.items()
        return [
            *(("fixed", name) for name in self.fixed),
            *((f"value_of_time.{key}", name) for key, r in ratios for name in (r.time, r.cost)),
        ]

    def named_alternatives(self) -> list[tuple[str, str]]:
        return [("population_shares", name) for name in self.population_shares]


class Restriction(Section):
    fixed: dict[Name, float] = {}
    without: Names = []

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.fixed) == bool(self.without):
            raise ValueError("give either `fixed` parameters or alternatives to go `without`")
        return self


class Externality(Section):
    # By alternative and parameter: a number, or an expression that gives each case its own.
    slopes: Annotated[dict[Name, dict[Name, float | Formula]], Field(min_length=1)]
    sensitivity: list[float] = [0, 0.5, 1, 2]


class Logit(Extensions, ChoiceJob):
    externality: Externality | None = None
    max_passes: Positive = 200
    tests: dict[Name, Restriction] = {}

    @model_validator(mode="after")
    def _restricts(self) -> Self:
        for key, test in self.tests.items():
            if both := [name for name in test.fixed if name in self.fixed]:
                raise ValueError(f"tests.{key}: '{both[0]}' is fixed in the model itself")
            if test.without and self.is_extended:
                raise ValueError(
                    f"tests.{key}: `without` tests the plain logit; the job tests this model "
                    "against that one already"
                )
        held = {"fixed": self.fixed, **{f"tests.{k}": test.fixed for k, test in self.tests.items()}}
        for key, values in held.items():
            if problem := next(self.impossible(values), None):
                raise ValueError(f"{key}: {problem}")
        if self.externality and self.is_extended:
            raise ValueError("externality: it is defined for the plain logit only")
        return self

    @property
    def held(self) -> dict[str, float]:
        """The values of the fixed parameters, among which are the error components' means."""
        return {n: 0.0 for n, kind in self.random.items() if kind == "error_component"} | self.fixed

    def named_parameters(self) -> list[tuple[str, str]]:
        tested = [(f"tests.{key}", name) for key, t in self.tests.items() for name in t.fixed]
        named = super().named_parameters() + tested
        named = [
            (key, name)
            for key, name in named
            if name not in self.own_parameters or key.startswith("value_of_time")
        ]
        if paying := self.willingness_to_pay:
            named += [("willingness_to_pay", name) for name in (paying.cost, *paying.parameters)]
        return named + [("random", name) for name in self.random]

    def named_alternatives(self) -> list[tuple[str, str]]:
        tested = [(f"tests.{key}", name) for key, t in self.tests.items() for name in t.without]
        tested += [
            ("externality.slopes", name)
            for name in (self.externality.slopes if self.externality else ())
        ]
        tested += [
            (f"nests.{key}", name)
            for key, nest in self.nests.items()
            for name in nest.alternatives
            if name not in self.nests
        ]
        return super().named_alternatives() + tested


class Membership(Section):
    model: Literal["shares", "logit", "mixture"] = "shares"
    variables: Formulas = []
    continuous: Formulas = []
    binary: Formulas = []
    covariance: Literal["full", "tied", "diagonal", "spherical"] = "full"

    @model_validator(mode="after")
    def _fits_model(self) -> Self:
        mixed = bool(self.continuous or self.binary)
        if bool(self.variables) != (self.model == "logit"):
            raise ValueError("`model: logit` and `variables` go together")
        if mixed != (self.model == "mixture"):
            raise ValueError("`model: mixture` goes with `continuous`, `binary` or both")
        if self.covariance != "full" and not mixed:
            raise ValueError("`covariance` belongs to `model: mixture`")
        if len(set(self.all_variables)) < len(self.all_variables):
            raise ValueError("a variable is listed twice")
        return self

    @property
    def all_variables(self) -> list[Expression]:
        return [*self.variables, *self.continuous, *self.binary]


class Starts(Section):
    random: Count = 0
    kmeans: Count = 0
    incremental: Count = 0

    @model_validator(mode="after")
    def _some(self) -> Self:
        if not self.random + self.kmeans + self.incremental:
            raise ValueError("ask for at least one start")
        return self


class LatentClass(ChoiceJob):
    classes: Annotated[Counts, Field(min_length=1)]
    membership: Membership = Membership()
    shared: Names = []
    profile: Formulas = []
    starts: Annotated[Starts, Field(validate_default=True)] = 32  # type: ignore[assignment]
    algorithm: Literal["hybrid", "em"] = "hybrid"
    select: Literal["bic", "cross_validation"] = "bic"
    folds: Annotated[int, Field(ge=2, strict=True)] = 5
    max_passes: Positive = 1000

    @field_validator("starts", mode="before")
    @classmethod
    def _a_total(cls, given: Any) -> Any:
        if type(given) is not int:
            return given
        return {"random": given - 2 * (given // 4), "kmeans": given // 4, "incremental": given // 4}

    def named_parameters(self) -> list[tuple[str, str]]:
        return super().named_parameters() + [("shared", name) for name in self.shared]

    @property
    def traits(self) -> list[Expression]:
        """The membership variables, then the further ones that profiles show."""
        return list(dict.fromkeys([*self.membership.all_variables, *self.profile]))
