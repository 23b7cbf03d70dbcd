import os
import shutil
from pathlib import Path

import commands
import pytest

from glam_spark import InputError
from glam_spark.backends import start_engine
from glam_spark.study.schema import Spark

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep Spark's tests in one process, since two sessions at once slow each other threefold."""
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        names = [*item.fixturenames, *(given.get(name) for name in ("engine", "tables", "numbers"))]
        needs_spark = "java" in names or "spark" in names
        if needs_spark:
            item.add_marker(pytest.mark.spark)
        item.add_marker(pytest.mark.xdist_group("spark" if needs_spark else "others"))


@pytest.fixture(scope="session")
def java():
    from glam_spark.backends.spark.session import require_java

    try:
        require_java()
    except InputError as error:
        lacking(str(error))


@pytest.fixture(scope="session")
def spark(java):
    session = start_engine("spark", Spark(master="local[2]", memory="2g"), is_brief=True).spark
    yield session
    session.stop()


@pytest.fixture(scope="module", params=["embedded", "spark"])
def engine(request):
    """Each engine in turn. Meanwhile `commands.command` runs on it too."""
    if request.param == "spark":
        request.getfixturevalue("spark")
    commands.ENGINE = request.param
    yield start_engine(request.param, Spark())
    commands.ENGINE = None


@pytest.fixture(params=["duckdb", "arrow", "spark"])
def tables(request, monkeypatch):
    """An engine for each way of computing on rows: the embedded one has a short cut for a few."""
    if request.param == "duckdb":
        monkeypatch.setattr("glam_spark.backends.embedded.at_hand.MOST_ROWS", -1)
    if request.param == "spark":
        request.getfixturevalue("spark")
        return start_engine("spark", Spark())
    return start_engine("embedded", Spark())


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data and studies, which may not be redistributed."""
    if not (SHARED / "data").is_dir():
        (lacking if SHARED.is_dir() else pytest.skip)("the reference data is not in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def chromium():
    return shutil.which("chromium") or lacking("chromium is not on the PATH")


def lacking(reason):
    (pytest.fail if os.getenv("GLAM_SPARK_REQUIRE_DATA") else pytest.skip)(reason)
