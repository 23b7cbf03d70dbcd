"""The report's first screen: what it says, and that it fits."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from browser import rendered
from scipy.stats import norm
from studies import CONF

from glam_spark import Glam, Logit, ask, compare, write_report
from glam_spark.study.loading import load_study


def first_screen(folder, *results):
    write_report(folder / "r.html", *results)
    return re.search("<header>.*?</header>", (folder / "r.html").read_text("utf-8"), re.S)[0]


def tables(screen):
    """Read each table as {first cell: {heading: cell}}."""
    found = []
    for table in re.findall("<table>(.*?)</table>", screen):
        rows = [re.findall("<t[hd][^>]*>(.*?)</t[hd]>", row) for row in table.split("</tr>")[:-1]]
        found.append({row[0]: dict(zip(rows[0], row, strict=True)) for row in rows[1:]})
    return found


def numbers(cell):
    return [float(n) for n in re.findall(r"-?[\d.]+", cell.replace("−", "-").replace(",", ""))]


def verdict(screen):
    return re.search('class="verdict (.*?)">(.*?)</p>', unescape(screen)).groups()


def test_a_scenario_is_what_a_logit_gives_by_hand(tmp_path):
    policy = (
        "policy={cost_parameter: cost, units: {money: euros}, by: rich, scenarios: {both: "
        "{changes: [{column: car_cost, add: 2}, {column: bus_cost, multiply: 0.5}]}}}"
    )
    study = load_study(CONF / "choices.yaml", [policy, "policy.model=logit"]).record()
    rows = pd.read_csv(CONF / "choices.csv").assign(
        rich=lambda r: np.where(r.income > 40, "y", "n")
    )
    model = Logit(study).fit(rows)
    screen = first_screen(tmp_path, model, ask(study, model, rows))
    b = model.summary()["logit"]["parameters"]

    def forecast(car, bus):
        prices = np.c_[car, bus, 0 * car]
        times = np.c_[rows.car_time, rows.bus_time, 12 * rows.distance]
        odds = np.exp(b["time"] * times + b["cost"] * prices + [0, b["asc_bus"], b["asc_walk"]])
        odds[:, 2] *= rows.distance < 6
        return odds / odds.sum(axis=1, keepdims=True), prices, np.log(odds.sum(axis=1))

    (s0, p0, v0), (s1, p1, v1) = (
        forecast(rows.car_cost, rows.bus_cost),
        forecast(rows.car_cost + 2, rows.bus_cost / 2),
    )
    *_, by_alternative, by_group = tables(screen)
    assert "Change: car_cost +2, bus_cost × 0.5." in screen and "euros" in screen
    for j, name in enumerate(("car", "bus", "walk")):
        found = [numbers(cell)[0] for cell in list(by_alternative[name].values())[1:]]
        assert found[:2] == pytest.approx([100 * s0[:, j].mean(), 100 * s1[:, j].mean()], abs=0.05)
        expected = [s1 - s0, s1 * (p1 - p0), (s1 - s0) * p0]
        assert found[2:] == pytest.approx([each[:, j].sum() for each in expected], abs=0.5)
    for group, own in {"everyone": rows.index >= 0, "y": rows.rich == "y"}.items():
        money = np.r_[(s1 * (p1 - p0))[own].sum(axis=0), ((s1 - s0) * p0)[own].sum(axis=0)]
        expected = {
            "trips moved": (s1 - s0)[own].sum(axis=0).clip(0).sum(),
            "surplus": (v1 - v0)[own].sum() / -b["cost"],
            "revenue gained": money.clip(0).sum(),
            "lost": -money.clip(max=0).sum(),
        }
        found = {key: numbers(by_group[group][key])[0] for key in expected}
        assert found == pytest.approx(expected, abs=0.5)


def test_a_logit_alone_opens_with_its_value_of_time_and_its_tests(others, tmp_path):
    fit = others[0].summary()["logit"]
    screen = first_screen(tmp_path, others[0])
    values, estimates = tables(screen)
    value = fit["value_of_time"]["hourly"]
    ends = norm.interval(0.95, value["estimate"], value["clustered_error"])
    assert numbers(values["hourly"]["value"]) == pytest.approx([value["estimate"], *ends], abs=0.01)
    assert values["hourly"]["unit"] == "units of car_cost per 60 units of car_time"
    t = fit["parameters"]["asc_bus"] / fit["clustered_errors"]["asc_bus"]
    found = [numbers(estimates["asc_bus"][key])[0] for key in ("t", "p")]
    assert found == pytest.approx([t, 2 * norm.sf(abs(t))], abs=0.005)
    assert verdict(screen) == ("sound", "No check failed.")


@pytest.mark.parametrize(
    ("change", "level", "reason"),
    [
        ("logit.max_passes=1", "alarm", "the multinomial logit did NOT converge"),
        ("data.holdout=null", "sound", "nothing was held out"),
        ("logit.fixed={asc_bus: -3}", "careful", "predicted totals miss the observed trips"),
        ("logit.fixed={time: 0.01}", "careful", "a value of time is negative"),
        ("logit.fixed={cost: 3}", "careful", "equal shares predict the holdout better"),
    ],
)
def test_the_verdict_names_what_is_wrong(tmp_path, change, level, reason):
    study = load_study(CONF / "choices.yaml", [change]).record()
    result = Logit(study).fit(pd.read_csv(CONF / "choices.csv"))
    found = verdict(first_screen(tmp_path, result))
    assert found[0] == level and reason in found[1]
    assert found[1] in repr(result)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("logit.max_passes=1", "Do not rely on these results: the model that answers did NOT"),
        ("logit.fixed={cost: 0.1}", "some tastes for cost are not negative"),
        ("data.derive={car_cost: trip, bus_cost: 0 * trip}", "the cost taste is too uncertain"),
    ],
)
def test_answers_carry_the_doubts_of_a_model_that_is_out_of_sight(change, reason):
    policy = "policy={model: logit, cost_parameter: cost, value_of_time: time}"
    study = load_study(CONF / "choices.yaml", [change, policy]).record()
    rows = pd.read_csv(CONF / "choices.csv")
    assert reason in repr(ask(study, Logit(study).fit(rows), rows))


def test_segments_are_judged_on_their_whole_holdout():
    rows = pd.read_csv(CONF / "choices.csv").assign(part=lambda r: pd.factorize(r.person)[0] % 6)
    result = Logit(load_study(CONF / "choices.yaml", ["logit.by=part"]).record()).fit(rows)
    held = result.predictions.query("sample == 'holdout'")
    observed, predicted = (
        held.filter(like=kind).to_numpy() for kind in ("observed_", "predicted_")
    )
    equal_shares = -np.log(np.isfinite(predicted).sum(axis=1)).sum()
    rho2 = 1 - np.nansum(observed * np.log(predicted)) / equal_shares
    assert f"held-out cases rho² is {rho2:.3f}" in repr(result)


def test_a_mixed_models_value_is_called_a_mean_and_other_models_stand_beside_it(others, tmp_path):
    policy = (
        "policy={cost_parameter: cost, value_of_time: time, model: latent_class, beside: logit}"
    )
    study = load_study(CONF / "choices.yaml", [policy]).record()
    answers = ask(study, [others[1], others[0]], pd.read_csv(CONF / "choices.csv"))
    screen = first_screen(tmp_path, answers)
    assert "a mean over classes" in screen and "middle 80%" not in screen
    tastes = others[0].summary()["logit"]["parameters"]
    beside = next(line for line in repr(answers).splitlines() if line.startswith("  value of time"))
    assert numbers(beside.split()[-1]) == pytest.approx([tastes["time"] / tastes["cost"]], rel=2e-3)


def test_the_holdout_is_set_against_the_baselines(region, tmp_path):
    model, _, compared = region
    assert "with no baseline" in first_screen(tmp_path, model)
    screen = unescape(first_screen(tmp_path, model, compared))
    scores = compared.scores.set_index("model")["out_of_sample_accuracy"]
    assert f"neighbours' shares {scores['neighbour_shares']:.1%}" in screen
    assert f"GLAM logit {scores['glam']:.1%}" in screen and "no baseline" not in screen


def test_glam_is_doubted_where_a_baseline_beats_it(shared, tmp_path):
    study = load_study(
        shared / "studies" / "wellington.yaml", ["compare.models=[neighbour_shares]"]
    )
    markets = pd.read_csv(shared / "data" / "wellington.csv")
    compared = compare(study.record(), markets)
    scores = compared.scores.set_index("model")["out_of_sample_accuracy"]
    assert scores["neighbour_shares"] > scores["glam"]
    screen = first_screen(tmp_path, Glam(study.record()).fit(markets), compared)
    assert "GLAM logit loses to neighbours' shares" in verdict(screen)[1]


def test_every_warning_is_shown_or_counted(region, tmp_path):
    screen = unescape(first_screen(tmp_path, *region))
    page = unescape((tmp_path / "r.html").read_text("utf-8"))
    texts = {w.text for r in region for job in r._summary.values() for w in job["warnings"]}
    unshown = [text for text in texts if text not in screen]
    assert all(text in page for text in texts)
    assert f">{len(unshown)} more warnings<" in screen
    assert not re.search(r"policy\.(scenarios|value_of_time)|in_sample|neighbour_shares", screen)


MEASURING = """
<script>
addEventListener("load", () => {
  const bottom = document.querySelector("header").getBoundingClientRect().bottom;
  const overflow = document.documentElement.scrollWidth - document.documentElement.clientWidth;
  console.log("measured", innerWidth, Math.ceil(bottom), overflow);
});
</script>
"""


def test_it_fits_a_laptops_screen_and_a_phones_width(chromium, region, tmp_path):
    write_report(tmp_path / "r.html", *region)
    with (tmp_path / "r.html").open("a") as page:
        page.write(MEASURING)
    frames = (f'<iframe src="r.html" width={width} height=768></iframe>' for width in (1366, 390))
    (tmp_path / "frames.html").write_text("".join(frames))
    _, console = rendered(chromium, tmp_path / "frames.html")
    found = {
        int(width): (int(bottom), int(overflow))
        for width, bottom, overflow in re.findall(r"measured (\d+) (\d+) (\d+)", "".join(console))
    }
    assert found[1366][0] <= 768
    assert found[1366][1] == found[390][1] == 0
