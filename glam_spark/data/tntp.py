"""The text files of the Transportation Networks for Research collection, as tables of text."""

import codecs
import logging
import re
from itertools import zip_longest

import pyarrow as pa

from glam_spark.errors import InputError

log = logging.getLogger(__name__)

_COLUMNS = {
    "links": (
        *("from_node_id", "to_node_id", "capacity", "length", "free_flow_time"),
        *("b", "power", "speed", "toll", "link_type"),
    ),
    "nodes": ("node_id", "x_coord", "y_coord"),
}
# What published headings call those columns, in lower case, without units or punctuation.
_SPELLINGS = {
    "from_node_id": "init_node tail from from_node a_node init",
    "to_node_id": "term_node head to to_node b_node term",
    "free_flow_time": "fftt fft free_flow_travel_time ftime",
    "speed": "speed_limit",
    "link_type": "type",
    "node_id": "node",
    "x_coord": "x lon long longitude",
    "y_coord": "y lat latitude",
}
_STANDARD = {other: name for name, others in _SPELLINGS.items() for other in others.split()}
_FIXED, _MOST_COLUMNS = 7, 200
_ZONE_END = "to_centroid"


def is_tntp(path: str) -> bool:
    return path.lower().endswith(".tntp")


def read_tntp(which: str, content: bytes, name: str) -> pa.Table:
    """Read a TNTP file as a table of `links`, `nodes` or `demand`.

    Links and nodes get GMNS's column names, and links are numbered from 1.
    """
    if which not in (*_COLUMNS, "demand"):
        raise InputError(f"{name}: TNTP files hold links, nodes or demand, not {which}")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", "replace")
    if "\0" in text:
        raise InputError(f"{name} has NUL bytes, so is not plain text; save it as UTF-8")
    facts, lines, headings = {}, [], []
    for number, line in enumerate(text.splitlines(), 1):
        if fact := re.match(r"\s*<(.*?)>\s*(\S*)", line):
            facts[fact[1].upper()] = fact[2]
        elif line.partition("~")[0].strip():
            lines.append((number, line.partition("~")[0]))
        elif not lines:
            headings.append(line.partition("~")[2])
    if which == "demand":
        return _demand([(number, line.strip()) for number, line in lines], facts, name)
    if lines and lines[0][1].strip()[0].isalpha():
        headings.append(lines.pop(0)[1])
    if not lines:
        raise InputError(f"{name} has no {which}")
    width = max(len(line.partition(";")[0].split()) for _, line in lines)
    table = _table(lines, _heading(headings, which, width, name), width, which, name)

    columns = {title: pa.array(cells, pa.string()) for title, cells in table.items()}
    if which == "nodes":
        return pa.table(columns)
    if (stated := facts.get("NUMBER OF LINKS", str(len(lines)))) != str(len(lines)):
        raise InputError(f"{name} has {len(lines):,} links, but says {stated}; is it whole?")
    through = facts.get("FIRST THRU NODE", "1")
    if not all(str(node).isdigit() for node in (through, *table["to_node_id"])):
        raise InputError(f"{name}: nodes, and <FIRST THRU NODE>, must be whole numbers")
    zone = [int(str(node)) < int(through) for node in table["to_node_id"]]
    return pa.table({"link_id": range(1, len(lines) + 1), **columns, _ZONE_END: zone})


def _heading(lines: list[str], which: str, width: int, name: str) -> list[str] | None:
    """The columns' names, from the last line above the rows that starts by naming nodes."""
    for line in reversed(lines):
        bare = re.sub(r"\(.*?\)|\[.*?\]", "", line.partition(";")[0].lower())
        # Join the usual names of several words, which splitting at spaces would break up.
        joined = re.sub(
            r"(init|term|from|to|free|flow|speed|link) (?=node|flow|time|limit|type)", r"\1_", bare
        )
        names = _names(joined.split("\t") if "\t" in joined.strip() else joined.split())
        if "\t" not in joined.strip() and len(names) > width:  # some other name may have a space
            names = _regrouped(names, _names(re.split(" {2,}", joined)), which, width, name)
        needed = _COLUMNS[which][: 2 if which == "links" else 3]
        if set(needed) <= set(names) and len(set(names)) == len(names):
            return names
    return None


def _names(cells: list[str]) -> list[str]:
    names = ["_".join(re.findall(r"[^\W_]+", cell)) for cell in cells if cell.strip()]
    return [_STANDARD.get(name, name) for name in names]


def _regrouped(words: list[str], wider: list[str], which: str, width: int, name: str) -> list[str]:
    """Work out the column names of a heading that has more words than there are columns.

    `wider` is the same heading, split only at gaps of two spaces or more.
    """
    usual = _COLUMNS[which]
    if set(words[:width]) <= set(usual) or not set(usual[:2]) <= set(words):
        return words
    if len(wider) == width:
        return wider
    known = [word for word in words if word in usual]
    if known != sorted(known, key=usual.index) or width not in (len(usual), len(known)):
        raise InputError(
            f"{name} has {width} columns, but its heading has {len(words)} words; put tabs between "
            "its names"
        )
    return list(usual) if width == len(usual) else known


def _table(
    lines: list[tuple[int, str]], heading: list[str] | None, width: int, which: str, name: str
) -> dict[str, list[str | None]]:
    """Split the lines of links or nodes into columns of text, by name.

    Without a heading the columns are the usual ones. Two tabs in a row hold a blank.
    """
    texts = [line.partition(";")[0] for _, line in lines]
    if width > _MOST_COLUMNS:
        raise InputError(f"{name} has over {_MOST_COLUMNS} columns, which is the limit")
    rows = []
    for (number, _), text in zip(lines, texts, strict=True):
        cells = text.split()
        tabbed = [cell.strip() for cell in text.lstrip().split("\t")]
        fills_usual = len(text.strip().split("\t")) == len(_COLUMNS[which]) > len(cells)
        if len(cells) < max(width, len(heading or ())) or (fills_usual and not heading):
            is_spaced_evenly = tabbed[1:2] != [""] and len(tabbed) >= width
            cells = tabbed[: len(heading or _COLUMNS[which])] if is_spaced_evenly else cells
        is_short = len(cells) < max(width, 3) and len(cells) != len(heading or ())
        if is_short or not cells[0].isdigit():
            raise InputError(f"{name}, line {number}: not a row of TNTP {which} like the others")
        rows.append([cell or None for cell in cells])
    if heading and width > len(heading):
        raise InputError(f"{name} has {width} columns, but its heading names {len(heading)}")
    columns = map(list, zip_longest(*rows))
    found = dict(zip(heading or _COLUMNS[which], columns, strict=False))
    for title in (title for title in list(found)[:-1] if not any(found[title])):
        log.warning("%s: %s is blank in every row; if that tab is padding, remove it", name, title)
    # Whatever a heading calls them, the format's first columns also go by their usual names.
    for usual, title in zip(_COLUMNS[which][:_FIXED], heading or (), strict=False):
        if usual not in found and title in found and title not in _COLUMNS[which]:
            found[usual] = found[title]
    return {title: cells for title, cells in found.items() if any(cells) or heading}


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
