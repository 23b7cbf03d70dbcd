"""The `init` command: a commented study to start from."""

import io
import os
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from glam_spark.data.survey import Guess, Hints, Sample, survey
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.paths import is_uri
from glam_spark.study.editors import json_schema
from glam_spark.study.expression import quoted
from glam_spark.summaries import JobWarning

_SCHEMA_FILE = "study.schema.json"
_LAYOUTS = {
    "wide": "a row is a case, with columns for every alternative",
    "long": "a row is a case and one of its alternatives",
    "trips": "a row is a trip, with the attributes of its own alternative only",
}
_PURPOSES = {
    "aggregate": "the markets; `fill` gives attributes to modes that nobody in one chose",
    "utilities": "alternative: {parameter: expression}; tastes are per unit of these",
    "bounds": "signs that you know",
    "logit": "one taste vector; for several, latent_class: {classes: [2, 3]}",
    "estimate": "a taste vector for each market",
    "assign": "tastes for held-out and new markets",
    "policy": "also elasticities, scenarios and fare discounts",
    "report": "an HTML page of the results",
}
_COMMENTS, _LONGEST_LINE = 42, 70  # the column of comments, and the longest mapping on one line


def require_new(file: Path) -> None:
    if file.exists():
        raise InputError(f"{file} exists already; remove it, or name another file")
    if not file.parent.is_dir():
        raise InputError(f"cannot write {file}: there is no folder {file.parent}")


def write_draft(
    table: Table, path: str, file: Path, files: dict[str, Any], hints: Hints
) -> dict[str, Any]:
    """Guess a study for a table and write it to `file`, with the JSON Schema beside it.

    `files` has the settings that the table was read with, which become the study's `files`.
    """
    guess = survey(Sample.of(table, path), hints)
    if not any(guess.utilities.values()):
        raise InputError(
            f"no column of {path} differs between a case's alternatives, so there is nothing to "
            "estimate; check --id and --alternative"
        )
    place = path if is_uri(path) else Path(os.path.relpath(path, file.parent)).as_posix()
    study = ({"files": files} if files else {}) | _sections(guess, place)
    try:
        file.with_name(_SCHEMA_FILE).write_text(json_schema(), "utf-8")
        file.write_text(_as_yaml(study, guess), "utf-8")
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    said = {key: guess.data[key] for key in guess.reasons if key in guess.data}
    return {
        "study": str(file),
        "layout": guess.data["layout"],
        "alternatives": guess.alternatives,
        "guessed": said | ({"totals": guess.totals} if guess.totals else {}),
        "next": f"glam-spark run {file}",
        "warnings": [JobWarning("draft_needs_checking", text) for text in _doubts(guess)],
    }


def _doubts(guess: Guess) -> list[str]:
    parameters = {name for terms in guess.utilities.values() for name in terms}
    found = list(guess.doubts)
    if stray := [name for name in guess.sample.measures("time", "cost") if name not in guess.used]:
        found.append(
            f"utilities: these times and costs are in no term: {', '.join(stray[:20])}; add terms "
            "for any that matter"
        )
    if lacking := [kind for kind in ("time", "cost") if kind not in parameters]:
        found.append(
            f"utilities: a value of time needs a term for {' and one for '.join(lacking)}; "
            "data.join brings columns from another file"
        )
    if weights := [
        name for name in guess.sample.measures("weight") if guess.sample.distinct[name] > 1
    ]:
        found.append(
            f"data: no weight is set; if {weights[0]} is a survey's weight, add weight: "
            f"{quoted(weights[0])}"
        )
    return found


def _sections(guess: Guess, path: str) -> dict[str, Any]:
    study: dict[str, Any] = {"data": {"path": path} | guess.data}
    if guess.aggregate:
        study["aggregate"] = guess.aggregate
    study["utilities"] = guess.utilities
    assign = None if guess.is_individual else _assign(guess.sample)
    if assign or (guess.is_individual and len(guess.sample) >= 1000):
        study["data"]["holdout"] = 0.2
    if guess.is_individual:
        study["logit"] = {}
    else:
        kinds = [
            k for k in ("time", "cost") if any(k in terms for terms in guess.utilities.values())
        ]
        if kinds:
            study["bounds"] = {kind: {"max": 0} for kind in kinds}
        is_unsized = ({"shares", "share"} & set(guess.data)) and "size" not in guess.data
        study["estimate"] = {"method": "projection" if is_unsized else "posterior", "clusters": 1}
    if assign:
        study["assign"] = assign
    if guess.has_value_of_time:
        study["policy"] = {"cost_parameter": "cost", "value_of_time": ["time"]}
    return study | {"report": {}}


def _assign(sample: Sample) -> dict[str, Any] | None:
    """Draft an `assign` section from any pairs of coordinate columns that have no blanks."""
    for kinds in (("lon", "lat"), ("east", "north")):
        east, north = (
            [n for n in sample.measures(kind) if not sample.has_blanks(n)] for kind in kinds
        )
        if east and len(east) == len(north):
            reach = sample.numbers[north].abs().max(axis=None)
            units = {} if kinds[0] == "lon" and reach <= 90 else {"units": "metres"}
            pairs = zip(east, north, strict=True)
            return {"locations": [[quoted(a), quoted(b)] for a, b in pairs]} | units
    return None


def _as_yaml(study: dict[str, Any], guess: Guess) -> str:
    document = CommentedMap({name: _block(section, name) for name, section in study.items()})
    sample = guess.sample
    document.yaml_set_start_comment(
        f"yaml-language-server: $schema={_SCHEMA_FILE}\n"
        f"A first guess from {len(sample):,} rows. Check it, then: glam-spark run"
    )
    reasons = guess.reasons | {
        "layout": _LAYOUTS[guess.data["layout"]],
        "holdout": "kept out of the fit, to score it",
    }
    for section, comments in ((document["data"], reasons), (document, _PURPOSES)):
        for key in (key for key in comments if key in section):
            section.yaml_add_eol_comment(comments[key], key, _COMMENTS)
    taken = {*guess.used, *guess.totals, guess.data.get("panel"), *sample.named("lon", "lat")}
    if unused := [name for name in sample.texts if name not in taken]:
        listed = ", ".join(" ".join(name.split()) for name in unused[:40])
        document.yaml_set_comment_before_after_key("utilities", f"Other columns: {listed}")
    writer, text = YAML(), io.StringIO()
    writer.width = 10_000
    writer.dump(document, text)
    return text.getvalue()


def _block(section: dict[str, Any], name: str) -> CommentedMap:
    """Lay out a section with a line for each key; a long mapping in `data` is laid out so too."""
    found = CommentedMap({key: _flowing(value) for key, value in section.items()})
    for key, value in section.items():
        if name == "data" and isinstance(value, dict) and len(str(value)) > _LONGEST_LINE:
            found[key].fa.set_block_style()
    return found if section else _flowing({})


def _flowing(value: Any) -> Any:
    """Mark a value to be written on one line, quoting words that YAML 1.1 reads as booleans."""
    found: CommentedMap | CommentedSeq
    if isinstance(value, dict):
        found = CommentedMap({_flowing(key): _flowing(item) for key, item in value.items()})
    elif isinstance(value, list):
        found = CommentedSeq(map(_flowing, value))
    elif isinstance(value, str) and value.lower() in ("yes", "no", "on", "off"):
        return DoubleQuotedScalarString(value)
    else:
        return value
    found.fa.set_flow_style()
    return found
