"""The `init` command: a commented study to start from."""

import json
import keyword
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from glam_spark.data.survey import Sample, owner, survey
from glam_spark.engine.table import Table
from glam_spark.errors import InputError
from glam_spark.paths import is_uri
from glam_spark.study.editors import json_schema
from glam_spark.summaries import JobWarning

_SCHEMA_FILE = "study.schema.json"
_LAYOUTS = {
    "wide": "a row is a case, with columns for every alternative",
    "long": "a row is a case and one of its alternatives",
    "trips": "a row is a trip, with the attributes of its own alternative only",
}
_Terms = dict[str, dict[str, str | int]]


def require_new(file: Path) -> None:
    if file.exists():
        raise InputError(f"{file} exists already; remove it, or name another file")
    if not file.parent.is_dir():
        raise InputError(f"cannot write {file}: there is no folder {file.parent}")


def write_draft(table: Table, path: str, file: Path, files: dict[str, Any]) -> dict[str, Any]:
    """Write a study for a table, with the JSON Schema beside it. `files` are how it was read."""
    sample = Sample.of(table, path)
    data, alternatives = survey(sample, path)
    place = path if is_uri(path) else Path(os.path.relpath(path, file.parent)).as_posix()
    todo: list[str] = []
    lines = [
        f"# yaml-language-server: $schema={_SCHEMA_FILE}",
        f"# A first guess from {len(sample.texts):,} rows. Check it, then: glam-spark validate",
        *([f"files: {_yaml(files)}"] if files else []),
        *_sections(sample, {"path": place} | data, alternatives, todo),
    ]
    try:
        file.with_name(_SCHEMA_FILE).write_text(json_schema(), "utf-8")
        file.write_text("\n".join(lines) + "\n", "utf-8")
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from None
    warnings = [JobWarning("draft_needs_editing", text) for text in todo]
    summary = {"study": str(file), "layout": data["layout"], "alternatives": alternatives}
    return summary | {"next": f"glam-spark validate {file}", "warnings": warnings}


def _sections(
    sample: Sample, data: dict[str, Any], alternatives: list[str], todo: list[str]
) -> Iterator[str]:
    def line(text: str, comment: str = "", asks: bool = False) -> str:
        if asks:
            todo.append(f"{text.strip(' #').partition(':')[0]}: {comment}")
        return f"{text:<40}  # {comment}" if comment else text

    layout, individual = data["layout"], "choice" in data
    yield "data:"
    for key, value in data.items():
        if value == []:
            yield line("  id: []", "name the columns that tell the cases apart", asks=True)
        else:
            yield line(f"  {key}: {_yaml(value)}", _LAYOUTS[layout] if key == "layout" else "")
    if "shares" in data or "share" in data:
        yield line("  # size: COLUMN", "each market's trips")
    yield line("  holdout: 0.2", "kept out of the fit, to score it")
    yield line("  # where: CONDITION", "the rows to use")
    yield line("  # available: {ALTERNATIVE: CONDITION}", "where each is on offer")
    if layout == "trips":
        yield "aggregate:"
        places = sample.places
        yield line(f"  by: {_yaml(places)}", "name the columns that make a market", not places)
        yield line("  min_trips: 5", "smaller markets are left out, and counted")
        distance = sample.measures("distance")
        fill = {"regression": _column(distance[0])} if distance else {}
        yield line(f"  fill: {_yaml(fill)}", "attributes for the modes that nobody chose", not fill)

    terms, used = _terms(sample, layout, alternatives)
    yield line("utilities:", "alternative: {parameter: expression}; tastes are per unit of these")
    yield from (f"  {_yaml(name)}: {_yaml(own)}" for name, own in terms.items())
    taken = {*used, *sample.named("lon", "lat"), *re.findall(r'"([^"]*)"', json.dumps(data))}
    if unused := [name for name in sample.numbers if name not in taken]:
        yield f"  # Other columns of numbers: {', '.join(map(_yaml, unused[:40]))}"
    if stray := [n for kind in ("time", "cost") for n in sample.measures(kind) if n not in used]:
        todo.append(f"utilities: give these to their alternatives, if any: {', '.join(stray)}")
    kinds = [kind for kind in ("time", "cost") if any(kind in own for own in terms.values())]
    if layout == "wide" and "time" in kinds:
        todo += [
            f"utilities.{n}: no column looks like its time" for n in terms if "time" not in terms[n]
        ]
    if len(kinds) < 2:
        todo.append("utilities: add terms for time and cost, to have a value of time")

    if individual:
        yield line("logit: {}", "one taste vector; for several, latent_class: {classes: [2, 3]}")
    else:
        yield line(f"bounds: {_yaml({kind: {'max': 0} for kind in kinds})}", "signs that you know")
        yield line("estimate:", "a taste vector for each market")
        method = "projection" if "shares" in data or "share" in data else "posterior"
        yield line(f"  method: {method}", "projection is the paper's; posterior needs counts")
        yield "  clusters: 1"
        pairs = zip(sample.measures("lon"), sample.measures("lat"), strict=False)
        if locations := [[_column(lon), _column(lat)] for lon, lat in pairs]:
            yield line("assign:", "tastes for held-out and new markets")
            yield f"  locations: {_yaml(locations)}"
    if len(kinds) == 2:
        yield line("policy:", "also elasticities, scenarios and fare discounts")
        yield from ("  cost_parameter: cost", "  value_of_time: [time]")
    yield line("report: {}", "an HTML page of the results")


def _terms(sample: Sample, layout: str, alternatives: list[str]) -> tuple[_Terms, list[str]]:
    """Time and cost where columns look like them, and a constant for all but the first."""
    names = alternatives if layout == "wide" else ["*", *alternatives]
    terms: _Terms = {name: {} for name in names}
    used = []
    for name, own in terms.items():
        for kind in ("time", "cost"):
            columns = [
                column
                for column in sample.measures(kind)
                if name == (owner(column, alternatives) if layout == "wide" else "*")
            ]
            used += columns
            own |= {kind: " + ".join(map(_column, columns))} if columns else {}
        own |= {f"asc_{name}": 1} if name not in ("*", alternatives[0]) else {}
    return terms, used


def _column(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _yaml(value: Any) -> str:
    """A value as YAML on one line, quoted only where need be."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_yaml(k)}: {_yaml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_yaml, value))}]"
    plain = isinstance(value, str) and re.fullmatch(r"[^\W\d]([\w./+ -]*\w)?", value)
    return value if plain and value.lower() not in ("null", "true", "false") else json.dumps(value)
