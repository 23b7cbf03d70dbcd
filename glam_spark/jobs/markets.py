"""Packing markets into blocks, whether they are aggregated, the data's own rows, or new."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glam_spark.data.checks import no_rows
from glam_spark.data.dataset import Dataset
from glam_spark.data.offers import Offers, offers_of
from glam_spark.data.packing import Packed, pack_offers
from glam_spark.data.rows import Rows, read_rows
from glam_spark.engine.base import Engine
from glam_spark.engine.cases import Array, Design, training
from glam_spark.errors import InputError, counted
from glam_spark.models.control_function import FirstStage, Record, weak_instruments
from glam_spark.study.schema import Bound, Study
from glam_spark.summaries import JobWarning

STRONGER_INSTRUMENTS = "give stronger ones in instruments.columns or instruments.from_groups"


@dataclass(frozen=True)
class Markets:
    """Cases that have passed their checks, in blocks on an engine."""

    packed: Packed
    engine: Engine
    excluded_rows: int = 0  # how many rows data.where left out
    rows: Rows | None = None  # the rows that were packed; None for aggregated markets

    @property
    def alternatives(self) -> list[str]:
        return list(self.packed.design.alternatives)

    @property
    def are_by_position(self) -> bool:
        """Whether alternatives are known by position within a case, as they have too many names."""
        return bool(self.rows and self.rows.naming.own_name)

    def warnings(self) -> list[JobWarning]:
        """The warnings about the rows that these markets were packed from."""
        found = self.rows.warnings() if self.rows and self.packed.census.doubtful else []
        if self.are_by_position:
            text = (
                "the alternatives have too many names for a column each, so they go by their "
                "order within each case, as #1, #2 and so on; predictions give each one's name"
            )
            found.append(JobWarning("by_position", text))
        return found


def bounds_of(study: Study, design: Design) -> tuple[Array, Array]:
    """Each parameter's least and greatest value."""
    return limits_of(study.bounds, design.parameters)


def limits_of(given: Mapping[str, Bound], parameters: Sequence[str]) -> tuple[Array, Array]:
    bounds = [given.get(name, Bound()) for name in parameters]
    return (
        np.array([-np.inf if bound.min is None else bound.min for bound in bounds]),
        np.array([np.inf if bound.max is None else bound.max for bound in bounds]),
    )


def controlled(
    markets: Markets, study: Study, records: list[Record] | None = None
) -> tuple[Markets, list[Record]]:
    """Add the control function's residuals, from an earlier first stage or one fitted now."""
    first_stage, packed = FirstStage.of(study, markets.packed.design), markets.packed
    if not first_stage.equations:
        return markets, []
    records = records or first_stage.fit(packed.cases.flat_map(training))
    cases = first_stage.apply(records, packed.cases)
    return replace(markets, packed=replace(packed, cases=cases)), records


def from_offers(offers: Offers, study: Study) -> Markets:
    """Pack the markets that `aggregate` made."""
    packed = pack_offers(offers, study)
    assert packed
    return Markets(packed, offers.table.engine)


def from_source(data: Dataset, study: Study, alternatives: list[str] | None = None) -> Markets:
    """Check and pack the markets of data that needs no aggregation."""
    rows = read_rows(data, study, alternatives)
    packed = pack_offers(offers_of(rows, study), study)
    if packed is None:
        raise no_rows(study, data.name) if data.count() else InputError(f"{data.name} has 0 rows")
    excluded = data.count() - rows.kept.count() if study.data.where else 0
    return Markets(packed, data.table.engine, excluded, rows)


def from_new(data: Dataset, study: Study, alternatives: list[str], may_grow: bool) -> Markets:
    """Check and pack new markets, which have no outcomes, for a model with these alternatives.

    With `may_grow`, they may have further alternatives.
    """
    rows = read_rows(data, study, alternatives, observed=False, may_grow=may_grow)
    packed = pack_offers(offers_of(rows, study), study)
    if packed is None:
        raise InputError(f"{data.name} has 0 rows")
    return Markets(packed, data.table.engine, rows=rows)


def new_alternatives(new: Markets, fitted: Collection[str]) -> list[str]:
    return [name for name in new.alternatives if name not in fitted]


def rescaling_warnings(cases: int) -> list[JobWarning]:
    text = f"rounded shares rescaled to sum to one in {counted(cases, 'case')}"
    return [JobWarning("rescaled_shares", text)] if cases else []


def first_stage_warnings(records: list[Record]) -> list[JobWarning]:
    return [
        JobWarning("weak_instruments", f"{text}; {STRONGER_INSTRUMENTS}")
        for text in weak_instruments(records)
    ]
