"""Markets packed into blocks, from wherever a job finds them."""

from dataclasses import dataclass, replace

import numpy as np

from glam_spark.data.attributes import Attributes
from glam_spark.data.offers import Offers, offers_of
from glam_spark.data.packing import Packed, pack_offers
from glam_spark.data.rows import no_rows, read_rows
from glam_spark.engine.base import Engine
from glam_spark.engine.cases import Array, Design, training
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.models.control_function import FirstStage, Record, weak_instruments
from glam_spark.study.schema import Bound, Study
from glam_spark.summaries import JobWarning


@dataclass(frozen=True)
class Markets:
    """Cases that have passed their checks, in blocks on an engine."""

    packed: Packed
    engine: Engine
    excluded_rows: int = 0  # by data.where

    @property
    def alternatives(self) -> list[str]:
        return list(self.packed.design.alternatives)


def bounds_of(study: Study, design: Design) -> tuple[Array, Array]:
    """Each parameter's least and greatest value."""
    bounds = [study.bounds.get(name, Bound()) for name in design.parameters]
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
    """The markets that `aggregate` made."""
    packed = pack_offers(offers, study)
    assert packed
    return Markets(packed, offers.table.engine)


def from_source(
    source: Table, study: Study, name: str, alternatives: list[str] | None = None
) -> Markets:
    """The markets of data that needs no aggregation."""
    rows = read_rows(source, study, name, names=alternatives)
    packed = pack_offers(offers_of(rows, study), study)
    if packed is None:
        raise no_rows(study, name)
    kept = rows.kept.count() if study.data.where else None
    return Markets(packed, source.engine, 0 if kept is None else source.count() - kept)


def from_new(source: Table, study: Study, name: str, alternatives: list[str]) -> Markets:
    """New markets, without outcomes, for a model with these alternatives."""
    rows = read_rows(source, study, name, Attributes.of(study, alternatives))
    packed = pack_offers(offers_of(rows, study), study)
    if packed is None:
        raise InputError(f"{name} has 0 rows")
    return Markets(packed, source.engine)


def rescaling_warnings(cases: int) -> list[JobWarning]:
    text = f"rounded shares rescaled to sum to one in {counted(cases, 'case')}"
    return [JobWarning("rescaled_shares", text)] if cases else []


def first_stage_warnings(records: list[Record]) -> list[JobWarning]:
    return [JobWarning("weak_instruments", text) for text in weak_instruments(records)]
