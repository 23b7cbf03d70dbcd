"""The angles of turns, from the straight lines between links' nodes."""

import numpy as np

from glam_spark.engine.cases import Array

_LONGEST_CHAIN = 20  # of links without length


def are_degrees(x: Array, y: Array) -> bool:
    """Guess from their range whether coordinates are degrees of longitude and latitude."""
    within = np.abs(x).max() <= 180 and np.abs(y).max() <= 90 and np.ptp(y) < 20
    return bool(within and (x % 1).any())


def headings(points: Array, tail: Array, head: Array, lon_lat: bool) -> Array:
    """Each link's direction as a complex number, east being one; zero if it has no length."""
    (east, north), y = (points[head] - points[tail]).T, points[:, 1]
    if lon_lat:
        east = ((east + 180) % 360 - 180) * np.cos(np.radians((y[head] + y[tail]) / 2))
    return east + 1j * north


def carried_through(way: Array, source: Array, target: Array) -> Array:
    """Give each link of no length the heading of the links before it, or else of those after.

    A turn across it then counts once, in full. It stays zero where neither agree on one way.
    `source` and `target` are the turns other than U-turns.
    """
    way = way.copy()
    for _ in range(_LONGEST_CHAIN):
        before = np.count_nonzero(way)
        for own, other in ((target, source), (source, target)):
            near = way[own] == 0
            unit = np.exp(1j * np.angle(way[other[near]])) * (way[other[near]] != 0)
            total = np.zeros(len(way), complex)
            np.add.at(total, own[near], unit)
            count = np.bincount(own[near], minlength=len(way))
            agreed = (count > 0) & (np.abs(total) > count - 1e-9)
            way[agreed] = total[agreed]
        if np.count_nonzero(way) == before:
            break
    return way
