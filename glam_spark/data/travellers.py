"""The columns of paths or of a demand that describe the traveller, and that route terms read."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from glam_spark.data.checks import Check, finite
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import floats, whole
from glam_spark.engine.cases import Array
from glam_spark.engine.expr import Expr
from glam_spark.models.route_choice.network import Trips
from glam_spark.study.route_sections import RouteChoice


@dataclass(frozen=True)
class Travellers:
    """The travellers' own columns in a table of paths or of demand."""

    values: dict[str, Expr]  # as text, by column
    factors: list[Expr]  # [term]
    checks: list[Check]

    @classmethod
    def of(cls, scope: Scope, settings: RouteChoice) -> "Travellers":
        key, terms = "route_choice.traveller_columns", settings.traveller_factors
        values = {name: x.text(scope.column(name, key)) for name in settings.traveller_columns}
        factors = [x.number(scope.bind(e, f"route_choice.utility.{n}")) for n, e in terms.items()]
        checks = [
            finite(factor, f"value of the traveller's part of '{term.text}'")
            for factor, term in zip(factors, terms.values(), strict=True)
        ]
        return cls(values, factors, checks)

    @property
    def columns(self) -> dict[str, Expr]:
        """The columns that `with_travellers` reads."""
        factors = {f"factor{k}": factor for k, factor in enumerate(self.factors)}
        return factors | {"travellers": x.mapping(self.values)} if factors else {}

    def identifier(self, pair: Expr) -> Expr:
        """Make the id of a demand's row from its pair and its kind of traveller."""
        return x.identifier([pair, *(x.coalesce(value, "") for value in self.values.values())])


def factors_in(rows: pa.Table) -> list[Array]:
    return [floats(rows[name]) for name in rows.column_names if name.startswith("factor")]


def with_travellers(trips: Trips, rows: pa.Table) -> Trips:
    """Attach any travellers' columns to trips. `rows` has one row for each trip."""
    if not (factors := factors_in(rows)):
        return trips
    return replace(trips, factors=np.column_stack(factors), travellers=whole(rows["travellers"]))
