"""Fitted models side by side: the numbers, the notes, and text that stays text in every format."""

import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import yaml
from markdown_it import MarkdownIt
from openpyxl import load_workbook
from openpyxl.utils.escape import unescape
from rich.cells import cell_len
from scipy.stats import norm
from studies import CONF, ROOT

import glam_spark
from glam_spark import Glam, InputError, LatentClass, Logit, RouteChoice, side_by_side

CHOICES, MARKETS = (pd.read_csv(CONF / f"{name}.csv") for name in ("choices", "markets"))
PRINTABLE = [
    *("=1+1", "+cmd", "-x", "@x", "<b>", "a|b", "*x*", "a_b", "_y_", "50% & $ #", r"\input{x}"),
    *("[1]", "[a](b)", "1e3", "007", "#N/A", "TRUE", "`x`", "~~x~~", "&amp;", "a\\|b", "z\\"),
    *("_x0041_", "[red]x", ":smile:", "a--b", 'x^"2"', "Zürich 東京"),
]
SPELT = {"a\nb": r"a\nb", "\x1b[31m\x00\t": r"\x1b[31m\x00\t", "\u202ex": r"\u202ex"}
TAGS = {"div", "table", "thead", "tbody", "tr", "th", "td", "p"}
SHOWN = [*PRINTABLE, *SPELT.values()]


def study(name="choices", **sections):
    return yaml.safe_load((CONF / f"{name}.yaml").read_text("utf-8")) | sections


def logit(frame=CHOICES, **settings):
    given = study()
    return Logit(given | {"logit": given["logit"] | settings}).fit(frame)


def rows_of(table, kind):
    frame = table.to_frame()
    return frame[frame["kind"] == kind].set_index("name")


def parsed_html(table):
    page = ElementTree.fromstring(table._repr_html_())
    assert {node.tag for node in page.iter()} == TAGS
    rows = [[cell.text or "" for cell in row] for row in page.iter("tr")]
    return rows, [note.text for note in page.iter("p")]


def shown(table, label):
    """The cells of the row with this label, and those of the row beneath."""
    rows, _ = parsed_html(table)
    at = [row[0] for row in rows].index(label)
    return rows[at][1:], rows[at + 1][1:] if at + 1 < len(rows) else None


def notes(table):
    return "\n".join(parsed_html(table)[1])


@pytest.fixture(scope="module")
def plain():
    return logit()


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(ROOT / "tests" / "released" / "models.tar.xz", folder)
    return {p.name: getattr(glam_spark, p.name).load(p) for p in sorted(folder.glob("models/*"))}


@pytest.fixture(scope="module")
def awkward():
    """A table in which each awkward text is a title, a parameter's name and a segment's name."""
    texts, rng = [*PRINTABLE, *SPELT], np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40 * len(texts), len(texts)))).add_prefix("x")
    frame = frame.assign(mode=rng.choice(["a", "b"], len(frame)), group=texts * 40)
    data, terms = {"layout": "wide", "choice": "mode"}, {t: f"x{n}" for n, t in enumerate(texts)}
    named = Logit({"data": data, "utilities": {"a": terms, "b": {}}}).fit(frame)
    by = {"data": data, "utilities": {"a": {"x": "x0"}, "b": {}}, "logit": {"by": "group"}}
    return side_by_side(dict.fromkeys(texts, named) | {"by": Logit(by).fit(frame)})


@pytest.mark.parametrize("kind", ["clustered", "robust", "standard"])
def test_errors_and_stars_agree_with_the_normal_distribution(plain, kind):
    levels = (0.3, 0.04, 1e-10)
    table = side_by_side({"A": plain}, errors=kind, stars=levels, digits=4)
    found = table.to_frame().set_index("name")
    for row in plain.parameters.to_dict("records"):
        estimate, error = row["estimate"], row[f"{kind}_error"]
        p_value = 2 * norm.sf(abs(estimate / error))
        assert found.loc[row["name"], ["estimate", "error"]].tolist() == [estimate, error]
        assert found.loc[row["name"], "p_value"] == pytest.approx(p_value, rel=1e-9, abs=0)
        stars = "*" * sum(p_value < level for level in levels)
        assert shown(table, row["name"]) == ([f"{estimate:.4f}{stars}"], [f"({error:.4f})"])
    assert f"{kind} for A." in notes(table)
    assert "*" not in str(side_by_side([plain], stars=()))


def test_the_fit_is_the_summarys(plain):
    found, summary = rows_of(side_by_side([plain]), "fit")["estimate"], plain.summary()["logit"]
    assert found.pop("observations") == 800
    assert found.to_dict() == {key: summary[key] for key in found.index}
    assert {"decision_makers", "aic", "bic", "adjusted_rho2", "holdout_rho2"} <= {*found.index}


def test_nests_and_scales_are_tested_against_one(plain):
    nested = logit(
        nests={"=slow": ["bus", "walk"]}, scales={"late": "trip > 3"}, fixed={"asc_bus": 0}
    )
    table = side_by_side([plain, nested])
    found = pd.concat([rows_of(table, "nest"), rows_of(table, "scale")]).dropna(subset="error")
    assert "late" in found.index
    expected = 2 * norm.sf(abs(found["estimate"] - 1) / found["error"])
    assert found["p_value"].tolist() == pytest.approx(expected)
    assert rows_of(table, "nest")["status"].to_dict() == {
        "=slow": nested.parameters.set_index("name")["status"]["=slow"]
    }
    assert shown(table, "=slow")[0][0] == ""
    assert shown(table, "asc_bus")[1][1] == "(fixed)"
    assert parsed_html(table)[0][0] == ["", "(1) Logit", "(2) Nested logit"]
    assert "against one" in notes(table) and "do not compare" not in notes(table)


def test_a_logarithm_or_a_willingness_to_pay_has_its_own_row(plain):
    mixed = logit(random={"time": "negative_lognormal"}, draws=16, starts=1)
    paid = logit(willingness_to_pay={"cost": "cost", "parameters": ["time"]})
    table = side_by_side([plain, mixed, paid])
    labels = ["time", "time (logarithm of its size)", "time (willingness to pay)"]
    cells = np.array([shown(table, label)[0] for label in labels])
    assert ((cells != "") == np.eye(3)).all()
    assert "*" not in cells[1, 1]
    assert shown(table, "spread_time (negative lognormal)")[0][1]


def test_segments_have_a_column_each_and_a_total():
    frame = CHOICES.assign(rich=np.where(CHOICES["income"] > 35, "yes", "no"))
    result = logit(frame, by="rich")
    table, summary = side_by_side({"A": result}), result.summary()["logit"]
    assert parsed_html(table)[0][:2] == [["", "A"], ["", "no", "yes"]]
    own = [f"{fit['log_likelihood']:.2f}" for fit in summary["segments"].values()]
    assert shown(table, "Log-likelihood")[0] == own
    assert f"log-likelihood {summary['log_likelihood']:.2f}" in notes(table)


def test_classes_have_a_column_each():
    settings = study()["latent_class"] | {"classes": 2, "starts": 4}
    result = LatentClass(study(latent_class=settings)).fit(CHOICES)
    table, summary = side_by_side({"A": result}), result.summary()["latent_class"]
    assert rows_of(table, "size")["estimate"].tolist() == summary["class_sizes"]
    assert rows_of(table, "taste").loc["cost", "error"].tolist() == [
        errors["cost"] for errors in summary["robust_errors"]
    ]
    assert shown(table, "income (slope)")[1][1] == "(fixed)"
    assert shown(table, "BIC")[0] == [f"{summary['bic']:,.1f}", ""]
    assert "robust for A" in notes(table)


@pytest.mark.parametrize("more", [{}, {"bootstrap": {"replicates": 5}}, {"method": "posterior"}])
def test_glams_spread_is_never_shown_as_an_error(more):
    given = study("markets", estimate=more)
    given["data"]["holdout"] += " and destination == 'A'"
    result = Glam(given).fit(MARKETS)
    table, summary = side_by_side([result]), result.summary()["estimate"]
    tastes = rows_of(table, "taste")
    assert tastes["estimate"].to_dict() == summary["mean_tastes"]
    assert rows_of(table, "market_spread")["estimate"].to_dict() == summary["taste_spreads"]
    errors = summary["bootstrap"]["errors"]["mean_tastes"] if "bootstrap" in more else {}
    assert tastes["error"].dropna().to_dict() == errors
    priors = rows_of(table, "prior_mean")["error"].to_dict()
    assert priors == summary.get("prior_errors", [{}])[0]
    accuracy = result.summary()["assign"]["out_of_sample"]["accuracy"]
    assert rows_of(table, "fit")["estimate"]["holdout_accuracy"] == accuracy


def test_the_first_releases_saved_models(released):
    table = side_by_side(released)
    assert shown(table, "Observations")[0] == ["9", "1,000", "", "800", "160"]
    assert "different numbers of observations" in notes(table)
    assert "Warning for GlamResult: tastes sit on a bound" in notes(table)
    assert "clustered for LogitResult" in notes(table)
    assert rows_of(table, "scale_term")["null_value"].tolist() == [0]  # a logarithm of a scale
    assert shown(table, "u_turn") == (["", "", "", "", "-20.000"], ["", "", "", "", "(fixed)"])


def test_doubtful_fits_are_marked(plain):
    unfinished = logit(max_passes=2)
    bounded = Logit(study(bounds={"asc_bus": {"min": 0.5}})).fit(CHOICES)
    weighted = Logit(study(data=study()["data"] | {"weight": "income"})).fit(CHOICES)
    table = side_by_side({"A": plain, "B": unfinished, "C": bounded, "D": weighted})
    assert shown(table, "Converged")[0] == ["yes", "no", "yes", "yes"]
    assert shown(table, "asc_bus")[1][2] == "(on bound)"
    for note in ("Not converged: B.", "Warning for C", "different weights"):
        assert note in notes(table)


def test_small_and_large_numbers_keep_their_figures():
    frame = CHOICES.assign(**{c: CHOICES[c] * 1e9 for c in ("car_cost", "bus_cost")})
    table = side_by_side([logit(frame)])
    assert shown(table, "cost") == (["-5.34e-10***"], ["(5.24e-11)"])
    assert shown(table, "time") == (["-0.061***"], ["(0.0076)"])
    assert r"$-5.34 \times 10^{-10}{}^{***}$" in table.to_latex()


def test_errors_beside_their_estimates(released):
    table = side_by_side([released["LogitResult"], released["LatentClassResult"]], layout="beside")
    assert shown(table, "cost")[0][:4] == ["-0.534***", "(0.052)", "-0.880***", "(0.097)"]
    assert re.search(r"cost +-0.534\*\*\* +\(0.052\) +-0.880", str(table))
    assert {line.count("|") for line in table.to_markdown().split("\n\n")[0].splitlines()} == {8}
    assert r"\multicolumn{4}{c}{(2) Latent class}" in table.to_latex()


def test_text_and_html_keep_users_text(awkward):
    (titles, segments, *rows), found = parsed_html(awkward)
    assert titles[1:-1] == SHOWN
    assert {*SHOWN} <= {*segments} & {row[0] for row in rows}
    assert ", ".join(SHOWN) in found[0]
    lines = str(awkward).split("\n")
    assert all(line.isprintable() for line in lines)
    assert all(text in lines[1] and text in lines[2] for text in SHOWN)
    points = {cell_len(line.split(".")[0]) for line in lines[5 : 5 + 2 * len(SHOWN)]}
    assert len(points) == 1  # the decimal points are in line, also after wide letters


def test_markdown_keeps_users_text(awkward, tmp_path):
    text = awkward.to_markdown(tmp_path / "table.md")
    assert (tmp_path / "table.md").read_text("utf-8") == text
    parser = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    page = ElementTree.fromstring(f"<div>{parser.render(text)}</div>")
    header, *body = ([cell.text or "" for cell in row] for row in page.iter("tr"))
    (_, _, *rows), found = parsed_html(awkward)
    assert header[1 : len(SHOWN) + 1] == SHOWN
    assert {f"by, {text}" for text in SHOWN} <= {*header}
    assert [row for row in body if any(row)] == [row for row in rows if len(row) > 1]
    assert [note.text for note in page.iter("p")] == found


def test_latex_keeps_users_text(awkward, tmp_path):
    text = awkward.to_latex(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text("utf-8") == text
    labels = {line.split(" & ")[0] for line in text.splitlines()}
    assert labels >= {r"50\% \& \$ \#", r"\textbackslash{}input\{x\}", "{[}1{]}", "{*}x{*}"}
    assert labels >= {r"a\_b", r"\textless{}b\textgreater{}", "a-{}-b", "Zürich 東京"}
    bare = re.sub(r"\\[\\&%$#_{}]", "", text)
    assert not {*"%#_~|"} & {*bare} and r"\input" not in bare
    assert all(line.count("{") == line.count("}") for line in bare.splitlines())
    rows = [line for line in bare.splitlines() if "&" in line and "multicolumn" not in line]
    assert {row.count("&") for row in rows} == {2 * len(SHOWN)}


def test_excel_keeps_users_text_and_every_digit(awkward, tmp_path):
    awkward.to_excel(tmp_path / "table.xlsx")
    book, frame = load_workbook(tmp_path / "table.xlsx"), awkward.to_frame()
    assert {c.data_type for sheet in book for row in sheet.rows for c in row} == {"s", "n"}
    expected = {*SHOWN, "a\nb"} - {r"a\nb"}  # a cell can hold a line break
    sheet = book["models"]
    for cells in (sheet[1], sheet[2], sheet["A"]):
        assert expected <= {unescape(cell.value) for cell in cells if cell.value}
    estimate, error = sheet["B4"], sheet["B5"]
    assert [estimate.value, error.value] == frame.loc[0, ["estimate", "error"]].tolist()
    assert re.fullmatch(r'#,##0\.0+("\*+")?', estimate.number_format)
    assert error.number_format == '"("#,##0.000")"'
    header, *rows = book["values"].values
    assert list(header) == list(frame)
    assert [row[header.index("estimate")] for row in rows] == frame["estimate"].tolist()
    assert {*PRINTABLE, *SPELT} <= {*frame["model"]} & {*frame["name"]} & {*frame["segment"]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"errors": "robst"}, "did you mean 'robust'"),
        ({"layout": None}, "layout: None is unknown"),
        ({"digits": -1}, "digits: expected from 0"),
        ({"digits": 2.5}, "digits: expected a whole number"),
        *(({"stars": bad}, "stars: expected") for bad in (True, "*", (0.01, 0.05), (5,), (0,))),
    ],
)
def test_bad_options(plain, options, message):
    with pytest.raises(InputError, match=message):
        side_by_side([plain], **options)


def test_bad_models_and_paths(plain, tmp_path):
    town = {n: pd.read_csv(CONF / "town" / f"{n}.csv") for n in ("links", "nodes", "demand")}
    settings = {"utility": {"time": "minutes"}, "fixed": {"time": -3}}
    loaded = RouteChoice({"route_choice": settings}).fit(**town)
    for models, message in [
        ([], "at least one"),
        (plain, "expected a list .* not LogitResult"),
        ({"A": Logit(study())}, r"models\['A'\]: expected what `fit` returns .* not Logit"),
        ({1: plain, "1": plain}, "two have the title '1'"),
        ({"A": loaded}, "'A' has no estimates"),
    ]:
        with pytest.raises(InputError, match=message):
            side_by_side(models)
    table = side_by_side([plain])
    with pytest.raises(InputError, match="cannot write"):
        table.to_latex(tmp_path / "missing" / "table.tex")
    with pytest.raises(InputError, match=r"must end in \.xlsx"):
        table.to_excel(tmp_path / "table.csv")
