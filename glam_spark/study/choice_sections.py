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
    """A value of time: the ratio of a time taste to a cost taste."""

    time: Name
    """The parameter that is the taste for time."""
    cost: Name
    """The parameter that is the taste for cost."""
    scale: float = 1
    """A factor on the ratio of the two tastes, such as 60 to turn money a minute into money an
    hour."""
    unit: Name | None = None
    """What to call the result's unit where it is printed, such as "pounds per hour"."""


class ChoiceJob(Section):
    """The keys that the `logit` and `latent_class` sections have in common."""

    by: Annotated[Names, Field(min_length=1)] | None = None
    """One or more columns, for each of whose values or combinations a separate model is fitted.
    With `aggregate`, they must be among its keys."""
    fixed: dict[Name, float] = {}
    """Parameters to hold at given values, as parameter: value. This outranks `bounds`."""
    population_shares: dict[Name, Annotated[float, Field(gt=0, le=1)]] = {}
    """For a choice-based sample, each alternative's share of the population, as alternative: share.
    Choices are weighted to match these shares, which must sum to one."""
    frequency_weights: bool = False
    """Whether `data.weight` counts repeats of a case. By default robust errors take it for a
    sampling weight."""
    value_of_time: dict[Name, Ratio] = {}
    """Ratios of a time taste to a cost taste to report with their errors, as name: {time, cost,
    scale}."""
    path: Location | None = None
    """A file of new cases to predict. It has the data's layout (`long` for `trips`), and needs no
    outcomes."""
    format: Format | None = None
    """The format of the file of new cases. By default it is told from the content."""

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
    """A restricted model to test the logit against."""

    fixed: dict[Name, float] = {}
    """The values at which the restricted model holds some parameters, as parameter: value, for a
    likelihood-ratio test."""
    without: Names = []
    """The alternatives to leave out, for Hausman's test of the independence of irrelevant
    alternatives."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if bool(self.fixed) == bool(self.without):
            raise ValueError("give either `fixed` parameters or alternatives to go `without`")
        return self


class Externality(Section):
    """How the terms of a logit with network externalities respond to demand."""

    slopes: Annotated[dict[Name, dict[Name, float | Formula]], Field(min_length=1)]
    """How much a term changes when one more traveller takes its alternative, as alternative:
    {parameter: slope}. A slope is a number, or an expression that gives each case its own."""
    sensitivity: list[float] = [0, 0.5, 1, 2]
    """The multiples of the slopes at which the model is fitted again, to show how much they
    matter."""


class Logit(Extensions, ChoiceJob):
    """How a multinomial, nested or mixed logit is estimated and tested."""

    externality: Externality | None = None
    """Estimates the logit with network externalities (MNLE), in which terms respond to demand. It
    needs individual choices and a plain logit."""
    max_passes: Positive = 200
    """The most passes over the data. Reaching it gives a warning."""
    tests: dict[Name, Restriction] = {}
    """Restrictions to test the model against, by name. Each has either `fixed` parameters or
    alternatives to go `without`."""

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
        """The values of the fixed parameters, including zero for each error component's mean."""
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
    """The model of which latent class a decision-maker is in."""

    model: Literal["shares", "logit", "mixture"] = "shares"
    """What the chance of a class depends on: with `shares` it is the same for everyone, with
    `logit` it is a logit in the `variables`, and with `mixture` it follows from each class's
    distribution of the `continuous` and `binary` variables."""
    variables: Formulas = []
    """For `model: logit`, the expressions that describe a decision-maker."""
    continuous: Formulas = []
    """For `model: mixture`, the expressions that have a Gaussian distribution within each class.
    They are standardised first."""
    binary: Formulas = []
    """For `model: mixture`, the expressions of 0 or 1 that have their own probability in each
    class."""
    covariance: Literal["full", "tied", "diagonal", "spherical"] = "full"
    """The covariance of the mixture's continuous variables: `full` for each class, `tied` for one
    that all classes share, `diagonal` for no correlations, or `spherical` for one variance in each
    class."""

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
    """How many starts of each kind a latent class model gets."""

    random: Count = 0
    """The number of starts from tastes that are scattered at random about the pooled logit's."""
    kmeans: Count = 0
    """The number of starts from k-means on the membership variables, or on each person's score
    under the pooled logit."""
    incremental: Count = 0
    """The number of starts from the best fit with one class fewer, with one of its classes split in
    two."""

    @model_validator(mode="after")
    def _some(self) -> Self:
        if not self.random + self.kmeans + self.incremental:
            raise ValueError("ask for at least one start")
        return self


class LatentClass(ChoiceJob):
    """How a latent class model is estimated, and its number of classes chosen."""

    classes: Annotated[Counts, Field(min_length=1)]
    """The number of classes, or a list of numbers for `select` to choose from."""
    membership: Membership = Membership()
    """The model of which class a decision-maker is in. By default everyone has the same chances."""
    shared: Names = []
    """The parameters that have the same value in every class."""
    profile: Formulas = []
    """Further expressions to average over each class. They describe the classes and do not affect
    the fit."""
    starts: Annotated[Starts, Field(validate_default=True)] = 32  # type: ignore[assignment]
    """How many starts to make for each number of classes: a total, of which about half are random,
    or numbers of `random`, `kmeans` and `incremental` ones."""
    algorithm: Literal["hybrid", "em"] = "hybrid"
    """How the likelihood is maximised: `hybrid` begins with EM and finishes with Newton's method,
    and `em` stays with EM, which is far slower near the top."""
    select: Literal["bic", "cross_validation"] = "bic"
    """How the number of classes is chosen: by the lowest `bic`, or by the highest log-likelihood in
    `cross_validation`."""
    folds: Annotated[int, Field(ge=2, strict=True)] = 5
    """For `select: cross_validation`, the number of parts into which the decision-makers are
    split."""
    max_passes: Positive = 1000
    """The most passes over the data for each start. Reaching it gives a warning."""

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
        """The expressions that describe a decision-maker: membership variables, then `profile`."""
        return list(dict.fromkeys([*self.membership.all_variables, *self.profile]))
