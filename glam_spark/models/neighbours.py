"""Exact nearest neighbours within segments, with neither side held on the driver.

A bounded sample of the donors splits each segment into boxes of about equal size. The K-th nearest
sampled donor bounds how far away a query's neighbours can be, so the query visits only the boxes
within that reach, and the best K of what they offer are the exact answer. Donors at equal
distances rank by their draw, a hash of the id.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from sklearn.neighbors import KDTree

from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.tallies import Tally

SAMPLE = 50_000  # about how many donors the driver may hold
BOX = 50_000  # about the most donors in a box
Rows = TypeVar("Rows", bound=tuple[Array, ...])


class Donors(NamedTuple):
    """Markets that can be neighbours."""

    segment: Array  # [donor], text
    place: Array  # [donor, coordinate]
    draw: Array  # [donor]
    market: Array  # [donor], text
    gift: Array  # [donor, value]: what a neighbour passes on


@dataclass(frozen=True)
class Neighbours:
    """The neighbours of a block of markets, nearest first."""

    cases: Cases
    fallback: Array  # [case]: its segment had fewer than K donors, so all segments were searched
    distance: Array  # [case, K]
    market: Array  # [case, K]
    gift: Array  # [case, K, value]


class _Queries(NamedTuple):
    home: Array  # [query]: which block it came from
    row: Array  # [query]: where in that block
    place: Array


class _Offered(NamedTuple):
    """Candidates, a row for each pair of query and donor."""

    row: Array
    distance: Array
    draw: Array
    market: Array
    gift: Array


@dataclass(frozen=True)
class _Survey(Sums):
    sizes: Tally[str, int]
    sample: list[tuple[Array, Array]]  # segments and places


@dataclass(frozen=True)
class _Region:
    """The boxes of one segment, or of all, and sampled donors inside them."""

    boxes: list[tuple[int, Array, Array]]  # number, and corners: low ≤ place < high
    sample: Array


def segments_of(labels: pa.Table) -> Array:
    return labels["segment"].fill_null("").to_numpy()


def find_neighbours(
    donors: Blocks[Donors], count: int, queries: Blocks[Cases], k: int
) -> Blocks[Neighbours]:
    """Find each query's `k` nearest of `count` donors. No two queries may have the same id."""
    survey = donors.total(partial(_survey, SAMPLE / count))
    segments, places = map(np.concatenate, zip(*survey.sample, strict=True))
    sampled = dict(_rows_by_label(segments))
    regions, numbered = {}, 0
    for segment, size in sorted(survey.sizes.items()):
        sample = places[sampled.get(segment, np.empty(0, int))]
        far = np.full(places.shape[1], np.inf)
        boxes = [(i, *box) for i, box in enumerate(_split(sample, size, -far, far), numbered)]
        regions[segment], numbered = _Region(boxes, sample), numbered + len(boxes)
    everywhere = _Region([box for region in regions.values() for box in region.boxes], places)
    large = {segment: region for segment, region in regions.items() if survey.sizes[segment] >= k}

    arrivals: Blocks[tuple[int, Any]] = donors.flat_map(partial(_donors_by_box, regions))
    arrivals = arrivals.union(queries.flat_map(partial(_queries_by_box, large, everywhere, k)))
    answers: Blocks[tuple[str, Any]] = arrivals.group().flat_map(partial(_search, k))
    answers = answers.union(queries.map(lambda cases: (_block_id(cases), cases)))
    return answers.group().map(partial(_choose, set(large), k))


def _rows_by_label(labels: Array) -> Iterator[tuple[Any, Array]]:
    """Pair each distinct label with the positions that have it."""
    coded = pa.array(labels).dictionary_encode()
    codes = coded.indices.to_numpy()
    groups = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return zip(coded.dictionary.to_pylist(), groups, strict=False)


def _take(rows: Rows, which: Array) -> Rows:
    return type(rows)(*(field[which] for field in rows))


def _stack(parts: Sequence[Rows]) -> Rows:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def _block_id(cases: Cases) -> str:
    """Return the id that stands for a block of queries, which is that of its first market."""
    return cases.labels["market"][0].as_py()


def _survey(fraction: float, donors: Donors) -> _Survey:
    picked = donors.draw < fraction
    sizes = Tally({segment: len(rows) for segment, rows in _rows_by_label(donors.segment)})
    return _Survey(sizes, [(donors.segment[picked], donors.place[picked])])


def _split(sample: Array, size: float, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """Halve a box at the sample's median along its longest side, until the boxes are small."""
    if size <= BOX or len(sample) < 2 or not np.ptp(sample, axis=0).any():
        return [(low, high)]
    axis = np.ptp(sample, axis=0).argmax()
    values = sample[:, axis]
    cut = max(np.median(values), values[values > values.min()].min())
    below, on_axis = values < cut, np.arange(len(low)) == axis
    return [
        *_split(sample[below], size * below.mean(), low, np.where(on_axis, cut, high)),
        *_split(sample[~below], size * (~below).mean(), np.where(on_axis, cut, low), high),
    ]


def _donors_by_box(regions: dict[str, _Region], donors: Donors) -> Iterator[tuple[int, Donors]]:
    for segment, rows in _rows_by_label(donors.segment):
        place = donors.place[rows]
        for number, low, high in regions[segment].boxes:
            if (inside := ((low <= place) & (place < high)).all(axis=1)).any():
                yield number, _take(donors, rows[inside])


def _queries_by_box(
    regions: dict[str, _Region], everywhere: _Region, k: int, cases: Cases
) -> Iterator[tuple[int, _Queries]]:
    for segment, rows in _rows_by_label(segments_of(cases.labels)):
        region, place = regions.get(segment, everywhere), cases.place[rows]
        reach = np.inf
        if len(region.boxes) > 1 and len(region.sample) >= k:
            reach = KDTree(region.sample).query(place, k)[0][:, -1] * (1 + 1e-9)
        for number, low, high in region.boxes:
            near = np.linalg.norm(place - np.clip(place, low, high), axis=1) <= reach
            if near.any():
                yield (
                    number,
                    _Queries(
                        np.full(near.sum(), _block_id(cases), object), rows[near], place[near]
                    ),
                )


def _search(k: int, box: tuple[int, list[Any]]) -> Iterator[tuple[str, _Offered]]:
    housed = [piece for piece in box[1] if isinstance(piece, Donors)]
    visiting = [piece for piece in box[1] if isinstance(piece, _Queries)]
    if not housed or not visiting:
        return
    donors, queries = _stack(housed), _stack(visiting)
    # Of the donors at one spot only the first k can be chosen; without the rest, ties stay few.
    donors = _take(donors, np.lexsort((donors.draw, *donors.place.T)))
    crowded = np.r_[np.zeros(k, bool), (donors.place[k:] == donors.place[:-k]).all(axis=1)]
    donors = _take(donors, ~crowded[: len(donors.draw)])
    distance, nearest = _nearest(donors, queries.place, min(k, len(donors.draw)))
    for home, rows in _rows_by_label(queries.home):
        chosen = _take(donors, nearest[rows].ravel())
        row = np.repeat(queries.row[rows], nearest.shape[1])
        yield home, _Offered(row, distance[rows].ravel(), chosen.draw, chosen.market, chosen.gift)


def _nearest(donors: Donors, places: Array, k: int) -> tuple[Array, Array]:
    """Return the distances and positions of the nearest donors, each [query, k].

    Where the k-th is tied, the search widens until it has all the donors at that distance.
    """
    tree, size = KDTree(donors.place), len(donors.draw)
    distance, nearest = np.empty((len(places), k)), np.empty((len(places), k), int)
    open_, width = np.arange(len(places)), k
    while len(open_):
        width = min(2 * width, size)
        found, index = tree.query(places[open_], width)
        order = np.lexsort((donors.draw[index], found))[:, :k]
        distance[open_], nearest[open_] = (np.take_along_axis(a, order, 1) for a in (found, index))
        open_ = open_[(found[:, k - 1] == found[:, -1]) & (width < size)]
    return distance, nearest


def _choose(large: set[str], k: int, home: tuple[str, list[Any]]) -> Neighbours:
    cases = next(piece for piece in home[1] if isinstance(piece, Cases))
    offered = _stack([piece for piece in home[1] if piece is not cases])
    order = np.lexsort((offered.draw, offered.distance, offered.row))
    first = np.searchsorted(offered.row[order], np.arange(len(cases)))
    best = _take(offered, order[first[:, None] + np.arange(k)])
    fallback = ~np.isin(segments_of(cases.labels), list(large))
    return Neighbours(cases, fallback, best.distance, best.market, best.gift)
