"""The `network` and `route_choice` sections of a study."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from glam_spark.errors import suggest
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
    link_size: dict[Name, float] = {}
    flow_reference: dict[Name, float] = {}
    fixed: dict[Name, float] = {}
    tests: dict[Name, Fixing] = {}
    holdouts: Annotated[int, Field(ge=0, strict=True)] = 0
    holdout_fraction: Fraction = 0.2
    bad_trips: Literal["error", "drop"] = "error"
    simulate: Annotated[int, Field(ge=0, strict=True)] = 0
    skim_labels: dict[Name, Name] = {}
    max_passes: Positive = 100

    @property
    def parameters(self) -> list[str]:
        return [*self.utility, *[LINK_SIZE] * bool(self.link_size), *self.scale]

    @property
    def flowing(self) -> list[str]:
        """The parameters whose terms read the expected flow."""
        return [
            name
            for name, term in (self.utility | self.scale).items()
            if EXPECTED_FLOW in term.columns
        ]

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
