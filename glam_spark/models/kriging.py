"""A Gaussian process on what the mean tastes leave unexplained, solved among nearby markets.

For each alternative, a market's log share departs from that of the mean tastes by an amount that
its counts measure with the variance 1 / (trips · share). Markets' departures are alike as far as
they share places, lie near, are as long, or are of one segment. How far is learnt by leaving
training markets out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.models.shares import softmax

_UNKNOWN = 1e8  # the variance of a departure that a market does not measure
_REACHES = {"same": 0.1, "near": 1.5, "far": 6.0}  # in typical distances between neighbours
_STEPS, _LEAST_LEFT = 25, 0.05


class Neighbourhoods(NamedTuple):
    """Markets to predict, each with its neighbours. Member 0 is the market itself."""

    place: Array  # [market, member, coordinate]
    segment: Array  # [market, member]
    departure: Array  # [market, member, alternative]
    noise: Array  # [market, member, alternative]: the variance of `departure`


@dataclass(frozen=True)
class Geometry:
    locations: int  # each takes three of the first coordinates; any further ones are features
    spacing: Array  # [part]

    @staticmethod
    def parts(locations: int, coordinates: int) -> dict[str, slice]:
        found = {f"location {n + 1}": slice(3 * n, 3 * n + 3) for n in range(locations)}
        return found | (
            {"features": slice(3 * locations, None)} if coordinates > 3 * locations else {}
        )

    @classmethod
    def of(cls, locations: int, place: Array) -> "Geometry":
        """Measure the spacing of each part of `place[market, member, coordinate]`.

        It is the median distance from a market to its nearest neighbour that differs in that part.
        """
        spacing = []
        for part in cls.parts(locations, place.shape[2]).values():
            apart = np.linalg.norm(place[:, 1:, part] - place[:, :1, part], axis=2)
            apart = np.where(apart > 1e-6 * apart.max(), apart, np.inf).min(axis=1)
            spacing.append(np.median(apart[apart < np.inf]) if (apart < np.inf).any() else 1.0)
        return cls(locations, np.array(spacing))

    def likenesses(self, near: Neighbourhoods) -> dict[str, Array]:
        """Return by name the ways in which two members can be alike: [market, member, member].

        Each runs from 0 to 1 and is a valid covariance, so the kernel is a weighted sum of them.
        """
        place = (near.place - near.place[:, :1]).astype(np.float32)
        found: dict[str, Array] = {}
        parts = self.parts(self.locations, place.shape[2])
        together = np.zeros((), np.float32)
        for (name, part), spacing in zip(parts.items(), self.spacing.tolist(), strict=True):
            apart = (
                np.sqrt(
                    sum(
                        (axis[:, :, None] - axis[:, None]) ** 2
                        for axis in np.moveaxis(place[:, :, part], 2, 0)
                    )
                )
                / spacing
            )
            found |= {f"{name}, {how}": np.exp(apart / -reach) for how, reach in _REACHES.items()}
            together = together + apart
        if len(parts) > 1:
            found |= {f"all, {how}": np.exp(together / -reach) for how, reach in _REACHES.items()}
        if self.locations > 1:
            length = np.linalg.norm(near.place[:, :, :3] - near.place[:, :, 3:6], axis=2)
            length = np.log(length + self.spacing[0] / 4).astype(np.float32)
            found["distance"] = np.exp(-np.abs(length[:, :, None] - length[:, None]))
        same = (near.segment[:, :, None] == near.segment[:, None]).astype(np.float32)
        local = np.exp(together / -_REACHES["far"])
        own = np.broadcast_to(np.eye(same.shape[1], dtype=np.float32), same.shape)
        return found | {
            "segment": same,
            "segment, far": same * local,
            "anywhere": 0 * same + 1,
            "itself": own,
        }


@dataclass(frozen=True)
class Kriging:
    geometry: Geometry
    weights: dict[str, float]  # the weight of each likeness in the kernel
    variances: Array  # [alternative]
    # The share of the true shares' variation about the baseline that kriging does not explain.
    unexplained: float = 1

    def departures(self, near: Neighbourhoods) -> Array:
        """Predict each market's departures from those of its neighbours: [market, alternative]."""
        kernel = sum(
            self.weights[name] * like.astype(float)
            for name, like in self.geometry.likenesses(near).items()
        )
        return _solve(np.asarray(kernel), self.variances, near, gradient=False)[0]


def learn(
    locations: int, near: Neighbourhoods, baseline: Array, observed: Array, trips: Array
) -> Kriging:
    """Learn the kernel that best predicts markets' `observed` shares from their neighbours alone.

    `observed` and `baseline` are [market, alternative], NaN where unavailable. `baseline` holds log
    shares.
    """
    from scipy.optimize import minimize

    geometry = Geometry.of(locations, near.place)
    named = geometry.likenesses(near)
    # In double precision, since the search would magnify the rounding of single.
    likenesses, count = np.array([like.ravel() for like in named.values()], float), len(named)
    shape, observed = named["itself"].shape, np.nan_to_num(observed)
    start = np.r_[np.full(count, np.log(0.5 / count)), np.zeros(observed.shape[1])]

    def loss(x: Array) -> tuple[float, Array]:
        weights, variances = np.exp(x[:count]), np.exp(x[count:])
        kernel = (weights @ likenesses).reshape(shape)
        departures, left, right = _solve(kernel, variances, near, gradient=True)
        shares = shifted(baseline, departures)
        value = -(observed * np.log(np.maximum(shares, 1e-300))).sum()
        left = left * ((shares - observed) * variances)[:, :, None]
        by_weight = likenesses @ (left.transpose(0, 2, 1) @ right).ravel()
        by_variance = np.einsum("tja,tja->j", left @ kernel, right)
        drift = x - start  # a slight pull to the start steadies small samples
        return value + 0.005 * drift @ drift, np.r_[by_weight * weights, by_variance] + 0.01 * drift

    bounds = [(x - 8, x + 5) for x in start]
    x = minimize(
        loss,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxfun": _STEPS, "ftol": 1e-5},
    ).x
    found = Kriging(
        geometry, dict(zip(named, np.exp(x[:count]).tolist(), strict=True)), np.exp(x[count:])
    )
    noise = (observed * (1 - observed)).sum(axis=1) @ (1 / np.maximum(trips - 1, 1))
    left, whole = (
        ((observed - shifted(baseline, departures)) ** 2).sum() - noise
        for departures in (found.departures(near), 0 * observed)
    )
    return replace(found, unexplained=max(left / whole, _LEAST_LEFT) if whole > max(left, 0) else 1)


def measurements(
    trips: Array, observed: Array, fitted: Array, baseline: Array
) -> tuple[Array, Array]:
    """Return the markets' measured departures and their variances, each [market, alternative].

    The log share is linearised at a share between the fitted and the observed one.
    """
    centre = np.maximum(fitted, (fitted + observed) / 2)
    with np.errstate(invalid="ignore", divide="ignore"):
        departure = np.log(centre / baseline) + observed / centre - 1
        noise = 1 / (trips[:, None] * centre)
    known = np.isfinite(departure) & (noise < _UNKNOWN)
    return np.where(known, departure, 0), np.where(known, noise, _UNKNOWN)


def without_repeats(near: Neighbourhoods, ids: Array) -> Neighbourhoods:
    """Discount the neighbours whose id, in `ids[market, member]`, is that of an earlier member."""
    repeated = np.triu(ids[:, :, None] == ids[:, None], 1).any(axis=1)
    return near._replace(noise=np.where(repeated[:, :, None], _UNKNOWN, near.noise))


def shifted(baseline: Array, departures: Array) -> Array:
    """Return the shares from log `baseline` shares plus departures, zero where unavailable."""
    return softmax(np.nan_to_num(baseline + departures, nan=-np.inf).T).T


def _solve(
    kernel: Array, variances: Array, near: Neighbourhoods, gradient: bool
) -> tuple[Array, Array, Array]:
    """Return the predicted departures, and two factors of their derivatives by the kernel.

    The factors are [market, alternative, member], and are meaningful only with `gradient`.
    """
    markets, members, alternatives = near.noise.shape
    left, right = np.zeros((2, markets, alternatives, members))
    for j, variance in enumerate(variances):
        covariance = variance * kernel[:, 1:, 1:]
        np.einsum("taa->ta", covariance)[...] += near.noise[:, 1:, j] + 1e-4 * variance
        sides = [near.departure[:, 1:, j]]
        if gradient:
            sides.append(variance * kernel[:, 0, 1:])
        solved = np.linalg.solve(covariance, np.stack(sides, axis=2))
        right[:, j, 1:], left[:, j, 1:] = solved[:, :, 0], -solved[:, :, -1]
    left[:, :, 0] = 1
    return np.einsum("ta,tja->tj", kernel[:, 0], right) * variances, left, right
