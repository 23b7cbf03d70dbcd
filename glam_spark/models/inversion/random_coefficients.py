"""The random coefficient logit (GLAM's Eqs. 5-10), estimated by PyBLP on a sample of markets."""

import json
import warnings
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from glam_spark.engine.blocks import MemoryBlocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.errors import InputError
from glam_spark.models.inversion.equations import Equations, Rows
from glam_spark.models.inversion.two_stage import Products, checked_products, positions
from glam_spark.models.regression import inverse
from glam_spark.models.shares import logit_shares

_PRODUCT_RULE = 3  # up to so many random tastes are integrated by quadrature, and more by draws
_NODES, _DRAWS = 5, 200


@dataclass(frozen=True)
class RandomModel:
    parameters: tuple[str, ...]
    tastes: Array  # [node, parameter]
    weights: Array  # [node]

    def predict(self, cases: Cases) -> Array:
        """Return the shares [case, alternative], averaged over the nodes of tastes (Eq. 10)."""
        shares = np.zeros(cases.available.shape)
        for tastes, weight in zip(self.tastes, self.weights, strict=True):
            shares += weight * logit_shares(cases, tastes[None])
        return shares

    def to_json(self) -> str:
        return json.dumps(vars(self), default=np.ndarray.tolist)

    @classmethod
    def from_json(cls, text: str) -> "RandomModel":
        record = json.loads(text)
        return cls(
            tuple(record["parameters"]), np.array(record["tastes"]), np.array(record["weights"])
        )


@dataclass(frozen=True)
class RandomFit:
    model: RandomModel
    values: Array  # the means in the order of `Equations.names`, then the standard deviations
    errors: Array  # robust
    converged: bool
    sums: Products


def load_pyblp() -> ModuleType:
    try:
        import pyblp
    except ImportError:
        raise InputError(
            "rcl needs PyBLP; install it with: pip install 'glam_spark[rcl]'"
        ) from None
    return pyblp


def fit_random(sample: Cases, equations: Equations, random: list[str], seed: int) -> RandomFit:
    """Fit by one-step GMM, with independent normal tastes for the `random` parameters."""
    pyblp, names = load_pyblp(), equations.names
    if not random:
        raise InputError("compare.rcl.random: name the parameters that vary between travellers")
    if unknown := [name for name in random if name not in names]:
        raise InputError(f"compare.rcl.random: '{unknown[0]}' is fixed by its bounds")
    sums, rows = checked_products(MemoryBlocks([sample]), equations), equations.rows(sample)
    x, varying = rows.columns[:, positions(equations)[1]], [names.index(name) for name in random]
    instruments = _instruments(rows, x[:, varying])
    if instruments.shape[1] < len(names) + len(random):
        raise InputError(f"too few instruments for the spread of {', '.join(random)}")

    # The log ratios carry any fixed parameters, so the shares are made from them.
    odds = np.exp(rows.outcome)
    products = {
        "market_ids": rows.case,
        "shares": odds / (1 + np.bincount(rows.case, odds)[rows.case]),
        "demand_instruments": instruments,
        **{_column(k): column for k, column in enumerate(x.T)},
    }
    rule = (
        ("product", _NODES) if len(random) <= _PRODUCT_RULE else ("halton", _DRAWS, {"seed": seed})
    )
    grid = pyblp.build_integration(pyblp.Integration(*rule), len(random))
    agents = {
        "market_ids": np.repeat(np.arange(len(sample)), len(grid)),
        **{name: np.tile(grid[name], (len(sample), 1)) for name in ("weights", "nodes")},
    }
    start = np.diag(0.5 / np.sqrt((x[:, varying] ** 2).mean(axis=0)))
    found = _solve(pyblp, [range(len(names)), varying], products, agents, start)

    means, spreads = found.beta.ravel(), np.diag(found.sigma)
    tastes = np.tile(equations.fixed, (len(grid), 1))
    estimated = np.r_[equations.exogenous, equations.endogenous]
    tastes[:, estimated] = means
    tastes[:, estimated[varying]] += grid["nodes"] * spreads
    return RandomFit(
        RandomModel(sample.design.parameters, tastes, grid["weights"].ravel()),
        np.r_[means, np.abs(spreads)],
        np.r_[found.beta_se.ravel(), np.where(spreads == 0, np.nan, np.diag(found.sigma_se))],
        bool(found.converged and found.fp_converged.all()),
        sums,
    )


def _column(k: int) -> str:
    """Name regressor k for PyBLP, which insists that one be called prices.

    All the instruments are given to it explicitly, so any regressor can take that name.
    """
    return f"x{k}" if k else "prices"


def _solve(pyblp: ModuleType, formulas: list[Any], products: Any, agents: Any, start: Array) -> Any:
    formulations = [pyblp.Formulation(" + ".join(["0", *map(_column, f)])) for f in formulas]
    verbose, pyblp.options.verbose = pyblp.options.verbose, False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # what they say shows in `converged` and the errors
            problem = pyblp.Problem(formulations, products, agent_data=agents, add_exogenous=False)
            return problem.solve(start, method="1s")
    except Exception as error:  # it has many kinds, and none should stop the other models
        raise InputError(f"PyBLP stopped: {error}") from error
    finally:
        pyblp.options.verbose = verbose


def _instruments(rows: Rows, random: Array) -> Array:
    """Return the study's instruments, with further ones that identify the tastes' spreads.

    Those are Gandhi and Houde's squared distances from the market's other alternatives, taken on
    the part of each random term that the instruments explain. Any that the others already span is
    left out.
    """
    z = np.column_stack([rows.exogenous, rows.instruments])
    size = 1 + np.bincount(rows.case)[rows.case]  # the reference is at zero
    for term in (z @ inverse(z.T @ z)[0] @ (z.T @ random)).T:
        total, squares = (np.bincount(rows.case, term**power)[rows.case] for power in (1, 2))
        for extra in (size * term**2 - 2 * term * total + squares, squares - total**2 / size):
            z = np.column_stack([z, extra])
    kept: list[int] = []
    for k in range(z.shape[1]):
        if inverse(z[:, [*kept, k]].T @ z[:, [*kept, k]])[1] > len(kept):
            kept.append(k)
    return z[:, kept]
