"""The inverse product differentiation logit (GLAM's Eqs. 11-13).

With one dimension of groups it is the nested logit, and with none the multinomial logit.
"""

import json
from dataclasses import dataclass

import numpy as np

from glam_spark.engine.cases import Array, Cases
from glam_spark.models.shares import softmax, utilities

_SOLVED, _STEPS = 1e-13, 200


def nests_of(dimensions: list[list[list[str]]], alternatives: tuple[str, ...]) -> Array:
    """Number each alternative's group: [dimension, alternative]. An unlisted one stands alone."""
    nests = np.tile(np.arange(len(alternatives)), (len(dimensions), 1))
    for numbers, groups in zip(nests, dimensions, strict=True):
        for group in filter(None, groups):
            numbers[np.isin(alternatives, group)] = alternatives.index(group[0])
    return nests


def within(log_shares: Array, nests: Array) -> Array:
    """Return the log of each share within its group: [dimension, case, alternative].

    `log_shares` is [case, alternative], with minus infinity where unavailable.
    """
    found = np.zeros((len(nests), *log_shares.shape))
    for out, numbers in zip(found, nests, strict=True):
        for number in np.flatnonzero(np.bincount(numbers) > 1):
            members = log_shares[:, numbers == number]
            total = np.logaddexp.reduce(members, axis=1, keepdims=True)
            offered = np.isfinite(members)
            out[:, numbers == number] = np.subtract(
                members, total, out=0.0 * offered, where=offered
            )
    return found


@dataclass(frozen=True)
class NestedModel:
    parameters: tuple[str, ...]
    tastes: Array  # [parameter]
    nests: Array  # [dimension, alternative]
    nesting: Array  # [dimension]: rho

    @property
    def valid(self) -> bool:
        """Whether the model is consistent with utility maximisation."""
        return bool((self.nesting >= 0).all() and self.nesting.sum() < 1)

    def predict(self, cases: Cases) -> Array:
        """Return the shares [case, alternative]; NaN where unavailable or without a solution."""
        with np.errstate(invalid="ignore"):
            shares = softmax(self.solve(cases.available, utilities(cases, self.tastes[None]).T)).T
        return np.where(cases.available, shares, np.nan)

    def solve(self, available: Array, target: Array) -> Array:
        """Solve Eq. 11 for the unnormalised log shares: [alternative, case].

        `available` and the utilities, `target`, are [case, alternative]. G is homogeneous, so the
        market's constant only scales the shares; that constant is their log-sum.
        """
        y = np.where(available, target, -np.inf)
        if len(self.nests) == 1:  # the nested logit's closed form
            inside = np.where(available, target / (1 - self.nesting[0]), -np.inf)
            y += self.nesting[0] * within(inside, self.nests)[0]
        if len(self.nests) < 2:
            return y.T
        open_ = np.flatnonzero(available.any(axis=1) & np.isfinite(target).all(axis=1))
        for _ in range(_STEPS):
            miss, inside = self._miss(y[open_], target[open_])
            done = np.abs(miss).max(axis=1) <= _SOLVED * (1 + np.abs(target[open_]).max(axis=1))
            open_, miss, inside = open_[~done], miss[~done], inside[:, ~done]
            if not len(open_):
                break
            y[open_] = self._step(y[open_], target[open_], miss, inside)
        y[open_] = np.nan
        return y.T

    def to_json(self) -> str:
        return json.dumps(vars(self), default=np.ndarray.tolist)

    @classmethod
    def from_json(cls, text: str) -> "NestedModel":
        record = json.loads(text)
        arrays = (np.array(record[name]) for name in ("tastes", "nests", "nesting"))
        return cls(tuple(record["parameters"]), *arrays)

    def _miss(self, y: Array, target: Array) -> tuple[Array, Array]:
        """Return the residual of Eq. 11, utility less ln G, and the log shares within groups."""
        inside = within(y, self.nests)
        miss = target - y + np.einsum("d,dcj->cj", self.nesting, inside)
        return np.where(np.isfinite(y), miss, 0), inside

    def _step(self, y: Array, target: Array, miss: Array, inside: Array) -> Array:
        """Return the next log shares by Newton's step, halved until it lowers the residual.

        If no halving does, take the plain fixed-point step, which is a contraction in a valid
        model.
        """
        offered, size = np.isfinite(y), np.abs(miss).max(axis=1)
        together = self.nesting[:, None, None] * (self.nests[:, :, None] == self.nests[:, None])
        slope = np.einsum("djk,dck->cjk", together, np.exp(inside) * offered) * offered[:, :, None]
        np.einsum("cjj->cj", slope)[...] += np.where(offered, 1 - self.nesting.sum(), 1)
        step = np.linalg.solve(slope, miss[:, :, None])[:, :, 0]
        following, open_ = y + miss, np.arange(len(y))
        for length in 0.5 ** np.arange(8):
            trial = y[open_] + length * step[open_]
            better = np.abs(self._miss(trial, target[open_])[0]).max(axis=1) < size[open_]
            following[open_[better]], open_ = trial[better], open_[~better]
            if not len(open_):
                break
        return following
