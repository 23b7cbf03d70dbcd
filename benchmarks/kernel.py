"""Time the kernel against general QP solvers, on one core and the same problems."""

from collections.abc import Iterator
from functools import cache

import daqp
import numpy as np
import osqp
from scipy import sparse

from benchmarks.common import Figure, seconds, wide_markets
from benchmarks.osqp_loop import OSQP_SETTINGS
from glam_spark.backends import to_table
from glam_spark.data.dataset import prepare
from glam_spark.engine.cases import Array, Cases
from glam_spark.jobs.glam.job import estimate
from glam_spark.jobs.markets import from_source
from glam_spark.models.glam.guess import guess
from glam_spark.models.glam.kernel import Problem, Scratch, Solution, project
from glam_spark.study.loading import check_study

SAMPLE = 2_000  # markets on which the general solvers are timed


class Comparison:
    """Holds the QPs of a one-cluster fit's last pass, and solves them with each solver.

    Each solver's method returns the tastes as [market, parameter].
    """

    def __init__(self) -> None:
        frame, given = wide_markets()
        study = check_study(given | {"estimate": {"clusters": 1}})
        markets = from_source(prepare(to_table(frame), "the frame", study), study)
        self.prior = np.array(
            list(estimate(markets, study, study.estimate).summary["priors"][0].values())
        )
        cases = Cases.concatenate(markets.packed.cases.total(lambda block: [block]))
        cases = cases.take(np.argsort(cases.draw))
        design, bounds = cases.design, study.bounds
        upper = np.array([bounds[p].max if p in bounds else np.inf for p in design.parameters])
        log_shares = np.log(np.maximum(cases.shares, 0.001))
        self.problem = Problem(
            design.start,
            design.parameter,
            cases.values,
            log_shares,
            np.full(len(upper), -np.inf),
            upper,
            0.5,
        )
        self.x = design.dense(cases.values[:SAMPLE])
        self.pairs = np.triu_indices(len(design.alternatives), 1)
        self.built = [self.constraints(market) for market in range(SAMPLE)]

    def constraints(self, market: int) -> tuple[Array, Array, Array]:
        """Return a market's constraints (Eqs. 24-27) in the form that a general solver takes.

        They are a row for each pair of alternatives, and then the upper and the lower limits, each
        of which starts with the parameters' bounds.
        """
        (i, j), p = self.pairs, self.problem
        x, log_shares = self.x[market], p.log_shares[market]
        ratio = log_shares[i] - log_shares[j]
        lower, upper = (
            np.concatenate([p.lower, ratio - p.tolerance]),
            np.concatenate([p.upper, ratio + p.tolerance]),
        )
        return x[i] - x[j], upper, lower

    def kernel(self) -> Array:
        """Solve all the markets with our kernel."""
        markets, alternatives = self.problem.log_shares.shape
        solution = Solution.empty(markets, 0, len(self.prior))
        scratch = Scratch.empty(alternatives, len(self.prior))
        given = self.problem, self.prior[None], np.zeros(markets, np.int64)
        project(*given, guess(*given), scratch, solution)
        return solution.tastes

    def daqp(self, prebuilt: bool = False) -> Array:
        """Solve the sample with DAQP, building each market's constraints unless `prebuilt`."""
        hessian, linear = np.eye(len(self.prior)), -self.prior
        sense = np.zeros(len(self.built[0][1]), np.int32)
        problems = self.built if prebuilt else map(self.constraints, range(SAMPLE))
        return np.array([daqp.solve(hessian, linear, *problem, sense)[0] for problem in problems])

    def _set_up(self, matrix: sparse.csc_matrix, upper: Array, lower: Array) -> osqp.OSQP:
        solver = osqp.OSQP(algebra="builtin")
        hessian = sparse.identity(len(self.prior), format="csc")
        solver.setup(hessian, -self.prior, matrix, lower, upper, **OSQP_SETTINGS)
        return solver

    def osqp_cold(self) -> Array:
        """Solve the sample with a new OSQP solver for each market."""
        identity, tastes = np.eye(len(self.prior)), []
        for rows, upper, lower in map(self.constraints, range(SAMPLE)):
            solver = self._set_up(sparse.csc_matrix(np.vstack([identity, rows])), upper, lower)
            tastes.append(solver.solve(raise_error=False).x)
        return np.array(tastes)

    def osqp_warm(self) -> Array:
        """Solve the sample with one OSQP solver, which starts each market from the last one."""
        rows = np.array([problem[0] for problem in self.built])
        identity = np.broadcast_to(np.eye(len(self.prior)), (SAMPLE, *[len(self.prior)] * 2))
        stacked = np.concatenate([identity, rows], axis=1)
        pattern = (stacked != 0).any(axis=0)
        entries = np.ascontiguousarray(stacked.transpose(0, 2, 1)[:, pattern.T])
        solver, tastes = (
            self._set_up(sparse.csc_matrix(pattern, dtype=float), *self.built[0][1:]),
            [],
        )
        for values, (_, upper, lower) in zip(entries, self.built, strict=True):
            solver.update(Ax=values, l=lower, u=upper)
            tastes.append(solver.solve(raise_error=False).x.copy())
        return np.array(tastes)


@cache
def comparison() -> Comparison:
    """Build the problems once, for this benchmark and for `estimate`."""
    return Comparison()


def figures() -> Iterator[Figure]:
    solvers = comparison()
    tastes = solvers.kernel()
    ours = seconds(solvers.kernel, 7) / len(tastes)
    for name, solve, target in (
        ("warm-started OSQP", solvers.osqp_warm, 100),
        ("DAQP per market, building its constraints", solvers.daqp, 30),
        ("DAQP per market, constraints prebuilt", lambda: solvers.daqp(prebuilt=True), None),
    ):
        theirs, apart = seconds(solve, 5) / SAMPLE, np.abs(solve() - tastes[:SAMPLE]).max()
        detail = (
            f"{ours * 1e6:.2f} against {theirs * 1e6:.1f} µs a market; tastes within {apart:.0e}"
        )
        yield Figure(f"kernel: times faster than {name}", theirs / ours, detail, target)
