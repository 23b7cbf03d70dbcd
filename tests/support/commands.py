"""The command line, in this process."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout

import pandas as pd
import pytest

from glam_spark.cli import main
from glam_spark.cli.summaries import Output, show
from glam_spark.study.loading import load_study
from glam_spark.summaries import with_typed_warnings

# Rounding differs between the engines, and with it the way to a maximum.
UNSTEADY = {"passes", "start_spread", "seconds", "run_id", "new_cases", "report"}


ENGINE = None  # the one that the `engine` fixture has in hand


def with_engine(arguments):
    """A command's arguments as text, on the fixture's engine unless they name another."""
    words = [str(argument) for argument in arguments]
    if ENGINE and "--engine" not in words and words[0] != "schema":
        words += ["--engine", ENGINE]
    return words


def command(*arguments, code=0):
    """What it prints: parsed with --json, and the error after a mistake."""
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as stopped:
        main(with_engine(arguments))
    assert stopped.value.code == code, err.getvalue()
    if code == 2:
        return err.getvalue()
    return json.loads(out.getvalue()) if "--json" in arguments else out.getvalue()


def printed(summaries, study, verbose):
    """Return what a command would print of its summaries, given its study's file."""
    typed = with_typed_warnings(summaries, {})
    with redirect_stdout(io.StringIO()) as out:
        show(typed, load_study(study), Output(verbose=verbose))
    assert "None" not in out.getvalue() and "{" not in out.getvalue().replace(": {}`", "")
    return out.getvalue()


def settings(**values):
    """--set options, with __ for a dot."""
    pairs = (f"{key.replace('__', '.')}={json.dumps(value)}" for key, value in values.items())
    return [part for pair in pairs for part in ("--set", pair)]


def leaves(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    parts = (leaves(item, f"{path}/{key}") for key, item in items if key not in UNSTEADY)
    return {key: leaf for part in parts for key, leaf in part.items()}


def same_summaries(found, expected, **tolerances):
    tolerances = tolerances or {"rel": 1e-5, "abs": 1e-7}
    close = {
        key: pytest.approx(leaf, **tolerances) if isinstance(leaf, float) else leaf
        for key, leaf in leaves(expected).items()
    }
    found = leaves(found)
    assert found.keys() == close.keys(), found.keys() ^ close.keys()
    assert found == close, {
        key: (leaf, close[key]) for key, leaf in found.items() if leaf != close[key]
    }


def same(found, expected):
    order = list(found.columns.intersection(["sample", "market", "decision_maker"]))
    found, expected = (
        (table.sort_values(order, ignore_index=True) if order else table).drop(
            columns=list(UNSTEADY), errors="ignore"
        )
        for table in (found, expected)
    )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-5)
