"""A network as a graph whose states are links and whose moves are turns, and trips on it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from glam_spark.engine.cases import Array

_GAP, _LEAST_CODE = 100, 999  # a code that closes a link is this many times any real value


def is_huge(terms: Array) -> Array:
    """Which of `terms[row, term]` lie so far beyond the others that they can only be codes."""
    sizes, found = np.abs(terms), np.zeros(terms.shape, bool)
    for k in np.flatnonzero(sizes.max(axis=0, initial=0) >= _LEAST_CODE):
        ordered = np.sort(sizes[sizes[:, k] > 0, k])
        upper = ordered[(len(ordered) - 1) // 2 :]
        beyond = upper[1:][(upper[1:] > _GAP * upper[:-1]) & (upper[1:] >= _LEAST_CODE)]
        found[:, k] = sizes[:, k] >= beyond.min(initial=np.inf)
    return found


def closed_links(terms: Array, target: Array, links: int) -> Array:
    """Which links are entered only by turns that have a huge term."""
    huge = np.bincount(target, is_huge(terms).any(axis=1), links)
    return (huge > 0) & (huge == np.bincount(target, minlength=links))


@dataclass(frozen=True)
class Graph:
    """A network's links and the turns between them, with their terms of utility and scale.

    After the `links` real ones there may be an extra link for each node, on which its trips start.
    """

    links: int
    first: Array  # [link + 1]: the turns from link k are first[k]:first[k + 1]
    source: Array  # [turn]
    target: Array  # [turn], ascending within a source
    terms: Array  # [turn, parameter]: of the utility
    scale_terms: Array  # [link, parameter]
    stop_first: Array  # [destination + 1]
    stop_links: Array  # where a trip to each destination may stop
    has_closures: bool = True  # whether a huge term closes a link, as it does unless trips take it

    def __len__(self) -> int:
        return len(self.first) - 1

    @cached_property
    def usual_terms(self) -> Array:
        """The terms without the huge ones, by which to judge their sizes."""
        return np.where(is_huge(self.terms) & self.has_closures, 0, self.terms)

    def stops(self, destination: int) -> Array:
        return self.stop_links[self.stop_first[destination] : self.stop_first[destination + 1]]

    def real(self) -> "Graph":
        """Return the graph without the nodes' extra starting links, which no turn enters."""
        turns, first = slice(self.first[self.links]), self.first[: self.links + 1]
        cut = {name: getattr(self, name)[turns] for name in ("source", "target", "terms")}
        return replace(self, first=first, scale_terms=self.scale_terms[: self.links], **cut)


@dataclass(frozen=True)
class Trips:
    """A block of observed paths, or of pairs of origin and destination, which have no turns."""

    ids: pa.Array  # [trip]
    origin: Array  # [trip]: a link
    destination: Array  # [trip]
    weight: Array  # [trip]
    draw: Array  # [trip], uniform on [0, 1)
    first: Array  # [trip + 1]: trip n takes turns[first[n]:first[n + 1]], and then stops
    turns: Array
    # If terms read the travellers' own columns:
    factors: Array | None = None  # [trip, term]: what multiplies the network's part of each
    travellers: pa.Array | None = None  # [trip]: a map from those columns to their values

    def __len__(self) -> int:
        return len(self.origin)

    def take(self, rows: Array) -> "Trips":
        lengths = np.diff(self.first)[rows]
        first = np.r_[0, lengths.cumsum()]
        steps = np.arange(first[-1]) + np.repeat(self.first[rows] - first[:-1], lengths)
        columns = {n: getattr(self, n)[rows] for n in ("origin", "destination", "weight", "draw")}
        if self.factors is not None and self.travellers is not None:
            columns |= {"factors": self.factors[rows], "travellers": self.travellers.take(rows)}
        return Trips(self.ids.take(rows), first=first, turns=self.turns[steps], **columns)

    @staticmethod
    def concatenate(blocks: list["Trips"]) -> "Trips":
        """Join blocks into one, sorted by destination, origin and draw, whatever their order."""
        origin, destination, weight, draw, turns = (
            np.concatenate([getattr(block, name) for block in blocks])
            for name in ("origin", "destination", "weight", "draw", "turns")
        )
        first = np.r_[0, np.concatenate([np.diff(block.first) for block in blocks]).cumsum()]
        ids = pa.concat_arrays([block.ids for block in blocks])
        whole = Trips(ids, origin, destination, weight, draw, first, turns)
        if factors := [block.factors for block in blocks if block.factors is not None]:
            travellers = pa.concat_arrays([block.travellers for block in blocks])
            whole = replace(whole, factors=np.concatenate(factors), travellers=travellers)
        return whole.take(np.lexsort((draw, origin, destination)))

    @property
    def trip(self) -> Array:
        """The trip that takes each of the turns."""
        return np.repeat(np.arange(len(self)), np.diff(self.first))

    def groups(self, by_origin: bool) -> Iterator[Array]:
        """Yield the rows of each run of one destination, or if `by_origin` of one pair."""
        changes = np.diff(self.destination) != 0
        if by_origin:
            changes |= np.diff(self.origin) != 0
        yield from np.split(np.arange(len(self)), np.flatnonzero(changes) + 1) if len(self) else ()
