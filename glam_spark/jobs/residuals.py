"""The control function's residuals, which a market keeps once a model has been fitted on it.

A residual stands for what is unobserved about a market. If it were worked out afresh from a changed
price, it would take the change for an unobserved one, and absorb much of its effect. A market is
recognised by its id, unless it has no other value in common with the stored market of that id, as
happens when the ids are row numbers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.engine.arrow_expr import from_lists, to_lists
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.engine.table import Table
from glam_spark.jobs.markets import Markets
from glam_spark.jobs.matching import mapped_numbers, matched, union
from glam_spark.jobs.outcome import NUMBERS, by_name
from glam_spark.models.control_function import FirstStage
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning

COLUMNS = ("residuals", "terms")


@dataclass(frozen=True)
class Residuals:
    """The places of the control function's residuals among a design's terms, if it has any."""

    names: list[str]
    terms: list[int]
    alternatives: list[int]
    described: int  # how many numbers describe a market: its terms and instruments

    @classmethod
    def of(cls, study: Study, design: Design) -> "Residuals":
        equations = FirstStage.of(study, design).equations
        names = [f"{equation.alternative}: {equation.attribute}" for equation in equations]
        described = len(design.parameter) + sum(
            len(study.instrument_columns(name)) for name in design.alternatives
        )
        return cls(names, [e.term for e in equations], [e.j for e in equations], described)

    @property
    def width(self) -> int:
        """How many numbers `read` gives for a market."""
        return len(self.names) + self.described if self.names else 0

    def added_to(self, schema: pa.Schema) -> pa.Schema:
        added = zip(COLUMNS, (NUMBERS, pa.list_(pa.float64())), strict=True)
        return pa.schema([*schema, *added]) if self.names else schema

    def columns(self, cases: Cases) -> dict[str, pa.Array]:
        """The columns `residuals` and `terms` for some cases; none without a control function."""
        if not self.names:
            return {}
        values = np.where(
            cases.available[:, self.alternatives], cases.values[:, self.terms], np.nan
        )
        return {"residuals": by_name(self.names, values), "terms": to_lists(_described(cases))}

    def read(self, rows: pa.Table) -> Array:
        if not self.names or "terms" not in rows.column_names:
            return np.full((len(rows), self.width), np.nan)
        residuals = mapped_numbers(rows, "residuals", self.names)
        return np.column_stack([residuals, from_lists(rows["terms"], self.described)])

    def restored(self, cases: Cases, stored: Array) -> Cases:
        """Put stored residuals, as `read` gives them, back into the cases that they belong to.

        A case is taken for the stored market if they share some value other than 0 or 1.
        """
        if not self.names:
            return cases
        residuals, then = np.split(stored, [len(self.names)], axis=1)
        telling = (then != 0) & (then != 1)
        is_same = np.isclose(_described(cases), then, rtol=1e-6, atol=0)
        is_known = (is_same & telling).any(axis=1, keepdims=True)
        kept = is_known & cases.available[:, self.alternatives] & ~np.isnan(residuals)
        values = cases.values.copy()
        values[:, self.terms] = np.where(kept, residuals, values[:, self.terms])
        return replace(cases, values=values)

    def in_markets(self, known: Markets) -> Blocks[pa.Table]:
        """Make rows of residuals from markets that have been through the first stage."""
        return known.packed.cases.map(
            lambda cases: pa.table({"market": cases.labels["market"], **self.columns(cases)})
        )

    def in_tables(self, tables: Sequence[Table]) -> Blocks[pa.Table]:
        """Read the rows of residuals from a fit's tables, leaving out those of new markets."""
        return union([t.parts(["market", "sample", *COLUMNS]) for t in tables]).map(_known)

    def kept_by(self, markets: Markets, known: Blocks[pa.Table]) -> Markets:
        """Give each market the residuals of the `known` row with its id, if there is one."""
        packed = markets.packed
        pairs = matched(packed.cases, packed.census.markets, known, self.read, self.width)
        return replace(markets, packed=replace(packed, cases=pairs.map(partial(_restored, self))))


def has_residuals(summary: Mapping[str, Any]) -> bool:
    """Whether a fit stored its residuals, which the first release did not.

    That release stored no `totals` either, so their presence is the test.
    """
    return "totals" in summary


def unstored_warning(stores_residuals: bool) -> list[JobWarning]:
    """The warning for a control function that was fitted before residuals were stored."""
    text = (
        "this model has no stored residuals of its control function, so they were worked out "
        "afresh, and absorb part of any change to a known market's price; fit it again"
    )
    return [] if stores_residuals else [JobWarning("unstored_residuals", text)]


def _described(cases: Cases) -> Array:
    return np.column_stack([cases.values, cases.instruments])


def _known(rows: pa.Table) -> pa.Table:
    if "sample" not in rows.column_names:
        return rows
    return rows.filter(pc.not_equal(rows["sample"], "new"))


def _restored(residuals: Residuals, pair: tuple[Cases, Array]) -> Cases:
    return residuals.restored(*pair)
