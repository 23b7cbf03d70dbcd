"""Fit GLAM to Wellington with pandas and OSQP alone, as a user would from the paper.

    python -m benchmarks.osqp_loop DATA OUTPUT

This is Algorithm 1 of Ren, Chow and Bansal with one cluster, which needs no k-means. Each market's
solver is set up once, and every later pass starts from its last solution. The script writes the
markets' tastes as CSV and prints the number of passes.
"""

import sys

import numpy as np
import osqp
import pandas as pd
from scipy import sparse

MODES = ["drive", "passenger", "bus", "train", "bike", "walk"]
PARAMETERS = [f"{kind}_{mode}" for mode in MODES[1:] for kind in ("asc", "dist")]
TOLERANCE, SHARE_FLOOR = 0.5, 0.001
SETTLED, MAX_PASSES = 0.005, 200  # it stops once the prior's mean relative change is under SETTLED
OSQP_SETTINGS = {"eps_abs": 1e-6, "eps_rel": 1e-6, "verbose": False}


def set_up(markets: pd.DataFrame) -> list[osqp.OSQP]:
    """Return a solver for each market, constrained to its log ratios of shares (Eqs. 24-25)."""
    counts = markets[MODES].to_numpy(float)
    log_shares = np.log(np.maximum(counts / counts.sum(axis=1, keepdims=True), SHARE_FLOOR))
    x = np.zeros((len(markets), len(MODES), len(PARAMETERS)))
    for j in range(1, len(MODES)):  # each mode but the first has a constant and a distance term
        x[:, j, 2 * j - 2] = 1
        x[:, j, 2 * j - 1] = np.log(np.maximum(markets["km"], 0.5))
    first, second = np.triu_indices(len(MODES), 1)
    differences, ratios = x[:, first] - x[:, second], log_shares[:, first] - log_shares[:, second]
    hessian, linear = sparse.identity(len(PARAMETERS), format="csc"), np.zeros(len(PARAMETERS))
    solvers = []
    for rows, ratio in zip(differences, ratios, strict=True):
        solver = osqp.OSQP(algebra="builtin")
        limits = ratio - TOLERANCE, ratio + TOLERANCE
        solver.setup(hessian, linear, sparse.csc_matrix(rows), *limits, **OSQP_SETTINGS)
        solvers.append(solver)
    return solvers


def fit(solvers: list[osqp.OSQP]) -> tuple[np.ndarray, int]:
    """Average the prior until it settles; return the tastes, [market, parameter], and passes."""
    prior, tastes = np.zeros(len(PARAMETERS)), np.empty((len(solvers), len(PARAMETERS)))
    for passes in range(1, MAX_PASSES + 1):
        for market, solver in enumerate(solvers):
            solver.update(q=-prior)
            tastes[market] = solver.solve(raise_error=False).x
        step = (tastes.mean(axis=0) - prior) / passes
        if np.mean(np.abs(step) / (np.abs(prior) + 1e-6)) < SETTLED:
            break
        prior = prior + step
    return tastes, passes


def main(data: str, output: str) -> None:
    markets = pd.read_csv(data, index_col=["origin", "destination"])
    markets = markets[(markets["published_total"] >= 20) & (markets[MODES].sum(axis=1) > 0)]
    tastes, passes = fit(set_up(markets))
    pd.DataFrame(tastes, markets.index, PARAMETERS).to_csv(output)
    print(passes)


if __name__ == "__main__":
    main(*sys.argv[1:])
