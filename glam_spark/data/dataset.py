"""Preparing a user's table for a study: numbering its rows, joining, and blanking missing codes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from glam_spark.data.alternatives import with_codes
from glam_spark.data.checks import Check
from glam_spark.data.column_types import require_quoted_levels, thresholds, without_scaled_durations
from glam_spark.data.joins import Joining
from glam_spark.data.levels import Levels
from glam_spark.data.matrices import Matrices
from glam_spark.data.missing_codes import without_codes
from glam_spark.data.scope import Scope
from glam_spark.engine.meanings import PLAIN, Meaning
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.study.fields import expressions_in
from glam_spark.study.schema import Study

ROW_NUMBER = "\x01row"
OpenJoined = Callable[[str], tuple[str, Table | Matrices]]  # a join's name and table, by its key


@dataclass(frozen=True)
class Dataset:
    """A user's table after its joins, with what its columns mean and the joins' checks."""

    table: Table
    name: str  # what messages call it
    meanings: Mapping[str, Meaning] = field(default_factory=dict)
    checks: Sequence[Check] = ()  # that every row found a match in each join
    notices: Sequence[Check] = ()  # such checks that only warn, for `unmatched: missing`
    levels: Levels = field(default_factory=dict)  # for new rows: the levels that the fit saw
    source: Table | None = None  # the rows before any join, which are quicker to count

    def scope(self, study: Study) -> Scope:
        """Return the scope that binds the study's expressions to this table.

        Ordered levels keep the order that they had in the fit, even if this file has lost it.
        """
        opaque, meanings = {*study.data.id, *study.keys}, dict(self.meanings)
        for name, levels in self.levels.items():
            column = Scope(self.table.schema, self.name).spelling(name)
            if column and list(levels) != sorted(levels) and meanings.get(column, PLAIN) == PLAIN:
                meanings[column] = Meaning(order=tuple(levels))
        return Scope(self.table.schema, self.name, study.data.derive, opaque, meanings)

    def count(self) -> int:
        return (self.source or self.table).count()


def prepare(
    source: Table, name: str, study: Study, joined: OpenJoined | None = None, is_new: bool = False
) -> Dataset:
    """Prepare the rows that a study is fitted on or, with `is_new`, those that it predicts."""
    if not set(source.schema.names) - {ROW_NUMBER}:
        raise InputError(f"{name} has 0 rows and no columns")
    table = source
    if study.numbers_rows and ROW_NUMBER not in source.schema.names:
        table = source.numbered(ROW_NUMBER)
    data = Dataset(table, name, source.meanings, source=source)
    data = replace(data, table=without_codes(table, data.scope(study), study, table.schema.names))
    for key, settings in zip(study.data_keys[1:], study.data.join, strict=True):
        scope = data.scope(study)
        if is_new and not all(map(scope.has, settings.keys)):
            continue  # new rows without the keys must hold the joined columns themselves
        assert joined
        title, other = joined(key)
        joining = Joining(
            settings, key.removesuffix(".path"), title, data.table, scope, study, is_new
        )
        found, before = joining.join(other), set(data.table.schema.names)
        data = replace(data, table=found.table, meanings={**data.meanings, **found.meanings})
        added = [column for column in found.table.schema.names if column not in before]
        data = replace(data, table=without_codes(found.table, data.scope(study), study, added))
        if is_new and not any(column.isprintable() for column in added):
            continue  # the new rows already hold all of this join's columns
        if settings.unmatched == "error":
            data = replace(data, checks=[*data.checks, found.unmatched])
        else:
            data = replace(data, notices=[*data.notices, found.unmatched])
    if not is_new:
        _require_coded_columns(data.scope(study), study)
    data = _with_meanings(data, study)
    exact = thresholds(data.table.schema, data.scope(study), study.expressions, study.data.derive)
    return replace(data, table=data.table.extend(exact)) if exact else data


def _require_coded_columns(scope: Scope, study: Study) -> None:
    for name in study.data.missing.keys() - {"*"}:
        if name in study.data.derive and not scope.spelling(name):
            raise InputError(f"data.missing: '{name}' is derived; name the columns that it reads")
        scope.column(name, "data.missing")
    scope.verify()


def _with_meanings(data: Dataset, study: Study) -> Dataset:
    """Return the dataset with the study's `codes` as the labels of its column of alternatives.

    A duration that the study always scales by itself becomes a plain number.
    """
    scope, meanings, named_by = data.scope(study), dict(data.meanings), study.data.named_by
    if study.data.codes and named_by:
        column = scope.spelling(named_by) or named_by
        given = meanings.get(column, PLAIN)
        meanings[column] = replace(given, labels=with_codes(given.labels, study.data.codes))
    require_quoted_levels(meanings, scope, list(expressions_in(study.utilities)))
    expressions = [*study.expressions, *study.data.derive.values()]
    return replace(data, meanings=without_scaled_durations(meanings, scope, expressions))
