"""What GMNS says of a network beyond its nodes and links: uses, directions, movements and zones."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from glam_spark.data.network_tables import Sheet, joined, positions
from glam_spark.engine.base import MALFORMED
from glam_spark.engine.cases import Array
from glam_spark.errors import InputError, counted, suggest
from glam_spark.study.expression import Expression
from glam_spark.summaries import JobWarning

_NO_ZONE = "\x01"


def for_uses(sheet: Sheet, uses: Sequence[str], noun: str) -> tuple[Sheet, list[JobWarning]]:
    """Keep the links or movements that allow any of `uses`; return them and any warnings.

    A blank in `allowed_uses`, or `all`, allows every use.
    """
    if not sheet.has("allowed_uses"):
        if uses and noun == "link":
            raise InputError("network.uses: the links have no column allowed_uses")
        return sheet, []
    coded = sheet.texts("allowed_uses").fill_null("all").dictionary_encode()
    lists = [set(re.findall(r"[^,;|\s]+", text.lower())) for text in coded.dictionary.to_pylist()]
    named = sorted(set().union(*lists) - {"all"})
    if not uses:
        if not (
            partial := [use for use in named if any(not {use, "all"} & some for some in lists)]
        ):
            return sheet, []
        text = (
            f"the {noun}s differ in allowed_uses ({', '.join(partial[:10])}), and all were taken "
            f"as open; to keep those of one use, write under network `uses: [{partial[0]}]`"
        )
        return sheet, [JobWarning("mixed_uses", text)]
    for use in uses if noun == "link" and named else ():
        if use.lower() not in named and not any("all" in some for some in lists):
            raise InputError(f"network.uses: no link allows '{use}': {suggest(use, named)}")
    wanted = {"all", *(use.lower() for use in uses)}
    kept = np.array([bool(some & wanted) for some in lists])[coded.indices.to_numpy()]
    text = (
        f"{counted((~kept).sum(), noun)} left out, whose allowed_uses have none of network.uses; "
        "to keep any, add its use to network.uses"
    )
    warnings = [] if kept.all() else [JobWarning("other_uses", text)]
    return Sheet(sheet.table.filter(kept), sheet.name), warnings


def undirected(links: Sheet, ids: pa.Array) -> Array:
    """Return the positions of the links that go both ways. A blank `directed` means one way."""
    if not links.has("directed"):
        return np.empty(0, int)
    is_directed = Expression.parse("1 if missing(directed) else directed")
    return np.flatnonzero(links.numbers({links.name: is_directed}, ids)[:, 0] == 0)


@dataclass(frozen=True)
class Movements:
    """The turns that GMNS's table of movements allows.

    At a node that the table has no rows for, every turn is allowed.
    """

    turns: Array  # [movement]: source × links + target, in order
    nodes: Array  # the nodes at which the table lists any movement
    table: pa.Table  # [movement]: their attributes

    @classmethod
    def of(
        cls,
        given: Sheet,
        kept: Sheet,
        every_link: pa.Array,
        ids: pa.Array,
        ends: Array,
        twin: Array,
    ) -> "Movements":
        """Read the movements between the links that were kept.

        `given` is the whole table, and `kept` its rows for the network's uses. `ids`, `twin` and
        `ends` describe the kept links; `ends` [2, link] has their tails and heads.
        """
        for column in ("ib_link_id", "ob_link_id"):
            given.among(column, every_link, "link")
        source, target, rows = _joined_up(kept, ids, ends, twin)
        turns, first = np.unique(source * len(ids) + target, return_index=True)
        if kept.has("penalty"):
            penalty = kept.numbers(
                {kept.name: Expression.parse("coalesce(penalty, 0)")}, kept.ids("ib_link_id")
            )[rows, 0]
            differs = penalty != penalty[first][np.searchsorted(turns, source * len(ids) + target)]
            kept.refuse(
                differs,
                "another penalty for the same turn",
                joined(" to ", ids.take(source), ids.take(target)),
            )
        nodes = ends[1][_joined_up(given, ids, ends, twin)[0]]
        return cls(turns, nodes, kept.table.take(rows[first]))

    def allowed(self, turns: Array, nodes: Array) -> Array:
        return np.isin(turns, self.turns) | ~np.isin(nodes, self.nodes)

    def attributes(self, turns: Array) -> dict[str, pa.Array]:
        """Return the table's columns for some turns, each as `movement_<name>`.

        For a turn that is not listed they are blank, except that `movement_type` is `none`. Any
        `penalty` also keeps its own name, and is zero there.
        """
        found = pc.index_in(pa.array(turns), pa.array(self.turns))
        names = [name for name in self.table.column_names if name != MALFORMED]
        columns = {f"movement_{name}": self.table[name].take(found) for name in names}
        listed = Sheet(self.table, "network.movements")
        if "type" in names:
            columns["movement_type"] = listed.texts("type").take(found).fill_null("none")
        if listed.has("penalty"):
            penalty = listed.numbers(
                {listed.name: Expression.parse("coalesce(penalty, 0)")}, listed.ids("ib_link_id")
            )
            columns["penalty"] = pa.array(penalty[:, 0]).take(found).fill_null(0)
        return columns


def _joined_up(sheet: Sheet, ids: pa.Array, ends: Array, twin: Array) -> tuple[Array, Array, Array]:
    """Return the source link, the target link and the row of each movement between kept links.

    An undirected link is taken in the direction that meets the other link.
    """
    (tail, head), found = ends, []
    into, out = (positions(sheet.ids(column), ids) for column in ("ib_link_id", "ob_link_id"))
    rows = np.flatnonzero((into >= 0) & (out >= 0))
    for source in (into[rows], twin[into[rows]]):
        for target in (out[rows], twin[out[rows]]):
            found.append(np.array([source, target, rows])[:, head[source] == tail[target]])
    source, target, met = np.unique(np.concatenate(found, axis=1), axis=1)
    apart = np.zeros(len(sheet), bool)
    apart[np.setdiff1d(rows, met)] = True
    sheet.refuse(
        apart,
        "links that do not meet",
        joined(" to ", sheet.ids("ib_link_id"), sheet.ids("ob_link_id")),
    )
    return source, target, met


@dataclass(frozen=True)
class Zones:
    """The node that stands for each zone: its centroid, or else its only node."""

    by_node: pa.Array  # [node]: the zone that it stands for, or a text that names none
    ambiguous: list[str]  # the zones that have several nodes to choose from
    unlike_nodes: list[str]  # the zones whose ids are those of other nodes

    @classmethod
    def of(cls, nodes: Sheet, ids: pa.Array, centroid: Array) -> "Zones | None":
        if not nodes.has("zone_id"):
            return None
        zones, names = nodes.texts("zone_id").to_pylist(), ids.to_pylist()
        centred = {zone for zone, is_centroid in zip(zones, centroid, strict=True) if is_centroid}
        standing = [
            z if c or z not in centred else None for z, c in zip(zones, centroid, strict=True)
        ]
        sizes = Counter(filter(None, standing))
        zone_of = dict(zip(names, zones, strict=True))
        return cls(
            pa.array([zone if sizes[zone] == 1 else _NO_ZONE for zone in standing], pa.string()),
            [zone for zone, size in sizes.items() if size > 1],
            [zone for zone in sizes if zone_of.get(zone, zone) != zone],
        )
