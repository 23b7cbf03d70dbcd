"""The same QP by OSQP: the selectable alternative to the kernel, and its fallback.

A free level c turns the pairwise constraints into c ≤ r[j] ≤ c + tolerance, a row for each
alternative.
"""

import numpy as np
import osqp
from scipy import optimize, sparse

from glam_spark.engine.cases import Array

_MARGIN = 1e-7  # added to a least tolerance: a first-order method needs some interior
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
    return float(found.fun) if found.success else np.nan


def project_one(
    x: Array, log_shares: Array, lower: Array, upper: Array, tolerance: float, prior: Array
) -> tuple[Array, float, Array] | None:
    """A market's taste, tolerance and projector onto its active normals; None on failure.

    `x` is [available alternative, parameter].
    """
    alternatives, parameters = x.shape
    x = x - x.mean(axis=0)  # only differences matter, and this improves the conditioning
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
        max_iter=200_000,
        verbose=False,
    )
    found = solver.solve(raise_error=False)
    if found.info.status != "solved":
        least = least_tolerance(x, log_shares, lower, upper)
        if not least > tolerance - _MARGIN:
            return None
        tolerance = least + _MARGIN
        solver.update(u=np.r_[log_shares + tolerance, upper])
        solver.warm_start(x=np.r_[prior, 0.0], y=np.zeros(len(rows)))
        solver.update_settings(eps_prim_inf=1e-14)
        found = solver.solve(raise_error=False)
        if found.info.status != "solved":
            return None
    active = np.abs(found.y) > _ACTIVE
    tight, bound = x[active[:alternatives]], active[alternatives:]
    normals = np.vstack([tight[1:] - tight[:1], np.eye(parameters)[bound]])
    taste = np.where(
        bound, np.where(found.y[alternatives:] > 0, upper, lower), found.x[:parameters]
    )
    return np.clip(taste, lower, upper), tolerance, np.linalg.pinv(normals) @ normals
