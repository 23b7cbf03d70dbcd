"""The keys of `logit` that make it nested, scaled or mixed."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from glam_spark.study.fields import Formula, Fraction, Name, Names, Positive, Section

Distribution = Literal[
    "normal", "lognormal", "negative_lognormal", "uniform", "triangular", "error_component"
]
_BOUNDED = ("uniform", "triangular")


def spread_name(taste: str) -> str:
    """Name the parameter that is a random taste's spread."""
    return f"spread_{taste}"


def allocation_name(member: str, nest: str) -> str:
    return f"allocation_{member}_{nest}"


def correlation_name(first: str, second: str) -> str:
    return f"correlation_{first}_{second}"


class Nest(Section):
    """A group of alternatives, or of other nests, that are close substitutes."""

    alternatives: Annotated[Names, Field(min_length=1)]
    """The nest's members, which are alternatives or other nests."""
    coefficient: Name | None = None
    """The name of the nest's log-sum coefficient; nests that give the same name share one. By
    default it is the nest's own name."""
    allocations: dict[Name, Fraction] = {}
    """For a member of several nests, the fixed fraction of it that belongs to this one, as member:
    fraction. Those that are not given are estimated."""


class WillingnessToPay(Section):
    """The parameters that are estimated in money, and the cost taste that scales them."""

    cost: Name
    """The parameter that is the taste for cost."""
    parameters: Names = []
    """The parameters to estimate in money, as multiples of the cost taste. By default they are all
    the others."""

    def values(self, parameter: str) -> bool:
        """Say whether a parameter is estimated as a willingness to pay."""
        return parameter != self.cost and parameter in (self.parameters or [parameter])


def _members_alone(given: Any) -> Any:
    return given if isinstance(given, dict | Nest) else {"alternatives": given}


def _cost_alone(given: Any) -> Any:
    return {"cost": given} if isinstance(given, str) else given


class Extensions(Section):
    """The keys of a `logit` section that make the model nested, scaled or mixed."""

    nests: dict[Name, Annotated[Nest, BeforeValidator(_members_alone)]] = {}
    """Nests of alternatives that are close substitutes, as name: members, or name: {alternatives,
    coefficient, allocations}. What is in no nest stands alone."""
    scales: dict[Name, Formula] = {}
    """Scale parameters, as name: condition. Each multiplies the utilities of the cases that meet
    its condition, and other cases have a scale of one."""
    random: dict[Name, Distribution] = {}
    """The tastes that vary between decision-makers, as parameter: distribution, which make the
    model a mixed logit. Each adds the parameter `spread_<name>`."""
    correlated: Annotated[bool, Field(strict=True)] | Names = False
    """A list of the normal and lognormal random tastes that are correlated, or `true` for all of
    them. By default they are independent."""
    willingness_to_pay: Annotated[WillingnessToPay | None, BeforeValidator(_cost_alone)] = None
    """Estimates tastes in money, as multiples of the cost taste. Give the cost parameter alone, or
    `cost` and `parameters`."""
    draws: Annotated[Positive, Field(le=2**20)] | None = None
    """The number of draws of the random tastes for each decision-maker. By default it is 1,024, and
    rises to at most 16,384 while the simulation error is large."""
    starts: Positive | None = None
    """The number of starting points to try. By default it is 3 for a mixed or cross-nested model,
    and otherwise 1."""

    @model_validator(mode="after")
    def _sound_extensions(self) -> Self:
        if problem := next(self._problems(), None):
            raise ValueError(problem)
        return self

    @property
    def is_extended(self) -> bool:
        return bool(self.nests or self.scales or self.random or self.willingness_to_pay)

    @property
    def coefficients(self) -> dict[str, str]:
        """The name of each nest's log-sum coefficient."""
        return {name: nest.coefficient or name for name, nest in self.nests.items()}

    @property
    def correlated_tastes(self) -> list[str]:
        if not isinstance(self.correlated, bool):
            return self.correlated
        return [n for n, kind in self.random.items() if self.correlated and kind not in _BOUNDED]

    @property
    def own_parameters(self) -> dict[str, str]:
        """The kind of each parameter that these keys add, and that can be fixed or bounded."""
        spreads = (spread_name(n) for n in self.random if n not in self.correlated_tastes)
        return {
            **dict.fromkeys(self.coefficients.values(), "nest"),
            **dict.fromkeys(self.scales, "scale"),
            **dict.fromkeys(spreads, "spread"),
        }

    def impossible(self, values: Mapping[str, float]) -> Iterator[str]:
        """Yield a message for each parameter that cannot be held at the value given."""
        for name, value in values.items():
            kind = self.own_parameters.get(name)
            if kind == "nest" and not 0 < value <= 1:
                yield f"'{name}' is a log-sum coefficient, in (0, 1]; for Biogeme's μ, give 1/μ"
            elif kind == "scale" and value <= 0:
                yield f"'{name}' is a scale, which is positive"
            elif kind == "spread" and value < 0:
                yield f"'{name}' is a spread, which is not negative"
            elif name in map(spread_name, self.correlated_tastes):
                yield f"'{name}' cannot be held while its taste is among the `correlated`"
            elif self.random.get(name) == "error_component":
                yield f"'{name}' is an error component, whose mean is zero; make it `normal`"

    def _problems(self) -> Iterator[str]:
        for name in self.correlated_tastes:
            if self.random.get(name, "uniform") in _BOUNDED:
                yield f"correlated: '{name}' must be in `random`, as normal or lognormal"
        if self.correlated and len(self.correlated_tastes) < 2:
            yield "correlated: it takes at least two normal or lognormal tastes in `random`"
        if both := self.scales.keys() & {*self.nests, *self.coefficients.values()}:
            yield f"a nest and a scale are both named '{min(both)}'; rename one"
        paying = self.willingness_to_pay
        if paying and paying.cost in paying.parameters:
            yield f"willingness_to_pay.parameters: '{paying.cost}' is the cost itself"
        if paying and self.random.get(paying.cost) == "error_component":
            yield f"willingness_to_pay.cost: '{paying.cost}' is an error component"
        for name, nest in self.nests.items():
            yield from (f"nests.{name}: {problem}" for problem in self._nest_problems(nest))

    def _nest_problems(self, nest: Nest) -> Iterator[str]:
        def homes(member: str) -> list[Nest]:
            return [other for other in self.nests.values() if member in other.alternatives]

        if len(nest.alternatives) == 1 and len(homes(nest.alternatives[0])) == 1:
            yield (
                f"it has one member, '{nest.alternatives[0]}', so its coefficient has no effect; "
                "add members, or remove the nest, since what is in no nest stands alone"
            )
        if (
            sum(set(other.alternatives) == set(nest.alternatives) for other in self.nests.values())
            > 1
        ):
            yield "another nest has the same members; remove one"
        for member in nest.allocations:
            given = [other.allocations.get(member) for other in homes(member)]
            total = sum(filter(None, given))
            if member not in nest.alternatives or len(given) < 2:
                yield f"allocations: '{member}' must be a member of this nest and of another"
            elif (abs(total - 1) > 1e-9) if all(given) else total >= 1:
                yield f"allocations: those of '{member}' sum to {total:g}; all must sum to one"
