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
    """The tables that describe a network and the trips on it."""

    links: Location | None = None
    """The table of links and their attributes. It has `link` if `turns` are given, and otherwise
    GMNS's `link_id`, `from_node_id` and `to_node_id`; or it is a TNTP file."""
    turns: Location | None = None
    """The table of allowed turns, with `from_link`, `to_link` and any attributes, for a network
    without nodes. It goes with `destinations`."""
    destinations: Location | None = None
    """The table of the links on which each destination is reached, with `destination` and `link`.
    It goes with `turns`."""
    nodes: Location | None = None
    """The table of nodes, with GMNS's `node_id`, `x_coord` and `y_coord`, or a TNTP file. It is
    needed only for angles and zones."""
    movements: Location | None = None
    """GMNS's table of movements. At a node that it has rows for, those are the only turns;
    elsewhere every turn is allowed."""
    paths: Location | None = None
    """The table of observed trips, with a row for each link taken: `trip`, `step`, `link` and
    `destination`. On a network with nodes the last may be left out."""
    demand: Location | None = None
    """The table of pairs to predict flows and skims for, with `origin`, `destination` and any
    `trips`, or GMNS's columns; or a TNTP file."""
    lon_lat: bool | None = None
    """Whether the nodes' coordinates are degrees of longitude and latitude. By default that is told
    from their range."""
    uses: Names = []
    """The uses, as GMNS's `allowed_uses` names them, whose links and movements are kept. By default
    all are kept."""


class Fixing(Section):
    """A restricted route choice model to test against."""

    fixed: Annotated[dict[Name, float], Field(min_length=1)]
    """The values at which the restricted model holds further parameters, as parameter: value."""


class RouteChoice(Section):
    """How a recursive logit of route choice is specified, estimated and applied."""

    utility: Annotated[dict[Name, Formula], Field(min_length=1)]
    """The utility of taking a turn, as parameter: an expression on the turn and the link that it
    enters."""
    scale: dict[Name, Formula] = {}
    """The terms of the nested recursive logit, as parameter: an expression on the link being left.
    The scale of the choice made there is the exponential of their weighted sum."""
    traveller_columns: Names = []
    """The columns of the paths and the demand that describe the traveller. A term may multiply or
    divide by them, as in `toll / income`."""
    weight: Formula | None = None
    """An expression on the paths that weighs each trip. By default every trip has a weight of
    one."""
    frequency_weights: bool = False
    """Whether `weight` counts repeats of a trip. By default robust errors take it for a sampling
    weight."""
    link_size: dict[Name, float] = {}
    """The tastes of the recursive logit whose flows are the link sizes, as parameter: value. Giving
    them adds the parameter `link_size`, which allows for overlapping routes."""
    flow_reference: dict[Name, float] = {}
    """The tastes that give the attribute `expected_flow`, as parameter: value. By default they are
    those of `link_size`, or else those of a fitted recursive logit."""
    fixed: dict[Name, float] = {}
    """Parameters to hold at given values, as parameter: value. If all are fixed, the model is only
    evaluated."""
    tests: dict[Name, Fixing] = {}
    """Restricted models for likelihood-ratio tests, as name: {fixed: {parameter: value}}."""
    holdouts: Annotated[int, Field(ge=0, strict=True)] = 0
    """How many times the model is fitted again without a random part of the trips, and scored on
    that part."""
    holdout_fraction: Fraction = 0.2
    """Each trip's chance of being held out in each of the `holdouts`."""
    bad_trips: Literal["error", "drop"] = "error"
    """What to do with a faulty path or pair of the demand, such as one with a gap or an unknown
    link: `error` refuses it, and `drop` leaves it out and counts it."""
    simulate: Annotated[int, Field(ge=0, strict=True)] = 0
    """The number of paths to draw for each pair of the demand."""
    skim_labels: dict[Name, Name] = {}
    """Constant columns to add to the skims, as column: value. `{mode: car}` names their
    alternative, as `aggregate.fill.skims` needs."""
    value_functions: Names = []
    """The destinations for which to store each link's value: the expected maximum utility from its
    end onward."""
    max_passes: Positive = 100
    """The most passes over the paths. Reaching it gives a warning."""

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
        """The factor of each utility term that reads the network and not the traveller."""
        return {
            name: self._part(term, of_traveller=False) if self._is_personal(term) else term
            for name, term in self.utility.items()
        }

    @property
    def traveller_factors(self) -> dict[str, Expression]:
        """The factor of each utility term that reads the traveller; empty without such columns."""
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
