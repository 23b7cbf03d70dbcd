"""The control function, against simulated truth, plain OLS and residuals made by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from endogenous_data import (
    COUNTS,
    FUEL,
    MODES,
    TRUTH,
    fit,
    simulate,
    study,
    warned,
    with_terms,
)
from pandas.testing import assert_frame_equal
from pytest import approx

from glam_spark import Glam, InputError, LatentClass, Logit
from glam_spark.engine import batches

HELD = {"holdout": "held"}
BY_HAND = with_terms(taxi={"control_cost_taxi": "residual"})
GROUPS = {"road": [["car", "taxi"], ["bus", "walk"]], "rest": ["bus", "taxi", "walk"]}


def ols(frame, attribute, regressors, mode="taxi"):
    """On the training markets that offer the mode and a choice."""
    choice = frame.filter(like="has_").sum(axis=1) > 1
    rows = frame[~frame.held & choice & (frame[f"has_{mode}"] == 1)]
    return sm.OLS(rows[attribute], sm.add_constant(rows[regressors])).fit()


def residual(frame, line):
    slopes = line.params.drop("const")
    return frame[line.model.endog_names] - line.params["const"] - frame[slopes.index] @ slopes


def assert_is(record, line):
    terms = [slope for slope in record["terms"].values() if slope]  # a constant's is zero
    instruments = [*record["instruments"].values()]
    assert [record["constant"], *terms, *instruments] == approx(line.params.tolist())
    excluded = np.eye(len(line.params))[-len(instruments) :]
    assert record["f_statistic"] == approx(line.f_test(excluded).fvalue)
    assert (record["r2"], record["markets"]) == approx((line.rsquared, line.nobs))


def assert_same(first, second):
    assert_frame_equal(first, second, check_like=True, rtol=1e-5, atol=1e-5)


def lengthen(frame):
    long = pd.wide_to_long(frame, ["time", "cost", "has", "n"], "id", "mode", "_", r"\w+")
    return long.reset_index().query("has == 1").drop(columns="has")


def glam_tastes(frame, **sections):
    return fit(frame, **sections)[1]["mean_tastes"]


def logit_tastes(frame, **sections):
    return Logit(study(**sections)).fit(frame).parameters.set_index("name")["estimate"]


@pytest.mark.parametrize(("tastes", "bias"), [(glam_tastes, 0.06), (logit_tastes, 0.2)])
def test_it_removes_the_price_bias(tastes, bias):
    frame = simulate(3000)
    assert tastes(frame)["cost"] > TRUTH["cost"] + bias
    controlled = tastes(frame, instruments=FUEL)
    assert {name: controlled[name] for name in TRUTH} == approx(TRUTH, abs=0.02)
    # The residual is 0.6 appeal + 0.2 toll, and the utility has 0.6 appeal.
    assert controlled["control_cost_taxi"] == approx(0.36 / 0.40, abs=0.05)


@pytest.mark.parametrize("tastes", [glam_tastes, logit_tastes])
def test_an_exogenous_price_leaves_the_control_no_taste(tastes):
    found = tastes(simulate(1000, appeal=0), instruments=FUEL)
    assert (found["cost"], found["control_cost_taxi"]) == approx((TRUTH["cost"], 0), abs=0.03)


@pytest.mark.parametrize("block_rows", [10**6, 40])
def test_the_first_stage_is_ols_on_the_training_markets(block_rows, monkeypatch):
    monkeypatch.setattr(batches, "BLOCK_ROWS", block_rows)
    frame = simulate(150, offered=0.6)
    frame[[*COUNTS.values()]] *= np.arange(1, 151)[:, None]  # markets still weigh the same
    frame["fuel"] += 1e4
    _, summary = fit(frame, HELD, instruments=FUEL | {"columns": ["fuel", "toll * toll"]})
    (record,) = summary["first_stage"]
    assert (record["attribute"], record["alternative"]) == ("cost_taxi", "taxi")
    frame["square"] = frame.toll**2
    assert_is(record, ols(frame, "cost_taxi", ["time_taxi", "fuel", "square"]))
    assert not warned(summary, "weak")


@pytest.mark.parametrize(("model", "job"), [(Glam, "estimate"), (Logit, "logit")])
def test_held_out_markets_play_no_part(model, job):
    frame, model = simulate(100), model(study(HELD, instruments=FUEL))
    changed = frame.copy()
    changed.loc[frame.held, ["cost_taxi", "fuel", "n_bus"]] *= 3
    before, after = (model.fit(f).summary()[job]["first_stage"] for f in (frame, changed))
    assert before == after != []


@pytest.mark.parametrize(
    ("model", "sections", "tables"),
    [
        (Glam, {}, ["tastes", "assignments"]),
        (Glam, {"estimate": {"update": "msa", "clusters": 2}}, ["tastes", "assignments"]),
        (Glam, {"bounds": {"control_cost_taxi": {"max": 0.3}}}, ["tastes", "assignments"]),
        (Logit, {}, ["parameters", "predictions"]),
        (Logit, {"logit": {"fixed": {"control_cost_taxi": 0.3}}}, ["parameters", "predictions"]),
        (LatentClass, {"latent_class": {"classes": 2, "starts": 2}}, ["predictions"]),
    ],
)
def test_it_equals_a_residual_made_by_hand(model, sections, tables, tmp_path):
    frame = simulate(120, clusters=2, offered=0.8)
    new = simulate(15, seed=1, offered=0.8).drop(columns=[*COUNTS.values()])
    new["cost_taxi"] += 1  # which a first stage fitted to the new markets would absorb
    line = ols(frame, "cost_taxi", ["time_taxi", "fuel"])
    found = model(study(HELD, instruments=FUEL, **sections)).fit(frame)
    by_hand = model(study(HELD, utilities=BY_HAND, **sections))
    expected = by_hand.fit(frame.assign(residual=residual(frame, line)))
    for table in tables:
        assert_same(getattr(found, table), getattr(expected, table))
    found.save(tmp_path / "model")
    predicted = expected.predict(new.assign(residual=residual(new, line)))
    for result in (found, type(found).load(tmp_path / "model")):
        assert_same(result.predict(new), predicted)


def test_a_control_fixed_at_zero_is_no_control():
    frame, bounds = simulate(80), {"control_cost_taxi": {"min": 0, "max": 0}}
    fixed = fit(frame, instruments=FUEL, bounds=bounds)[0].tastes
    assert_same(fixed.drop(columns="taste_control_cost_taxi"), fit(frame)[0].tastes)


def test_group_instruments_average_the_available_others():
    frame = simulate(200, offered=0.7)
    utilities = with_terms(bus={"wait": "toll"})  # which walking lacks, and so counts as zero
    instruments = {"endogenous": "cost_taxi", "from_groups": ["time", "wait"]}
    _, summary = fit(frame, HELD, utilities=utilities, groups=GROUPS, instruments=instruments)

    def mean(**terms):
        offered = {mode: term.where(frame[f"has_{mode}"] == 1) for mode, term in terms.items()}
        return pd.DataFrame(offered).mean(axis=1).fillna(0)

    built = {
        "time of others in road": mean(car=frame.time_car),
        "time of others in rest": mean(bus=frame.time_bus, walk=frame.time_walk),
        "wait of others in rest": mean(bus=frame.toll, walk=0 * frame.toll),
    }
    (record,) = summary["first_stage"]
    assert [*record["instruments"]] == [*built]
    assert_is(record, ols(frame.assign(**built), "cost_taxi", ["time_taxi", *built]))


@pytest.mark.parametrize("layout", ["long", "trips"])
def test_layouts_agree(layout):
    frame = simulate(60, offered=0.8).query("has_bus + has_taxi + has_walk > 0")
    sections = {"groups": GROUPS, "instruments": FUEL | {"from_groups": "time"}}
    wide, _ = fit(frame, HELD, **sections)
    sections["instruments"]["endogenous"] = {"cost": "taxi"}
    rows, data = lengthen(frame), {"layout": layout, "alternative": "mode"} | HELD
    if layout == "long":
        data |= {"id": "id", "count": "n"}
    else:
        halves = (rows.assign(cost=rows.cost + d, fuel=rows.fuel - d) for d in (-0.3, 0.3))
        rows, data["weight"], sections["aggregate"] = pd.concat(halves), "n", {"by": "id"}
    utilities = {"*": {"time": "time", "cost": "cost"}, "taxi": {"asc_taxi": 1}}
    found = Glam(study(utilities=utilities, **sections) | {"data": data}).fit(rows)
    new = simulate(10, seed=1, offered=0.8)
    for first, second in [
        (found.tastes, wide.tastes),
        (found.assignments, wide.assignments),
        (found.predict(lengthen(new).drop(columns="n")), wide.predict(new)),
    ]:
        first = first.rename(columns={"taste_control_cost": "taste_control_cost_taxi"})
        assert_same(*(t.filter(regex="^(taste|fitted|predicted)_") for t in (first, second)))


def test_each_attribute_of_each_alternative_has_its_own_equation():
    frame = simulate(150, offered=0.8)
    instruments = {
        "endogenous": ["cost_taxi", "time_taxi", "cost_bus"],
        "columns": {"*": "fuel", "taxi": ["toll", "noise"]},
    }
    found, summary = fit(frame, HELD, instruments=instruments)
    lines = {
        "cost_taxi": ols(frame, "cost_taxi", ["fuel", "toll", "noise"]),
        "time_taxi": ols(frame, "time_taxi", ["fuel", "toll", "noise"]),
        "cost_bus": ols(frame, "cost_bus", ["time_bus", "fuel"], "bus"),
    }
    assert len(summary["first_stage"]) == 3
    for record in summary["first_stage"]:
        assert_is(record, lines[record["attribute"]])
    frame = frame.assign(**{f"r_{name}": residual(frame, line) for name, line in lines.items()})
    utilities = with_terms(
        bus={"control_cost_bus": "r_cost_bus"},
        taxi={"control_cost_taxi": "r_cost_taxi", "control_time_taxi": "r_time_taxi"},
    )
    assert_same(found.assignments, fit(frame, HELD, utilities=utilities)[0].assignments)


def test_alternatives_share_the_control_of_one_column():
    frame = simulate(100, offered=0.8)
    data = {"layout": "long", "id": "id", "alternative": "mode", "count": "n"} | HELD
    utilities = {"*": {"time": "time", "cost": "cost"}, "taxi": {"asc_taxi": 1}}
    given = study(utilities=utilities, instruments={"endogenous": "cost", "columns": "fuel"})
    found = Glam(given | {"data": data}).fit(lengthen(frame))
    for mode in MODES:
        line = ols(frame, f"cost_{mode}", [f"time_{mode}", "fuel"], mode)
        frame[f"r_{mode}"] = residual(frame, line)
    by_hand = with_terms(**{mode: {"control_cost": f"r_{mode}"} for mode in MODES})
    assert_same(found.assignments, fit(frame, HELD, utilities=by_hand)[0].assignments)


@pytest.mark.parametrize("term", ["cost_taxi * x", "scaled"])
def test_every_term_that_reads_the_attribute_is_endogenous(term):
    frame = simulate(100)
    data = HELD | {"derive": {"fare": "cost_taxi", "scaled": "fare * x"}}
    _, summary = fit(frame, data, utilities=with_terms(taxi={"rich": term}), instruments=FUEL)
    assert_is(summary["first_stage"][0], ols(frame, "cost_taxi", ["time_taxi", "fuel"]))


def test_a_derived_attribute_may_be_endogenous():
    frame, utilities = simulate(100), with_terms(taxi={"cost": "fare"})
    data = HELD | {"derive": {"fare": "cost_taxi + abs(toll)"}}
    _, summary = fit(frame, data, utilities=utilities, instruments=FUEL | {"endogenous": "fare"})
    frame["fare"] = frame.cost_taxi + frame.toll.abs()
    assert_is(summary["first_stage"][0], ols(frame, "fare", ["time_taxi", "fuel"]))


@pytest.mark.parametrize(
    ("model", "job"), [(Glam, "estimate"), (Logit, "logit"), (LatentClass, "latent_class")]
)
def test_a_weak_instrument_gives_a_warning(model, job):
    given = study(instruments=FUEL | {"columns": "noise"}, latent_class={"classes": 1})
    summary = model(given).fit(simulate(100)).summary()[job]
    assert warned(summary, "weak instruments")
    assert warned(
        summary, f"cost_taxi of 'taxi' (F = {summary['first_stage'][0]['f_statistic']:.1f}"
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"columns": []}, "too few for 'taxi'.* 0 instruments"),
        ({"endogenous": ["cost_taxi", "time_taxi"]}, "too few for 'taxi'.* 1 instrument "),
        ({"columns": ["fuel", "2 * fuel + 1"]}, "with each other: .*fuel.*2 \\* fuel"),
        ({"columns": ["fuel", "0 * toll + 0.1"]}, "constant.*0 \\* toll"),
        ({"columns": ["fuel", "1 - time_taxi"]}, "exogenous terms: .*1 - time_taxi"),
        ({"columns": "cost_taxi * 2"}, "'cost_taxi \\* 2' is itself endogenous"),
        ({"columns": "fare"}, "'fare' is itself endogenous"),
        ({"from_groups": "cost"}, "'cost' is endogenous for 'taxi'"),
        ({"endogenous": "cost_taxy"}, "'cost_taxy'.*cost_taxi"),
        ({"endogenous": {"cost_taxi": "bus"}}, "'bus' does not use 'cost_taxi'"),
        ({"endogenous": {"cost_taxi": "taxy"}}, "no alternative is 'taxy'.*taxi"),
        ({"columns": {"taxy": "fuel"}}, "no alternative is 'taxy'.*taxi"),
        ({"columns": "fule"}, "instruments.*'fule'.*fuel"),
        ({"from_groups": "tmie"}, "no utility has 'tmie'.*time"),
        ({"columns": "log(fuel)"}, "no finite value of 'log\\(fuel\\)'"),
    ],
)
def test_bad_instruments_are_refused(change, message):
    data = {"derive": {"fare": "cost_taxi + 1"}}
    with pytest.raises(InputError, match=f"(?s){message}"):
        fit(simulate(40), data, groups=GROUPS, instruments=FUEL | change)


def test_a_first_stage_needs_markets_and_an_attribute_that_varies():
    with pytest.raises(InputError, match=r"cost_taxi of 'taxi'.* 3 training markets"):
        fit(simulate(3), instruments=FUEL)
    with pytest.raises(InputError, match="cost_taxi of 'taxi' is the same everywhere"):
        fit(simulate(30).assign(cost_taxi=0.1), instruments=FUEL)


def test_an_instrument_may_be_missing_where_its_alternative_is_unavailable():
    frame = simulate(60, offered=0.7)
    holed = frame.assign(**{c: frame[c].where(frame.has_taxi == 1) for c in ("fuel", "cost_taxi")})
    assert_same(*(fit(f, instruments=FUEL)[0].tastes for f in (holed, frame)))


@pytest.mark.parametrize("model", [Glam, Logit])
def test_new_markets_need_the_instruments(model):
    frame = simulate(40)
    result = model(study(instruments=FUEL)).fit(frame)
    with pytest.raises(InputError, match=r"(?s)instruments.*'fuel'"):
        result.predict(frame.drop(columns="fuel"))


def test_a_fare_that_the_first_stage_fits_exactly_is_refused():
    # Such as a tariff. The residual is rounding error, to which a logit would fit a vast taste.
    frame = simulate(60).eval("cost_taxi = 1 + 2.1 * fuel + 0.3 * time_taxi")
    with pytest.raises(InputError, match="cost_taxi"):
        Logit(study(instruments=FUEL)).fit(frame)
