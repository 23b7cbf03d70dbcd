"""Nights in sequence, on both engines, against fits of the same days in memory."""

import json
import shutil
from datetime import date, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from commands import command, settings
from deltalake import DeltaTable
from studies import ROOT

from glam_spark import Glam, InputError, aggregate
from glam_spark.backends import to_table
from glam_spark.data.aggregation import sums_of
from glam_spark.data.dataset import prepare
from glam_spark.data.days import Days
from glam_spark.data.files import open_source
from glam_spark.data.rows import read_rows
from glam_spark.data.simulation import Region
from glam_spark.jobs.aggregate import job
from glam_spark.jobs.glam.job import estimate
from glam_spark.jobs.markets import from_offers
from glam_spark.study.file_section import Files
from glam_spark.study.loading import check_study, load_study
from glam_spark.warehouse.store import Warehouse
from glam_spark.workflow.drift import drift
from glam_spark.workflow.spans import spans_within

STUDY = load_study(ROOT / "conf" / "nightly.yaml").record()
STUDY |= {"estimate": {"clusters": 2}, "nightly": {"date": "day", "days": 3}}
del STUDY["assign"]


def trips(number):
    return Region(300, 0).trips(number * 12_000, (number + 1) * 12_000).to_pandas()


def put(folder, day, frame):
    (part := folder / "trips" / f"day=2026-01-{day:02}").mkdir(parents=True, exist_ok=True)
    frame.to_parquet(part / "part.parquet")


def exported(study, table, *options):
    file = study.with_name("out.parquet")
    run = command("export", study, table, file, "--json", *options)["export"]["run_id"]
    return run, pd.read_parquet(file)


@pytest.fixture(scope="module")
def nights(engine, tmp_path_factory):
    """Days 1 to 3; then day 4 arrives and day 3 is corrected; then a night that fails its gates."""
    folder = tmp_path_factory.mktemp("nights") / "with space"
    for day in (1, 2, 3):
        put(folder, day, trips(day))
    study = folder / "study.yaml"
    data = STUDY["data"] | {"path": "trips"}
    study.write_text(json.dumps(STUDY | {"data": data, "warehouse": "warehouse"}))
    first, idle = (command("nightly", study, "--json") for _ in range(2))
    put(folder, 4, trips(4))
    put(folder, 3, trips(9))
    second = command("nightly", study, "--json")
    worse = settings(estimate__tolerance=3, estimate__max_passes=1, utilities__walking={"new": 1})
    bad = command("nightly", study, "--json", *worse, code=3)
    return SimpleNamespace(study=study, first=first, idle=idle, second=second, bad=bad, worse=worse)


@pytest.fixture
def copied(nights, tmp_path):
    """Options that put the nights' study on a copy of their warehouse."""
    shutil.copytree(nights.study.with_name("warehouse"), tmp_path / "warehouse")
    return settings(warehouse=str(tmp_path / "warehouse"))


def test_an_unchanged_night_does_nothing(nights):
    run = nights.first["nightly"]["run_id"]
    assert nights.first["nightly"]["status"] == "published"
    assert nights.idle == {
        "nightly": {"status": "unchanged", "current": run, "last_run": run, "failed_gates": []}
    }
    assert len(command("runs", nights.study, "--json")["runs"]) == 3


def test_only_new_and_changed_days_are_aggregated_and_give_the_windows_markets(nights):
    summary = nights.second["aggregate"]
    assert (summary["aggregated_days"], summary["stored_days"]) == (2, 1)
    assert nights.second["nightly"]["first_day"] == "2026-01-02"
    window = pd.concat(map(trips, (2, 9, 4)))
    expected = aggregate(STUDY, window).markets
    pd.testing.assert_frame_equal(exported(nights.study, "markets")[1], expected, check_dtype=False)
    assert summary["shares"] == pytest.approx(
        window["mode"].value_counts(normalize=True).to_dict(), abs=1e-3
    )


def test_drift_is_the_change_since_the_current_run(nights):
    rows = exported(nights.study, "drift")[1].set_index(["measure", "name"])
    for key, of in {
        ("mean_taste", "cost"): lambda s: s["estimate"]["mean_tastes"]["cost"],
        ("value_of_time", "time"): lambda s: s["policy"]["value_of_time"]["time"]["ratio_of_means"],
        ("share", "transit"): lambda s: s["aggregate"]["shares"]["transit"],
    }.items():
        (row,) = rows.loc[rows.index == key].itertuples()
        assert (row.before, row.after) == (of(nights.first), of(nights.second))
        assert row.change == row.after - row.before != 0
    assert nights.second["estimate"]["warm_start"]
    assert rows.query("measure == 'prior'")["change"].abs().max() < 1


def test_a_night_that_fails_its_gates_leaves_the_current_run(nights):
    night, current = nights.bad["nightly"], nights.second["nightly"]["run_id"]
    assert (night["status"], night["current"]) == ("rejected", current)
    assert night["failed_gates"][0] == "estimate did not converge"
    assert night["failed_gates"][1].startswith("accuracy in sample fell from")
    assert night["warnings"] == [
        "parameters added since the current run: new",
        "parameters removed since the current run: asc_walking",
    ]
    assert nights.bad["aggregate"]["aggregated_days"] == 0
    assert exported(nights.study, "tastes")[0] == current
    assert "taste_new" in exported(nights.study, "tastes", "--run", night["run_id"])[1]
    assert "unchanged" in command("nightly", nights.study, *nights.worse, code=3)


def test_each_nights_report_has_the_drift_so_far(nights):
    assert not [name for name in nights.first["report"]["figures"] if "drift" in name]
    assert "drift of value_of_time" in nights.second["report"]["figures"]
    second, bad = (
        Path(n["report"]["path"]).read_text("utf-8") for n in (nights.second, nights.bad)
    )
    assert "REJECTED" not in second
    assert bad.index("REJECTED") < bad.index("Over the last 3 nightly runs")


def test_rollback_and_retention(nights, copied, tmp_path):
    first, second, bad = (n["nightly"]["run_id"] for n in (nights.first, nights.second, nights.bad))
    assert "no nightly run 'x'" in command("rollback", nights.study, *copied, "--to", "x", code=2)
    done = command("rollback", nights.study, *copied, "--json")["rollback"]
    assert done == {"current": first, "previous": second}
    assert "no earlier published run" in command("rollback", nights.study, *copied, code=2)
    before = exported(nights.study, "tastes", *copied)
    assert before[0] == first

    # The oldest run is the current one, and the newest needs the days that the second summed.
    options = [*copied, *nights.worse, *settings(nightly__keep=1)]
    night = command("nightly", nights.study, *options, "--json", code=3)["nightly"]
    assert night["removed_runs"] == sorted([second, bad])
    pd.testing.assert_frame_equal(exported(nights.study, "tastes", *copied)[1], before[1])
    for table, kept in (("tastes", night["run_id"]), ("day_sums", second)):
        folder = tmp_path / "warehouse" / table
        assert {p.name for p in folder.glob("run_id=*")} == {f"run_id={first}", f"run_id={kept}"}
        assert set(DeltaTable(folder).to_pandas()["run_id"]) == {first, kept}
    assert {p.stem for p in tmp_path.glob("warehouse/reports/*.html")} == {first, night["run_id"]}
    command("rollback", nights.study, *copied, "--to", night["run_id"])
    assert f"{night['run_id']}  nightly  aggregate, estimate, policy, nightly  current" in command(
        "runs", nights.study, *copied
    )


def test_a_single_job_reads_the_current_run(nights, copied):
    found = command("policy", nights.study, *copied, "--json")["policy"]["value_of_time"]["time"]
    assert found["median"] == pytest.approx(
        nights.second["policy"]["value_of_time"]["time"]["median"]
    )


def test_bad_trips_and_empty_windows_are_named_and_store_nothing(nights, copied, tmp_path):
    put(tmp_path, 5, trips(5).assign(cost=np.inf))
    options = [*copied, *settings(data__path=str(tmp_path / "trips"))]
    assert "infinite value of 'cost'" in command("nightly", nights.study, *options, code=2)
    assert "no trips from 2025-12-30 to 2026-01-01; its days run from 2026-01-05" in command(
        "nightly", nights.study, *options, "--until", "2026-01-01", code=2
    )
    assert "nightly.until" in command("nightly", nights.study, "--until", "1/2/26", code=2)
    assert "no `nightly` section" in command("nightly", ROOT / "conf" / "markets.yaml", code=2)
    assert len(command("runs", nights.study, *copied, "--json")["runs"]) == 3


@pytest.mark.parametrize("store", ["local", "remote"])
def test_spans_of_days_give_the_windows_markets_as_it_moves(engine, store, tmp_path, monkeypatch):
    """Nine days have spans of three. Day 6 has no trips, and day 8 is corrected within its span."""
    if store == "remote":  # where the engine itself must add up the sums
        monkeypatch.setattr(type(engine), "for_small_tables", lambda engine, folder: engine)
    frames = {day: trips(day).iloc[:2000] for day in range(1, 12) if day != 6}
    for day, frame in frames.items():
        put(tmp_path, day, frame)
    given = STUDY | {"data": STUDY["data"] | {"path": "trips"}, "warehouse": "warehouse"}
    given |= {"nightly": {"date": "day", "days": 9, "keep": 1, "max_accuracy_drop": 1}}
    given = {key: part for key, part in given.items() if key not in ("policy", "report")}
    (study := tmp_path / "study.yaml").write_text(json.dumps(given | {"estimate": {}}))
    read, read_days = [], Warehouse.read_days
    monkeypatch.setattr(
        Warehouse, "read_days", lambda w, held: read.append(held) or read_days(w, held)
    )

    def night(last):
        summary = command("nightly", study, "--until", f"2026-01-{last:02}", "--json")["aggregate"]
        window = pd.concat(frame for day, frame in frames.items() if last - 9 < day <= last)
        found, expected = exported(study, "markets")[1], aggregate(STUDY, window).markets
        pd.testing.assert_frame_equal(found, expected, check_dtype=False)
        return summary["aggregated_days"], summary["stored_days"]

    assert night(9) == (8, 0)
    assert night(10) == (1, 7)
    assert len(read[-1]) <= 4  # where there are seven stored days
    frames[8] = trips(20).iloc[:2000]
    put(tmp_path, 8, frames[8])
    assert night(11) == (2, 6)


def test_spans_never_overlap_or_leave_their_window():
    rng = np.random.default_rng(0)
    for _ in range(200):
        first, length = date(2026, 1, 1) + timedelta(int(rng.integers(99))), rng.integers(1, 400)
        window = [(first + timedelta(i)).isoformat() for i in range(length)]
        days = [day for day in window if rng.random() < 0.8]
        spans = spans_within(first, date.fromisoformat(window[-1]), days)
        held = [day for within in spans.values() for day in within]
        assert len(set(held)) == len(held)
        assert len(spans) + len(days) - len(held) <= 3 * length**0.5 + 1
        for name, within in spans.items():
            start, end = name.split("_to_")
            assert window[0] <= start < end <= window[-1]
            assert within == [day for day in days if start <= day <= end]


def days_in(engine, path, column="day"):
    return Days(open_source(engine, str(path), None, "data.path", Files()), column, "trips")


@pytest.mark.parametrize("partitioned", [True, False])
def test_a_delta_tables_days_change_only_with_their_rows(engine, spark, tmp_path, partitioned):
    path, days = str(tmp_path / "trips"), [date(2026, 1, n) for n in (1, 2, 3)]
    for day in days:
        frame = spark.createDataFrame(pd.DataFrame({"day": day, "trip": range(50)})).coalesce(1)
        writer = frame.write.option("delta.enableDeletionVectors", "true")
        writer.save(path, "delta", "append", ["day"] if partitioned else [])

    def digests():
        found = days_in(engine, path)
        assert sorted(found.files) == days
        return found.digests(days)

    before = digests()
    spark.sql(f"DELETE FROM delta.`{path}` WHERE day = '2026-01-02' AND trip = 7")
    assert [day for day, digest in digests().items() if digest != before[day]] == [days[1]]


@pytest.mark.parametrize(
    "values",
    [
        ["2026-01-31", " 2026-02-01T08:00"],
        [20260131, 20260201],
        [datetime(2026, 1, 31, 23, 59), datetime(2026, 2, 1)],
    ],
)
def test_days_in_any_type(engine, tmp_path, values):
    pd.DataFrame({"a.day": values}).to_parquet(tmp_path / "t.parquet", coerce_timestamps="us")
    days = days_in(engine, tmp_path / "t.parquet", "a.day")
    assert sorted(days.files) == [date(2026, 1, 31), date(2026, 2, 1)]
    assert days.rows([date(2026, 2, 1)]).count() == 1


@pytest.mark.parametrize(("value", "shown"), [("01/02/2026", "'01/02/2026'"), (None, "no date")])
def test_an_unreadable_day_is_named(engine, tmp_path, value, shown):
    pd.DataFrame({"day": ["2026-01-01", value]}).to_parquet(tmp_path / "t.parquet")
    with pytest.raises(InputError, match=f"has rows with {shown} in 'day'"):
        days_in(engine, tmp_path / "t.parquet")


@pytest.mark.parametrize("how", [{}, {"update": "msa"}, {"method": "posterior"}])
def test_a_warm_start_keeps_the_labels(how):

    given = STUDY | {"estimate": {"clusters": 2} | how}
    old = Glam(given).fit(pd.concat(map(trips, range(4)))).summary()["estimate"]
    study = check_study(given)
    data = prepare(to_table(pd.concat(map(trips, range(1, 5)))), "trips", study)
    rows = read_rows(data, study)
    offers = job.from_sums(sums_of(rows, study, {}), rows, data, None, study).offers
    for order in (1, -1):
        swapped = {
            k: old[k][::order] for k in ("priors", "cluster_markets", "prior_spreads") if k in old
        }
        new = estimate(from_offers(offers, study), study, study.estimate, old | swapped).summary
        then, now = (pd.DataFrame(s["priors"]).to_numpy() for s in (swapped, new))
        assert np.abs(now - then).sum() < np.abs(now - then[::-1]).sum() / 4


def test_the_record_of_any_other_job_loads_again():
    assert check_study(check_study(STUDY).for_jobs("logit").record()).logit


def test_priors_of_another_number_of_clusters_are_not_paired():
    rows = drift({"estimate": {"priors": [{"a": 1.0}]}}, {"estimate": {"priors": [{"a": 2.0}] * 2}})
    assert [(row["cluster"], row["before"], row["after"]) for row in rows] == [
        (0, None, 2),
        (1, None, 2),
    ]
