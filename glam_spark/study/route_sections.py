"""The `network` and `route_choice` sections of a study."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from glam_spark.errors import suggest
from glam_spark.study.algebra import factors_of, product_of
from glam_spark.study.expression import Expression, columns_in
from glam_spark.study.fields import Formula, Fraction, Location, Name, Names, Positive, Section

LINK_SIZE, EXPECTED_FLOW = "link_size", "expected_flow"
TABLES = ("links", "turns", "destinations", "nodes", "movements", "paths", "demand")


class Network(Section):
    links: Location | None = None
    turns: Location | None = None
    destinations: Location | None = None
    nodes: Location | None = None
    movements: Location | None = None
    paths: Location | None = None
    demand: Location | None = None
    lon_lat: bool | None = None
    uses: Names = []  # of GMNS's `allowed_uses`: those whose links are kept


class Fixing(Section):
    fixed: Annotated[dict[Name, float], Field(min_length=1)]


class RouteChoice(Section):
    utility: Annotated[dict[Name, Formula], Field(min_length=1)]
    scale: dict[Name, Formula] = {}
    traveller_columns: Names = []
    weight: Formula | None = None
    frequency_weights: bool = False
    link_size: dict[Name, float] = {}
    flow_reference: dict[Name, float] = {}
    fixed: dict[Name, float] = {}
    tests: dict[Name, Fixing] = {}
    holdouts: Annotated[int, Field(ge=0, strict=True)] = 0
    holdout_fraction: Fraction = 0.2
    bad_trips: Literal["error", "drop"] = "error"
    simulate: Annotated[int, Field(ge=0, strict=True)] = 0
    skim_labels: dict[Name, Name] = {}
    value_functions: Names = []
    max_passes: Positive = 100

    @property
    def parameters(self) -> list[str]:
        return [*self.utility, *([LINK_SIZE] if self.link_size else []), *self.scale]

    @property
    def flowing(self) -> list[str]:
        """The parameters whose terms read the expected flow."""
        return [
            name
            for name, term in (self.utility | self.scale).items()
            if EXPECTED_FLOW in term.columns
        ]

    @property
    def has_sampling_weights(self) -> bool:
        return bool(self.weight and not self.frequency_weights)

    @property
    def link_terms(self) -> dict[str, Expression]:
        """The part of each term that belongs to the network."""
        return {
            name: self._part(term, of_traveller=False) if self._is_personal(term) else term
            for name, term in self.utility.items()
        }

    @property
    def traveller_factors(self) -> dict[str, Expression]:
        """What multiplies that part for each traveller; nothing if there are no such columns."""
        terms = self.utility if self.traveller_columns else {}
        return {name: self._part(term, of_traveller=True) for name, term in terms.items()}

    def _is_personal(self, term: Expression) -> bool:
        return bool(set(term.columns) & set(self.traveller_columns))

    def _part(self, term: Expression, of_traveller: bool) -> Expression:
        factors = [
            (factor, power)
            for factor, power in factors_of(term.tree)
            if self._is_personal(Expression("", factor)) == of_traveller
        ]
        return Expression(term.text, product_of(factors))

    @model_validator(mode="after")
    def _separates_travellers(self) -> Self:
        for name, factor in self.traveller_factors.items():
            if others := [n for n in columns_in(factor.tree) if n not in self.traveller_columns]:
                raise ValueError(
                    f"utility.{name}: '{others[0]}' is mixed with a traveller's column; write the "
                    "term as a product, such as time * (age > 60) or toll / income"
                )
        if personal := [name for name, term in self.scale.items() if self._is_personal(term)]:
            raise ValueError(f"scale.{personal[0]}: a scale belongs to a link, not to a traveller")
        if both := [name for name in self.traveller_columns if name in self.skim_labels]:
            raise ValueError(f"skim_labels: '{both[0]}' is one of the traveller_columns")
        return self

    @model_validator(mode="after")
    def _names_its_own(self) -> Self:
        names = self.parameters
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two parameters are named '{repeated[0]}'; rename one")
        plain = [name for name in self.utility if name not in self.flowing]
        named = {
            "link_size": (self.link_size, plain),
            "flow_reference": (self.flow_reference, plain),
            "fixed": (self.fixed, names),
            **{
                f"tests.{key}": (test.fixed, [n for n in names if n not in self.fixed])
                for key, test in self.tests.items()
            },
        }
        for key, (given, known) in named.items():
            if unknown := [name for name in given if name not in known]:
                raise ValueError(f"{key} cannot set '{unknown[0]}': {suggest(unknown[0], known)}")
        return self
