"""The manual's commands run, as do the example studies, and its links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from commands import command
from studies import CONF, ROOT, snippet

import glam_spark
from glam_spark import LatentClass, Logit, RouteChoice, ask, compare
from glam_spark.cli.commands import app
from glam_spark.data.simulation import Region

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def calls(page):
    lines = (shlex.split(line, comments=True) for line in snippet(page, "sh").splitlines())
    return [words[1:] for words in lines if words[:1] == ["glam-spark"]]


@pytest.fixture
def in_a_clone(tmp_path, monkeypatch):
    shutil.copytree(CONF, tmp_path / "conf")
    monkeypatch.chdir(tmp_path)


def test_the_page_on_your_own_data(in_a_clone):
    draft, *rest = calls("docs/start.md")
    command(*draft)
    Path("study.yaml").write_text(snippet("docs/start.md", "yaml"))
    *steps, question = rest
    _, run, _ = (command(*call) for call in steps)
    assert "pounds per hour" in run
    assert len(pd.read_csv("tastes.csv")) == 12
    assert command(*question, "--json")["policy"]["elasticities"]["fare"]["bus"] < 0


def test_the_nightly_page(in_a_clone):
    simulate, first, second, rollback, listing = calls("docs/nightly.md")
    command(*simulate)
    command(*first)
    assert command(*second, "--json")["aggregate"]["aggregated_days"] == 1
    command(*rollback)
    runs = command(*listing)
    assert [line.split()[-1] for line in runs.splitlines()[1:]] == [
        "rollback",
        "published",
        "current",
    ]


def test_every_command_is_documented():
    page = (ROOT / "docs" / "commands.md").read_text("utf-8")
    names = [found.name or found.callback.__name__ for found in app.registered_commands]
    assert [name for name in names if not re.search(f"`(glam-spark )?{name}[ `]", page)] == []


def test_every_public_name_is_in_the_api_reference():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = re.findall(r"^::: glam_spark\.(\w+)$", page, re.M)
    assert sorted([*listed, "__version__"]) == sorted(glam_spark.__all__)


def test_the_examples_of_each_family_fit():
    choices = pd.read_csv(CONF / "choices.csv")
    town = {
        name: pd.read_csv(CONF / "town" / f"{name}.csv") for name in ("links", "nodes", "paths")
    }
    compared = compare(CONF / "compare.yaml", Region(600, 0).trips(0, 60_000).to_pandas())
    assert compared.scores["failure"].isna().all()
    for result in (
        LatentClass(CONF / "mixture.yaml").fit(choices),
        RouteChoice(CONF / "nested_routes.yaml").fit(**town),
    ):
        assert all(summary["converged"] for summary in result.summary().values())


def test_the_congestion_example():
    study = yaml.safe_load((CONF / "congestion.yaml").read_text("utf-8"))
    study["logit"] = yaml.safe_load(snippet("docs/congestion.md", "yaml"))["logit"]
    choices = pd.read_csv(CONF / "choices.csv")
    toll = ask(study, Logit(study).fit(choices), choices).summary()["policy"]["scenarios"]["toll"]
    assert toll["equilibrium"]["converged"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        if target.startswith("https://"):
            continue
        found = page.parent / target if target else page
        assert found.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", found.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
