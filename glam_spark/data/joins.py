"""Adding the columns of households, zones and skims to the data's rows, by keys."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import PurePosixPath

import numpy as np
import pyarrow as pa

from glam_spark.data.alternatives import with_codes
from glam_spark.data.checks import Check, Checks, legibility, row_label
from glam_spark.data.matrices import Matrices, SquareTable
from glam_spark.data.network_tables import positions
from glam_spark.data.scope import Scope, folded
from glam_spark.engine import expr as x
from glam_spark.engine.arrow_expr import evaluator, whole
from glam_spark.engine.base import MALFORMED
from glam_spark.engine.expr import Expr
from glam_spark.engine.meanings import Meaning, in_utc
from glam_spark.engine.table import Table, Totals, column_in
from glam_spark.errors import InputError, counted
from glam_spark.study.data_sections import Join
from glam_spark.study.expression import Expression
from glam_spark.study.schema import Study

_SMALL = 4_000_000  # the most cells in a table sent to every worker, or in a matrix taken whole
_MOST_ALTERNATIVES = 200  # in a table that has a row for each key and alternative


@dataclass(frozen=True)
class Joined:
    """The rows after one join, and the check that each found a match."""

    table: Table
    meanings: dict[str, Meaning]  # of the added columns
    unmatched: Check


@dataclass(frozen=True)
class Joining:
    """One entry of `data.join`, to be applied to the rows as the earlier joins left them."""

    settings: Join
    key: str  # its place in the study
    name: str  # what messages call its table
    rows: Table
    scope: Scope  # of those rows
    study: Study
    is_new: bool  # whether the rows are new markets, which may hold the columns themselves

    def join(self, other: Table | Matrices) -> Joined:
        own = [self.scope.column(name, f"{self.key}.keys") for name in self.settings.keys]
        self.scope.verify()
        if isinstance(other, Table) and self._is_square(other):
            title = self.settings.matrix or PurePosixPath(self.name).name.partition(".")[0]
            other = SquareTable(other, title, f"{self.key}: {self.name}")
        if isinstance(other, Matrices):
            ours, table, meanings, size = self._cells(other, own)
        else:
            ours, table, meanings, size = self._table(self.rows.engine.adopt(other), own)
        on = table.schema.names[: len(ours)]
        keyed = self.rows.extend(dict(zip(on, ours, strict=True)))
        marked = table.extend({self._mark: x.TRUE})
        found = keyed.join(marked, on, is_small=size * len(table.schema) < _SMALL)
        mend = (
            "their joined columns are missing; add the rows there, or leave these out with "
            "data.where"
        )
        if self.settings.unmatched == "error":
            mend = (
                "add the rows there, leave these out with data.where, or give the join "
                "`unmatched: missing`"
            )
        problem = f"no match for {', '.join(self.settings.keys)} in {self.name}"
        return Joined(
            found, meanings, Check(x.is_null(found[self._mark]), problem, mend, row_label(own))
        )

    @property
    def _mark(self) -> str:
        return f"\x01{self.key} matched".replace(".", " ")

    def _keyed(self, keys: Sequence[Expr]) -> dict[str, Expr]:
        return {f"{self._mark} {n}": key for n, key in enumerate(keys)}

    def _wanted(self, columns: Collection[str]) -> dict[str, str]:
        """Each column that the study reads, and its name once it is joined.

        A column whose name is near one that the data lacks comes too, for an error to suggest it.
        """
        named = {folded(self.settings.prefix + column): column for column in columns}
        read = {folded(name) for name in self.study.columns}
        absent = [folded(name) for name in self.study.columns if not self.scope.has(name)]
        near = {
            n for name in absent if name not in named for n in get_close_matches(name, named, 1)
        }
        found = {}
        for column in columns:
            name = self.settings.prefix + column
            if not self.scope.spelling(name):
                if folded(name) in read or folded(name) in near:
                    found[column] = name
            elif folded(name) in read and not self.is_new:
                raise InputError(
                    f"{self.key}: both the data and {self.name} have a column '{name}', which the "
                    "study reads; tell them apart with a `prefix`"
                )
        return found

    def _table(
        self, table: Table, own: list[Expr]
    ) -> tuple[list[Expr], Table, dict[str, Meaning], int]:
        """Check a table and prepare it for the join.

        Returns the data's keys, a table of the matching keys and the wanted columns, what those
        columns mean, and the number of rows.
        """
        if self.settings.lookup:
            raise InputError(f"{self.key}.lookup: {self.name} is no OMX file")
        scope = Scope(table.schema, self.name, meanings=table.meanings)
        theirs = [scope.column(name, f"{self.key}.keys") for name in self.settings.keys.values()]
        spread = []
        if self.settings.alternative:
            spread = [scope.column(self.settings.alternative, f"{self.key}.alternative")]
        scope.verify()
        pairs = [_comparable(a, b) for a, b in zip(own, theirs, strict=True)]
        for n, names in enumerate(self.settings.keys.items()):
            ours, other = (
                side.value(Expression.of_column(name), self.key).in_utc
                for side, name in zip((self.scope, scope), names, strict=True)
            )
            if ours and other:  # times in two zones match by the moment, and not by the clock
                pairs[n] = ours, other
        keys = [b for _, b in pairs]
        size = self._checked_size(table, [*keys, *map(x.text, spread)], [*theirs, *spread])
        used = {key.value for key in (*theirs, *spread)}
        columns = [name for name in table.schema.names if name.isprintable()]
        # A key says nothing new unless a prefix gives it another name.
        columns = [
            n for n in columns if n not in used or not self.scope.spelling(self.settings.prefix + n)
        ]
        if spread:
            labels = with_codes(scope.meaning(spread[0].value).labels, self.study.data.codes)
            name = x.renamed(x.code(spread[0]), labels)
            found, meanings = self._spread(table, keys, name, [n for n in columns if n not in used])
            return [a for a, _ in pairs], found, meanings, size
        wanted = self._wanted(columns)
        picked = {name: table[column] for column, name in wanted.items()}
        picked |= {
            in_utc(n): table[in_utc(c)] for c, n in wanted.items() if scope.spelling(in_utc(c))
        }
        meanings = {name: table.meanings[c] for c, name in wanted.items() if c in table.meanings}
        return [a for a, _ in pairs], table.select(self._keyed(keys) | picked), meanings, size

    def _checked_size(self, table: Table, keys: list[Expr], shown: list[Expr]) -> int:
        """Count a table's rows; raise if it is empty or malformed, or has the same keys twice."""
        lines = Checks(table, self.name, row_label(shown), legibility(table, [], []))
        totals: Totals = {"rows": ("sum", x.ONE), "failing": ("sum", x.number(lines.failing))}
        groups = table.group(self._keyed(keys), totals)
        known = [groups[name] for name in self._keyed(keys)]
        repeated = (groups["rows"] > 1) & ~x.any_of(map(x.is_null, known))
        sums = groups.totals(
            {name: ("sum", groups[name]) for name in totals}
            | {"repeated": ("sum", x.number(repeated))}
        )
        if sums["failing"]:
            raise lines.error()
        if sums["repeated"]:
            some = groups.where(repeated).select({"key": row_label(known)}).collect(100)["key"]
            raise InputError(
                f"{self.key}: {self.name} has {counted(sums['repeated'], 'duplicate key')}, such "
                f"as {', '.join(sorted(some.to_pylist())[:3])}, which would multiply the data's "
                "rows; keep one row for each, add to `keys` what tells them apart, or if that is "
                "the mode, name its column as the join's `alternative`"
            )
        if not sums["rows"]:
            raise InputError(f"{self.key}: {self.name} has 0 rows")
        return int(sums["rows"])

    def _spread(
        self, table: Table, keys: list[Expr], alternative: Expr, columns: list[str]
    ) -> tuple[Table, dict[str, Meaning]]:
        """Pivot a table to one row for each key, so that `time` for `bus` becomes `time_bus`."""
        found = table.group({"name": alternative}, {}).collect(_MOST_ALTERNATIVES + 1)["name"]
        if len(found) > _MOST_ALTERNATIVES:
            raise InputError(f"{self.key}.alternative: it has over {_MOST_ALTERNATIVES} values")
        cells = {
            f"{c}_{name}": (c, name) for c in columns for name in found.drop_null().to_pylist()
        }
        wanted = {name: cells[cell] for cell, name in self._wanted(cells).items()}
        totals: Totals = {
            name: ("max", x.only_if(x.among(alternative, [mode]), table[column]))
            for name, (column, mode) in wanted.items()
        }
        meanings = {n: table.meanings[c] for n, (c, _) in wanted.items() if c in table.meanings}
        return table.group(self._keyed(keys), totals), meanings

    def _is_square(self, table: Table) -> bool:
        """Whether a table is a matrix: it is named as one, or its header holds its rows' names."""
        if self.settings.matrix:
            return True
        first, *others = [name for name in table.schema.names if name != MALFORMED] or [""]
        scope, theirs = Scope(table.schema, self.name), list(self.settings.keys.values())
        if len(theirs) != 2 or scope.has(theirs[1]) or len(others) < 2:
            return False
        some = table.select({"zone": x.code(table[first])}).collect(100)["zone"].to_pylist()
        return bool(some) and set(some) <= set(others)

    def _cells(
        self, matrices: Matrices, own: list[Expr]
    ) -> tuple[list[Expr], Table, dict[str, Meaning], int]:
        """Prepare matrices for the join, as a table of their values at the pairs needed.

        Returns the same four things as `_table`. Small matrices are taken whole.
        """
        if len(own) != 2:
            raise InputError(
                f"{self.key}.keys: a matrix needs two, the row's zone and the column's"
            )
        ours, zones = [], []
        for key, ids in zip(own, matrices.zones(self.settings.lookup), strict=True):
            listed = pa.table({"zone": ids})
            a, b = _comparable(key, column_in(listed.schema, "zone"))
            ours.append(a)
            zones.append(evaluator(listed)(b))
            if len(zones[-1].drop_null().unique()) < len(ids) - zones[-1].null_count:
                raise InputError(f"{self.key}: {self.name} names a zone twice")
        wanted, width = self._wanted(matrices.names), len(zones[1])
        if len(zones[0]) * width * (2 + len(wanted)) <= _SMALL:
            cell = np.arange(len(zones[0]) * width)
        else:
            cell = np.sort(np.concatenate([np.empty(0, int), *self._pairs(ours, zones)]))
        row, column = np.divmod(cell, width)
        columns = dict(
            zip(self._keyed(ours), (zones[0].take(row), zones[1].take(column)), strict=True)
        )
        columns |= {name: matrices.cells(matrix, row, column) for matrix, name in wanted.items()}
        return ours, self.rows.engine.from_arrow(pa.table(columns)), {}, len(cell)

    def _pairs(self, keys: list[Expr], zones: list[pa.Array]) -> list[np.ndarray]:
        """Find the distinct cells of a matrix that the data's rows need, as flat positions."""
        found = []
        for part in self.rows.group(self._keyed(keys), {}).stream():
            row, column = (
                positions(whole(part[n]).cast(zones[n].type), zones[n]) for n in range(2)
            )
            known = (
                (row >= 0)
                & (column >= 0)
                & part[0].is_valid().to_numpy()
                & part[1].is_valid().to_numpy()
            )
            found.append((row * len(zones[1]) + column)[known])
        return found


def _comparable(ours: Expr, theirs: Expr) -> tuple[Expr, Expr]:
    """Convert two keys to one type: numbers if either is typed so, and otherwise text.

    So 7 matches 7.0 always, and 007 only where one side has lost its zeros by being a number.
    """
    kinds = {ours.kind, theirs.kind}
    if "integer" in kinds and kinds <= {"integer", "float", "number", "text"}:
        return x.integer(ours), x.integer(theirs)
    if kinds & {"float", "number", "boolean"} and "date" not in kinds:
        return x.number(ours), x.number(theirs)
    if "date" in kinds:  # a day may be typed as its midnight
        a, b = (x.replaced(x.text(key), " 00:00:00", "") for key in (ours, theirs))
        return a, b
    return x.code(ours), x.code(theirs)
