"""A row for each case, with the shares that a logit or a latent class model gives it."""

import json
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pyarrow as pa

from glam_spark.engine.cases import Cases
from glam_spark.engine.table import Table
from glam_spark.jobs.choice.segments import Columns, Segment, by_segment
from glam_spark.jobs.markets import Markets
from glam_spark.jobs.matching import union
from glam_spark.jobs.outcome import LABELS, NUMBERS, by_name, with_columns
from glam_spark.jobs.residuals import Residuals
from glam_spark.models.extended_logit.model import ExtendedModel
from glam_spark.models.logit.model import ChoiceModel

Model = ChoiceModel | ExtendedModel
Models = Mapping[Segment, Model]
_COLUMNS = [*LABELS, ("sample", pa.string()), ("observed", NUMBERS), ("predicted", NUMBERS)]
_SCHEMAS = {
    "logit": pa.schema(_COLUMNS),
    "latent_class": pa.schema([*_COLUMNS, ("prior", NUMBERS)]),
}


def predict(
    job: str,
    models: Models,
    by: Columns,
    residuals: Residuals,
    known: Markets | None,
    new: Markets | None,
) -> Table:
    """Predict known cases, new ones or both. Those in a segment with no model get no shares."""
    given = [(markets, markets is new) for markets in (known, new) if markets]
    parts = [markets.packed.cases.map(partial(_tagged, fresh)) for markets, fresh in given]
    schema = residuals.added_to(_SCHEMAS[job])
    if any(markets.are_by_position for markets, _ in given):
        schema = schema.append(pa.field("named", pa.map_(pa.string(), pa.string())))
    rows = partial(_rows, schema, models, by, residuals)
    return given[0][0].engine.from_blocks(union(parts), rows, schema)


def stored_models(fits: Table) -> Models:
    """Read each segment's model from the table `logit_fits` or `class_fits`."""
    rows = fits.collect().to_pylist()
    return {row["segment"]: _from_json(row["model"]) for row in rows if row["model"]}


def _from_json(text: str) -> Model:
    return (ExtendedModel if "structure" in json.loads(text) else ChoiceModel).from_json(text)


def unpredicted(models: Models, by: Columns, markets: Markets) -> int:
    """Count the cases that lie in segments with no model."""
    known = set(models)
    if by is None:
        return 0
    return markets.packed.cases.total(
        lambda cases: sum(len(part) for name, part in by_segment(by, cases) if name not in known)
    )


def by_class(values: np.ndarray) -> pa.Array:
    """Turn `values[class, row]` into a column of maps from each class's number to its value."""
    return by_name([str(s) for s in range(len(values))], values.T)


def sample_names(cases: Cases, new: bool) -> pa.Array:
    """Name each case's sample: `training` or `holdout`, unless the cases are `new`."""
    if new:
        return pa.repeat("new", len(cases))
    return pa.array(["training", "holdout"]).take(cases.holdout.astype(int))


def _tagged(new: bool, cases: Cases) -> tuple[Cases, bool]:
    return cases, new


def _rows(
    schema: pa.Schema,
    models: Models,
    by: Columns,
    residuals: Residuals,
    tagged: tuple[Cases, bool],
) -> Iterator[pa.Table]:
    block, new = tagged
    for segment, cases in by_segment(by, block):
        alternatives = cases.design.alternatives
        columns = {
            "segment": pa.repeat(pa.scalar(segment, pa.string()), len(cases)),
            "sample": sample_names(cases, new),
            "observed": by_name(alternatives, cases.shares),
            **residuals.columns(cases),
        }
        if model := models.get(segment):
            columns["predicted"] = by_name(alternatives, model.predict(cases))
            if isinstance(model, ChoiceModel) and "prior" in schema.names:
                columns["prior"] = by_class(model.prior(cases.traits))
        yield with_columns(
            cases.labels.drop_columns("trips") if new else cases.labels, columns, schema
        )
