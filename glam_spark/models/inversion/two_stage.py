"""Two-stage least squares on inverted shares, from two rounds of sums."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from glam_spark.engine.blocks import Blocks, Sums
from glam_spark.engine.cases import Array, Cases
from glam_spark.errors import InputError, counted, listed
from glam_spark.models.inversion.equations import Equations
from glam_spark.models.inversion.nests import NestedModel
from glam_spark.models.likelihood.covariance import CLASSICAL, Estimates, collinear
from glam_spark.models.regression import f_statistics, inverse, require_independent


@dataclass(frozen=True)
class Products(Sums):
    products: Array  # [column, column]: the sums of products of `Rows.columns`
    rows: int
    markets: int
    floored: int  # zero shares

    @classmethod
    def of(cls, equations: Equations, cases: Cases) -> "Products":
        columns = equations.rows(cases).columns
        return cls(columns.T @ columns, len(columns), len(cases), int((cases.shares == 0).sum()))


@dataclass(frozen=True)
class TwoStage:
    model: NestedModel
    estimates: Estimates  # in the order of `Equations.names`
    f_statistics: dict[str, float]
    sums: Products


@dataclass(frozen=True)
class _Outer(Sums):
    squares: float
    robust: Array
    clustered: Array


def fit_two_stage(training: Blocks[Cases], equations: Equations) -> TwoStage:
    """Fit the equations by two-stage least squares.

    The errors are classical, robust and clustered by market, with no small-sample factor.
    """
    markets = training.flat_map(equations.usable)
    sums = checked_products(markets, equations)
    products, (z, x) = sums.products, positions(equations)
    first = inverse(products[np.ix_(z, z)])[0] @ products[np.ix_(z, x)]
    bread = inverse(first.T @ products[np.ix_(z, x)])[0]
    values = bread @ first.T @ products[z, -1]
    outer = markets.total(partial(_outer, equations, first, values))
    covariances = {
        CLASSICAL: bread * outer.squares / sums.rows,
        "robust": bread @ outer.robust @ bread,
        "clustered": bread @ outer.clustered @ bread,
    }
    exogenous, strength = len(equations.exogenous), {}
    if len(x) > exogenous:
        found = f_statistics(products[:-1, :-1], exogenous, len(z) - exogenous, sums.rows)
        strength = dict(zip(equations.names[exogenous:], found.tolist(), strict=True))
    tastes, estimated = equations.fixed.copy(), np.r_[equations.exogenous, equations.endogenous]
    tastes[estimated] = values[: len(estimated)]
    parameters = equations.instruments.design.parameters
    model = NestedModel(parameters, tastes, equations.nests, values[len(estimated) :])
    return TwoStage(model, Estimates(values, covariances, np.zeros(len(x), bool)), strength, sums)


def positions(equations: Equations) -> tuple[Array, Array]:
    """Return the positions in `Rows.columns` of the instruments, and those of the regressors.

    The exogenous terms count as both. If nothing is endogenous they are the only instruments.
    """
    exogenous, excluded = len(equations.exogenous), len(equations.instrument_names)
    endogenous = exogenous + excluded + np.arange(len(equations.names) - exogenous)
    instruments = exogenous + excluded if len(endogenous) else exogenous
    return np.arange(instruments), np.r_[:exogenous, endogenous]


def checked_products(markets: Blocks[Cases], equations: Equations) -> Products:
    """Sum the columns' products in one round, refusing equations that have no unique solution."""
    for name, numbers in zip(equations.dimensions, equations.nests, strict=True):
        if len(set(numbers)) == 1:
            raise InputError(f"groups.{name}: one group has every alternative, so it nests nothing")
    equations.require_enough_instruments()
    sums, (z, x), names = (
        markets.sum(partial(Products.of, equations)),
        positions(equations),
        equations.names,
    )
    if sums is None or sums.rows <= len(z):
        raise InputError(
            f"{counted(sums.markets if sums else 0, 'training market')} with the reference "
            "alternative are too few; check compare.reference, or compare.rcl.markets"
        )
    products, exogenous = sums.products, len(equations.exogenous)
    if (flat := np.logical_or(*collinear(products[np.ix_(x, x)]))).any():
        raise InputError(
            f"not identified: {listed(names, flat)}; relative to the reference these terms are "
            "zero or collinear, so drop or fix one"
        )
    if len(z) > exogenous:
        require_independent(
            products, exogenous, equations.instrument_names, "relative to the reference"
        )
    explained = products[np.ix_(x, z)] @ inverse(products[np.ix_(z, z)])[0] @ products[np.ix_(z, x)]
    if (flat := np.logical_or(*collinear(explained, np.diag(products)[x]))).any():
        raise InputError(f"too few instruments: they do not tell apart {listed(names, flat)}")
    return sums


def _outer(equations: Equations, first: Array, values: Array, cases: Cases) -> _Outer:
    rows, (z, x) = equations.rows(cases), positions(equations)
    columns = rows.columns
    residual = rows.outcome - columns[:, x] @ values
    scores = columns[:, z] @ first * residual[:, None]
    by_market = np.add.reduceat(scores, np.flatnonzero(np.diff(rows.case, prepend=-1)))
    return _Outer(float(residual @ residual), scores.T @ scores, by_market.T @ by_market)
