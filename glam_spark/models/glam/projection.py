"""Step 2 of Algorithm 1 for a block: every market's QP, by the kernel or by OSQP."""

from dataclasses import dataclass

import numpy as np

from glam_spark.engine.cases import Array, Cases, Design
from glam_spark.models.glam.guess import guess
from glam_spark.models.glam.kernel import Problem, Scratch, Solution, project

NEAREST = -1  # as a cluster: whichever prior is nearest to the market's feasible tastes


@dataclass(frozen=True)
class Constraints:
    """What every market's tastes must meet (Eqs. 24-27), and the solver that enforces it."""

    lower: Array  # [parameter]
    upper: Array  # [parameter]
    tolerance: float
    share_floor: float
    solver: str


@dataclass(frozen=True)
class Observed:
    """What a pass needs of a block of informative markets."""

    design: Design
    values: Array  # [market, term]
    log_shares: Array  # [market, alternative], floored; NaN where unavailable
    draw: Array  # [market]
    weight: Array  # [market]
    widened: Array  # [market, …]: what `widening` found under the pass's constraints; or nothing

    @classmethod
    def of(cls, share_floor: float, cases: Cases, widened: Array | None = None) -> "Observed":
        log_shares = np.log(np.maximum(cases.shares, share_floor))
        widened = np.empty((len(cases), 0)) if widened is None else widened
        return cls(cases.design, cases.values, log_shares, cases.draw, np.ones(len(cases)), widened)

    def __len__(self) -> int:
        return len(self.draw)

    def take(self, rows: Array) -> "Observed":
        return Observed(self.design, *(getattr(self, name).take(rows, axis=0) for name in _ARRAYS))

    def __add__(self, other: "Observed") -> "Observed":
        joined = (np.concatenate([getattr(self, n), getattr(other, n)]) for n in _ARRAYS)
        return Observed(self.design, *joined)


_ARRAYS = ("values", "log_shares", "draw", "weight", "widened")


def solve_block(
    cases: Observed,
    constraints: Constraints,
    priors: Array,
    cluster: Array | int,
    curvature: bool = True,
) -> tuple[Solution, Array]:
    """Project the priors for a block. Also returns which markets fell back to OSQP."""
    design, (clusters, parameters) = cases.design, priors.shape
    # A read-only or strided array would make Numba compile the kernels a second time.
    values, log_shares, weight, priors = (
        np.require(array, float, ["C", "W"])
        for array in (cases.values, cases.log_shares, cases.weight, priors)
    )
    problem = Problem(
        design.start,
        design.parameter,
        values,
        log_shares,
        constraints.lower,
        constraints.upper,
        float(constraints.tolerance),
    )
    cluster = np.full(len(cases), cluster, np.int64)
    solution = Solution.empty(len(cases), clusters if curvature else 0, parameters, weight)
    if cases.widened.size:
        solution.tolerance[:], solution.tastes[:] = cases.widened[:, 0], cases.widened[:, 1:]
        solution.is_pinned[:] = ~np.isnan(cases.widened[:, 1])
    if constraints.solver == "kernel":
        scratch = Scratch.empty(len(design.alternatives), parameters)
        project(problem, priors, cluster, guess(problem, priors, cluster), scratch, solution)
    remaining = ~np.isfinite(solution.distance)
    for market in np.flatnonzero(remaining).tolist():
        tried = range(clusters) if cluster[market] == NEAREST else [cluster[market]]
        _by_osqp(cases, problem, market, {m: priors[m] for m in tried}, solution)
    return solution, remaining & (constraints.solver == "kernel")


def is_strained(constraints: Constraints, design: Design) -> bool:
    """Whether there are more share ratios than parameters, so that few markets are feasible."""
    return constraints.solver == "kernel" and len(design.alternatives) > len(design.parameters) + 1


def widening(constraints: Constraints, cases: Cases) -> Array:
    """Find each market's least feasible tolerance and any one taste it leaves: [market, 1 + K].

    The K tastes are NaN unless the tolerance leaves just one point. Neither depends on the prior,
    so a fit need find them only once.
    """
    observed, zero = (
        Observed.of(constraints.share_floor, cases),
        np.zeros((1, len(constraints.lower))),
    )
    found, fell_back = solve_block(observed, constraints, zero, 0, curvature=False)
    tastes = np.where(found.is_pinned[:, None], found.tastes, np.nan)
    return np.column_stack([np.where(fell_back, 0, found.tolerance), tastes])


def prepared(constraints: Constraints, cases: Cases) -> Observed:
    """Prepare cases for many passes under these constraints, with their `widening` if it pays."""
    widened = widening(constraints, cases) if is_strained(constraints, cases.design) else None
    return Observed.of(constraints.share_floor, cases, widened)


def _by_osqp(
    cases: Observed, p: Problem, market: int, priors: dict[int, Array], out: Solution
) -> None:
    from glam_spark.models.glam.reference import project_one  # slow to import, and rarely needed

    available = ~np.isnan(p.log_shares[market])
    x, log_shares = cases.design.dense(p.values[market])[available], p.log_shares[market, available]
    out.distance[market], out.rival_distance[market] = np.nan, np.inf
    ranked = []
    for m, prior in priors.items():
        found = project_one(x, log_shares, p.lower, p.upper, p.tolerance, prior)
        if found is None:
            return
        ranked.append((((found[0] - prior) ** 2).sum(), m, *found))
    ranked.sort(key=lambda entry: entry[:2])
    (
        out.distance[market],
        out.cluster[market],
        out.tastes[market],
        out.tolerance[market],
        projector,
    ) = ranked[0]
    if len(out.curvature):
        out.curvature[out.cluster[market]] += projector * out.weight[market]
    if len(ranked) > 1:
        out.rival_distance[market], out.rival[market], out.rival_tastes[market] = ranked[1][:3]
