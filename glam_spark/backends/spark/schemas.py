"""Converting schemas between Spark and Arrow.

PySpark's own converters are private, and change from release to release.
"""

import pyarrow as pa
from pyspark.sql import types as T

_PAIRS: list[tuple[T.DataType, pa.DataType]] = [
    (T.BooleanType(), pa.bool_()),
    (T.ByteType(), pa.int8()),
    (T.ShortType(), pa.int16()),
    (T.IntegerType(), pa.int32()),
    (T.LongType(), pa.int64()),
    (T.FloatType(), pa.float32()),
    (T.DoubleType(), pa.float64()),
    (T.StringType(), pa.string()),
    (T.BinaryType(), pa.binary()),
    (T.DateType(), pa.date32()),
    (T.TimestampType(), pa.timestamp("us", "UTC")),
    (T.TimestampNTZType(), pa.timestamp("us")),
    (T.DayTimeIntervalType(), pa.duration("us")),
    (T.NullType(), pa.null()),
]


def arrow_schema(schema: T.StructType) -> pa.Schema:
    return pa.schema([pa.field(f.name, _arrow_type(f.dataType), f.nullable) for f in schema])


def spark_schema(schema: pa.Schema) -> T.StructType:
    return T.StructType([T.StructField(f.name, _spark_type(f.type), f.nullable) for f in schema])


def _arrow_type(kind: T.DataType) -> pa.DataType:
    """Convert a Spark type to Arrow's. One that no study can read, such as a vector, is binary."""
    if isinstance(kind, T.DecimalType):
        return pa.decimal128(kind.precision, kind.scale)
    if isinstance(kind, T.ArrayType):
        return pa.list_(pa.field("element", _arrow_type(kind.elementType), kind.containsNull))
    if isinstance(kind, T.MapType):
        values = pa.field("value", _arrow_type(kind.valueType), kind.valueContainsNull)
        return pa.map_(_arrow_type(kind.keyType), values)
    if isinstance(kind, T.StructType):
        return pa.struct(arrow_schema(kind))
    return next((ours for theirs, ours in _PAIRS if type(theirs) is type(kind)), pa.binary())


def _spark_type(kind: pa.DataType) -> T.DataType:
    if pa.types.is_map(kind):
        return T.MapType(_spark_type(kind.key_type), _spark_type(kind.item_type))
    if pa.types.is_list(kind):
        return T.ArrayType(_spark_type(kind.value_type))
    return next(theirs for theirs, ours in _PAIRS if ours == kind)
