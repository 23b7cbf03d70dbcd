"""Markets packed into blocks, from wherever a job finds them."""

from dataclasses import dataclass, replace

import numpy as np

from glam_spark.data.attributes import Attributes
from glam_spark.data.offers import Offers, offers_of
from glam_spark.data.packing import Packed, pack_offers
from glam_spark.data.rows import no_rows, read_rows
from glam_spark.engine.cases import Array, Design, training
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.models.control_function import FirstStage, Record
from glam_spark.models.glam.projection import Constraints
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Bound, Study


@dataclass(frozen=True)
class Markets:
    packed: Packed
    engine: Table  # any table on the engine that holds the blocks
    excluded_rows: int = 0  # by data.where


def bounds_of(study: Study, design: Design) -> tuple[Array, Array]:
    """Each parameter's least and greatest value."""
    bounds = [study.bounds.get(name, Bound()) for name in design.parameters]
    return (
        np.array([-np.inf if bound.min is None else bound.min for bound in bounds]),
        np.array([np.inf if bound.max is None else bound.max for bound in bounds]),
    )


def constraints_of(study: Study, design: Design, settings: Estimate) -> Constraints:
    bounds = bounds_of(study, design)
    return Constraints(*bounds, settings.tolerance, settings.share_floor, settings.solver)


def controlled(
    markets: Markets, study: Study, records: list[Record] | None = None
) -> tuple[Markets, list[Record]]:
    """With the control function's residuals: of an earlier first stage, or of one fitted now."""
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
    return Markets(packed, offers.table)


def from_source(source: Table, study: Study, name: str) -> Markets:
    """The markets of data that needs no aggregation."""
    rows = read_rows(source, study, name)
    packed = pack_offers(offers_of(rows, study), study)
    if packed is None:
        raise no_rows(study, name)
    kept = rows.kept.count() if study.data.where else None
    return Markets(packed, source, 0 if kept is None else source.count() - kept)


def from_new(source: Table, study: Study, name: str, alternatives: list[str]) -> Markets:
    """New markets, without outcomes, for a model with these alternatives."""
    rows = read_rows(source, study, name, Attributes.of(study, alternatives))
    packed = pack_offers(offers_of(rows, study), study)
    if packed is None:
        raise InputError(f"{name} has 0 rows")
    return Markets(packed, source)
