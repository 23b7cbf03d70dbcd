"""A user's table of a network, with checks that name the table and the rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.data.column_types import thresholds, without_scaled_durations
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import evaluator, floats
from glam_spark.engine.base import MALFORMED
from glam_spark.engine.cases import Array
from glam_spark.engine.meanings import Meanings
from glam_spark.errors import InputError, counted
from glam_spark.study.expression import Expression


@dataclass(frozen=True)
class Sheet:
    """A table held in memory, whose methods read columns and refuse bad rows by name."""

    table: pa.Table
    name: str  # its study key
    meanings: Meanings = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.has(MALFORMED):
            lines = self.table[MALFORMED]
            self.refuse(lines.is_valid().to_numpy(), "too many or too few fields", lines)

    def __len__(self) -> int:
        return len(self.table)

    def has(self, column: str) -> bool:
        return Scope(self.table.schema, self.name).has(column)

    def refuse(self, which: Array, problem: str, shown: pa.Array) -> None:
        """Raise InputError if the mask `which` marks any row, quoting examples from `shown`."""
        if which.any():
            examples = ", ".join(map(str, dict.fromkeys(shown.filter(which)[:3].to_pylist())))
            raise InputError(
                f"{self.name} has {counted(which.sum(), 'row')} with {problem}, such as {examples}"
            )

    def ids(self, column: str) -> pa.Array:
        """Return a column of ids as text; raise if any is blank."""
        scope = Scope(self.table.schema, self.name)
        found = scope.column(column, self.name)
        scope.verify()
        ids = evaluator(self.table)(x.text(found))
        if ids.null_count:
            raise InputError(f"{self.name} has {counted(ids.null_count, 'row')} without '{column}'")
        return ids

    def texts(self, column: str) -> pa.Array:
        """Return a column as text, in which 1.0 is written 1 and a blank is null."""
        found = Scope(self.table.schema, self.name).column(column, self.name)
        return evaluator(self.table)(x.code(found))

    def coded(self, columns: Sequence[str]) -> "Sheet":
        """Return a copy of the table in which these columns are text, with 1.0 written 1."""
        scope = Scope(self.table.schema, self.name)
        changed = {scope.spelling(name): self.texts(name) for name in columns}
        kept = {name: changed.get(name, self.table[name]) for name in self.table.column_names}
        return replace(self, table=pa.table(kept))

    def distinct(self, column: str) -> pa.Array:
        ids = self.ids(column)
        self.refuse(positions(ids, ids) != np.arange(len(ids)), f"a repeated '{column}'", ids)
        return ids

    def among(self, column: str, known: pa.Array, what: str) -> Array:
        """Each row's position among the known ids."""
        found = positions(ids := self.ids(column), known)
        self.refuse(found < 0, f"a '{column}' that is no {what}", ids)
        return found

    def numbers(self, wanted: Mapping[str, Expression], shown: pa.Array) -> Array:
        """Evaluate expressions as an array [row, expression]; raise if a value is not finite.

        `wanted` has each expression under the study key that asks for it, and `shown` names the
        rows.
        """
        table, expressions = self.table, list(wanted.values())
        plain = Scope(table.schema, self.name)
        for name, exact in thresholds(table.schema, plain, expressions, {}).items():
            table = table.set_column(table.column_names.index(name), name, evaluator(table)(exact))
        meanings = without_scaled_durations(self.meanings, plain, expressions)
        scope, evaluate = Scope(table.schema, self.name, meanings=meanings), evaluator(table)
        bound = [x.number(scope.bind(expression, key)) for key, expression in wanted.items()]
        scope.verify()
        found = np.empty((len(self), len(bound)))
        for k, (key, expression) in enumerate(wanted.items()):
            found[:, k] = floats(evaluate(bound[k]))
            self.refuse(
                ~np.isfinite(found[:, k]), f"no finite value of '{expression.text}' ({key})", shown
            )
        return found

    def column(self, name: str, shown: pa.Array) -> Array:
        return self.numbers({self.name: Expression.of_column(name)}, shown)[:, 0]


def positions(ids: pa.Array, known: pa.Array) -> Array:
    """Return each id's position among the `known` ones, or −1 for an unknown id."""
    return pc.index_in(ids, known).fill_null(-1).to_numpy().astype(np.int64)


def joined(separator: str, *parts: pa.Array) -> pa.Array:
    return pc.binary_join_element_wise(*parts, separator)
