"""GLAM's stored tastes or posteriors, matched to the markets that `policy` answers for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.arrow_expr import floats, from_lists
from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.table import Table
from glam_spark.errors import InputError, counted
from glam_spark.jobs.markets import Markets, bounds_of
from glam_spark.jobs.matching import mapped_numbers, matched, union
from glam_spark.jobs.policy.source import Modelled, Source
from glam_spark.jobs.residuals import COLUMNS, Residuals
from glam_spark.models.likelihood.newton import Box
from glam_spark.models.posterior.beliefs import Beliefs
from glam_spark.models.posterior.counts import counts_of
from glam_spark.models.posterior.priors import Priors
from glam_spark.policy.demand import Demand
from glam_spark.study.glam_sections import Estimate
from glam_spark.study.schema import Study
from glam_spark.summaries import JobWarning


@dataclass(frozen=True)
class _Reading:
    """Reads GLAM's stored rows as numbers, and turns those into each market's demand.

    A market's numbers are its cluster, its residuals, and its tastes or its posterior.
    """

    parameters: Sequence[str]
    residuals: Residuals
    box: Box
    settings: Estimate
    means: Array  # [cluster, parameter]: the priors' means
    priors: Priors | None  # None unless the method is the posterior
    without_clusters: Sequence[int]

    @property
    def width(self) -> int:
        own = Beliefs.width(*self.means.shape) if self.priors else len(self.parameters)
        return 1 + self.residuals.width + own

    def read(self, rows: pa.Table) -> Array:
        parts = [floats(rows["cluster"]), self.residuals.read(rows)]
        if not self.priors:
            return np.column_stack([*parts, mapped_numbers(rows, "tastes", self.parameters)])
        if "posterior" in rows.column_names and rows["posterior"].null_count < len(rows):
            width = Beliefs.width(*self.means.shape)
            return np.column_stack([*parts, from_lists(rows["posterior"], width)])
        return np.column_stack([*parts, self._as_wide_as_priors(rows)])

    def _as_wide_as_priors(self, rows: pa.Table) -> Array:
        """Make up posteriors for the first release's rows, which stored none.

        An assigned market gets its stored tastes with its cluster's spread. A training market gets
        NaN, so that its posterior is found again from its counts.
        """
        assert self.priors
        tastes, clusters = mapped_numbers(rows, "tastes", self.parameters), len(self.means)
        beliefs = Beliefs.of(
            np.eye(clusters)[rows["cluster"].fill_null(0).to_numpy()],
            tastes[:, None].repeat(clusters, axis=1),
            self.priors.dispersions[None].repeat(len(rows), axis=0),
        )
        packed, are_assigned = beliefs.packed(), "sample" in rows.column_names
        return packed if are_assigned else np.full_like(packed, np.nan)

    def modelled(self, pair: tuple[Cases, Array]) -> Iterator[Modelled]:
        cases, numbers = pair
        cluster, residuals, known = np.split(numbers, [1, 1 + self.residuals.width], axis=1)
        cases = self.residuals.restored(cases, residuals)
        cluster = cluster[:, 0]
        known = known.copy()
        is_captive, lacking = cases.available.sum(axis=1) == 1, np.isnan(known).any(axis=1)
        unassigned = np.isnan(cluster) & cases.informative
        solvable = lacking & cases.informative
        if self.priors:
            solvable |= lacking & is_captive
        for part in cases.part(solvable):
            cluster = cluster.copy()
            cluster[solvable], known[solvable] = self._solved(part)
        excluded = np.isin(cluster, self.without_clusters) & ~is_captive
        has_model = (is_captive | ~np.isnan(known).any(axis=1)) & ~excluded
        yield from (Modelled(part, None, "excluded") for part in cases.part(excluded))
        yield from (Modelled(part, None) for part in cases.part(~has_model & ~excluded))
        for reason, which in (("", ~unassigned), ("unassigned", unassigned)):
            yield from self._with_demand(cases, known, has_model & which, reason)

    def _with_demand(
        self, cases: Cases, known: Array, which: Array, reason: str
    ) -> Iterator[Modelled]:
        if not self.priors:
            for part in cases.part(which):
                yield Modelled(part, Demand.of_markets(known[which]), reason)
            return
        # Group by the number of possible clusters: most markets have one, and need only its points.
        beliefs = self.priors.unpack(known)
        possible = (beliefs.chance > 0).sum(axis=1)
        for count in np.unique(possible[which]):
            alike = which & (possible == count)
            yield Modelled(cases.take(alike), beliefs.take(alike), reason)

    def _solved(self, cases: Cases) -> tuple[Array, Array]:
        """Find the cluster, and the tastes or posterior, of markets from their own counts."""
        if self.priors:
            beliefs = self.priors.beliefs(counts_of(cases))[0]
            return beliefs.chance.argmax(axis=1), beliefs.packed()
        from glam_spark.models.glam import projection  # late, as its kernel is seldom needed

        given = self.settings
        limits = projection.Constraints(*self.box, given.tolerance, given.share_floor, given.solver)
        observed = projection.Observed.of(given.share_floor, cases)
        found = projection.solve_block(observed, limits, self.means, projection.NEAREST, False)[0]
        return found.cluster, np.where(np.isnan(found.distance)[:, None], np.nan, found.tastes)


@dataclass(frozen=True)
class StoredTastes:
    """The stored rows of `tastes` and any `assignments`, to be matched to about `count` markets."""

    summary: Mapping[str, Any]
    rows: Blocks[pa.Table]
    reading: _Reading
    count: int

    @classmethod
    def of(
        cls,
        summary: Mapping[str, Any],
        tables: list[Table],
        study: Study,
        markets: Markets,
        count: int,
    ) -> "StoredTastes":
        assert study.policy
        design, record = markets.packed.design, summary.get("posterior_model")
        means = np.array(
            [[prior[name] for name in design.parameters] for prior in summary["priors"]]
        )
        if max(study.policy.without_clusters, default=0) >= len(means):
            raise InputError(
                f"policy.without_clusters: the fit has {counted(len(means), 'cluster')}, numbered "
                "from 0"
            )
        tuned = summary.get("tuning", {}).get("best", {})
        settings = study.estimate or Estimate()
        reading = _Reading(
            design.parameters,
            Residuals.of(study, design),
            Box(*bounds_of(study, design)),
            settings.model_copy(update={"tolerance": tuned.get("tolerance", settings.tolerance)}),
            means,
            Priors.of(record) if record else None,
            study.policy.without_clusters,
        )
        columns = ["market", "sample", "cluster", "tastes", "posterior", *COLUMNS]
        rows = union([markets.engine.adopt(table).parts(columns) for table in tables])
        return cls(summary, rows, reading, count)

    def source(self, cases: Blocks[Cases]) -> Source:
        reading, warnings = self.reading, []
        if reading.priors and "prior_correlations" not in self.summary:
            text = (
                "these priors are an earlier release's, without correlations and by Laplace's "
                "approximation, which biases forecasts; run `estimate` again"
            )
            warnings.append(JobWarning("earlier_posterior", text))
        blocks = self._matched(cases).flat_map(reading.modelled)
        typical = np.array([self.summary["mean_tastes"][name] for name in reading.parameters])
        return Source(blocks, warnings, typical, reading.priors, reading.box)

    def without_clusters(self, cases: Blocks[Cases]) -> Blocks[Cases]:
        """Drop the markets in `policy.without_clusters`, so that another model skips them too."""
        return self._matched(cases).flat_map(partial(_kept, self.reading))

    def _matched(self, cases: Blocks[Cases]) -> Blocks[tuple[Cases, Array]]:
        return matched(cases, self.count, self.rows, self.reading.read, self.reading.width)


def _kept(reading: _Reading, pair: tuple[Cases, Array]) -> list[Cases]:
    ids = pair[0].labels["market"]
    gone = [m.cases.labels["market"] for m in reading.modelled(pair) if m.reason == "excluded"]
    return pair[0].part(~np.isin(ids.to_numpy(), gone[0].to_numpy() if gone else []))
