"""Fitting the logit with network externalities, MNLE (`logit.externality`)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from glam_spark.engine.blocks import Blocks
from glam_spark.engine.cases import Cases, Design
from glam_spark.errors import InputError
from glam_spark.jobs.estimates import named, test_row
from glam_spark.jobs.outcome import NUMBERS
from glam_spark.models.likelihood.covariance import CLASSICAL
from glam_spark.models.likelihood.hypotheses import hausman, horowitz
from glam_spark.models.logit.estimator import LogitFit
from glam_spark.models.logit.externality import Feedback, Slopes, fit_externality
from glam_spark.study.choice_sections import Externality
from glam_spark.summaries import JobWarning

SENSITIVITY = pa.schema(
    [
        *(("segment", pa.string()), ("multiple", pa.float64()), ("log_likelihood", pa.float64())),
        *(("unique", pa.bool_()), ("converged", pa.bool_()), ("failure", pa.string())),
        ("tastes", NUMBERS),
    ]
)
_LEAK = "the observed choice is among MNLE's regressors, which flatters it"


@dataclass(frozen=True)
class Correction:
    """The sample with MNLE's corrected terms, and what the correction adds to the job's results."""

    sample: Blocks[Cases]
    summary: dict[str, Any]
    tests: list[dict[str, Any]]
    warnings: list[JobWarning]


def correct(
    sample: Blocks[Cases],
    design: Design,
    settings: Externality,
    fit: Callable[[Blocks[Cases]], LogitFit],
) -> Correction:
    """Correct a sample's terms for the externality, using `fit` to fit each plain logit.

    This also checks that the fixed point is unique, tests MNLE against the plain logit, and refits
    at each multiple of the slopes in `sensitivity`.
    """
    given = [settings.slopes.get(j, {}).get(k, 0.0) for j, k in design.terms]
    slopes = Slopes(np.array([slope if isinstance(slope, float) else np.nan for slope in given]))
    plain, names = fit(sample), design.parameters
    found = fit_externality(sample, slopes, plain, fit)

    def row(multiple: float) -> dict[str, Any]:
        scaled = replace(slopes, multiple=multiple)
        try:
            other = found if multiple == 1 else fit_externality(sample, scaled, plain, fit)
        except InputError as error:
            return {"multiple": multiple, "failure": " ".join(str(error).split())}
        return {
            "multiple": multiple,
            "log_likelihood": other.fit.optimiser.point.value,
            "unique": sample.total(partial(Feedback.of, scaled, other.fit.tastes)).is_unique,
            "converged": other.converged,
            "tastes": named(names, other.fit.tastes),
        }

    feedback = sample.total(partial(Feedback.of, slopes, found.fit.tastes))
    tests = [horowitz(found.fit.goodness, plain.goodness, ("MNLE", "MNL"))]
    first, second = (f.estimates({}).covariances[CLASSICAL] for f in (found.fit, plain))
    if (both := (np.diag(first) > 0) & (np.diag(second) > 0)).any():
        among = np.ix_(both, both)
        tests.append(hausman((found.fit.tastes - plain.tastes)[both], first[among], second[among]))
    warnings = [
        JobWarning(
            "choice_leaks",
            f"{_LEAK}: its likelihood rises with the slope whatever the truth, so never choose the "
            "slope by it; predictions and holdout scores leave that term out",
        )
    ]
    if not feedback.is_unique:
        warnings.append(
            JobWarning(
                "not_unique",
                "the condition for a unique fixed point fails (max |η| < 2, or Σ|η| < 4); check "
                "logit.externality.slopes, and see in `logit_sensitivity` which multiples meet it",
            )
        )
    if not found.converged:
        text = (
            f"MNLE did not settle in {found.iterations} iterations; check "
            "logit.externality.slopes, and see in `logit_sensitivity` which multiples converge"
        )
        warnings.append(JobWarning("not_converged", text))
    summary = {
        "eta": named(design.alternatives, feedback.eta),
        "unique": feedback.is_unique,
        "iterations": found.iterations,
        "converged": found.converged,
        "plain_log_likelihood": plain.optimiser.point.value,
        "plain_parameters": named(names, plain.tastes),
        "sensitivity": list(map(row, settings.sensitivity)),
    }
    rows = [
        test_row("MNLE", "MNL", replace(t, note="; ".join(filter(None, [t.note, _LEAK]))))
        for t in tests
    ]
    return Correction(found.sample, summary, rows, warnings)
