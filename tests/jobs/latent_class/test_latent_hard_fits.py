"""Latent class models on data that is wrong, extreme, or too thin for them."""

import json

import numpy as np
import pandas as pd
import pytest
from latent_data import (
    EVERY,
    LOGIT,
    MAIN,
    MIXTURE,
    MODES,
    NAMES,
    SHARES,
    TASTES,
    Truth,
    fit,
    reported,
    simulate,
    study,
    summary,
)
from numpy.testing import assert_allclose

from glam_spark import InputError, LatentClass

pytestmark = pytest.mark.filterwarnings("error")
PANEL = simulate()
ALGORITHMS = ["hybrid", "em"]


def sound_fit(frame, *args, **settings):
    """A fit whose summary is strict JSON, and whose chances sum to one."""
    result = fit(frame, *args, **settings)
    json.dumps(result.summary(), allow_nan=False)
    assert_allclose(result.predictions.filter(like="predicted_").sum(axis=1), 1)
    assert_allclose(result.memberships.filter(like="posterior_").sum(axis=1), 1)
    return result


def warned(result, *words):
    return any(all(word in line for word in words) for line in summary(result)["warnings"])


def with_status(result, status):
    """The parameters that have it, which must also be without errors."""
    rows = result.parameters.query("status == @status")
    assert rows[["standard_error", "robust_error"]].isna().all(axis=None)
    return set(zip(rows["class"], rows["name"], strict=True))


SECOND_CASE = (PANEL.person == 7) & (PANEL.groupby("person").cumcount() == 1)


@pytest.mark.parametrize(
    ("membership", "changes", "message"),
    [
        (LOGIT, {"income": PANEL.income + SECOND_CASE}, "1 decision-maker .*'income'.*such as 7;"),
        (MIXTURE, {"female": PANEL.female ^ SECOND_CASE}, "'female', that varies.*such as 7;"),
        (SHARES, {"w": PANEL.w + SECOND_CASE}, "data.weight that varies.*such as 7;"),
        (LOGIT, {"income": PANEL.income.mask(SECOND_CASE)}, "missing.*'income'"),
        (MIXTURE, {"female": PANEL.female + 1}, "other than 0 or 1 .*'female'"),
        (LOGIT, {"income": 0.1}, "same value of income;"),
        (MIXTURE, {"age": 0.1, "female": 1}, "same value of age, female;"),
        (LOGIT, {"income": 3 * PANEL.female + 1}, "income, female are collinear"),
        (EVERY["full"], {"age": 2 * PANEL.income}, "income, age are collinear"),
        (EVERY["tied"], {"age": 2 * PANEL.income}, "income, age are collinear"),
        (
            SHARES,
            {f"cost_{mode}": 2 * PANEL[f"time_{mode}"] for mode in MODES},
            "time, cost: the terms are collinear",
        ),
        (SHARES, {"car": PANEL.car + PANEL.bus, "bus": 0}, "perfect separation: asc_bus;"),
    ],
)
def test_data_that_is_refused(membership, changes, message):
    with pytest.raises(InputError, match=message):
        fit(PANEL.assign(**changes), membership, {"weight": "w"})


@pytest.mark.parametrize("panel", [{}, {"panel": "person"}], ids=["cases", "panel"])
@pytest.mark.parametrize("column", ["income", "w"])
def test_what_is_personal_may_not_vary_between_the_rows_of_a_case(column, panel):
    rows = pd.concat(
        PANEL.assign(mode=mode, n=PANEL[mode], time=PANEL[f"time_{mode}"]) for mode in MODES
    ).reset_index()
    data = {"layout": "long", "id": ["case"], "alternative": "mode", "count": "n", "weight": "w"}
    model = LatentClass(study(LOGIT) | {"data": data | panel, "utilities": {"*": {"time": "time"}}})
    assert summary(model.fit(rows))["cases"] == len(PANEL)
    rows.loc[(rows.case == 5) & (rows["mode"] == "bus"), column] += 1
    with pytest.raises(InputError, match=r"income" if column == "income" else r"weight|'w'"):
        model.fit(rows)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"classes": [2, 4]}, "classes: 4 is more than the 3 decision-makers"),
        ({"select": "cross_validation"}, "folds: 5 is more than the 3 decision-makers"),
        ({"fixed": dict.fromkeys(NAMES, 0)}, "every parameter is fixed"),
        ({"population_shares": {"car": 0.5, "bus": 0.3, "rail": 0.2}}, "use data.weight instead"),
    ],
)
def test_settings_that_three_people_cannot_bear(settings, message):
    with pytest.raises(InputError, match=message):
        fit(simulate(3, cases=(40, 40)), **settings)


@pytest.mark.parametrize("covariance", ["full", "tied", "diagonal"])
def test_a_gaussian_that_collapses_is_named_and_leaves_fewer_classes(covariance):
    frame = PANEL.assign(age=PANEL.member)
    with pytest.raises(InputError, match=r"4 of 4 starts failed.*singular in age"):
        fit(frame, EVERY[covariance])
    result = sound_fit(frame, EVERY[covariance], classes=[1, 2])
    assert list(result.fits.chosen) == [True, False]
    assert list(result.fits.failed_starts) == [0, 4]
    assert warned(result, "with 2 classes", "singular in age")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_binary_variable_that_a_class_always_or_never_has(algorithm):
    result = sound_fit(PANEL.assign(female=1 - PANEL.member), MIXTURE, algorithm=algorithm)
    chances = [reported(result)[s, "probability", "female"] for s in (0, 1)]
    assert chances == pytest.approx([1, 0], abs=1e-6)
    assert with_status(result, "certain") == {(0, "female"), (1, "female")}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_class_that_never_chooses_a_mode_is_named_and_can_be_bounded(algorithm):
    tastes = TASTES.copy()
    tastes[1, NAMES.index("asc_bus")] = -50
    frame = simulate(cases=(15, 20), tastes=tastes)
    bounded = sound_fit(frame, top={"bounds": {"asc_bus": {"min": -8}}}, algorithm=algorithm)
    assert with_status(bounded, "on_bound") == {(1, "asc_bus")}
    assert bounded.fits.identified.all()
    result = sound_fit(frame, algorithm=algorithm)
    assert with_status(result, "unidentified") == {(1, "asc_bus")}
    assert warned(result, "separation", "asc_bus in class 1")


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_variable_that_separates_the_classes_is_named(algorithm):
    frame = simulate(cases=(15, 20)).assign(female=lambda f: f.member)
    result = sound_fit(frame, LOGIT, algorithm=algorithm)
    assert (0, "female") in with_status(result, "unidentified")
    assert set(result.parameters.query("kind == 'taste'").status) == {"estimated"}


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_classes_of_constants_alone_are_not_identified_by_single_choices(algorithm):
    frame = simulate(300, cases=(1, 1)).assign(has_rail=1)
    result = sound_fit(frame, fixed={"time": 0, "cost": 0}, algorithm=algorithm)
    counts = frame[MODES].sum()
    assert summary(result)["log_likelihood"] == pytest.approx(counts @ np.log(counts / 300))
    names = ("asc_bus", "asc_rail", "share")
    assert with_status(result, "unidentified") == {(s, n) for s in (0, 1) for n in names}
    assert warned(result, "Hessian is singular")
    assert not result.fits.identified.any()


def test_a_class_of_one_person_is_vanishing():
    alone = simulate(1, cases=(60, 60), shares=(0, 1)).assign(person=99, case=lambda f: -1 - f.case)
    result = sound_fit(pd.concat([simulate(60, cases=(30, 30), shares=(1,)), alone]))
    assert list(result.memberships.query("`class` == 1").decision_maker) == ["99"]
    assert warned(result, "class 1 is vanishing", "1.0 of the 61")


@pytest.mark.parametrize("model", ["shares", "logit"])
def test_too_many_classes_for_people_who_are_alike(model):
    frame = simulate(shares=(1,))
    result = sound_fit(frame, MAIN[model], classes=[1, 4])
    assert list(result.fits.chosen) == list(result.fits.identified) == [True, False]
    assert result.fits.log_likelihood.is_monotonic_increasing
    assert warned(result, "with 4 classes", "not identified")


@pytest.mark.parametrize(
    "frame",
    [
        simulate(cases=[3000, 2000, 1, 2500, 3, *[10] * 40, 1500]),
        simulate(60, cases=(1, 1), trips=80_000),
    ],
    ids=["long panels", "large counts"],
)
@pytest.mark.parametrize("model", MAIN)
def test_likelihoods_far_below_the_smallest_float(model, frame):
    result, truth = sound_fit(frame, MAIN[model]), Truth(frame, MAIN[model])
    theta = reported(result)
    assert truth.by_person(theta).min() < -1000
    assert summary(result)["log_likelihood"] == pytest.approx(truth.total(theta, False), rel=1e-10)
    assert summary(result)["converged"]
    tastes = sorted([theta[s, "taste", name] for name in NAMES] for s in (0, 1))
    assert_allclose(tastes, TASTES[:2], atol=0.25)


@pytest.mark.parametrize("model", MAIN)
def test_units_and_origins_change_no_fit(model):
    huge = {f"cost_{mode}": PANEL[f"cost_{mode}"] * 1e6 + 1e9 for mode in MODES}
    result = sound_fit(PANEL.assign(**huge, income=PANEL.income * 1e4 + 1e9), MAIN[model])
    plain = fit(PANEL, MAIN[model])
    assert summary(result)["log_likelihood"] == pytest.approx(summary(plain)["log_likelihood"])
    for column in ("estimate", "standard_error", "robust_error"):
        cost = [reported(r, column)[0, "taste", "cost"] for r in (result, plain)]
        assert cost[0] * 1e6 == pytest.approx(cost[1], rel=1e-5)


@pytest.mark.parametrize("model", MAIN)
def test_a_huge_time_is_as_good_as_unavailable(model):
    coded = PANEL.assign(time_rail=PANEL.time_rail.where(PANEL.has_rail == 1, 99_999), has_rail=1)
    result, plain = sound_fit(coded, MAIN[model]), fit(PANEL, MAIN[model])
    for column in ("estimate", "standard_error"):
        assert_allclose(result.parameters[column], plain.parameters[column], rtol=1e-4)
    extreme = result.predict(PANEL.head(5).assign(time_bus=-1e8, income=1e8))
    assert_allclose(extreme.predicted_bus, 1)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_running_out_of_passes_is_reported(algorithm):
    result = sound_fit(PANEL, max_passes=3, algorithm=algorithm)
    assert (summary(result)["converged"], summary(result)["passes"]) == (False, 3)
    assert warned(result, "did not converge", "max_passes")


@pytest.mark.parametrize("seed", range(6))
def test_cross_validation_never_scores_a_fit_on_nobody(seed):
    """Two people fall in the same of two folds half the time."""
    frame = simulate(2, cases=(40, 40))
    try:
        result = sound_fit(frame, top={"seed": seed}, select="cross_validation", folds=2)
    except InputError as error:
        assert "fold" in str(error)
    else:
        assert summary(result)["validation_log_likelihood"] < summary(result)["log_likelihood"]


def test_the_scale_of_sampling_weights_does_not_choose_the_classes():
    small, large = (
        fit(simulate(), LOGIT, {"weight": f"w * {scale}"}, classes=[1, 2, 3]).fits
        for scale in (0.01, 1000)
    )
    assert small.chosen.tolist() == large.chosen.tolist() == [False, True, False]
    assert small.sample_bic.tolist()[:2] == pytest.approx(large.sample_bic.tolist()[:2])
