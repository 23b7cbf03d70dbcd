"""A user's table made ready for a study: numbered, joined, and with its codes made missing."""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from glam_spark.data.alternatives import with_codes
from glam_spark.data.checks import Check
from glam_spark.data.joins import Joining
from glam_spark.data.levels import Levels
from glam_spark.data.matrices import Matrices
from glam_spark.data.missing_codes import without_codes
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.expr import Expr
from glam_spark.engine.meanings import PLAIN, Meaning
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.study.expression import Expression, columns_in
from glam_spark.study.schema import Study

ROW_NUMBER = "\x01row"
OpenJoined = Callable[[str], tuple[str, Table | Matrices]]  # by study key: its name, and itself


@dataclass(frozen=True)
class Dataset:
    table: Table
    name: str  # what messages call it
    meanings: Mapping[str, Meaning] = field(default_factory=dict)
    checks: Sequence[Check] = ()  # of its joins
    notices: Sequence[Check] = ()  # the same, where the study asks only to be told
    levels: Levels = field(default_factory=dict)  # those that a model has seen, if it is for one
    source: Table | None = None  # the rows before any join, which are quicker to count

    def scope(self, study: Study) -> Scope:
        opaque = {*study.data.id, *study.keys}
        return Scope(self.table.schema, self.name, study.data.derive, opaque, self.meanings)

    def count(self) -> int:
        return (self.source or self.table).count()


def prepare(
    source: Table, name: str, study: Study, joined: OpenJoined | None = None, is_new: bool = False
) -> Dataset:
    """The rows that a study is fitted on; or with `is_new`, those that it predicts."""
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
            continue  # they must then hold the joined columns themselves
        assert joined
        title, other = joined(key)
        joining = Joining(
            settings, key.removesuffix(".path"), title, data.table, scope, study.columns, is_new
        )
        found, before = joining.join(other), set(data.table.schema.names)
        data = replace(data, table=found.table, meanings={**data.meanings, **found.meanings})
        added = [column for column in found.table.schema.names if column not in before]
        data = replace(data, table=without_codes(found.table, data.scope(study), study, added))
        if settings.unmatched == "error":
            data = replace(data, checks=[*data.checks, found.unmatched])
        else:
            data = replace(data, notices=[*data.notices, found.unmatched])
    if not is_new:
        _require_coded_columns(data.scope(study), study)
    return _with_thresholds(_with_meanings(data, study), study)


def _require_coded_columns(scope: Scope, study: Study) -> None:
    for name in study.data.missing.keys() - {"*"}:
        if name in study.data.derive and not scope.spelling(name):
            raise InputError(f"data.missing: '{name}' is derived; name the columns that it reads")
        scope.column(name, "data.missing")
    scope.verify()


def _with_meanings(data: Dataset, study: Study) -> Dataset:
    """With the study's `codes` as labels. A duration that the study scales itself is a number."""
    scope, meanings, codes = data.scope(study), dict(data.meanings), study.data.codes
    if codes and (column := scope.spelling(str(study.data.named_by))):
        given = meanings.get(column, PLAIN)
        meanings[column] = replace(given, labels=with_codes(given.labels, codes))
    for name in study.columns if any(m.seconds for m in meanings.values()) else ():
        column = scope.spelling(name)
        if column and meanings.get(column, PLAIN).seconds and _is_always_scaled(name, study):
            meanings[column] = PLAIN
    return replace(data, meanings=meanings)


def _nodes(study: Study) -> Iterator[ast.AST]:
    for expression in (*study.expressions, *study.data.derive.values()):
        yield from ast.walk(expression.tree)


def _is_always_scaled(name: str, study: Study) -> bool:
    """Whether every use of a column divides it by a million or more, as nanoseconds need."""
    uses = scaled = 0
    for node in _nodes(study):
        match node:
            case ast.Name(id=found) if found == name:
                uses += 1
            case ast.BinOp(
                ast.Name(id=found), ast.Div(), ast.Constant(value=int() | float() as by)
            ):
                scaled += found == name and by >= 1e6
    return uses == scaled


def _with_thresholds(data: Dataset, study: Study) -> Dataset:
    """Where a 32-bit float is the nearest to a number that it is compared with, it is that number.

    So `km >= 0.7` holds for 0.7, as in pandas, although in 32 bits that is 0.699999988.
    """
    table, scope = data.table, data.scope(study)
    single = {field.name for field in table.schema if field.type == pa.float32()}
    exact: dict[str, Expr] = {}
    for node in _nodes(study) if single else ():
        if not isinstance(node, ast.Compare):
            continue
        names = study.ingredients(*map(Expression.of_column, columns_in(node)))
        numbers = {n.value for n in ast.walk(node) if isinstance(getattr(n, "value", None), float)}  # type: ignore[attr-defined]
        for column in sorted(single & set(map(scope.spelling, names))):
            for number in sorted(numbers | {-number for number in numbers}):
                if abs(number) < 1e38:
                    nearest = x.literal(float(np.float32(number)))
                    is_nearest = x.compare("equal", x.number(table[column]), nearest)
                    exact[column] = x.choose(
                        is_nearest, number, exact.get(column, x.number(table[column]))
                    )
    return replace(data, table=table.extend(exact)) if exact else data
