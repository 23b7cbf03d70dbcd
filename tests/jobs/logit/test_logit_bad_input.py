"""A logit that cannot be fitted, or a test that cannot be made, says why."""

import numpy as np
import pandas as pd
import pytest
from logit_data import (
    COUNTS,
    LONG,
    LONG_UTILITIES,
    MODES,
    NAMES,
    UTILITIES,
    Reference,
    choosing,
    fit,
    lengthen,
    offered,
    simulate,
    study,
    summary,
    terms,
)
from pytest import approx
from scipy.optimize import linprog

from glam_spark import InputError, Logit, hausman_test, horowitz_test, likelihood_ratio_test


@pytest.fixture(scope="module")
def frame():
    return simulate(300)


def refusal(*arguments, **keywords):
    with pytest.raises(InputError) as caught:
        fit(*arguments, **keywords)
    return str(caught.value)


def adding(**more):
    return {mode: given | more.get(mode, {}) for mode, given in UTILITIES.items()}


def runaways(message):
    assert message.startswith("perfect separation"), message
    return {name for name in [*NAMES, "dummy"] if name in message.split("infinity")[0]}


@pytest.mark.parametrize(
    ("more", "problem"),
    [
        ({"car": {"asc_car": 1}}, "asc_car, asc_bus, asc_walk: the terms are collinear"),
        (
            {m: {"both": f"1e6 * {m}_time + 3e5 * {m}_cost"} for m in MODES},
            "time, cost, both: the terms are collinear",
        ),
        ({"bus": {"fare": 2.5}}, "asc_bus, fare: the terms are collinear"),
        ({m: {"income": "w * 1234.567"} for m in MODES}, "income: the term never differs"),
        ({"bus": {"rain": "w > 100"}}, "rain: the term never differs"),
        ({"bus": {"strike": "1 - bus_ok"}}, "strike: the term never differs"),
    ],
)
def test_unidentified_parameters_are_named_and_fixing_one_mends_it(frame, more, problem):
    assert f"not identified:\n  {problem}" in refusal(frame, utilities=adding(**more))
    (name,) = next(iter(more.values()))
    found = summary(frame, utilities=adding(**more), fixed={name: 0})
    assert found["parameters"] == approx(Reference(frame).parameters() | {name: 0})


def test_a_term_that_varies_only_in_the_holdout(frame):
    utilities = adding(bus={"late": "case >= 250"})
    assert "late: the term never differs" in refusal(frame, {"holdout": "case >= 250"}, utilities)


def test_an_alternative_that_is_never_available(frame):
    message = refusal(frame[frame.walk == 0].assign(walk_ok=0))
    assert "asc_walk: the term never differs" in message


def test_complete_separation(frame):
    fastest = np.where(offered(frame), terms(frame)[:, :, 0], np.inf).argmin(axis=1)
    assert "time" in runaways(refusal(choosing(frame, np.array(MODES)[fastest])))


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("cases", [1, 20])
def test_quasi_complete_separation_names_only_its_term(frame, cases, scale):
    marked = frame.assign(d=scale * frame.index.isin(frame.index[frame.bus == 1][:cases]))
    assert runaways(refusal(marked, utilities=adding(bus={"dummy": "d"}))) == {"dummy"}


def test_a_rare_dummy_separates_in_a_large_sample_too():
    large = simulate(10_000)
    marked = large.assign(d=1 * large.index.isin(large.index[large.bus == 1][:5]))
    assert runaways(refusal(marked, utilities=adding(bus={"dummy": "d"}))) == {"dummy"}


@pytest.mark.parametrize("trips", [1, 10_000])
def test_one_separated_choice_among_many_trips(trips):
    markets = simulate(100, trips=trips)
    lone = choosing(markets.head(1), "bus").assign(case=-1, car_ok=1, bus_ok=1)
    utilities = adding(bus={"dummy": "case < 0"})
    assert runaways(refusal(pd.concat([markets, lone]), COUNTS, utilities)) == {"dummy"}


@pytest.mark.parametrize(
    ("mode", "names"), [("walk", {"asc_walk"}), ("car", {"asc_bus", "asc_walk"})]
)
def test_an_alternative_that_is_never_chosen(frame, mode, names):
    assert runaways(refusal(frame[frame[mode] == 0])) == names


@pytest.mark.parametrize("least", [-5, -30, -1000])
def test_a_bound_cures_separation(frame, least):
    nobody = frame[frame.walk == 0]
    result = fit(nobody, bounds={"asc_walk": {"min": least}})
    found = result.summary()["logit"]
    assert found["converged"]
    assert found["parameters"] == approx(Reference(nobody, asc_walk=least).parameters(), abs=1e-6)
    assert list(result.parameters.status) == ["estimated"] * 3 + ["on_bound"]


def test_a_bound_on_the_wrong_side_does_not(frame):
    message = refusal(frame[frame.walk == 0], bounds={"asc_walk": {"max": -1}})
    assert runaways(message) == {"asc_walk"}


def test_small_samples_are_refused_just_when_a_linear_programme_separates_them():
    verdicts = {}
    for seed in range(60):
        small = simulate(14, seed)
        x = terms(small)
        gaps = (x[small[MODES] == 1][:, None] - x)[offered(small)]
        best = linprog(-gaps.sum(axis=0), -gaps, np.zeros(len(gaps)), bounds=(-1, 1))
        try:
            verdict = "converged" if summary(small)["converged"] else "unfinished"
        except InputError as error:
            verdict = str(error).split(":")[0]
        verdicts[seed] = verdict, "perfect separation" if best.fun < -1e-7 else "converged"
    assert {seed: pair for seed, pair in verdicts.items() if pair[0] != pair[1]} == {}
    assert len(set(verdicts.values())) == 2


@pytest.mark.parametrize(
    ("section", "problem"),
    [
        ({"fixd": {"time": 0}}, "fixd"),
        ({"fixed": {"tme": 0}}, "logit.fixed: no utility has 'tme': did you mean 'time'?"),
        ({"fixed": {"time": "slow"}}, "logit.fixed.time"),
        ({"fixed": {"time": float("nan")}}, "logit.fixed.time"),
        ({"fixed": {"time": float("inf")}}, "logit.fixed.time"),
        ({"max_passes": 0}, "logit.max_passes"),
        ({"value_of_time": {"v": {"time": "time"}}}, "logit.value_of_time.v.cost"),
        ({"value_of_time": {"v": {"time": "time", "cost": "fare"}}}, "v: no utility has 'fare'"),
        ({"population_shares": {"car": 0.5, "bus": 0.4}}, "the shares sum to 0.9"),
        ({"population_shares": {"car": 0.5, "buss": 0.5}}, "no alternative is 'buss'"),
        ({"population_shares": {"car": 1.5, "bus": -0.5}}, "logit.population_shares.bus"),
        ({"tests": {"t": {}}}, "give either `fixed`"),
        ({"tests": {"t": {"fixed": {"time": 0}, "without": "bus"}}}, "give either `fixed`"),
        ({"tests": {"t": {"fixed": {"tme": 0}}}}, "logit.tests.t: no utility has 'tme'"),
        ({"tests": {"t": {"without": ["tram"]}}}, "logit.tests.t: no alternative is 'tram'"),
        ({"fixed": {"time": 1}, "tests": {"t": {"fixed": {"time": 0}}}}, "fixed in the model"),
    ],
)
def test_a_bad_section_is_refused_before_any_data(section, problem):
    with pytest.raises(InputError) as caught:
        Logit(study(**section))
    assert problem in str(caught.value)


@pytest.mark.parametrize(
    ("data", "section", "problem"),
    [
        ({"holdout": "case >= 0"}, {}, "0 cases to estimate on"),
        ({"weight": "0 * w"}, {}, "0 cases to estimate on"),
        ({"weight": "w - 2"}, {}, "negative"),
        ({"where": "case < 0"}, {}, "data.where"),
        ({"panel": "persn"}, {}, "did you mean 'person'?"),
        ({"available": {"bus": "case < 0"}}, {}, "unavailable"),
        ({}, {"by": "regoin"}, "did you mean 'region'?"),
        ({}, {"by": "mode"}, "no segment of 'mode' could be fitted"),
        ({}, {"population_shares": {"car": 0.5, "bus": 0.5}}, "'walk' is chosen in the sample"),
        (
            {"where": "walk == 0"},
            {"population_shares": {"car": 0.5, "bus": 0.3, "walk": 0.2}},
            "'walk' is never chosen",
        ),
    ],
)
def test_a_study_that_does_not_suit_the_data(frame, data, section, problem):
    assert problem in refusal(frame, data, **section)


@pytest.mark.parametrize("column", ["region", "person", "mode", "w"])
def test_a_missing_value_is_refused_with_its_case(frame, column):
    spoilt = frame.assign(**{column: frame[column].mask(frame.case == 123)})
    message = refusal(spoilt, {"panel": "person", "weight": "w"}, by="region")
    assert "1 row with" in message and "such as 123" in message


def test_alternatives_that_only_the_data_names_are_checked_too(frame):
    message = refusal(lengthen(frame), LONG, LONG_UTILITIES, tests={"t": {"without": "wlak"}})
    assert "no alternative is 'wlak': did you mean 'walk'?" in message


def test_a_case_in_two_segments(frame):
    rows = lengthen(frame)
    rows = rows.assign(region=rows.region.mask((rows.case == 123) & (rows.chosen == 1), "south"))
    assert "123" in refusal(rows, LONG, LONG_UTILITIES, by="region")


def test_segments_must_be_keys_of_aggregated_markets():
    with pytest.raises(InputError, match=r"add 'region' to aggregate\.by"):
        Logit(study(by="region") | {"aggregate": {"by": "person"}})


def test_bad_new_cases(frame):
    rows = lengthen(frame)
    result = fit(rows, LONG, LONG_UTILITIES, by="region")
    for new, problem in (
        (rows.drop(columns="region"), "no column 'region'"),
        (rows.drop(columns="cost"), "no column 'cost'"),
        (rows.replace({"alt": {"bus": "tram"}}), "tram"),
        (rows.head(0), "0 rows"),
    ):
        with pytest.raises(InputError, match=problem):
            result.predict(new)


@pytest.mark.parametrize(
    ("restriction", "bounds"),
    [
        ({"without": ["bus", "walk"]}, {}),
        ({"without": MODES}, {}),
        ({"fixed": {"time": 0}}, {"time": {"min": -1, "max": -1}}),
    ],
)
def test_a_test_that_cannot_be_made_leaves_the_fit_standing(frame, restriction, bounds):
    found = summary(frame, bounds=bounds, tests={"t": restriction})
    (row,) = (test for test in found["tests"] if test["against"] == "t")
    assert row["p_value"] is None and row["note"].startswith("not made: ")
    assert found["parameters"] == summary(frame, bounds=bounds)["parameters"]


def test_comparisons_that_make_no_sense(frame):
    full, less = fit(frame), fit(frame, fixed={"asc_bus": 0})
    others = fit(frame[1:]), fit(frame, {"weight": "w"}), fit(frame, {"available": {}})
    renamed = fit(frame, utilities={m: {"minutes": f"{m}_time"} for m in MODES})
    for test, first, second, problem in (
        (likelihood_ratio_test, full, less, "swap them"),
        (likelihood_ratio_test, full, full, "Horowitz"),
        *((likelihood_ratio_test, less, other, "different choices") for other in others),
        *((horowitz_test, less, other, "different choices") for other in others),
        (horowitz_test, full, full.summary(), "not dict"),
        (hausman_test, Logit(study()), full, "not Logit"),
        (hausman_test, fit(frame, by="region"), full, "without `by`"),
        (hausman_test, renamed, full, "no parameter of the same name"),
    ):
        with pytest.raises(InputError, match=problem):
            test(first, second)


def test_doubtful_comparisons_give_a_note_and_no_p_value(frame):
    full, half = fit(frame), fit(frame[:150])
    for test, note in (
        (
            likelihood_ratio_test(
                fit(frame, fixed={"asc_bus": 0, "asc_walk": 0}), fit(frame, fixed={"time": 0})
            ),
            "does not contain the other",
        ),
        (hausman_test(full, full), "the same"),
        (hausman_test(full, half), "not positive definite"),
    ):
        assert test.p_value is None and note in test.note
