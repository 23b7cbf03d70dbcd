"""The text files of the Transportation Networks for Research collection, as tables of text."""

import codecs
import re

import pyarrow as pa

from glam_spark.errors import InputError

_COLUMNS = {
    "links": (
        *("from_node_id", "to_node_id", "capacity", "length", "free_flow_time"),
        *("b", "power", "speed", "toll", "link_type"),
    ),
    "nodes": ("node_id", "x_coord", "y_coord"),
}
_ZONE_END = "to_centroid"


def is_tntp(path: str) -> bool:
    return path.lower().endswith(".tntp")


def read_tntp(which: str, content: bytes, name: str) -> pa.Table:
    """`links` and `nodes` with GMNS's names, links being numbered from 1; or `demand`."""
    if which not in (*_COLUMNS, "demand"):
        raise InputError(f"{name}: TNTP files hold links, nodes or demand, not {which}")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", "replace")
    if "\0" in text:
        raise InputError(f"{name} has NUL bytes, so is not plain text; save it as UTF-8")
    facts, lines = {}, []
    for number, line in enumerate(text.splitlines(), 1):
        if fact := re.match(r"\s*<(.*?)>\s*(\S*)", line):
            facts[fact[1].upper()] = fact[2]
        elif line := line.partition("~")[0].strip():
            lines.append((number, line))
    if which == "demand":
        return _demand(lines, facts, name)
    if lines and lines[0][1][0].isalpha():
        lines = lines[1:]  # a heading
    rows = [line.replace(";", " ").split() for _, line in lines]
    if not rows:
        raise InputError(f"{name} has no {which}")
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]) or len(row) < 3 or not row[0].isdigit():
            raise InputError(f"{name}, line {number}: not a row of TNTP {which} like the first")
    table = dict(zip(_COLUMNS[which], map(list, zip(*rows, strict=True)), strict=False))
    if which == "nodes":
        return pa.table(table)
    if (stated := facts.get("NUMBER OF LINKS", str(len(rows)))) != str(len(rows)):
        raise InputError(f"{name} has {len(rows):,} links, but says {stated}; is it whole?")
    through = facts.get("FIRST THRU NODE", "1")
    if not all(node.isdigit() for node in (through, *table["to_node_id"])):
        raise InputError(f"{name}: nodes, and <FIRST THRU NODE>, must be whole numbers")
    zone = [int(node) < int(through) for node in table["to_node_id"]]
    return pa.table({"link_id": range(1, len(rows) + 1), **table, _ZONE_END: zone})


def _demand(lines: list[tuple[int, str]], facts: dict[str, str], name: str) -> pa.Table:
    rows, origin = [], None
    for number, line in lines:
        if heading := re.fullmatch(r"origin\s+(\d+)", line, re.IGNORECASE):
            origin = heading[1]
            continue
        for entry in filter(str.strip, line.split(";")):
            cell = re.fullmatch(r"\s*(\d+)\s*:\s*(\d+\.?\d*([eE][-+]?\d+)?)\s*", entry)
            if not cell or origin is None:
                raise InputError(f"{name}, line {number}: expected 'Origin 1', or '2 : 100.0;'")
            rows.append((origin, cell[1], float(cell[2])))
    if not rows:
        raise InputError(f"{name} has no demand")
    total, stated = sum(row[2] for row in rows), facts.get("TOTAL OD FLOW", "")
    if re.fullmatch(r"\d+\.?\d*", stated) and abs(total - float(stated)) > 1e-3 * total + 1:
        raise InputError(f"{name} has {total:,.1f} trips, but says {stated}; is it whole?")
    return pa.table(list(map(list, zip(*rows, strict=True))), ["origin", "destination", "trips"])
