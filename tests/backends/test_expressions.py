"""Expressions mean the same in DuckDB, in Arrow, in Spark and in plain Python."""

import math
import random

import numpy as np
import pandas as pd
import pytest

from glam_spark.backends import to_table
from glam_spark.data.scope import Scope
from glam_spark.engine import expr as x
from glam_spark.errors import InputError
from glam_spark.study.expression import Expression

PYTHON = {name: getattr(math, name) for name in ("ceil", "floor", "sqrt", "log", "exp", "sin")}
NUMBERS = [
    *("({n} + {n})", "({n} - {n})", "({n} * {n})", "({n} / 4)", "({n} // 2)", "({n} % -2)"),
    *("(-{n})", "({n} ** 2)", "abs({n})", "floor({n})", "ceil({n})", "min({n}, {n})"),
    *("max({n}, {n}, 0)", "({n} if {t} else {n})", "({t} * {n})"),
]
TESTS = [
    *("({n} < {n})", "({n} >= {n})", "({n} == {n})", "({n} != {n})", "({n} < {n} <= {n})"),
    *("({n} in [1, 2, -3])", "({n} not in (0, 1))", "({t} and {t})", "({t} or {t})", "(not {t})"),
]
ROUGH = pd.DataFrame(
    {
        "v": [4.0, 0.0, -1.0, np.nan],
        "zip": ["007", "7", " 7.0 ", None],
        "word": ["work", "NA", "", "5d"],
        "written": ["+1.5", "1E3", ".5", "TRUE"],
        "whole": [7, 7, 8, 2],
        "odd": ["1_000", "+-1", "nan", "-Infinity"],
        "cost ($). x": [1.0, 2.0, 3.0, 4.0],
    }
)
WORKED = {
    "v + 1": [5, 1, 0, None],
    "1 / v": [0.25, None, -1, None],
    "log(v / 4)": [0, None, None, None],
    "sqrt(v)": [2, 0, None, None],
    "v ** 0": [1, 1, 1, None],
    "max(v, 1)": [4, 1, 1, None],
    "v > 0": [1, 0, 0, None],
    "v > 0 or whole == 2": [1, 0, 0, 1],
    "v > 0 and whole > 2": [1, 0, 0, 0],
    "1 if v else 2": [1, 2, 1, None],
    "coalesce(v, 9)": [4, 0, -1, 9],
    "missing(v)": [0, 0, 0, 1],
    "missing(word)": [0, 1, 1, 0],
    "zip == 7": [1, 1, 1, None],
    "zip == '007'": [1, 0, 0, None],
    "zip == whole": [1, 1, 0, None],
    "whole == '7'": [1, 1, 0, 0],
    "v == '4'": [1, 0, 0, None],
    "word in ['work', 'NA']": [1, 1, None, 0],
    "word + 0": [None] * 4,
    "odd * 1": [None, None, None, -math.inf],
    "sqrt(v) + 1 > 1": [1, 0, None, None],
    "min(sqrt(v), 1)": [1, 0, None, None],
    "sqrt(v) ** 0": [1, 1, None, None],
    "written * 2": [3, 2000, 1, 2],
    "`cost ($). x` * 2": [2, 4, 6, 8],
    'word == "x\' or 1=1"': [0, 0, None, 0],
}


@pytest.fixture
def evaluating(tables):
    if tables.name == "spark":
        return lambda frame, texts: evaluate(tables.spark.createDataFrame(frame), texts)
    return evaluate


def evaluate(frame, texts):
    table = to_table(frame)
    scope = Scope(table.schema, "the frame")
    columns = {
        f"e{i}": x.number(scope.bind(Expression.parse(t), "key")) for i, t in enumerate(texts)
    }
    scope.verify()
    found = table.select(columns).collect().to_pydict().values()
    return dict(zip(texts, found, strict=True))


def draw(rng, depth, forms=NUMBERS):
    if depth <= 0:
        return rng.choice(
            ["a", "b", "c", "2", "0.5"] if forms is NUMBERS else ["(a > 0)", "(b < c)"]
        )
    text = rng.choice(forms)
    for hole, inner in (("{n}", NUMBERS), ("{t}", TESTS)):
        while hole in text:
            text = text.replace(hole, draw(rng, depth - 1, inner), 1)
    return text


def test_random_expressions_agree_with_python(evaluating):
    rng = random.Random(0)
    frame = pd.DataFrame(np.random.default_rng(0).integers(-6, 7, (25, 3)) / 2, columns=[*"abc"])
    texts = [draw(rng, 2 + i % 2) for i in range(40)]
    texts += ["log(abs(a) + 1) * exp(b) - sqrt(abs(c)) / (2 + sin(a))", "-a ** 2 - b - c"]
    for text, found in evaluating(frame, list(dict.fromkeys(texts))).items():
        expected = [eval(text, dict(PYTHON), row) for row in frame.to_dict("records")]
        assert found == pytest.approx(expected), text


def test_missing_values_text_and_odd_names(evaluating):
    assert evaluating(ROUGH, list(WORKED)) == WORKED


@pytest.mark.parametrize(
    "column",
    [
        pd.array([2, None, 3], "Int64"),
        pd.array([2, None, 3], "Float32"),
        pd.array(["2", None, "3"], "string[pyarrow]"),
        pd.Categorical([2, None, 3]),
        pd.Categorical(["2", None, "3"]),
        [2.0, None, "3"],
        pd.arrays.SparseArray([2, np.nan, 3]),
    ],
)
@pytest.mark.parametrize("rows_for_arrow", [-1, 9])
def test_pandas_types_read_alike(column, rows_for_arrow, monkeypatch):
    monkeypatch.setattr("glam_spark.backends.embedded.at_hand.MOST_ROWS", rows_for_arrow)
    found = evaluate(pd.DataFrame({"a": column}), ["a + 1", "a == '2'"])
    assert found == {"a + 1": [3, None, 4], "a == '2'": [1, None, 0]}


def test_a_column_of_nothing_is_missing():
    assert evaluate(pd.DataFrame({"a": [None, None]}), ["coalesce(a, 1)"]) == {
        "coalesce(a, 1)": [1, 1]
    }


def test_arithmetic_on_a_text_literal_is_refused():
    with pytest.raises(InputError, match="is text, where a number is needed"):
        evaluate(ROUGH, ["v + 'work'"])


def test_a_long_chain_does_not_grow_as_duckdb_compiles_it(monkeypatch):
    monkeypatch.setattr("glam_spark.backends.embedded.at_hand.MOST_ROWS", -1)
    text = "v" + " + 1" * 140
    assert evaluate(ROUGH, [text])[text] == [144, 140, 139, None]
