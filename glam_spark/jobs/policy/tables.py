"""The columns of the small tables of a policy's answers."""

from collections.abc import Sequence

import pyarrow as pa

from glam_spark.jobs.outcome import NUMBERS
from glam_spark.policy import scenarios, values
from glam_spark.study.policy_sections import BY_ALTERNATIVE

_TEXT, _WHOLE, _REAL = pa.string(), pa.int64(), pa.float64()
RESPONSES = {
    "elasticity": "elasticities",
    "weighted_elasticity": "weighted_elasticities",
    "diversion": "diversion",
    "weighted_diversion": "weighted_diversion",
}
POINT = ("trips", "revenue", "charges", "surplus_change")
ZONE_SUMS = ("trips", "revenue", "added_trips", "revenue_loss")


def _schema(*parts: tuple[Sequence[str], pa.DataType]) -> pa.Schema:
    return pa.schema([(name, kind) for names, kind in parts for name in names])


_WHERE = ("name", "grouping", "group_name"), _TEXT
SCHEMAS = {
    "policy_responses": _schema(
        _WHERE, (["alternative"], _TEXT), (["markets"], _WHOLE), (list(RESPONSES), _REAL)
    ),
    "policy_values": _schema(
        (["measure"], _TEXT),
        _WHERE,
        (["unit"], _TEXT),
        (values.COUNTS, _WHOLE),
        (
            ["trips", "median", "weighted_median", "ratio_of_means", "weighted_ratio_of_means"],
            _REAL,
        ),
        (["quantiles", "weighted_quantiles", "below_toll"], NUMBERS),
    ),
    "policy_scenarios": _schema(
        _WHERE,
        (["level"], _REAL),
        (scenarios.COUNTS, _WHOLE),
        ([*scenarios.AMOUNTS, "surplus_change", "surplus_change_per_trip"], _REAL),
        (BY_ALTERNATIVE, NUMBERS),
    ),
    "policy_optima": _schema((["name", "objective"], _TEXT), (["level", "value", *POINT], _REAL)),
    "policy_discounts": _schema(
        (["budget"], _REAL), (["zone"], _TEXT), (["chosen"], pa.bool_()), (ZONE_SUMS, _REAL)
    ),
}
