"""A fitted latent class model, described in tables and in a summary."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Array, Cases
from glam_spark.engine.table import Table
from glam_spark.jobs import estimates
from glam_spark.jobs.choice.fitting import CONSTANTS_COLUMNS, FIT_COLUMNS, Row, SegmentFit, Task
from glam_spark.jobs.choice.predictions import by_class
from glam_spark.jobs.choice.segments import Columns, Segment, by_sample_and_segment
from glam_spark.jobs.estimates import named
from glam_spark.jobs.latent_class import ClassDescription
from glam_spark.jobs.markets import Markets
from glam_spark.jobs.outcome import NUMBERS
from glam_spark.models.latent_class.inference import Solution
from glam_spark.models.latent_class.profiles import Profiles
from glam_spark.models.latent_class.search import Search
from glam_spark.models.likelihood.covariance import Estimates
from glam_spark.models.logit.conditioning import Conditioning
from glam_spark.models.logit.estimator import LogitFit
from glam_spark.models.logit.evaluation import by_person
from glam_spark.models.logit.model import ChoiceModel
from glam_spark.models.logit.sample import Panels, Sampling
from glam_spark.study.choice_sections import LatentClass
from glam_spark.study.quantities import times_and_costs
from glam_spark.summaries import JobWarning, Numbers

_TEXT, _WHOLE, _REAL = pa.string(), pa.int32(), pa.float64()
_OF_CLASS = [("segment", _TEXT), ("class", _WHOLE)]
SCHEMAS = {
    "class_fits": pa.schema(
        [
            FIT_COLUMNS[0],
            ("classes", _WHOLE),
            ("chosen", pa.bool_()),
            *FIT_COLUMNS[1:],
            *((f"{kind}_log_likelihood", _REAL) for kind in ("joint", "validation")),
            ("sample_bic", _REAL),
            ("identified", pa.bool_()),
            *((name, _WHOLE) for name in ("starts", "starts_at_best", "failed_starts")),
            ("start_spread", _REAL),
            *CONSTANTS_COLUMNS,
        ]
    ),
    "class_parameters": pa.schema([*_OF_CLASS, *estimates.ESTIMATE_COLUMNS]),
    "class_profiles": pa.schema(
        [
            *_OF_CLASS,
            ("size", _REAL),
            ("posterior_size", _REAL),
            ("means", NUMBERS),
            ("shares", NUMBERS),
        ]
    ),
    "class_elasticities": pa.schema(
        [
            *_OF_CLASS,
            *((name, _TEXT) for name in ("alternative", "parameter")),
            *((name, NUMBERS) for name in ("contribution", "elasticity")),
        ]
    ),
    "class_trace": pa.schema(
        [
            ("segment", _TEXT),
            *(("classes", _WHOLE), ("start", _WHOLE), ("kind", _TEXT), ("best", pa.bool_())),
            *(("pass", _WHOLE), ("step", _TEXT), ("log_likelihood", _REAL)),
        ]
    ),
    "class_tests": estimates.TESTS,
}
CANDIDATES = SCHEMAS["class_parameters"].insert(1, pa.field("classes", _WHOLE))
_MEMBERSHIPS = pa.schema(
    [
        *((name, _TEXT) for name in ("segment", "decision_maker", "sample")),
        *(("weight", _REAL), ("class", _WHOLE), ("prior", NUMBERS), ("posterior", NUMBERS)),
    ]
)
_VANISHING, _EMPTY = 0.005, 1e-9  # a class's share of the decision-makers


@dataclass(frozen=True)
class Described:
    """A fitted model with its errors, from which its summary and tables are made."""

    task: Task
    solution: Solution
    model: ChoiceModel
    membership: list[tuple[str, str]]  # its parameters' kinds and names
    estimates: Estimates
    sampling: Sampling
    sample: Blocks[Cases]

    @property
    def _settings(self) -> LatentClass:
        assert self.task.study.latent_class
        return self.task.study.latent_class

    @cached_property
    def _profiles(self) -> Profiles:
        return self.sample.total(partial(Profiles.of, self.model, self.sampling))

    @cached_property
    def _parameters(self) -> list[list[Row]]:
        """A row for each parameter and value of time, in a list for each class."""
        names, box, tastes = self.model.parameters, self.task.box, self.model.tastes
        labels = [
            label | {"class": s}
            for s, values in enumerate(tastes)
            for label in estimates.taste_labels(names, values, box)
        ]
        labels += [
            {"class": s, "kind": kind, "name": name}
            for s in range(len(tastes))
            for kind, name in self.membership
        ]
        rows = estimates.estimate_rows(self.estimates, labels)
        for row in rows[tastes.size :]:
            if row["kind"] == "share" and row["estimate"] < _EMPTY:
                row["status"] = "unidentified"
            elif row["status"] == "estimated" and row["standard_error"] is None:
                row["status"] = "certain" if row["kind"] == "probability" else "fixed"
        wanted = self._settings.value_of_time
        for s in range(len(tastes)):
            values = estimates.value_of_time_rows(self.estimates, names, s * len(names), wanted)
            rows += [row | {"class": s} for row in values]
        rows = self.task.marked(rows)
        return [[row for row in rows if row["class"] == s] for s in range(len(tastes))]

    @property
    def estimate_rows(self) -> list[Row]:
        return [row for rows in self._parameters for row in rows]

    def tastes(self, key: str) -> list[Numbers]:
        """Collect one column of the tastes' rows, for each class."""
        return [estimates.column(rows, "taste", key) for rows in self._parameters]

    def wrong_signs(self, pooled: LogitFit) -> list[str]:
        """Name the tastes for time or cost that are positive in a class, but not in the logit."""
        disliked = times_and_costs(self.task.study)
        return [
            f"{name} in class {s}"
            for k, name in enumerate(self.model.parameters)
            if name in disliked and pooled.tastes[k] < 0
            for s in np.flatnonzero(self.model.tastes[:, k] > 0)
        ]

    def summary(self) -> ClassDescription:
        profiles, alternatives = self._profiles, self.task.design.alternatives
        traits = [trait.text for trait in self._settings.traits]
        kinds = dict.fromkeys(kind for kind, _ in self.membership)
        return {
            "class_sizes": profiles.sizes[:-1].tolist(),
            "parameters": self.tastes("estimate"),
            "standard_errors": self.tastes("standard_error"),
            "robust_errors": self.tastes("robust_error"),
            "value_of_time": [estimates.values_of_time(rows) for rows in self._parameters],
            "membership": [
                {kind: estimates.column(rows, kind, "estimate") for kind in kinds}
                for rows in self._parameters
            ],
            "profiles": [named(traits, means) for means in profiles.means[:-1]],
            "class_shares": [named(alternatives, shares) for shares in profiles.shares[:-1]],
            "market_shares": named(alternatives, profiles.shares[-1]),
        }

    def warnings(self) -> list[JobWarning]:
        profiles = self._profiles
        found = estimates.status_warnings(self.estimate_rows)
        for s, members in enumerate(profiles.members):
            if profiles.posterior_sizes[s] < _VANISHING or members < 2:
                found.append(
                    JobWarning(
                        "vanishing_class",
                        f"class {s} is vanishing: it has {members:,.1f} of the "
                        f"{profiles.members.sum():,.0f} decision-makers; ask for fewer classes "
                        "in latent_class.classes",
                    )
                )
        return found

    def rows(self) -> dict[str, list[Row]]:
        """Make the model's rows for each table; those of the whole market have a null class."""
        profiles, design, study = self._profiles, self.task.design, self.task.study
        classes = list(enumerate([*range(len(self.model.tastes)), None]))
        traits = [trait.text for trait in self._settings.traits]
        elasticities, contributions = profiles.elasticities, profiles.contributions
        return {
            "class_parameters": self.estimate_rows,
            "class_profiles": [
                {
                    "class": label,
                    "size": profiles.sizes[s],
                    "posterior_size": profiles.posterior_sizes[s],
                    "means": named(traits, profiles.means[s]),
                    "shares": named(design.alternatives, profiles.shares[s]),
                }
                for s, label in classes
            ],
            "class_elasticities": [
                {
                    "class": label,
                    "alternative": alternative,
                    "parameter": parameter,
                    "contribution": named(design.alternatives, contributions[s, t]),
                    "elasticity": named(design.alternatives, elasticities[s, t]),
                }
                for t, (alternative, parameter) in enumerate(design.terms)
                if study.terms(alternative)[parameter].columns
                for s, label in classes
            ],
        }


def describe(
    task: Task,
    solution: Solution,
    sampling: Sampling,
    sample: Blocks[Cases],
    conditioning: Conditioning,
) -> Described:
    """Find a solution's errors, and convert its tastes from conditioned terms to the study's."""
    outer = conditioning.applied(sample).total(partial(solution.outer_product, sampling))
    membership, found = solution.estimates(outer)
    names = task.design.parameters
    classes = solution.likelihood.classes
    entries = solution.entries.copy()
    found = conditioning.restored(found, classes)
    entries[:, : len(names)] = entries[:, : len(names)] @ conditioning.basis.T
    model = ChoiceModel(names, entries, sampling.features, found.sound(len(names) * classes))
    return Described(task, solution, model, membership, found, sampling, sample)


def trace_rows(searches: list[Search]) -> list[Row]:
    """A row for each step that any start took."""
    return [
        {"classes": search.likelihood.classes, "start": number, "kind": found.kind}
        | {"best": found is search.best, "pass": passes, "step": step, "log_likelihood": value}
        for search in searches
        for number, found in enumerate(search.attempts)
        for passes, step, value in found.optimiser.trace
    ]


def memberships(markets: Markets, by: Columns, fitted: Mapping[Segment, SegmentFit]) -> Table:
    """A row for each decision-maker in each segment and sample."""
    models = {
        segment: (segment_fit.model, segment_fit.sampling)
        for segment, segment_fit in fitted.items()
    }
    rows = partial(_memberships, by, models)
    return markets.engine.from_blocks(markets.packed.cases, rows, _MEMBERSHIPS)


def _memberships(
    by: Columns, fitted: Mapping[Segment, tuple[Any, Sampling]], block: Cases
) -> Iterator[pa.Table]:
    for sample, segment, cases in by_sample_and_segment(by, block):
        if segment not in fitted:
            continue
        (model, sampling), panels = fitted[segment], Panels.of(cases)
        people = sampling.people(panels)
        posterior: Array = by_person(model.entries, people).posterior
        columns = [
            pa.repeat(pa.scalar(segment, _TEXT), len(people.weight)),
            panels.ids,
            pa.repeat(sample, len(people.weight)),
            people.weight,
            posterior.argmax(axis=0).astype(np.int32),
            by_class(model.prior(panels.cases.traits[panels.heads])),
            by_class(posterior),
        ]
        yield pa.table(columns, _MEMBERSHIPS.names)
