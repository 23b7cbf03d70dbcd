import os
import shutil
from pathlib import Path

import pytest

from glam_spark.engine.session import start_spark
from glam_spark.study.schema import Spark

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def spark():
    session = start_spark(Spark(master="local[2]", memory="2g"))
    yield session
    session.stop()


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data and studies, which may not be redistributed."""
    if not (SHARED / "data").is_dir():
        lacking("the reference data is not in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def chromium():
    return shutil.which("chromium") or lacking("chromium is not on the PATH")


def lacking(reason):
    (pytest.fail if os.getenv("GLAM_SPARK_REQUIRE_DATA") else pytest.skip)(reason)
