"""Rows without ids, coded alternatives, counts in several columns, blanks and codes for none."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import yaml
from commands import command
from pytest import approx
from survey_data import BY_MODE, GENERIC, LONG, MODES, WIDE, N, facts, fit, long, tastes, wide

from glam_spark import Glam, InputError, aggregate, ask
from glam_spark.data.files import open_source
from glam_spark.study.file_section import Files

CODES = dict(zip((1, 2, 3), MODES, strict=True))
NUMBERS = {name: code for code, name in CODES.items()}
RIGHT = tastes(long())


def test_rows_are_numbered_as_they_lie_in_their_files(engine, tmp_path):
    sizes, first = {"a.csv": 5, "b b.csv": 400_000, "c.csv": 70}, 0
    for name, size in sizes.items():
        rows = pd.DataFrame({"n": range(first + 1, first + size + 1), "pad": "x" * 12})
        rows.to_csv(tmp_path / name, index=False, sep=";" if name == "b b.csv" else ",")
        first += size
    table = open_source(engine, str(tmp_path), None, "data.path", Files()).table.numbered("row")
    found = table.select(table.pick(["n", "row"])).collect().to_pandas()
    assert len(found) == first and (found["n"].astype(int) == found["row"]).all()


def test_a_file_without_ids_has_the_holdout_of_its_frame(engine, tmp_path):
    frame = wide().assign(
        mode=lambda f: f["mode"].map(NUMBERS).astype(float), kept=np.arange(N) % 9
    )
    frame.to_csv(tmp_path / "t.csv", index=False)
    data = WIDE | {"codes": CODES, "holdout": 0.3, "where": "kept > 0"}
    study = {"data": data | {"path": "t.csv"}, "utilities": BY_MODE, "logit": {}, "warehouse": "w"}
    (tmp_path / "s.yaml").write_text(json.dumps(study))
    found = command("run", tmp_path / "s.yaml", "--json")["logit"]
    result = fit(frame, data, BY_MODE)
    with_ids = fit(frame.assign(n=np.arange(N) + 1), data | {"id": "n"}, BY_MODE)
    assert found["parameters"] == approx(facts(result)["parameters"])
    assert facts(result)["parameters"] == facts(with_ids)["parameters"]
    assert list(result.predictions["row"].astype(int)) == list(frame.index[frame.kept > 0] + 1)


def test_glam_says_that_rows_without_ids_must_keep_their_order():
    frame = wide().assign(car=20, bus=np.arange(N) % 7 + 1, rail=5)
    policy = {"responses": {"fare": {"column": "cost_bus"}}}
    data = {"layout": "wide", "counts": {mode: mode for mode in MODES}}
    study = {"data": data, "utilities": BY_MODE, "policy": policy}
    assert (
        "same order"
        in ask(study, Glam(study).fit(frame), frame).summary()["policy"]["warnings"][-1]
    )


@pytest.mark.parametrize("written", [int, float, str, lambda n: f"{n:.2f}"])
def test_codes_name_alternatives_however_they_are_written(written):
    frame = long().assign(mode=lambda f: f["mode"].map(NUMBERS).map(written))
    assert tastes(frame, LONG | {"codes": CODES}) == approx(RIGHT)
    own = dict.fromkeys(CODES, GENERIC["*"])
    assert tastes(frame, LONG, own) == approx(RIGHT)
    terms = [{"*": GENERIC["*"] | {"bus": test}} for test in ('mode == "bus"', "mode == 2")]
    named = tastes(long(), LONG, terms[0])
    assert [tastes(frame, LONG | {"codes": CODES}, each) for each in terms] == [approx(named)] * 2


def test_several_codes_may_be_one_alternative_of_trips():
    trips = pd.DataFrame({"zone": 1, "mode": ["1", "1.0", "2", "3", "3"], "time": [1, 2, 6, 7, 9]})
    data = {"layout": "trips", "alternative": "mode", "codes": {1: "car", 2: "car", 3: "bus"}}
    study = {"data": data, "aggregate": {"by": "zone"}, "utilities": {"*": {"time": "time"}}}
    markets = aggregate(study, trips).markets.set_index("alternative")
    assert markets[["count", "time"]].to_dict("index") == {
        "bus": {"count": 2, "time": 8},
        "car": {"count": 3, "time": 3},
    }


def test_the_error_for_unnamed_codes_has_the_line_to_paste():
    frame = wide().assign(mode=lambda f: f["mode"].map(NUMBERS))
    with pytest.raises(InputError, match="codes: ") as refusal:
        fit(frame, WIDE, BY_MODE)
    line = yaml.safe_load(re.search("`(codes: .*?)`", str(refusal.value))[1])
    assert tastes(frame, WIDE | line, BY_MODE) == approx(RIGHT)


@pytest.mark.parametrize(
    ("column", "mend"),
    [
        ("price.bus", "write: `price.bus` / 2"),
        ("bus fare", "write: `bus fare` / 2"),
        ("bus-fare", "write `bus-fare`"),
    ],
)
def test_the_error_for_an_odd_name_has_its_back_quotes(column, mend):
    with pytest.raises(InputError, match=re.escape(mend)):
        fit(long().rename(columns={"cost": column}), LONG, {"*": {"cost": f"{column} / 2"}})


def test_counts_are_added_and_blanks_are_zero_only_if_asked():
    flows = pd.DataFrame({"own": [3, None, 6], "firm": [1, 2, None], "bus": [None, 4, 2]})
    data = {"layout": "wide", "counts": {"car": ["own", "firm"], "bus": "bus"}}
    utilities = {"car": {"asc": 1}, "bus": {}}
    with pytest.raises(InputError, match="`blank_counts: zero`"):
        fit(flows, data, utilities)
    found = facts(fit(flows, data | {"blank_counts": "zero"}, utilities))
    assert found["parameters"]["asc"] == approx(np.log(12 / 6))
    assert any(text.startswith("3 rows with a blank count") for text in found["warnings"])


@pytest.mark.parametrize("code", [-999, -1, 9999])
@pytest.mark.parametrize("kind", [float, str])
def test_a_code_for_no_value_is_warned_of_until_it_is_named(code, kind):
    income = np.where(np.arange(N) % 50 == 7, code, np.linspace(10, 90, N))
    frame, terms = long(income=income.astype(kind)), GENERIC | {"car": {"income": "hundreds"}}
    data = LONG | {"derive": {"hundreds": "income / 100"}}
    [warning] = [text for text in facts(fit(frame, data, terms))["warnings"] if "missing:" in text]
    assert f"is {code} in 18 rows" in warning
    data |= yaml.safe_load(re.search("`(missing: .*?)`", warning)[1])
    with pytest.raises(InputError, match="18 rows with a missing"):
        fit(frame, data, terms)
    found = facts(fit(frame, data | {"where": "not missing(income)"}, terms))
    right = tastes(frame[frame.income.astype(float) != code], data, terms)
    assert found["parameters"] == approx(right) and found["excluded_rows"] == 54


def test_codes_are_found_among_trips_and_real_values_are_not_taken_for_them():
    trips = long(zone=np.arange(N) % 5).query("chosen == 1").assign(late=np.arange(N) % 9 - 4)
    study = {
        "data": {"layout": "trips", "alternative": "mode"},
        "aggregate": {"by": "zone"},
        "utilities": {"*": {"time": "time", "late": "late"}},
    }
    assert aggregate(study, trips).summary()["aggregate"]["warnings"] == []
    trips.iloc[-1, trips.columns.get_loc("time")] = -999
    [warning] = aggregate(study, trips).summary()["aggregate"]["warnings"]
    assert warning.startswith("'time' is -999 in 1 row")


def test_codes_for_all_columns_pass_over_ids_and_a_misspelt_column_is_refused():
    assert facts(fit(long(), LONG | {"missing": [99, "refused"]}))["cases"] == N
    with pytest.raises(InputError, match=r"data\.missing: no column 'tyme'"):
        fit(long(), LONG | {"missing": {"tyme": -9}})


@pytest.mark.parametrize(
    ("units", "per_km"), [(None, 1000), ("feet", 1 / 0.0003048), ("kilometres", 1)]
)
def test_projected_locations_give_distances_in_kilometres(units, per_km):
    km = np.random.default_rng(0).uniform(400, 450, (60, 2))
    frame = wide()[:60].assign(x=km[:, 0] * per_km, y=km[:, 1] * per_km, car=9, bus=5, rail=2)
    study = {
        "data": {"layout": "wide", "counts": {mode: mode for mode in MODES}},
        "utilities": BY_MODE,
        "assign": {"locations": [["x", "y"]], "neighbours": 1, "units": units},
    }
    found = Glam(study).fit(frame[:50]).predict(frame[50:])
    apart = np.linalg.norm(km[50:, None] - km[:50], axis=2)
    assert list(found["neighbour_distance"]) == approx(list(apart.min(axis=1)), rel=1e-6)


@pytest.mark.parametrize(
    ("sections", "key"),
    [
        ({"groups": {"public": ["bus", "rail"]}}, "groups"),
        ({"instruments": {"columns": "time"}}, "instruments"),
        ({"network": {"links": "links.csv"}}, "network"),
        ({"logit": {"frequency_weights": True}}, "logit.frequency_weights"),
        ({"data": LONG | {"segment": "id % 2"}}, "data.segment"),
        ({"data": LONG | {"derive": {"hours": "time / 60"}}}, "data.derive"),
        ({"estimate": {"method": "posterior", "tolerance": 1}}, "estimate.tolerance"),
        ({"groups": {"public": ["bus", "rail"]}, "compare": {}}, None),
        ({"data": LONG | {"segment": "id % 2"}, "estimate": {}}, None),
    ],
)
def test_a_key_that_no_job_uses_is_named(sections, key):
    found = [text for text in facts(fit(long(), **sections))["warnings"] if "is not used" in text]
    assert [text.split()[0] for text in found] == ([key] if key else [])
