"""Tables on DuckDB: lazy, on every core, and spilling to disk."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pyarrow as pa

from glam_spark.backends.embedded import at_hand
from glam_spark.backends.embedded.blocks import EmbeddedBlocks
from glam_spark.backends.embedded.expr import Compiler, type_of
from glam_spark.backends.embedded.plan import (
    FILE,
    ArrowRows,
    Cached,
    Plan,
    Query,
    SomeFiles,
    Statement,
    files_of,
    positions,
)
from glam_spark.engine import batches
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import can_evaluate
from glam_spark.engine.blocks import B, Blocks, cores
from glam_spark.engine.expr import Expr
from glam_spark.engine.table import Columns, Table, Totals

if TYPE_CHECKING:
    from glam_spark.backends.embedded.engine import EmbeddedEngine

_ROWS = "nullif(count(*), 0)::DOUBLE"  # the sum of ones, which is quicker to count
_LEAST_BLOCK_ROWS = 20_000  # a smaller block would gain nothing from a core of its own


class EmbeddedTable(Table):
    """A table of the embedded engine: a lazy query plan and its schema.

    If `from_files`, the plan has the extra column FILE after the schema's.
    """

    def __init__(self, schema: pa.Schema, plan: Plan, from_files: bool = False) -> None:
        self._schema, self._plan, self._from_files = schema, plan, from_files

    @classmethod
    def of(cls, table: pa.Table) -> Self:
        """Make a table of Arrow rows in memory. If they are few, many operations skip DuckDB."""
        return cls.later(table.schema, lambda: table)

    @classmethod
    def later(cls, schema: pa.Schema, make: Callable[[], pa.Table]) -> Self:
        """Make a table of the Arrow rows that `make` returns, calling it when they are needed."""
        return cls(schema, ArrowRows(make))

    def __copy__(self) -> Self:
        return self._with(self._plan)

    def __reduce__(self) -> tuple[Any, ...]:
        return EmbeddedTable.of, (self.collect(),)  # a plan means nothing to another process

    @property
    def engine(self) -> "EmbeddedEngine":
        from glam_spark.backends.embedded.engine import EmbeddedEngine  # it imports this module

        return EmbeddedEngine()

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def select(self, columns: Columns) -> Self:
        return self.stack([columns])

    def where(self, test: Expr) -> Self:
        if (rows := self._at_hand([test])) is not None:
            return self.of(at_hand.where(rows, test))
        compiler = Compiler(self._schema)
        kept = _aliased(self._positions(self._schema.names), self._from_files)
        return self._with(
            compiler.query(f"SELECT {kept} FROM {{0}} WHERE {compiler.sql(test)}", self._plan)
        )

    def stack(self, variants: Sequence[Columns]) -> Self:
        if (rows := self._at_hand(e for variant in variants for e in variant.values())) is not None:
            return self.of(at_hand.stack(rows, variants))
        return self._projected(variants)

    def _projected(self, variants: Sequence[Columns]) -> Self:
        compiler, columns = Compiler(self._schema), []
        varies = [any(v[name] != e for v in variants) for name, e in variants[0].items()]
        for name, unnested in zip(variants[0], varies, strict=True):
            if unnested or (len(variants) > 1 and not any(varies)):
                columns.append(f"unnest([{', '.join(compiler.sql(v[name]) for v in variants)}])")
            else:
                columns.append(compiler.sql(variants[0][name]))
        plan = compiler.query(
            f"SELECT {_aliased(columns, self._from_files)} FROM {{0}}", self._plan
        )
        schema = pa.schema([(name, type_of(e, self._schema)) for name, e in variants[0].items()])
        return type(self)(schema, plan, self._from_files)

    def group(self, keys: Columns, totals: Totals) -> Self:
        if len(keys) == 1 and not totals and (rows := self._at_hand([*keys.values()])) is not None:
            return self.of(at_hand.distinct(rows, keys))
        inputs = self._projected([{**keys, **_addends(totals)}])
        by = inputs._positions(list(keys))
        columns = by + [
            _ROWS if total == ("sum", x.ONE) else f"{total[0]}({inputs._position(name)})"
            for name, total in totals.items()
        ]
        sql = f"SELECT {_aliased(columns)} FROM {{0}} GROUP BY {', '.join(by) or '()'}"
        return type(self)(inputs.schema, Query(sql, [inputs._plan]))

    def window(self, keys: Sequence[Expr], totals: Totals) -> Self:
        if (rows := self._at_hand([*keys, *(e for _, e in totals.values())])) is not None:
            return self.of(at_hand.window(rows, keys, totals))
        compiler, addends = Compiler(self._schema), _addends(totals)
        over = f"OVER (PARTITION BY {', '.join(map(compiler.sql, keys))})"
        columns = self._positions(self._schema.names)
        columns += [f"{how}({compiler.sql(addends[n])}) {over}" for n, (how, _) in totals.items()]
        plan = compiler.query(f"SELECT {_aliased(columns)} FROM {{0}}", self._plan)
        added = [pa.field(name, type_of(e, self._schema)) for name, e in addends.items()]
        return type(self)(pa.schema([*self._schema, *added]), plan)

    def ranked(self, keys: Sequence[Expr], order: Expr, name: str) -> Self:
        compiler = Compiler(self._schema)
        over = f"PARTITION BY {', '.join(map(compiler.sql, keys))} ORDER BY {compiler.sql(order)}"
        columns = _aliased([*self._positions(self._schema.names), f"row_number() OVER ({over})"])
        plan = compiler.query(f"SELECT {columns} FROM {{0}}", self._plan)
        return type(self)(self._schema.append(pa.field(name, pa.int64())), plan)

    def numbered(self, name: str) -> Self:
        if isinstance(self._plan, ArrowRows):
            rows = self._plan.table()
            return self.of(rows.append_column(name, pa.array(np.arange(1, len(rows) + 1))))
        # DuckDB reads each file's rows in order, and a stable sort puts the files in theirs.
        plan = Query("SELECT *, row_number() OVER () AS serial FROM {0}", [self._plan])
        number = f"row_number() OVER (ORDER BY url_decode({FILE}), serial)"
        if not self._from_files or len(files_of(self._plan)) < 2:
            number = "serial"
        columns = _aliased([*self._positions(self._schema.names), number])
        schema = self._schema.append(pa.field(name, pa.int64()))
        return type(self)(schema, Query(f"SELECT {columns} FROM {{0}}", [plan]))

    def join(self, other: Self, on: Sequence[str], is_small: bool = False) -> Self:
        added = [field for field in other.schema if field.name not in on]
        columns = [f"a.{name}" for name in self._positions(self._schema.names)]
        columns += [f"b.{other._position(field.name)}" for field in added]
        same = " AND ".join(f"a.{self._position(n)} = b.{other._position(n)}" for n in on)
        sql = f"SELECT {_aliased(columns)} FROM {{0}} a LEFT JOIN {{1}} b ON {same}"
        return type(self)(pa.schema([*self._schema, *added]), Query(sql, [self._plan, other._plan]))

    def union(self, other: Self) -> Self:
        from_files, selects = self._from_files or other._from_files, []
        for i, table in enumerate((self, other)):
            columns = _aliased(table._positions(self._schema.names))
            if from_files:
                columns += f", {table._file} AS {FILE}"
            selects.append(f"SELECT {columns} FROM {{{i}}}")
        plan = Query(" UNION ALL ".join(selects), [self._plan, other._plan])
        return type(self)(self._schema, plan, from_files)

    def with_file_names(self, name: str) -> Self:
        columns = _aliased([*self._positions(self._schema.names), self._file])
        schema = self._schema.append(pa.field(name, pa.string()))
        return type(self)(schema, Query(f"SELECT {columns} FROM {{0}}", [self._plan]))

    def skipping_all_but(self, files: Collection[str]) -> Self:
        return self._with(SomeFiles(self._plan, frozenset(files)))

    def collect(self, limit: int | None = None) -> pa.Table:
        if isinstance(self._plan, ArrowRows):
            return self._plan.table().slice(0, limit)
        with Statement(self._without_file, limit=limit).relation() as relation:
            return self._named(relation.to_arrow_table())

    def stream(self, order: Sequence[str] = ()) -> Iterator[pa.Table]:
        if isinstance(self._plan, ArrowRows) and not order:
            table, size = self._plan.table(), batches.BLOCK_ROWS
            yield from (table.slice(first, size) for first in range(0, len(table), size))
            return
        with Statement(self._without_file, self._positions(order)).relation() as relation:
            for batch in relation.to_arrow_reader(batches.BLOCK_ROWS):
                yield self._named(pa.Table.from_batches([batch]))

    def to_frame(self, order: Sequence[str]) -> Any:
        parts = list(self.stream(order)) or [self._schema.empty_table()]
        return pa.concat_tables(parts).to_pandas()

    def count(self) -> int:
        if isinstance(self._plan, ArrowRows):
            return len(self._plan.table())
        with Statement(Query("SELECT count(*) FROM {0}", [self._plan])).relation() as relation:
            return relation.fetchall()[0][0]

    def cache(self) -> Self:
        return type(self)(self._schema, Cached(self._without_file))

    def release(self) -> None:
        if isinstance(self._plan, Cached):
            self._plan.release()

    def blocks(self, key: str, pack: Callable[[pa.Table], B], width: int = 1) -> Blocks[B]:
        def cut(table: pa.Table) -> list[pa.Table]:
            return batches.cut_between_keys(
                table, key, width, min(cores(), len(table) * width // _LEAST_BLOCK_ROWS)
            )

        tables: Iterable[pa.Table]
        if (rows := self._at_hand()) is None:
            stream = (batch for part in self.stream([key]) for batch in part.to_batches())
            tables = batches.gather_keys(stream, key, cores() * batches.BLOCK_ROWS // width)
        elif len(rows) * width < min(2 * _LEAST_BLOCK_ROWS, batches.BLOCK_ROWS):
            tables = [rows] if len(rows) else []  # one block, in any order
        else:
            tables = [at_hand.sorted_by(rows, key)]
        packed = (EmbeddedBlocks(cut(table)).map(pack) for table in tables)
        return reduce(lambda a, b: a.union(b), packed, EmbeddedBlocks([]).map(pack))

    def parts(self, columns: Sequence[str]) -> Blocks[pa.Table]:
        table = self
        if not isinstance(self._plan, ArrowRows):
            table = self.select(self.pick(name for name in columns if name in self._schema.names))
        return EmbeddedBlocks.holding(table.stream())

    def _at_hand(self, expressions: Iterable[Expr] = ()) -> pa.Table | None:
        """Return the rows if Arrow should evaluate these expressions on them, and else None.

        That needs the rows to be few and in memory, and Arrow to have every operation.
        """
        if not isinstance(self._plan, ArrowRows):
            return None
        rows = self._plan.table()
        return rows if len(rows) <= at_hand.MOST_ROWS and can_evaluate(expressions) else None

    def _with(self, plan: Plan) -> Self:
        return type(self)(self._schema, plan, self._from_files)

    def _position(self, name: str) -> str:
        return f"c{self._schema.get_field_index(name)}"

    def _positions(self, names: Sequence[str]) -> list[str]:
        return list(map(self._position, names))

    @property
    def _file(self) -> str:
        return FILE if self._from_files else "''"

    @property
    def _without_file(self) -> Plan:
        if not self._from_files:
            return self._plan
        return Query(f"SELECT * EXCLUDE ({FILE}) FROM {{0}}", [self._plan])

    def _named(self, rows: pa.Table) -> pa.Table:
        """Give the rows that a statement returned this table's column names and types."""
        columns = [
            _as_map(column, kind) if pa.types.is_map(kind) else column
            for column, kind in zip(rows.columns, self._schema.types, strict=True)
        ]
        return pa.table(columns, schema=self._schema)


def _aliased(columns: Sequence[str], with_file: bool = False) -> str:
    """A SELECT list that names its columns by position."""
    named = [f"{sql} AS {name}" for sql, name in zip(columns, positions(len(columns)), strict=True)]
    return ", ".join([*named, FILE] if with_file else named)


def _as_map(column: pa.ChunkedArray, kind: pa.MapType) -> pa.Array:
    lists = column.combine_chunks()
    keys, values = lists.values.flatten()
    return pa.MapArray.from_arrays(lists.offsets, keys, values, mask=lists.is_null()).cast(kind)


def _addends(totals: Totals) -> dict[str, Expr]:
    """Return the expression that each total is taken of, converted to a number for a sum."""
    return {name: x.number(e) if how == "sum" else e for name, (how, e) in totals.items()}
