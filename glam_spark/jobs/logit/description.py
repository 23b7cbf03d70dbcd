"""A nested, scaled or mixed logit's estimates as people read them."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from glam_spark.engine.cases import Array
from glam_spark.jobs import estimates
from glam_spark.jobs.choice.fitting import Row
from glam_spark.jobs.logit.distributions import random_tastes, value_distribution
from glam_spark.models.extended_logit.estimator import ExtendedFit, jacobian_of
from glam_spark.models.extended_logit.model import ExtendedModel
from glam_spark.models.extended_logit.nests import LEAST_ALLOCATION
from glam_spark.models.extended_logit.structure import Structure
from glam_spark.models.likelihood.covariance import Estimates
from glam_spark.study.choice_sections import Logit
from glam_spark.study.logit_extensions import allocation_name, correlation_name, spread_name


@dataclass(frozen=True)
class Description:
    """A fit with its parameters' errors, from which its rows and summary are made."""

    settings: Logit
    fit: ExtendedFit
    model: ExtendedModel
    found: Estimates

    @property
    def _structure(self) -> Structure:
        return self.model.structure

    def rows(self) -> list[Row]:
        """Make a row for each taste, further parameter and value of time."""
        structure, x = self._structure, self.model.x
        names = structure.parameters
        with np.errstate(invalid="ignore", divide="ignore"):  # a spread may be zero
            jacobian = np.nan_to_num(jacobian_of(self._reported, x))
            reported = self.found.derive(self._reported(x), jacobian)
        rows = estimates.estimate_rows(reported, self._labels())
        for row in rows:
            if row["kind"] == "allocation" and row["status"] == "estimated":
                if min(row["estimate"], 1 - row["estimate"]) < 2 * LEAST_ALLOCATION:
                    row["status"] = "on_bound"
                elif row["standard_error"] is None:
                    row["status"] = "fixed"
        slopes = jacobian_of(self._medians, x)
        medians = self.found.derive(self._medians(x), slopes)
        return rows + estimates.value_of_time_rows(medians, names, 0, self.settings.value_of_time)

    def summary(self, rows: list[Row], noise: Array | None) -> dict[str, Any]:
        """Make the keys of the summary that only a nested, scaled or mixed logit has.

        `noise` is the variance of the simulated log-likelihood, or None if no taste is random.
        """
        structure, settings = self._structure, self.settings
        value = {row["name"]: row["estimate"] for row in rows if row["kind"] != "value_of_time"}
        summary: dict[str, Any] = {
            "nests": {name: value[name] for name in settings.nests},
            "allocations": {},
            "scales": {name: value[name] for name in structure.scales},
            "spreads": {name: value[spread_name(name)] for name in structure.random},
            "correlations": {},
            "willingness_to_pay": list(structure.valued),
            "random_tastes": random_tastes(self.model),
        }
        for member, nest in structure.nests.crossings:
            summary["allocations"].setdefault(member, {})[nest] = value[
                allocation_name(member, nest)
            ]
        for a, b in combinations(structure.correlated, 2):
            summary["correlations"].setdefault(a, {})[b] = value[correlation_name(a, b)]
        if noise is not None:
            summary["value_of_time_distribution"] = {
                name: value_distribution(self.model, ratio)
                for name, ratio in settings.value_of_time.items()
            }
            summary["simulation"] = {
                "draws": self.model.likelihood.draws,
                "log_likelihood_error": float(np.sqrt(noise)),
                "errors": estimates.errors_of(rows, "simulation"),
            }
        summary["plain_log_likelihood"] = self.fit.plain.optimiser.point.value
        return {key: part for key, part in summary.items() if part}

    def _medians(self, x: Array) -> Array:
        return self._structure.tastes(x)[:, 0]

    def _reported(self, x: Array) -> Array:
        """Work out the quantities that `_labels` names, from the parameters."""
        structure = self._structure
        layout, factor = structure.layout, structure.factor(x)
        spreads = np.sqrt((factor**2).sum(axis=1))
        coefficients = [structure.positions[name] for name in self.settings.coefficients.values()]
        log_allocations = structure.nests.quantities(x[layout.nests])[len(set(coefficients)) :]
        pairs = combinations(map(structure.parameters.index, structure.correlated), 2)
        return np.concatenate(
            [
                x[layout.locations],
                x[coefficients],
                np.exp(log_allocations),
                x[layout.scales],
                spreads[structure.is_random],
                [factor[a] @ factor[b] / (spreads[a] * spreads[b]) for a, b in pairs],
            ]
        )

    def _labels(self) -> list[Row]:
        structure, x = self._structure, self.fit.optimiser.point.x
        statuses = estimates.taste_labels([""] * len(x), x, self.fit.box)

        def label(kind: str, name: str, parameter: str = "") -> Row:
            place = structure.positions.get(parameter or name)
            return ({} if place is None else statuses[place]) | {"kind": kind, "name": name}

        pairs = combinations(structure.correlated, 2)
        return [
            *(label("taste", name) for name in structure.parameters),
            *(label("nest", name, own) for name, own in self.settings.coefficients.items()),
            *(label("allocation", allocation_name(*edge)) for edge in structure.nests.crossings),
            *(label("scale", name) for name in structure.scales),
            *(label("spread", spread_name(name)) for name in structure.random),
            *(label("correlation", correlation_name(*pair)) for pair in pairs),
        ]
