"""The terms that a segment cannot estimate, because they are constant within it."""

import numpy as np

from glam_spark.engine.cases import Array, Design
from glam_spark.models.logit.estimator import Baseline
from glam_spark.study.expression import Expression
from glam_spark.study.schema import Study


def constant_terms(
    baseline: Baseline, free: Array, design: Design, study: Study, by: list[str]
) -> list[str]:
    """Name the free parameters to drop from the segment whose sums are in `baseline`.

    They are those whose terms never differ between alternatives, those that the constants absorb,
    and those that read a column which defines the segments and so repeat other terms.
    """
    names = design.parameters
    defining = study.ingredients(*map(Expression.of_column, by))
    read = {name: set[str]() for name in names}
    for alternative, name in design.terms:
        read[name] |= study.ingredients(study.terms(alternative)[name])
    is_constant = np.array([not read[name] for name in names])
    is_dropped = baseline.unidentified(free)[0]
    for k in reversed(np.flatnonzero(free & ~is_constant & ~is_dropped)):
        among = free & ~is_dropped
        if not read[names[k]] & defining:
            among &= is_constant | (np.arange(len(names)) == k)
        is_dropped[k] = baseline.unidentified(among)[1][k]
    return [name for name, dropped in zip(names, is_dropped, strict=True) if dropped]
