"""Expressions compiled to DuckDB's SQL. Users' text enters only as bound parameters.

Arithmetic may leave a NaN where a value is missing. That becomes NULL where anything but further
arithmetic reads it, since DuckDB ranks NaN above every number. Only `isnan` and `isfinite` may look
for one: DuckDB settles a comparison from a Parquet file's least and greatest values, without NaN.
"""

import re
from collections.abc import Mapping

import pyarrow as pa

from glam_spark.backends.embedded.plan import Parameters, Plan, Query, positions
from glam_spark.engine.expr import (
    DAY,
    DECIMAL,
    FALSE,
    NUMBER_WORDS,
    WHOLE,
    Expr,
    least_positive,
    literal,
)

_TYPES = {"number": pa.float64(), "text": pa.string(), "boolean": pa.bool_()}
_SQL_TYPES = {"number": "DOUBLE", "text": "VARCHAR", "boolean": "BOOLEAN"}
_LONGEST = 4000  # characters: a longer part is computed once, in a step of its own
_PART = re.compile(r"\bh(\d+)_\d+")  # the name of such a part, which starts with its step

# Given a NaN or a NULL, these operations return one of the two. They may also make a NaN.
_ARITHMETIC = {
    "add": "({0} + {1})",
    "subtract": "({0} - {1})",
    "multiply": "({0} * {1})",
    "divide": "({0} / nullif({1}, 0))",
    "log": "CASE WHEN {0} > 0 THEN ln({0}) END",
    "asin": "CASE WHEN abs({0}) <= 1 THEN asin({0}) END",
    "to_number": "{0}::DOUBLE",
    **{name: name + "({0})" for name in ("abs", "exp", "sqrt", "sin", "cos", "floor", "ceil")},
}
_WITHOUT_NAN = "CASE WHEN NOT isnan({0}) THEN {0} END"
_ESCAPED = r"replace(replace({0}, '\', '\\'), '|', '\|')"
_WORDS = " ".join(f"WHEN '{word}' THEN '{value}'::DOUBLE" for word, value in NUMBER_WORDS.items())

# A template's fields are the operation's arguments and then its text constants.
_OPERATIONS = {
    "power": _WITHOUT_NAN.format("pow({0}, {1})"),
    "format": (
        "CASE WHEN {0} = floor({0}) AND abs({0}) < 1e18 THEN {0}::BIGINT::VARCHAR ELSE "
        "replace(rtrim(rtrim(printf('%.9f', {0}), '0'), '.'), 'inf', 'Infinity') END"
    ),
    "trim": "nullif(trim({0}, ' '), '')",
    "strip": "nullif(trim({0}, {1}), '')",
    "extract": "nullif(regexp_extract({0}, {1}, 1), '')",
    "captured": "TRY_CAST(regexp_extract({0}, {1}, 1) AS DOUBLE)",
    "only_if": "CASE WHEN {0} THEN {1} END",
    "difference": "TRY_CAST({0}::HUGEINT - {1} AS BIGINT)",
    "remainder": "(({0}::HUGEINT % nullif({1}, 0) + {1}) % nullif({1}, 0))::BIGINT",
    "quotient": (
        "TRY_CAST(({0} - ({0}::HUGEINT % nullif({1}, 0) + {1}) % nullif({1}, 0)) // {1} AS BIGINT)"
    ),
    "to_integer": "TRY_CAST({0} AS BIGINT)",
    "clock": "(epoch_us(TRY_CAST({0} AS TIMESTAMP)) / 1e6)",
    "epoch": "(epoch_us({0}) / 1e6)",
    "in_zone": "timezone({1}, {0}::TIMESTAMPTZ)",
    "lower": "lower({0})",
    "contains": "contains({0}, {1})",
    "matches": "regexp_matches({0}, {1})",
    "translate": "translate({0}, {1}, {2})",
    "replace": "replace({0}, {1}, {2})",
    "equal": "({0} = {1})",
    "less": "({0} < {1})",
    "less_equal": "({0} <= {1})",
    "and": "({0} AND {1})",
    "or": "({0} OR {1})",
    "not": "(NOT {0})",
    "is_null": "({0} IS NULL)",
    "choose": "CASE WHEN {0} THEN {1} ELSE {2} END",
    "entry": "list_filter({0}, lambda e: e.key = {1})[1].value",
}


def type_of(e: Expr, schema: pa.Schema) -> pa.DataType:
    """The Arrow type of an expression's values."""
    if e.op == "column":
        return schema.field(e.value).type
    if e.kind == "integer" and e.op != "only_if":
        return pa.int64()
    if e.op == "map":
        return pa.map_(pa.string(), type_of(e.args[0], schema))
    return _TYPES[e.kind] if e.kind in _TYPES else type_of(e.args[-1], schema)


class Compiler:
    """Compiles the expressions of one query over a table with this schema."""

    def __init__(self, schema: pa.Schema) -> None:
        self._schema = schema
        self._columns: Mapping[str, str] = dict(
            zip(schema.names, positions(len(schema)), strict=True)
        )
        self._parameters = Parameters()
        self._bound: dict[str, str] = {}
        self._done: dict[Expr, str] = {}
        self._steps: list[dict[str, str]] = []  # the long parts' SQL and names, in order of need

    def query(self, sql: str, source: Plan) -> Query:
        """Make the query for a SELECT of compiled expressions, which refers to its input as {0}.

        That input is `source`, with a column added for each long part that is computed once.
        """
        for parts in self._steps:
            added = ", ".join(f"{part} AS {name}" for part, name in parts.items())
            source = Query(f"SELECT *, {added} FROM {{0}}", [source])
        return Query(sql, [source], self._parameters)

    def sql(self, e: Expr) -> str:
        """An expression's SQL, which is NULL wherever the value is missing."""
        if e.op not in _ARITHMETIC or (e.op == "to_number" and e.args[0].kind != "float"):
            return self._unguarded(e)
        return self._shortened(_WITHOUT_NAN.format(self._unguarded(e)))

    def _unguarded(self, e: Expr) -> str:
        if e not in self._done:
            self._done[e] = self._shortened(self._compile(e))
        return self._done[e]

    def _shortened(self, sql: str) -> str:
        return sql if len(sql) <= _LONGEST else self._computed_once(sql)

    def _computed_once(self, sql: str) -> str:
        """The name of a column, added by an earlier step, that holds the value of some SQL."""
        step = max((int(found) + 1 for found in _PART.findall(sql)), default=0)
        if step == len(self._steps):
            self._steps.append({})
        return self._steps[step].setdefault(sql, f"h{step}_{len(self._steps[step])}")

    def _text(self, value: str) -> str:
        if value not in self._bound:
            self._bound[value] = self._parameters.bind(value)
        return self._bound[value]

    def _texts(self, values: tuple[str, ...]) -> str:
        return ", ".join(map(self._text, values))

    def _compile(self, e: Expr) -> str:
        if e.op == "column":
            return self._columns[e.value]
        if e.op == "literal":
            return self._literal(e)
        if e.op in _ARITHMETIC:
            return _ARITHMETIC[e.op].format(*map(self._unguarded, e.args))
        if e.op == "checked":
            return self._unguarded(e.args[0])
        if e.op == "not_finite":
            return f"(isfinite({self._unguarded(e.args[0])}) IS NOT TRUE)"
        guarded = self._unguarded if e.op == "among_numbers" else self.sql
        args = list(map(guarded, e.args))
        if e.op not in _OPERATIONS:
            return self._irregular(e, args)
        constants = [e.value] if isinstance(e.value, str) else e.value or ()
        return _OPERATIONS[e.op].format(*args, *map(self._text, constants))

    def _literal(self, e: Expr) -> str:
        if e.value is None:
            return f"NULL::{_SQL_TYPES[e.kind]}"
        if e.kind == "text":
            return self._text(e.value)
        return f"'{float(e.value)!r}'::DOUBLE" if e.kind == "number" else str(bool(e.value))

    def _irregular(self, e: Expr, args: list[str]) -> str:
        """Compile an operation that no fixed template fits, given its arguments' SQL."""
        first, listed = args[0], ", ".join(args)
        match e.op:
            case "min" | "max":
                known = " AND ".join(f"{arg} IS NOT NULL" for arg in args)
                function = "least" if e.op == "min" else "greatest"
                return f"CASE WHEN {known} THEN {function}({listed}) END"
            case "coalesce" if e.args[1:] == (FALSE,):
                # Only as the test of a CASE does DuckDB skip the parts that cannot matter.
                return f"CASE WHEN {first} THEN true ELSE false END"
            case "coalesce" | "either":
                return f"coalesce({listed})"
            case "among":
                return f"coalesce({first} IN ({self._texts(e.value)}), false)"
            case "among_numbers":  # most values fail the first test, which is quick
                codes = ", ".join(self._literal(literal(value)) for value in e.value)
                least = self._literal(literal(least_positive(e.value)))
                beyond = f"({first} <= -1 OR {first} >= {least}) AND {first} = floor({first})"
                return f"CASE WHEN {beyond} THEN {first} IN ({codes}) ELSE false END"
            case "rename":
                old, new = (self._texts(side) for side in zip(*e.value, strict=True))
                return f"coalesce(list_extract([{new}], list_position([{old}], {first})), {first})"
            case "parse_integer":  # DuckDB would round decimals, and read 1e3 and 0x10
                whole = f"regexp_matches({first}, {self._text(WHOLE)})"
                return f"CASE WHEN {whole} THEN TRY_CAST({first} AS BIGINT) END"
            case "calendar":
                time = f"make_timestamp(TRY_CAST(floor({first}) * 1e6 AS BIGINT))"
                parts = {
                    "date": f"{time}::DATE::VARCHAR",
                    "weekday": f"(isodow({time}) - 1)::DOUBLE",
                }
                return parts.get(e.value, f"{e.value}({time})::DOUBLE")
            case "respell":
                return self._respelt(first, e.value)
            case "parse":
                return self._computed_once(self._parsed(first))
            case "to_text":
                is_time = pa.types.is_timestamp(type_of(e.args[0], self._schema))
                return f"{first}::TIMESTAMP::VARCHAR" if is_time else f"{first}::VARCHAR"
            case "day":
                return rf"regexp_replace({first}, {self._text(DAY)}, '\1-\2-\3')"
            case "on_days":
                return f"({first}::DATE::VARCHAR IN ({self._texts(e.value)}))"
            case "identifier":
                return "(" + " || '|' || ".join(map(_ESCAPED.format, args)) + ")"
            case "map":
                entries = ", ".join(
                    f"struct_pack(key := {self._text(key)}, value := {value})"
                    for key, value in zip(e.value, args, strict=True)
                )
                return f"list_filter([{entries}], lambda e: e.value IS NOT NULL)"
        raise AssertionError(f"unknown operation: {e.op}")

    def _respelt(self, text: str, names: tuple[str, ...]) -> str:
        if not names:
            return text
        proper, lowered = self._texts(names), self._texts(tuple(name.lower() for name in names))
        found = f"list_extract([{proper}], list_position([{lowered}], lower({text})))"
        return f"CASE WHEN {text} IN ({proper}) THEN {text} ELSE coalesce({found}, {text}) END"

    def _parsed(self, text: str) -> str:
        """Return the SQL that reads text as a number.

        A plain cast will not do, since DuckDB would also read 1_000, +-1 and nan as numbers.
        Matching the pattern of a decimal is slow, so the quick tests come first.
        """
        number = f"TRY_CAST({text} AS DOUBLE)"
        plain = f"isfinite({number}) AND NOT contains({text}, '_') AND NOT prefix({text}, '+-')"
        return (
            f"CASE WHEN {plain} THEN {number} "
            f"WHEN regexp_matches({text}, {self._text(DECIMAL)}) THEN {number} "
            f"ELSE CASE lower({text}) {_WORDS} END END"
        )
