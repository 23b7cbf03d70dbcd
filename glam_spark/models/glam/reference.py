"""Each market's QP solved by OSQP: the selectable alternative to the kernel, and its fallback.

A free level c turns the pairwise constraints into c ≤ r[j] ≤ c + tolerance, a row for each
alternative. Being a first-order method, OSQP stalls on badly scaled markets and on those with no
interior, as at a least tolerance. They are finished by non-negative least squares on every pair.
"""

import numpy as np
import osqp
from scipy import optimize, sparse

from glam_spark.engine.cases import Array

_MARGIN = 1e-10  # added to a least tolerance, against rounding
_FEASIBLE = 1e-6  # the largest violation that is accepted of least squares
_ACTIVE = 1e-8  # multipliers above this mark active constraints


def least_tolerance(x: Array, log_shares: Array, lower: Array, upper: Array) -> float:
    """The smallest tolerance at which a market is feasible, by linear programming."""
    one = np.ones((len(x), 1))
    found = optimize.linprog(
        np.r_[np.zeros(x.shape[1] + 1), 1.0],
        A_ub=np.block([[x, -one, -one], [-x, one, 0 * one]]),
        b_ub=np.r_[log_shares, -log_shares],
        bounds=[*zip(lower, upper, strict=True), (None, None), (0, None)],
    )
    if not found.success:
        return np.nan
    return float(np.ptp(x @ np.clip(found.x[:-2], lower, upper) - log_shares))


def project_one(
    x: Array, log_shares: Array, lower: Array, upper: Array, tolerance: float, prior: Array
) -> tuple[Array, float, Array] | None:
    """Solve one market's QP; return its taste, tolerance and projector onto its active normals.

    The result is None on failure. `x` is [available alternative, parameter].
    """
    alternatives, parameters = x.shape
    x = x - x.mean(axis=0)  # only differences matter, and this improves the conditioning
    if np.ptp(x @ prior - log_shares) <= tolerance and ((lower <= prior) & (prior <= upper)).all():
        # Return the prior exactly, or rounding would choose between several priors that all fit.
        return prior, tolerance, np.zeros((parameters, parameters))
    rows = np.block(
        [[x, -np.ones((alternatives, 1))], [np.eye(parameters), np.zeros((parameters, 1))]]
    )
    solver = osqp.OSQP(algebra="builtin")
    solver.setup(
        sparse.csc_matrix(np.diag(np.r_[np.ones(parameters), 0.0])),
        np.r_[-prior, 0.0],
        sparse.csc_matrix(rows),
        np.r_[log_shares, lower],
        np.r_[log_shares + tolerance, upper],
        eps_abs=1e-10,
        eps_rel=1e-10,
        max_iter=30_000,
        adaptive_rho_interval=1000,  # adapting more often cycles, even on easy markets
        verbose=False,
    )
    found = solver.solve(raise_error=False)
    if found.info.status != "solved":
        least = least_tolerance(x, log_shares, lower, upper)
        if least > tolerance + _MARGIN:
            tolerance = least + _MARGIN
        return _by_least_squares(x, log_shares, lower, upper, tolerance, prior)
    active = np.abs(found.y) > _ACTIVE
    tight, bound = x[active[:alternatives]], active[alternatives:]
    normals = np.vstack([tight[1:] - tight[:1], np.eye(parameters)[bound]])
    taste = np.where(
        bound, np.where(found.y[alternatives:] > 0, upper, lower), found.x[:parameters]
    )
    return np.clip(taste, lower, upper), tolerance, np.linalg.pinv(normals) @ normals


def _by_least_squares(
    x: Array, log_shares: Array, lower: Array, upper: Array, tolerance: float, prior: Array
) -> tuple[Array, float, Array] | None:
    """Solve one market's QP by Lawson and Hanson's least distance programming.

    The constraints are written as normals·(taste − prior) ≤ slack. The result is as that of
    `project_one`.
    """
    high, low = np.nonzero(~np.eye(len(x), dtype=bool))
    unit = np.eye(len(prior) + 1)
    normals = np.vstack([x[high] - x[low], unit[:-1, :-1], -unit[:-1, :-1]])
    limits = np.r_[log_shares[high] - log_shares[low] + tolerance + _MARGIN, upper, -lower]
    kept = np.isfinite(limits) & normals.any(axis=1)
    length = np.linalg.norm(normals[kept], axis=1)
    normals = normals[kept] / length[:, None]
    slack = limits[kept] / length - normals @ prior
    active = slack < 0
    if active.any():
        try:
            active = optimize.nnls(np.c_[normals, slack].T, -unit[-1], maxiter=100_000)[0] > 0
        except (RuntimeError, ValueError):
            return None
    # The active set gives the taste more accurately than the least-squares residual would.
    inverse = np.linalg.pinv(normals[active])
    move = inverse @ slack[active]
    move += inverse @ (slack[active] - normals[active] @ move)
    taste = np.clip(prior + move, lower, upper)
    if not np.ptp(x @ taste - log_shares) <= tolerance + _FEASIBLE:
        return None
    return taste, tolerance, inverse @ normals[active]
