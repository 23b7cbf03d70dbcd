"""Bad data is refused with a count and example ids, with or without aggregation."""

import numpy as np
import pandas as pd
import pytest

from glam_spark import Glam
from glam_spark.errors import InputError

WIDE = {"layout": "wide", "id": "zone", "counts": {"bus": "n", "car": "m"}}
SHARES = {"counts": None, "shares": {"bus": "s", "car": "r"}, "size": "size"}
LONG = {"layout": "long", "id": "zone", "alternative": "mode", "count": "n"}
TRIPS = {"layout": "trips", "id": "zone", "alternative": "mode"}


def spoilt(**values):
    """Six zones, of which z1 and z4 have the given values."""
    good = {"t": 1.5, "n": 3, "m": 1, "s": 0.75, "r": 0.25, "size": 4, "w": 1, "mode": "bus"}
    rows = [{"zone": f"z{i}", **good, **(values if i in (1, 4) else {})} for i in range(6)]
    return pd.DataFrame(rows)


def refusal(frame, data, **sections):
    study = {"data": data, "utilities": {"bus": {"time": "t"}, "car": {}}, **sections}
    with pytest.raises(InputError) as caught:
        Glam(study).fit(frame)
    return str(caught.value)


@pytest.fixture(params=[{}, {"aggregate": {"by": "zone"}}], ids=["markets", "aggregated"])
def sections(request):
    return request.param


@pytest.mark.parametrize(
    ("values", "data", "problem"),
    [
        ({"t": "slow"}, {}, "text in the number column 't'"),
        ({"n": "1,200"}, {}, "text in the number column 'n'"),
        ({"t": np.nan}, {}, "a missing, NaN or infinite value of 't'"),
        ({"t": -np.inf}, {}, "a missing, NaN or infinite value of 't'"),
        ({"n": np.inf}, {}, "a missing, NaN or infinite count in column 'n'"),
        ({"n": -1}, {}, "a negative count in column 'n'"),
        ({"w": -1}, {"weight": "w"}, "a negative weight"),
        ({"s": 0.5}, SHARES, "shares that do not sum to one"),
        ({"w": 0}, {"available": {"car": "w"}}, "a chosen but unavailable alternative"),
        ({"w": None}, {"where": "w > 0"}, "a missing value in data.where"),
        ({"w": "x"}, {"where": "w > 0"}, "text in the number column 'w'"),
        ({"size": 3}, {"outside": "home", "size": "size"}, "counts that exceed data.size"),
        ({"mode": "tram"}, {"counts": None, "choice": "mode"}, "a blank or unknown alternative"),
    ],
)
def test_bad_values(values, data, problem, sections):
    message = refusal(spoilt(**values), WIDE | data, **sections)
    assert f"2 rows with {problem}, such as z1" in message
    assert "z4" in message and "z0" not in message


@pytest.mark.parametrize("data", [LONG, TRIPS])
@pytest.mark.parametrize("values", [{"t": "slow"}, {"t": np.nan}, {"mode": None}, {"w": 0}])
def test_bad_values_in_other_layouts(data, values):
    message = refusal(spoilt(**values), data | {"available": "w"}, aggregate={"by": "zone"})
    assert "2 rows with" in message and "z1" in message and "z4" in message


@pytest.mark.parametrize("data", [WIDE, LONG])
def test_duplicate_keys(data, sections):
    message = refusal(spoilt(zone="z0"), data, **sections)
    assert "3 rows with a duplicate id" in message and "such as z0;" in message


def test_blank_ids(sections):
    assert "2 rows with no value for 'zone'" in refusal(spoilt(zone=None), WIDE, **sections)


def test_missing_columns_are_listed_together(sections):
    message = refusal(spoilt().rename(columns={"zone": "Zones", "m": "k"}), WIDE, **sections)
    assert "no column 'zone': did you mean 'Zones'?" in message
    assert "data.counts.car: no column 'm'" in message


@pytest.mark.parametrize("data", [WIDE, LONG])
def test_no_rows(data, sections):
    message = refusal(spoilt(), data | {"where": "t > 9"}, **sections)
    assert "data.where: 0 rows of the frame meet 't > 9'" in message
    assert "the frame has 0 rows" in refusal(spoilt()[:0], data, **sections)


def test_a_term_without_a_finite_value():
    message = refusal(spoilt(t=0), WIDE, utilities={"bus": {"time": "log(t)"}, "car": {}})
    assert (
        "2 markets with no finite value of 'log(t)' (utilities.bus.time), such as z1, z4" in message
    )


def test_more_clusters_than_markets():
    assert "7 clusters are more than the 6" in refusal(spoilt(), WIDE, estimate={"clusters": 7})


def test_crossed_bounds():
    message = refusal(spoilt(), WIDE, bounds={"time": {"min": 1, "max": 0}})
    assert "bounds.time: the bounds are crossed: min 1 is above max 0" in message


def test_a_circular_derivation():
    assert "in terms of itself" in refusal(
        spoilt(), WIDE | {"derive": {"a": "b", "b": "a"}, "weight": "a"}
    )
