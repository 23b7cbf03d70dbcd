"""Models and tests print as something that a person can read."""

from dataclasses import asdict
from xml.etree import ElementTree

import pytest
from studies import CONF

from glam_spark import Glam, HypothesisTest, LatentClass, Logit, RouteChoice


@pytest.mark.parametrize(
    ("model", "study", "fact"),
    [
        (Glam, "markets", "method='projection'"),
        (Logit, "choices", "time, cost, asc_bus, asc_walk>"),
        (LatentClass, "choices", "classes=[1, 2, 3]"),
        (RouteChoice, "routes", "time, left_turn, u_turn>"),
    ],
)
def test_a_model_says_what_it_is(model, study, fact):
    text = repr(model(CONF / f"{study}.yaml"))
    assert text.startswith(f"<{model.__name__} of ")
    assert fact in text


def test_a_large_model_is_cut_short():
    utilities = {"a": {f"b{n}": f"x{n}" for n in range(50)}, "b": {}}
    model = Logit({"data": {"layout": "wide", "choice": "mode"}, "utilities": utilities})
    assert repr(model).endswith("b4, b5 and 44 more>")


def test_a_hypothesis_test_prints_the_fields_that_it_has():
    test = HypothesisTest("likelihood_ratio", 12.3456, 2, 0.0020853)
    assert str(test) == repr(test)
    assert repr(test) == (
        "Likelihood-ratio test (statistic: 12.346; degrees of freedom: 2; p-value: 0.00209)"
    )
    assert list(asdict(test)) == ["test", "statistic", "degrees_of_freedom", "p_value", "note"]
    page = ElementTree.fromstring(HypothesisTest("hausman", 0.0, 0, None, "<b> &")._repr_html_())
    assert [cell.text for cell in page.iter("td")] == ["0.000", "0", "<b> &"]
